//! Anchors: datagrams that two observation points pick alike without talking to each other.
//!
//! This is hash-based selection (RFC 5475, 6.2) with a moving threshold. In each slice of time
//! the anchor is the datagram whose payload has the lowest hash. The slices of two points are not
//! aligned, but they overlap enough to pick the same datagram about two times in three, at any
//! packet rate and in fixed memory.

use super::mpegts::Fingerprints;
use super::{StreamRef, admission};
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::{Encapsulation, StreamKey};
use crate::packet::Packet;
use crate::shared::plain_struct;

/// Slices of 67 ms.
const SLICE_SHIFT: u32 = 26;
/// Enough for two seconds, so that a reader who comes every second misses none.
const SLICES: usize = 32;
/// The lowest bit of a stored hash says that another datagram of its slice had it too.
const REPEATED: u64 = 1;

#[derive(Clone, Copy)]
struct Slice {
    hash: u64,
    index: u32,
    /// Which slice of time this is; zero for none.
    number: u32,
}

impl Slice {
    #[inline(always)]
    const fn from_words([low, high, index, number]: [u32; 4]) -> Self {
        Self { hash: (high as u64) << 32 | low as u64, index, number }
    }

    #[inline(always)]
    const fn to_words(self) -> [u32; 4] {
        [self.hash as u32, (self.hash >> 32) as u32, self.index, self.number]
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Anchors {
        words: [u32; 4 * SLICES],
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub hash: u64,
    /// How many datagrams have come since.
    pub followers: u32,
    pub age_ns: u64,
}

const fn slice_number(time_ns: u64) -> u32 {
    (time_ns >> SLICE_SHIFT) as u32 | 1 << 31
}

impl Anchors {
    /// `index` counts the stream's datagrams, this one included.
    #[inline(always)]
    pub fn add(&mut self, hash: u64, index: u64, now_ns: u64) {
        let (hash, number) = (hash & !REPEATED, slice_number(now_ns));
        let words = &mut self.words.as_chunks_mut().0[number as usize % SLICES];
        let slice = Slice::from_words(*words);
        if slice.number != number || hash < slice.hash & !REPEATED {
            *words = Slice { hash, index: index as u32, number }.to_words();
        } else if hash == slice.hash {
            *words = Slice { hash: hash | REPEATED, ..slice }.to_words();
        }
    }

    /// Only a stream of plain datagrams has anchors, so an MPEG-TS stream uses their memory.
    #[inline(always)]
    pub(super) const fn as_fingerprints(&mut self) -> &mut Fingerprints {
        &mut self.words
    }

    /// The anchors of the last two seconds that were alone in their slice with their hash.
    pub fn recent(&self, datagrams: u64, now_ns: u64) -> impl Iterator<Item = Anchor> {
        self.words.as_chunks().0.iter().copied().map(Slice::from_words).filter_map(move |slice| {
            let age = slice_number(now_ns).wrapping_sub(slice.number) & !(1 << 31);
            (slice.number != 0 && (age as usize) < SLICES && slice.hash & REPEATED == 0).then(
                || Anchor {
                    hash: slice.hash,
                    followers: (datagrams as u32).wrapping_sub(slice.index),
                    age_ns: u64::from(age) << SLICE_SHIFT,
                },
            )
        })
    }
}

/// Apart from the table's mixer, which may change.
#[inline(always)]
const fn mix(hash: u64) -> u64 {
    (hash ^ hash >> 32).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Every agent must compute this alike: changing it needs a new version of the peer format.
#[inline(always)]
fn hash_payload(frame: &impl Frame, payload: Span) -> Option<u64> {
    let mut hash = u64::from(payload.len());
    if payload.len() >= 32 {
        for word in frame.read::<[u64; 4]>(payload.start)? {
            hash = mix(hash ^ u64::from_le(word));
        }
    } else if payload.len() >= 8 {
        hash = mix(hash ^ u64::from_le(frame.read(payload.start)?));
    } else {
        return None;
    }
    Some(mix(mix(hash ^ u64::from_le(frame.read(payload.end.wrapping_sub(8))?))))
}

/// Adds a datagram to its flow's stream of plain datagrams, which it may start.
#[inline(always)]
pub fn record_anchor(host: &impl Host, packet: &mut Packet) -> bool {
    let key = StreamKey::table_key(&packet.key, Encapsulation::Datagrams);
    let table_hash = host.hash(&key);
    let found = StreamRef::find(host, &key, table_hash).map(|found| found.stream);
    let Some(stream) = found.or_else(
        #[inline(always)]
        || admission::start(host, packet, &key, table_hash),
    ) else {
        return false;
    };
    // Of a fragmented datagram, only the first fragment's bytes are here.
    let payload = Span { start: packet.payload_offset, end: packet.payload().end.min(packet.end) };
    let (hash, now_ns) = (hash_payload(&host.frame(), payload), host.now_ns());
    stream
        .update(
            #[inline(always)]
            |state| {
                state.traffic.add(packet.payload_len, now_ns);
                if let Some(hash) = hash {
                    state.anchors.add(hash, state.traffic.datagrams + stream.skipped.get(), now_ns);
                }
            },
        )
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_that_of_version_1_of_the_peer_format() {
        let payload: Vec<u8> = (0..40).collect();
        assert_eq!(hash_payload(&&payload[..], Span::new(0, 40)), Some(0xf2bb_614e_d1b7_c09e));
    }
}
