//! Follows RTP, SRT and MPEG-TS streams. Their state lives apart from the flow table, so that only
//! media pays for it.

pub mod admission;
pub mod anchor;
pub mod cadence;
pub mod delay;
pub mod format;
pub mod in_order;
pub mod marks;
pub mod mpegts;
pub mod notice;
pub mod opaque;
pub mod parameter_set;
pub(crate) mod rtcp;
pub mod rtp;
pub mod sequence;
pub mod srt;
mod stream;
pub mod wrapper;

pub use admission::Candidate;
pub use stream::{Stream, StreamEntry, StreamRef, StreamSlot};

use crate::SECOND_NS;
use crate::frame::Span;
use crate::host::Host;
use crate::key::{Encapsulation, StreamKey};
use crate::packet::Packet;
use crate::shared::{plain_struct, zeroed};
use anchor::Anchors;
use in_order::Orders;
use mpegts::TransportStream;
use notice::Reception;
use parameter_set::{Framing, ParameterSet};
use rtp::{RtpHeader, RtpSource};
use sequence::Arrival;

/// The first stage reads a stream's first 0.9 s, in three parts of this length.
pub const EARLY_PART_NS: u64 = SECOND_NS * 3 / 10;

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct StreamState {
        pub traffic: Traffic,
        pub rtp: RtpSource,
        pub parameter_set: ParameterSet,
        pub mpegts: TransportStream,
        pub anchors: Anchors,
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
        /// Payload bytes in each [`EARLY_PART_NS`] from the first arrival.
        pub early_bytes: [u64; 3],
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
        let age_ns = now_ns.saturating_sub(self.first_arrival_ns);
        match age_ns {
            _ if age_ns >= 3 * EARLY_PART_NS => {}
            _ if age_ns >= 2 * EARLY_PART_NS => self.early_bytes[2] += u64::from(payload_len),
            _ if age_ns >= EARLY_PART_NS => self.early_bytes[1] += u64::from(payload_len),
            _ => self.early_bytes[0] += u64::from(payload_len),
        }
    }
}

impl StreamState {
    /// What follows is of use only to packets, or holds anchors.
    #[cfg(not(target_arch = "bpf"))]
    const REPORTED_LEN: usize = core::mem::offset_of!(Self, mpegts) + TransportStream::REPORTED_LEN;

    #[inline(always)]
    const fn carries_mpegts(&self, header: &RtpHeader) -> bool {
        /// An encrypted payload looks like MPEG-TS once in 50,000 times, so only the first few count.
        const TELLING_DATAGRAMS: u64 = 4;
        self.mpegts.counts.datagrams != 0
            || header.payload_type == rtp::MPEGTS_PAYLOAD_TYPE
            || header.looks_like_mpegts() && self.traffic.datagrams <= TELLING_DATAGRAMS
    }

    /// Keeps the parameter sets that the latest datagram of MPEG-TS has shown.
    #[inline(always)]
    fn keep_key_picture(&mut self, host: &impl Host) {
        if let Some(picture) = self.mpegts.content.take_key_picture()
            && self.parameter_set.is_due(self.mpegts.buffer.last_arrival_ns())
        {
            self.parameter_set.start(Framing::ByteStream, self.mpegts.buffer.last_arrival_ns());
            host.keep_bytes(&mut self.parameter_set, picture);
        }
    }

    #[inline(always)]
    fn look_at_payload(&mut self, host: &impl Host, header: &RtpHeader, now_ns: u64) {
        if self.rtp.format.wants_more() && header.payload_len >= 8 {
            host.sample_format(&mut self.rtp.format, header.payload());
        }
        if header.may_hold_parameter_set() && self.parameter_set.is_due(now_ns) {
            host.keep_from_rtp(&mut self.parameter_set, header.payload());
        }
    }
}

/// Adds a numbered packet to its stream. True if the agent wants a notice of it.
#[inline(always)]
pub fn add_rtp(_: &impl Host, state: &mut StreamState, reception: &mut Reception) -> bool {
    if reception.header.has(rtp::flags::RESENT) && !state.rtp.takes_resent(&reception.header) {
        return true;
    }
    reception.silence_ns = reception.time_ns.saturating_sub(state.traffic.last_arrival_ns);
    let arrival = state.rtp.add(reception, &state.traffic);
    let len = if arrival == Arrival::Duplicate { 0 } else { reception.header.payload_len };
    state.traffic.add(len, reception.time_ns);
    reception.conclude(arrival)
}

/// Looks at one UDP datagram, and adds it to its stream if it has one or starts one.
#[inline(always)]
pub(crate) fn inspect(host: &impl Host, packet: &mut Packet) {
    let is_media = packet.marks & marks::MPEGTS != 0 && host.inspect_mpegts(packet)
        || host.identify(packet)
            && if packet.marks & wrapper::IS_MPEGTS == 0 {
                // Random payloads are spared the search for a stream.
                packet.marks & (marks::RTP | marks::SRT) != 0 && host.inspect_rtp(packet)
                    || host.admit_rtp(packet) && host.inspect_rtp(packet)
            } else {
                host.admit_mpegts(packet) && host.inspect_mpegts(packet)
            };
    follow_marks(host, packet, is_media);
}

/// Notes in the packet what kind of media it may hold, and where. False if none, as in a control
/// packet, which is taken in here.
#[inline(always)]
pub fn identify(host: &impl Host, packet: &mut Packet) -> bool {
    wrapper::clear(packet);
    let Some(start) = host.read(packet.payload_offset).map(u32::from_le) else { return false };
    if rtp::has_version_2(start as u8) {
        if rtp::is_rtcp((start >> 8) as u8) {
            rtcp::note_report(host, packet, start);
            return false;
        }
        !srt::note_control(host, packet, start)
    } else if packet.marks & marks::SRT != 0 {
        packet.marks |= wrapper::IS_SRT;
        srt::starts_data(start)
    } else if wrapper::open(host, packet, start) {
        true
    } else {
        packet.marks |= wrapper::IS_MPEGTS;
        start as u8 == mpegts::SYNC_BYTE
    }
}

/// The same for a fragment that starts or completes what looks like an RTP packet.
#[inline(always)]
pub(crate) fn inspect_fragment(host: &impl Host, packet: &mut Packet) {
    let is_media =
        packet.payload_len != 0 && packet.marks & marks::MPEGTS != 0 && host.inspect_mpegts(packet)
            || host.inspect_rtp_fragment(packet)
            || packet.fragment.completes()
                && host.admit_rtp(packet)
                && host.inspect_rtp_fragment(packet);
    follow_marks(host, packet, is_media);
}

#[inline(always)]
fn follow_marks(host: &impl Host, packet: &mut Packet, is_media: bool) {
    if packet.marks & (marks::ANCHORED | marks::NAMED | marks::UNSAVED) == 0 {
        return;
    }
    let is_tapped =
        packet.marks & marks::ANCHORED != 0 || packet.marks & marks::NAMED != 0 && !is_media;
    if is_tapped && packet.payload_len != 0 {
        host.record_anchor(packet);
    }
    if packet.marks & marks::UNSAVED != 0 {
        host.save_marks(packet);
    }
}

/// False unless the packet is RTP or SRT, and its source has a stream.
#[inline(always)]
pub fn inspect_rtp(host: &impl Host, packet: &mut Packet) -> bool {
    let mut reception: Reception = zeroed();
    if !reception.header.read(host, packet) {
        return false;
    }
    if reception.header.ssrc == 0 {
        host.note_parity(packet, reception.header.payload());
    }
    // Reading the clock waits for all loads before it, but not the other way round.
    reception.time_ns = host.now_ns();
    let Some(found) = find(host, packet, reception.header.encapsulation()) else { return false };
    let is_tracked = found.update_numbered(
        host,
        #[inline(always)]
        |state, run| {
            found.stream.receive(host, state, packet, &mut reception);
            let (header, arrival) = (&reception.header, reception.arrival());
            if !state.carries_mpegts(header) {
                state.look_at_payload(host, header, reception.time_ns);
            } else if matches!(arrival, Some(Arrival::Ahead | Arrival::Restart)) {
                if arrival == Some(Arrival::Restart) {
                    state.mpegts.reset_sync();
                }
                state.mpegts.note_sequence(state.rtp.sequence.counts.expected);
                add_mpegts(
                    host,
                    state,
                    header.payload(),
                    header.payload().end <= packet.end,
                    state.traffic.last_arrival_ns,
                );
            }
            let is_bare = !reception.header.has(rtp::flags::SRT | rtp::flags::WRAPPED);
            if is_bare && reception.arrival() == Some(Arrival::Ahead) {
                let muted = found.stream.muted.get();
                host.open_run(state, run, Orders { clock_hz: reception.clock_hz, muted });
            }
        },
    );
    if is_tracked.is_none() {
        found.stream.skipped.add(1);
    }
    true
}

/// False unless the fragment's source has a stream. Its packet arrives with the fragment that
/// completes it, so one that stays incomplete leaves a gap like any lost packet.
#[inline(always)]
pub fn inspect_rtp_fragment(host: &impl Host, packet: &mut Packet) -> bool {
    let Some(header) = packet.fragment.rtp_header(host) else { return false };
    let mut reception = Reception::new(header, host.now_ns());
    let Some(found) = find(host, packet, header.encapsulation()) else { return false };
    let is_tracked = found.update_numbered(
        host,
        #[inline(always)]
        |state, _| {
            if packet.payload_len != 0 && !state.carries_mpegts(&reception.header) {
                state.look_at_payload(host, &reception.header, reception.time_ns);
            }
            if !packet.fragment.completes() {
                return;
            }
            found.stream.receive(host, state, packet, &mut reception);
            let header = &reception.header;
            if state.carries_mpegts(header)
                && matches!(reception.arrival(), Some(Arrival::Ahead | Arrival::Restart))
            {
                state.mpegts.note_datagram(header.payload_len, state.traffic.last_arrival_ns);
                state.mpegts.note_unread();
            }
        },
    );
    if is_tracked.is_none() && packet.fragment.completes() {
        found.stream.skipped.add(1);
    }
    true
}

/// False unless the flow has a bare MPEG-TS stream and the datagram fits it.
#[inline(always)]
pub fn inspect_mpegts(host: &impl Host, packet: &mut Packet) -> bool {
    let now_ns = host.now_ns();
    let Some(StreamRef { stream, .. }) = find(host, packet, Encapsulation::MpegTs) else {
        return false;
    };
    stream
        .update(
            #[inline(always)]
            |state| {
                // Datagrams that start inside a TS packet went by unseen while the flow had no mark.
                if stream.take_path_change() || packet.marks & marks::MPEGTS == 0 {
                    state.mpegts.reset_sync();
                    packet.marks |= marks::MPEGTS;
                }
                if packet.payload().end <= packet.end && host.is_duplicate(state, packet.payload())
                {
                    return true;
                }
                state.traffic.add(packet.payload_len, now_ns);
                add_mpegts(
                    host,
                    state,
                    packet.payload(),
                    packet.payload().end <= packet.end,
                    state.traffic.last_arrival_ns,
                );
                !state.mpegts.has_lost_sync()
            },
        )
        .unwrap_or(true)
}

/// `now_ns` must not run backwards.
#[inline(always)]
fn add_mpegts(
    host: &impl Host,
    state: &mut StreamState,
    datagram: Span,
    is_whole: bool,
    now_ns: u64,
) {
    state.mpegts.note_datagram(datagram.len(), now_ns);
    if !is_whole || !host.follow_datagram(&mut state.mpegts, datagram) {
        state.mpegts.note_unread();
    }
    state.keep_key_picture(host);
}

#[inline(always)]
fn find<'a>(
    host: &'a impl Host,
    packet: &Packet,
    encapsulation: Encapsulation,
) -> Option<StreamRef<'a>> {
    let key = StreamKey::table_key(&packet.key, encapsulation);
    StreamRef::find(host, &key, host.hash(&key))
}
