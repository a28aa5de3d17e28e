//! The RTP header (RFC 3550, 5.1) and what is kept for each source.

use super::cadence::Cadence;
use super::delay::Delay;
use super::format::FormatSample;
use super::notice::Reception;
use super::sequence::{Arrival, Evidence, MAX_DROPOUT, SequenceTracker};
use super::{Traffic, mpegts, parameter_set, srt, wrapper};
use crate::SECOND_NS;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::Encapsulation;
use crate::packet::Packet;
use crate::shared::{conceal, plain_struct};

const FIXED_HEADER_LEN: u32 = 12;
const HAS_PADDING: u32 = 1 << 29;
const HAS_EXTENSION: u32 = 1 << 28;
pub const MPEGTS_PAYLOAD_TYPE: u8 = 33;
pub const VIDEO_CLOCK_HZ: u32 = 90_000;

#[inline(always)]
pub(crate) const fn has_version_2(first_byte: u8) -> bool {
    first_byte >> 6 == 2
}

/// With its contributing sources, and the first word of an extension.
#[inline(always)]
pub(super) const fn least_len(first_byte: u8) -> u32 {
    FIXED_HEADER_LEN + ((first_byte & 0xf) + (first_byte >> 4 & 1)) as u32 * 4
}

/// RTCP on the same port shows up as these payload types (RFC 5761, 4).
#[inline(always)]
pub(crate) const fn is_rtcp(second_byte: u8) -> bool {
    matches!(second_byte & 0x7f, 64..=67 | 72..=85)
}

pub mod flags {
    pub const MARKER: u32 = 1;
    pub const EXTENDED: u32 = 2;
    pub const PADDED: u32 = 4;
    /// It came inside TURN or Zoom's header.
    pub const WRAPPED: u32 = 8;
    pub const SRT: u32 = 16;
    // Only SRT says these of itself.
    pub const RESENT: u32 = 32;
    pub const ENCRYPTED: u32 = 64;
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct RtpHeader {
        pub ssrc: u32,
        pub timestamp: u32,
        pub(super) payload_offset: u32,
        pub payload_len: u32,
        pub sequence: u16,
        pub payload_type: u8,
        /// Zero where there is no payload or it was not captured.
        pub(super) first_payload_byte: u8,
        pub(super) flags: u32,
    }
}

#[inline(always)]
pub fn parse_rtp(host: &impl Host, header: &mut RtpHeader, datagram: Span) -> bool {
    RtpHeader::parse(host, datagram).map(|parsed| *header = parsed).is_some()
}

impl RtpHeader {
    /// Becomes the header of what has been found in a packet. False if there is none.
    #[inline(always)]
    pub(super) fn read(&mut self, host: &impl Host, packet: &Packet) -> bool {
        if packet.marks & wrapper::IS_SRT != 0 {
            return host.parse_srt(self, packet.payload());
        }
        let is_rtp = host.parse_rtp(self, wrapper::content(packet));
        self.flags |= u32::from(wrapper::is_wrapped(packet)) * flags::WRAPPED;
        is_rtp
    }

    #[inline(always)]
    pub(crate) fn parse(host: &impl Host, datagram: Span) -> Option<Self> {
        let (start, frame) = (datagram.start, host.frame());
        // With the word after the fixed header, where that is in the packet's head.
        // An `Option` would leave a register unset, which the verifier refuses to copy.
        let (first, timestamp, ssrc, next) =
            if let Some([first, timestamp, ssrc, next]) = host.head().read::<[u32; 4]>(start) {
                (first, timestamp, ssrc, u32::from_be(next) >> 24)
            } else {
                let [first, timestamp, ssrc] = frame.read::<[u32; 3]>(start)?;
                (first, timestamp, ssrc, u32::MAX)
            };
        let first = u32::from_be(first);
        let payload_type = (first >> 16) as u8 & 0x7f;
        if !has_version_2((first >> 24) as u8) || is_rtcp(payload_type) {
            return None;
        }
        let mut header_len = FIXED_HEADER_LEN + (first >> 24 & 0xf) * 4;
        if first & HAS_EXTENSION != 0 {
            header_len +=
                4 + u32::from(frame.be16(start.wrapping_add(header_len + 2)).unwrap_or(0)) * 4;
        }
        let mut payload_len = datagram.len().checked_sub(header_len)?;
        let payload_offset = start.wrapping_add(header_len);
        if first & HAS_PADDING != 0 {
            let last = datagram.end.wrapping_sub(1);
            payload_len = payload_len.saturating_sub(frame.byte(last).unwrap_or(0).into());
        }
        Some(Self {
            ssrc: u32::from_be(ssrc),
            timestamp: u32::from_be(timestamp),
            payload_offset,
            payload_len,
            sequence: first as u16,
            payload_type,
            flags: first >> 23 & flags::MARKER | first >> 27 & (flags::EXTENDED | flags::PADDED),
            first_payload_byte: match u8::try_from(next) {
                _ if payload_len == 0 => 0,
                Ok(byte) if header_len == FIXED_HEADER_LEN => byte,
                _ => frame.byte(payload_offset).unwrap_or(0),
            },
        })
    }

    /// Whether the first word is that of a header without padding or contributing sources.
    #[inline(always)]
    pub(crate) const fn is_usual(first: u32) -> bool {
        first >> 24 & 0xef == 0x80
    }

    /// `None` unless the header is a usual one, and some of the payload is in `head` too. RTCP must
    /// have been ruled out.
    #[inline(always)]
    pub(super) fn parse_usual(head: &impl Frame, datagram: Span) -> Option<Self> {
        let [first, timestamp, ssrc, next] =
            head.read::<[u32; 4]>(datagram.start)?.map(u32::from_be);
        let (header_len, first_payload_byte) = if first & HAS_EXTENSION == 0 {
            (FIXED_HEADER_LEN, (next >> 24) as u8)
        } else {
            let header_len = FIXED_HEADER_LEN + 4 + (next & 0xffff) * 4;
            (header_len, head.byte(datagram.start.wrapping_add(header_len))?)
        };
        (Self::is_usual(first) && datagram.len() > header_len).then_some(Self {
            ssrc,
            timestamp,
            payload_offset: datagram.start.wrapping_add(header_len),
            payload_len: datagram.len().wrapping_sub(header_len),
            sequence: first as u16,
            payload_type: (first >> 16) as u8 & 0x7f,
            first_payload_byte,
            flags: first >> 23 & flags::MARKER | first >> 27 & flags::EXTENDED,
        })
    }

    #[inline(always)]
    pub const fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    #[inline(always)]
    pub const fn encapsulation(&self) -> Encapsulation {
        if self.has(flags::SRT) {
            Encapsulation::Srt { socket: self.ssrc }
        } else {
            Encapsulation::Rtp { ssrc: self.ssrc }
        }
    }

    #[inline(always)]
    pub(super) const fn payload(&self) -> Span {
        Span::new(self.payload_offset, self.payload_len)
    }

    #[inline(always)]
    pub(super) const fn may_hold_parameter_set(&self) -> bool {
        parameter_set::may_hold_one(self.first_payload_byte)
    }

    #[inline(always)]
    pub(super) const fn looks_like_mpegts(&self) -> bool {
        self.first_payload_byte == mpegts::SYNC_BYTE && mpegts::is_whole_packets(self.payload_len)
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct RtpSource {
        pub cadence: Cadence,
        /// Sixteen times the interarrival jitter, as RFC 3550, A.8 keeps it.
        pub(super) scaled_jitter_ns: u64,
        pub(super) jitter_samples: u32,
        /// That of the packet which arrived last, in order or not.
        pub(super) previous_timestamp: u32,
        /// Packets with a payload that each codec would not start with.
        pub not_h264: u64,
        pub not_h265: u64,
        pub markers: u64,
        pub padded: u64,
        /// The flags of all its packets together.
        pub flags: u32,
        pub(super) newest_has_marker: u8,
        /// The type of most recent packets: a call mixes in telephone events and comfort noise.
        pub payload_type: u8,
        pub(super) payload_type_lead: u8,
        pub format: FormatSample,
        pub sequence: SequenceTracker,
        pub delay: Delay,
        /// SRT's retransmissions, and those of them that are in no other count.
        pub resent: u64,
        pub resent_untracked: u64,
    }
}

impl RtpSource {
    /// Counts an SRT retransmission. It is tracked only if its number is new, so that the loss
    /// stays that of the network.
    #[inline(always)]
    pub(super) fn takes_resent(&mut self, header: &RtpHeader) -> bool {
        let ahead = header.sequence.wrapping_sub(self.sequence.highest);
        let is_new =
            matches!(ahead, 1..=MAX_DROPOUT) && self.cadence.step_to(header.timestamp) >= 0;
        self.resent += 1;
        self.resent_untracked += u64::from(!is_new);
        is_new
    }

    /// `traffic` is the stream's before this packet.
    #[inline(always)]
    pub(super) fn add(&mut self, reception: &mut Reception, traffic: &Traffic) -> Arrival {
        reception.timestamp_step = self.cadence.step_to(reception.header.timestamp);
        let evidence = Evidence {
            timestamp_step: reception.timestamp_step,
            silence_ns: reception.silence_ns,
            age_ns: traffic.last_arrival_ns.wrapping_sub(traffic.first_arrival_ns),
        };
        let ahead = reception.header.sequence.wrapping_sub(self.sequence.highest);
        let arrival = self.sequence.add(reception.header.sequence, &evidence);
        match arrival {
            Arrival::Duplicate | Arrival::Stray => return arrival,
            Arrival::Restart => self.cadence.restart(reception.header.timestamp, reception.time_ns),
            Arrival::Ahead => {
                self.cadence.add(reception.header.timestamp, reception.time_ns);
                reception.missing = ahead.wrapping_sub(1);
            }
            Arrival::Late => {}
        }
        if arrival != Arrival::Late {
            reception.follows_marker = self.newest_has_marker;
            self.newest_has_marker = reception.header.has(flags::MARKER).into();
        }
        if arrival != Arrival::Restart {
            self.add_transit(reception);
        }
        let header = &reception.header;
        self.previous_timestamp = header.timestamp;
        if self.payload_type_lead == 0 && traffic.datagrams != 0 {
            self.delay.change_codec(reception.time_ns);
        }
        self.vote(header.payload_type);
        self.flags |= header.flags;
        self.markers += u64::from(header.has(flags::MARKER));
        self.padded += u64::from(header.has(flags::PADDED));
        if header.payload_len != 0 {
            self.not_h264 += u64::from(parameter_set::rules_out_h264(header.first_payload_byte));
            self.not_h265 += u64::from(parameter_set::rules_out_h265(header.first_payload_byte));
        }
        arrival
    }

    /// The Boyer-Moore majority vote, with a lead that is short enough to follow a real change.
    #[inline(always)]
    const fn vote(&mut self, payload_type: u8) {
        if self.payload_type_lead == 0 || self.payload_type == payload_type {
            self.payload_type = payload_type;
            self.payload_type_lead = self.payload_type_lead.saturating_add(1);
        } else {
            self.payload_type_lead -= 1;
        }
    }

    #[inline(always)]
    fn add_transit(&mut self, reception: &mut Reception) {
        let header = &reception.header;
        let clock_hz = if header.has(flags::SRT) { srt::CLOCK_HZ } else { reception.clock_hz };
        let step = header.timestamp.wrapping_sub(self.previous_timestamp).cast_signed();
        if step.unsigned_abs() > super::cadence::MAX_STEP {
            return;
        }
        let Some(transit) =
            Transit::add(&mut self.scaled_jitter_ns, step, clock_hz, reception.silence_ns)
        else {
            return;
        };
        self.jitter_samples = self.jitter_samples.saturating_add(1);
        if header.has(flags::SRT) {
            self.delay.add(transit.silence_ns, transit.change_ns);
            reception.delay_us = self.delay.excess_us();
        } else if clock_hz != VIDEO_CLOCK_HZ {
            let starts_anew = header.has(flags::MARKER)
                || transit.steps_back && header.sequence == self.sequence.highest;
            // The packets of a telephone event, which are of another type, share one timestamp.
            let is_played = header.payload_type == self.payload_type && self.jitter_ns().is_some();
            self.delay.add_voice(&transit, starts_anew, is_played, reception.time_ns);
        }
    }

    /// Unknown until the filter, which starts from zero, has had time to rise.
    #[inline(always)]
    pub const fn jitter_ns(&self) -> Option<u64> {
        if self.jitter_samples < 32 { None } else { Some(self.scaled_jitter_ns >> 4) }
    }
}

/// How a packet's way through the network differed from that of the packet before it.
#[derive(Clone, Copy)]
pub(super) struct Transit {
    pub silence_ns: u64,
    /// How much longer it took.
    pub change_ns: i64,
    /// The jitter without this packet.
    pub earlier_jitter_ns: u64,
    pub steps_back: bool,
}

impl Transit {
    /// Adds a packet to the jitter (RFC 3550, 6.4.1, in nanoseconds). `step` is that of its
    /// timestamp. `None` while the clock rate is unknown.
    #[inline(always)]
    pub fn add(
        scaled_jitter_ns: &mut u64,
        step: i32,
        clock_hz: u32,
        silence_ns: u64,
    ) -> Option<Self> {
        let media_ns = (u64::from(step.unsigned_abs()) * SECOND_NS).checked_div(clock_hz.into())?;
        let change_ns = if step < 0 {
            silence_ns.wrapping_add(media_ns)
        } else {
            silence_ns.wrapping_sub(media_ns)
        }
        .cast_signed();
        let kept = *scaled_jitter_ns - (*scaled_jitter_ns >> 4);
        // A branch on the sign would often go the unexpected way.
        let sign = conceal((change_ns >> 63).cast_unsigned()).cast_signed();
        *scaled_jitter_ns =
            kept.saturating_add((change_ns ^ sign).wrapping_sub(sign).cast_unsigned());
        Some(Self { silence_ns, change_ns, earlier_jitter_ns: kept >> 4, steps_back: step < 0 })
    }
}
