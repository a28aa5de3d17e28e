//! The usual RTP packet: the next in its stream, and like the one before it.
//!
//! A run of such packets is summed up in one cache line. Any other packet first adds the run to the
//! stream's state, and the agent adds it to its copy. The result is what [`super::add_rtp`] would
//! have made of the same packets.

use super::mpegts::whole;
use super::notice::{MIN_SILENCE_NS, topics};
use super::rtp::{self, RtpHeader, Transit, VIDEO_CLOCK_HZ, flags};
use super::{EARLY_PART_NS, StreamRef, StreamSlot, StreamState, marks, parameter_set};
use crate::count::FlowSlot;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::{Encapsulation, StreamKey};
use crate::packet::Packet;
use crate::shared::{conceal, plain_struct};
use crate::table::{Table, remix, term};

/// A run's timestamps move by less than this from packet to packet, so their sum fits 31 bits.
const MAX_STEP: u32 = 1 << 15;

// These share a byte with the flags of the run's packets.
const NEWEST_HAS_MARKER: u8 = 1 << 6;
const CARRIES_MPEGTS: u8 = 1 << 7;

plain_struct! {
    /// The counts are those of the run alone. The other fields are the stream's, as of its newest packet.
    #[derive(Clone, Copy)]
    pub struct Run {
        arrival_ns: u64,
        /// When the timestamp last changed.
        changed_ns: u64,
        scaled_jitter_ns: u64,
        timestamp: u32,
        payload_bytes: u32,
        clock_hz: u32,
        sequence: u16,
        packets: u16,
        frames: u16,
        markers: u16,
        not_h264: u16,
        not_h265: u16,
        /// Less one, so that no step counts as the longest.
        shortest_step: u16,
        step_bits: u16,
        /// The marks that the flow may have. Zero while the run takes no packets.
        allowed_marks: u16,
        payload_type: u8,
        flags: u8,
    }
}

/// What the agent has told a stream.
#[derive(Clone, Copy)]
pub struct Orders {
    pub clock_hz: u32,
    pub muted: u32,
}

impl Run {
    #[inline(always)]
    pub(super) const fn has_packets(&self) -> bool {
        self.packets != 0
    }

    #[inline(always)]
    pub(super) const fn close(&mut self) {
        self.allowed_marks = 0;
    }

    /// `None` if the packet is not one for a run, and otherwise its transit, where that is known.
    #[inline(always)]
    #[expect(clippy::option_option, reason = "the two are told apart in one place")]
    fn add(&mut self, header: &RtpHeader, flow_marks: u32, now_ns: u64) -> Option<Option<Transit>> {
        let silence_ns = now_ns.wrapping_sub(self.arrival_ns);
        let step = header.timestamp.wrapping_sub(self.timestamp).cast_signed();
        let size = step.unsigned_abs();
        if (flow_marks | marks::RTP) & !u32::from(self.allowed_marks) != 0
            || header.sequence != self.sequence.wrapping_add(1)
            || header.payload_type != self.payload_type
            || silence_ns >= MIN_SILENCE_NS
            || size >= MAX_STEP
            || self.packets == u16::MAX
        {
            return None;
        }
        (self.arrival_ns, self.timestamp, self.sequence) =
            (now_ns, header.timestamp, header.sequence);
        self.packets += 1;
        self.payload_bytes += header.payload_len;
        // With many streams, no CPU can guess which packet starts a frame.
        let starts_frame = conceal(u64::from(size + (MAX_STEP - 1)) / u64::from(MAX_STEP));
        self.changed_ns ^= (self.changed_ns ^ now_ns) & starts_frame.wrapping_neg();
        self.frames += starts_frame as u16;
        self.step_bits |= size as u16;
        if (size as u16).wrapping_sub(1) < self.shortest_step {
            self.shortest_step = (size as u16).wrapping_sub(1);
        }
        let marker = (header.flags & flags::MARKER) as u8;
        self.markers += u16::from(marker);
        self.flags =
            self.flags & !NEWEST_HAS_MARKER | header.flags as u8 | (marker * NEWEST_HAS_MARKER);
        self.not_h264 += parameter_set::rules_out_h264(header.first_payload_byte) as u16;
        self.not_h265 += parameter_set::rules_out_h265(header.first_payload_byte) as u16;
        Some(Transit::add(&mut self.scaled_jitter_ns, step, self.clock_hz, silence_ns))
    }

    /// Brings the state with which it was opened up to date.
    #[inline(always)]
    pub(super) fn add_to(&self, state: &mut StreamState) {
        let (traffic, source) = (&mut state.traffic, &mut state.rtp);
        traffic.datagrams += u64::from(self.packets);
        traffic.payload_bytes += u64::from(self.payload_bytes);
        traffic.last_arrival_ns = self.arrival_ns;
        source.sequence.add_in_order(self.packets);
        if self.frames != 0 {
            source.cadence.add_frames(
                self.frames,
                [self.shortest_step.wrapping_add(1), self.step_bits],
                self.timestamp,
                self.changed_ns,
            );
        }
        if self.clock_hz != 0 {
            source.scaled_jitter_ns = self.scaled_jitter_ns;
            source.jitter_samples = source.jitter_samples.saturating_add(self.packets.into());
        }
        source.previous_timestamp = self.timestamp;
        source.not_h264 += u64::from(self.not_h264);
        source.not_h265 += u64::from(self.not_h265);
        source.markers += u64::from(self.markers);
        source.flags |= u32::from(self.flags & !(NEWEST_HAS_MARKER | CARRIES_MPEGTS));
        source.newest_has_marker = (self.flags & NEWEST_HAS_MARKER != 0).into();
        source.payload_type_lead =
            source.payload_type_lead.saturating_add(self.packets.min(u8::MAX.into()) as u8);
        if self.flags & CARRIES_MPEGTS != 0 {
            state.mpegts.expected_datagrams = source.sequence.counts.expected;
        }
    }
}

/// Starts a run after a packet that was its stream's newest, unless the stream is still too young.
#[inline(always)]
pub fn open_run(_: &impl Host, state: &mut StreamState, run: &mut Run, orders: Orders) -> bool {
    let (traffic, source) = (&state.traffic, &state.rtp);
    let carries_mpegts = state.mpegts.counts.datagrams != 0;
    let is_settled = traffic.last_arrival_ns.wrapping_sub(traffic.first_arrival_ns)
        >= 3 * EARLY_PART_NS
        && source.payload_type_lead != 0
        && source.cadence.changed_ns <= traffic.last_arrival_ns
        && (orders.clock_hz == 0 || source.jitter_ns().is_some())
        && (carries_mpegts
            || !source.format.wants_more() && source.payload_type != rtp::MPEGTS_PAYLOAD_TYPE);
    if !is_settled {
        return false;
    }
    let tells_each = orders.muted & topics::EVERY_PACKET == 0;
    *run = Run {
        arrival_ns: traffic.last_arrival_ns,
        scaled_jitter_ns: source.scaled_jitter_ns,
        timestamp: source.cadence.timestamp,
        clock_hz: orders.clock_hz,
        sequence: source.sequence.highest,
        shortest_step: u16::MAX,
        allowed_marks: (marks::HARMLESS
            | marks::RTP
            | if tells_each { 0 } else { marks::SEVERAL_SOURCES }) as u16,
        payload_type: source.payload_type,
        flags: u8::from(carries_mpegts) * CARRIES_MPEGTS,
        ..crate::shared::zeroed()
    };
    true
}

#[inline(always)]
pub fn end_run(_: &impl Host, state: &mut StreamState, run: &mut Run) -> bool {
    run.add_to(state);
    run.packets = 0;
    true
}

/// Takes the payload of a run's newest packet: MPEG-TS, or what may be a parameter set.
#[inline(always)]
pub fn add_payload(
    host: &impl Host,
    state: &mut StreamState,
    run: &mut Run,
    payload: Span,
) -> bool {
    if run.flags & CARRIES_MPEGTS != 0 {
        let head = host.head();
        let bytes = whole::bytes_of(&head, &state.mpegts, payload);
        whole::add(host, state, bytes.as_ref(), payload, run.arrival_ns);
    } else if state.parameter_set.is_due(run.arrival_ns) {
        host.keep_from_rtp(&mut state.parameter_set, payload);
    }
    true
}

/// The packet's flow and stream, unless one of them lies far from its first slot. `sum` is that of
/// the flow's key.
#[inline(always)]
pub(super) fn find_slots<'a>(
    host: &'a impl Host,
    packet: &Packet,
    sum: u64,
    encapsulation: Encapsulation,
) -> Option<(&'a FlowSlot, &'a StreamSlot)> {
    let (flows, streams) = (host.flows(), host.streams());
    let key = StreamKey::table_key(&packet.key, encapsulation);
    let flow_home = flows.home(remix(sum));
    // Its miss then overlaps the stream's.
    flows.touch(flow_home);
    let home = streams.home(remix(sum.wrapping_add(term(key.words[5], host.seed(5)))));
    let stream = streams.find_near(home, &key)?;
    Some((flows.find_near(flow_home, &packet.key.to_table_key())?, stream))
}

/// Counts a packet in its flow and in its stream's run. False if it has done neither. `sum` is that
/// of the flow's key.
#[inline(always)]
pub fn count_in_order(host: &impl Host, packet: &mut Packet, sum: u64) -> bool {
    // Reading the clock waits for all loads before it, but not the other way round.
    let now_ns = host.now_ns();
    // SMPTE 2022-1 has no SSRC, and each of its packets is told of.
    let Some(ssrc @ 1..) = host.head().be32(packet.payload_offset.wrapping_add(8)) else {
        return false;
    };
    let Some((flow, slot)) = find_slots(host, packet, sum, Encapsulation::Rtp { ssrc }) else {
        return false;
    };
    if slot.value.is_stale.get() != 0 {
        return false;
    }
    let added = slot.value.run.try_update_now(
        #[inline(always)]
        |run| {
            // Read only now, since there are too few registers to carry it through the searches.
            let header = RtpHeader::parse_usual(&host.head(), packet.payload())?;
            let transit = run.add(&header, flow.marks(), now_ns)?;
            flow.value.add(1, packet.wire_bytes);
            let transit = transit.filter(|_| run.clock_hz != VIDEO_CLOCK_HZ);
            let wants_payload = run.flags & CARRIES_MPEGTS != 0 || header.may_hold_parameter_set();
            if (transit.is_some() || wants_payload)
                && let Some(found) = StreamRef::at(host, slot)
            {
                // Every other writer needs the lock that this packet holds.
                found.stream.state.try_update_now(
                    #[inline(always)]
                    |state| {
                        if let Some(transit) = transit {
                            let starts_anew = header.has(flags::MARKER) || transit.steps_back;
                            state.rtp.delay.add_voice(&transit, starts_anew, true, run.arrival_ns);
                        }
                        wants_payload && host.add_payload(state, run, header.payload())
                    },
                );
            }
            Some(())
        },
    );
    added.flatten().is_some()
}
