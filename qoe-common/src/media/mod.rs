//! Follows RTP and MPEG-TS streams. Their state lives apart from the flow table, so that only
//! media pays for it.

pub mod admission;
pub mod cadence;
pub mod mpegts;
pub mod rtp;
pub mod sequence;

pub use admission::Sighting;

use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::StreamKey;
use crate::packet::Packet;
use crate::shared::{SeqLock, Word32, Word64, plain_struct};
use crate::table::{Slot, Table};
use mpegts::TransportStream;
use rtp::{RtpHeader, RtpSource};
use sequence::Arrival;

plain_struct! {
    pub struct Stream {
        /// The RTP clock rate, which jitter needs. The agent sets it once it has worked it out.
        pub clock_hz: Word32,
        /// Packets that arrived but were not tracked, because another CPU held the lock.
        pub skipped: Word64,
        pub state: SeqLock<StreamState>,
    }
}

pub type StreamSlot = Slot<6, Stream>;

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct StreamState {
        pub traffic: Traffic,
        pub rtp: RtpSource,
        pub mpegts: TransportStream,
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Traffic {
        pub datagrams: u64,
        /// Without UDP and RTP headers, padding or duplicates.
        pub payload_bytes: u64,
        pub first_arrival_ns: u64,
        pub last_arrival_ns: u64,
    }
}

impl Traffic {
    #[inline(always)]
    fn add(&mut self, payload_len: u32, now_ns: u64) {
        if self.datagrams == 0 {
            self.first_arrival_ns = now_ns;
        }
        self.datagrams += 1;
        self.payload_bytes += u64::from(payload_len);
        self.last_arrival_ns = self.last_arrival_ns.max(now_ns);
    }
}

impl StreamState {
    #[inline(always)]
    fn add_rtp(&mut self, header: &RtpHeader, clock_hz: u32, now_ns: u64) -> Arrival {
        let arrival = self.rtp.add(header, &self.traffic, clock_hz, now_ns);
        self.traffic
            .add(if arrival == Arrival::Duplicate { 0 } else { header.payload_len }, now_ns);
        arrival
    }
}

#[inline(always)]
pub(crate) const fn may_start_media(first_byte: u8) -> bool {
    rtp::has_version_2(first_byte) || first_byte == mpegts::SYNC_BYTE
}

/// Looks at one UDP datagram, and adds it to its stream if it has one or starts one.
#[inline(always)]
pub(crate) fn inspect(host: &impl Host, packet: &mut Packet) {
    if packet.carries_mpegts != 0 && host.inspect_mpegts(packet) {
        return;
    }
    match host.frame().byte(packet.payload_offset) {
        Some(mpegts::SYNC_BYTE) if host.admit_mpegts(packet) => host.inspect_mpegts(packet),
        Some(first_byte) if rtp::has_version_2(first_byte) => {
            host.inspect_rtp(packet) || host.admit_rtp(packet) && host.inspect_rtp(packet)
        }
        _ => false,
    };
}

/// False if the packet reads as RTP but has no stream yet.
#[inline(always)]
pub fn inspect_rtp(host: &impl Host, packet: &mut Packet) -> bool {
    let Some(header) = RtpHeader::parse(&host.frame(), packet) else { return true };
    let Some(stream) = find(host, packet, Some(header.ssrc)) else { return false };
    let now_ns = host.now_ns();
    update(
        stream,
        #[inline(always)]
        |state| {
            let arrival = state.add_rtp(&header, stream.clock_hz.get(), now_ns);
            if header.starts_mpegts() || state.mpegts.counts.datagrams != 0 {
                if arrival == Arrival::Restart {
                    state.mpegts.lose_track();
                }
                if matches!(arrival, Arrival::Ahead | Arrival::Restart) {
                    add_mpegts(
                        host,
                        state,
                        packet,
                        Span::new(header.payload_offset, header.payload_len),
                    );
                }
            }
        },
    );
    true
}

/// False unless the flow has a bare MPEG-TS stream and the datagram fits it.
#[inline(always)]
pub fn inspect_mpegts(host: &impl Host, packet: &mut Packet) -> bool {
    let Some(stream) = find(host, packet, None) else { return false };
    let now_ns = host.now_ns();
    update(
        stream,
        #[inline(always)]
        |state| {
            if packet.carries_mpegts == 0 {
                // Datagrams that start inside a TS packet went by unseen while the flow had no mark.
                state.mpegts.lose_track();
                packet.carries_mpegts = 1;
            }
            if state.mpegts.is_repeat(&host.frame(), packet.payload()) {
                return true;
            }
            state.traffic.add(packet.payload_len, now_ns);
            add_mpegts(host, state, packet, packet.payload());
            !state.mpegts.has_given_up()
        },
    )
    .unwrap_or(true)
}

#[inline(always)]
fn add_mpegts(host: &impl Host, state: &mut StreamState, packet: &Packet, datagram: Span) {
    state.mpegts.buffer.add(datagram.len(), state.traffic.last_arrival_ns);
    state.mpegts.counts.datagrams += 1;
    if datagram.end > packet.end || !host.follow_datagram(&mut state.mpegts, datagram) {
        state.mpegts.counts.unread_datagrams += 1;
        state.mpegts.lose_track();
    }
}

#[inline(always)]
fn find<'a>(host: &'a impl Host, packet: &Packet, ssrc: Option<u32>) -> Option<&'a Stream> {
    let key = StreamKey::table_key(&packet.key, ssrc);
    Some(&host.streams().find(&key, host.hash(&key))?.value)
}

#[inline(always)]
fn update<R>(stream: &Stream, change: impl FnOnce(&mut StreamState) -> R) -> Option<R> {
    let result = stream.state.try_update(change);
    if result.is_none() {
        stream.skipped.add(1);
    }
    result
}
