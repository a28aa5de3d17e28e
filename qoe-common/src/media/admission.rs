//! Decides when packets that look like media become a stream.
//!
//! A quarter of all random datagrams start like RTP. So the first packet of a source is only
//! remembered, and a stream starts when a second one follows on from it.

use super::cadence::MAX_STEP;
use super::mpegts;
use super::notice::Reception;
use super::rtp::{RtpHeader, flags};
use super::sequence::{MAX_DROPOUT, MAX_MISORDER};
use super::{Stream, StreamRef, marks};
use crate::SECOND_NS;
use crate::count::mark_no_batch;
use crate::frame::Frame;
use crate::host::{Event, Host};
use crate::key::{Encapsulation, StreamKey};
use crate::packet::Packet;
use crate::shared::{plain_struct, zeroed};
use crate::table::recent::set_index;
use crate::table::{Key, Table};

/// How long a first packet waits for its second.
const LIFETIME_NS: u64 = 30 * SECOND_NS;
/// So many sync bytes in their places make a datagram MPEG-TS on its own.
const SUFFICIENT_SYNC_BYTES: u32 = 4;

plain_struct! {
    /// The first packet of what may be a stream.
    #[derive(Clone, Copy)]
    pub struct Candidate {
        arrival_ns: u64,
        header: RtpHeader,
        /// How often the same sequence number came again.
        repeats: u32,
    }
}

/// True if the packet's source has a stream now.
#[inline(always)]
pub fn admit_rtp(host: &impl Host, packet: &mut Packet) -> bool {
    let mut reception: Reception = zeroed();
    if packet.fragment.is_none() {
        if !reception.header.read(host, packet) {
            return false;
        }
    } else {
        let Some(header) = packet.fragment.rtp_header(host) else { return false };
        reception.header = header;
    }
    reception.time_ns = host.now_ns();
    let is_admitted = host.admit_source(packet, &mut reception);
    if !is_admitted && reception.header.ssrc == 0 {
        host.note_parity(packet, reception.header.payload());
    }
    if packet.marks & marks::RTP != 0 {
        marks::add(packet, marks::SEVERAL_SOURCES);
        // A sender that seldom resends may take long to show a second packet.
        if !is_admitted {
            host.tell_reception(packet, &mut reception);
        }
    } else if is_admitted && !reception.header.has(flags::SRT) {
        marks::add(packet, marks::RTP);
    }
    is_admitted
}

/// Remembers a source's first packet, or starts its stream with that. Uses up `reception`, if so.
#[inline(always)]
pub fn admit_source(host: &impl Host, packet: &mut Packet, reception: &mut Reception) -> bool {
    let key = StreamKey::table_key(&packet.key, reception.header.encapsulation());
    let hash = host.hash(&key);
    let Some(set) = host.candidates(set_index(hash)) else { return false };
    // Streams start under their candidate's lock, so two CPUs never start the same one.
    let admitted = set.try_update(
        #[inline(always)]
        |recent| {
            let (header, now_ns) = (&reception.header, reception.time_ns);
            if let Some(first) = recent.get(hash, now_ns) {
                let step = header.sequence.wrapping_sub(first.header.sequence);
                if step == 0 {
                    first.repeats = first.repeats.saturating_add(1);
                    return false;
                }
                let time_step = header.timestamp.wrapping_sub(first.header.timestamp);
                let follows_gap = step <= MAX_DROPOUT && matches!(time_step, 1..=MAX_STEP);
                if step.min(step.wrapping_neg()) <= MAX_MISORDER || follows_gap {
                    let Some(stream) = start(host, packet, &key, hash) else { return false };
                    stream.update(
                        #[inline(always)]
                        |state| {
                            // Another CPU's packet may have come first. Then this one is merely late.
                            (reception.header, reception.time_ns) =
                                (first.header, first.arrival_ns);
                            // Without a packet before it, even a retransmission is new.
                            state.rtp.resent += u64::from(first.header.has(flags::RESENT));
                            reception.header.flags &= !flags::RESENT;
                            // The stack has no room for this as a step.
                            super::add_rtp(host, state, reception);
                            state.traffic.datagrams += u64::from(first.repeats);
                            state.rtp.sequence.counts.duplicates += u64::from(first.repeats);
                        },
                    );
                    recent.forget(hash);
                    return true;
                }
            } else if host.streams().find(&key, hash).is_some() {
                return true;
            }
            *recent.put(hash, now_ns + LIFETIME_NS) =
                Candidate { arrival_ns: now_ns, header: *header, repeats: 0 };
            false
        },
    );
    // Whoever held the lock may have started the stream; looking again costs nothing but time.
    admitted.unwrap_or(true)
}

/// True if the flow has a bare MPEG-TS stream now.
#[inline(always)]
pub fn admit_mpegts(host: &impl Host, packet: &mut Packet) -> bool {
    let frame = host.frame();
    let sync_bytes = mpegts::leading_sync_bytes(&frame, packet.payload());
    if sync_bytes == 0
        || packet.marks & marks::MPEGTS != 0
            && super::find(host, packet, Encapsulation::MpegTs).is_some()
    {
        return false;
    }
    let Some(header) = frame.be32(packet.payload_offset) else { return false };
    let key = StreamKey::table_key(&packet.key, Encapsulation::MpegTs);
    let (hash, now_ns) = (host.hash(&key), host.now_ns());
    let Some(set) = host.candidates(set_index(hash)) else { return false };
    let admitted = set.try_update(
        #[inline(always)]
        |recent| {
            // A short datagram needs a second with the same PID and another continuity counter.
            let convincing = sync_bytes >= SUFFICIENT_SYNC_BYTES
                || recent
                    .get(hash, now_ns)
                    .is_some_and(|first| mpegts::continues(first.header.ssrc, header));
            if !convincing {
                recent.put(hash, now_ns + LIFETIME_NS).header.ssrc = header;
                return false;
            }
            host.streams().find(&key, hash).is_some() || start(host, packet, &key, hash).is_some()
        },
    );
    if admitted != Some(true) {
        return false;
    }
    let flow = packet.key.to_table_key();
    let hash = host.hash(&flow);
    if let Some(slot) = host.flows().find(&flow, hash) {
        mark_no_batch(slot, marks::MPEGTS, host.batch_control(), hash);
    }
    true
}

#[inline(always)]
pub(super) fn start<'a>(
    host: &'a impl Host,
    packet: &mut Packet,
    key: &Key<6>,
    hash: u64,
) -> Option<&'a Stream> {
    let inserted = StreamRef::insert(host, key, hash);
    if inserted.is_none() {
        marks::add(packet, marks::UNFOLLOWED);
        if host.streams().note_refusal() {
            host.report(Event::StreamTableFull);
        }
    }
    let stream = inserted?.stream;
    host.announce(key);
    Some(stream)
}
