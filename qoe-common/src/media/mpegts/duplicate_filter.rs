//! Keeps duplicate datagrams from the counters of a stream without RTP.

use super::duplicates::{UNCOPIED, Verdict};
use super::{Header, TransportStream, is_readable};
use crate::frame::{Frame, Span};
use crate::host::{Cheapest, Host};
use crate::media::StreamState;
use crate::table::remix;

/// Twice what an Ethernet frame holds. More would only make work for the verifier.
const SAMPLED_PACKETS: u32 = 16;

/// So much of each TS packet goes into a fingerprint. It takes in the time in a PES header.
type PacketStart = [u64; 3];

/// Whether the datagram has arrived before. If so, it is counted, and must not be followed.
#[inline(always)]
pub fn is_duplicate(host: &impl Host, state: &mut StreamState, datagram: Span) -> bool {
    let stream = &mut state.mpegts;
    // Finding the datagram's packets moves the stream's position, which a duplicate must not.
    let (remainder, cut_header_len) = (stream.remainder, stream.cut_header_len);
    let is_read = stream.is_in_step(&host.head(), datagram)
        || is_readable(&host.frame(), datagram) && host.synchronise(stream, datagram);
    let is_in_step = stream.remainder == remainder;
    let has_fingerprint = is_read && host.take_fingerprint(stream, datagram);
    (stream.remainder, stream.cut_header_len) = (remainder, cut_header_len);
    if !has_fingerprint {
        return false;
    }
    let is_next = match cut_header_len {
        _ if !is_in_step => Some(false),
        0 => stream.continuity.is_next(Header(stream.first_header)),
        // The packet before the first whole one is still to be checked.
        _ => Some(true),
    };
    judge(host, state, datagram.len(), is_next)
}

/// Goes on from the fingerprint. `is_next` is whether the datagram's first counter is in order.
#[inline(always)]
pub(super) fn judge(
    host: &impl Host,
    state: &mut StreamState,
    len: u32,
    is_next: Option<bool>,
) -> bool {
    if state.mpegts.duplicates.may_have_seen() {
        host.find_fingerprint(state);
    }
    let stream = &mut state.mpegts;
    let verdict = stream.duplicates.judge(state.anchors.as_fingerprints(), is_next);
    if matches!(verdict, Verdict::NewAfterDuplicate | Verdict::FirstDuplicate) {
        stream.continuity.forget();
    }
    let counts = &mut stream.counts;
    if verdict == Verdict::FirstDuplicate {
        (counts.lost_packets, counts.continuity_errors, counts.datagrams_after_gaps) = (0, 0, 0);
    }
    counts.duplicate_datagrams += u64::from(verdict != Verdict::New);
    if verdict == Verdict::NewAfterDuplicate {
        state.traffic.payload_bytes =
            state.traffic.payload_bytes.saturating_sub(stream.newest_len.into());
    }
    let is_new = matches!(verdict, Verdict::New | Verdict::NewAfterDuplicate);
    if is_new {
        stream.newest_len = len;
    }
    !is_new
}

/// Hashes the starts of the TS packets from `remainder` on, and the datagram's end. False if it has
/// no packet whose counter moves: such a datagram does no harm when it comes again.
#[inline(always)]
pub fn take_fingerprint(host: &impl Host, stream: &mut TransportStream, datagram: Span) -> bool {
    take_from(&Cheapest(host), stream, datagram, stream.remainder, stream.packet_len)
}

#[inline(always)]
pub(super) fn take_from(
    frame: &impl Frame,
    stream: &mut TransportStream,
    datagram: Span,
    mut offset: u32,
    packet_len: u32,
) -> bool {
    let Some(end) = frame.read::<u64>(datagram.end.wrapping_sub(8)) else { return false };
    let mut hash = remix(end) ^ u64::from(datagram.len()) << 32 ^ u64::from(offset);
    stream.first_header = 0;
    for _ in 0..SAMPLED_PACKETS {
        if offset.wrapping_add(size_of::<PacketStart>() as u32) > datagram.len() {
            break;
        }
        let Some(words) = frame.read::<PacketStart>(datagram.skip(offset).start) else {
            return false;
        };
        let header = Header(u64::from_be(words[0]) >> 16);
        if stream.first_header == 0 && header.moves_counter() {
            stream.first_header = header.0;
            stream.duplicates.is_filler = (words[2] == words[2].rotate_left(8)).into();
        }
        // Only one of the multiplications waits for the packet before.
        hash = remix(hash ^ words[0]) ^ remix(words[1] ^ remix(words[2]));
        offset = offset.wrapping_add(packet_len);
    }
    // Zero stands for an empty place in the history.
    stream.duplicates.set_fingerprint((remix(hash) >> 32) as u32 | UNCOPIED | 1);
    stream.duplicates.set_pid(Header(stream.first_header).pid());
    stream.first_header != 0
}

#[inline(always)]
pub fn find_fingerprint(_: &impl Host, state: &mut StreamState) -> bool {
    state.mpegts.duplicates.search(state.anchors.as_fingerprints());
    true
}
