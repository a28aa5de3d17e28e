//! Finds the sequence parameter sets of H.264 and H.265, which hold the picture size, and keeps
//! the latest for the agent to decode. No other payload ever leaves the kernel.

use crate::SECOND_NS;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::shared::plain_struct;

/// The payload of one TS packet. The few sets that are longer are not decoded.
const MAX_LEN: usize = 184;
const MIN_INTERVAL_NS: u64 = SECOND_NS / 2;
/// So many units of an aggregation packet are looked at.
const MAX_AGGREGATED: u32 = 4;

// NAL unit types (RFC 6184, RFC 7798).
const H264_SPS: u8 = 7;
const H264_AGGREGATE: u8 = 24;
const H265_VPS: u8 = 32;
const H265_SPS: u8 = 33;
const H265_AGGREGATE: u8 = 48;
/// The types that senders use, as bits.
const H264_TYPES: u32 = 1 << 1 | 0xff << 5 | 1 << 24 | 1 << 28;
const H265_TYPES: u64 = 0x3ff | 0x3f << 16 | 0x1ff << 32 | 0x3 << 48;

#[inline(always)]
const fn is_h264(first_byte: u8, unit_type: u8) -> bool {
    first_byte & 0x9f == unit_type
}

#[inline(always)]
const fn is_h265(first_byte: u8, unit_type: u8) -> bool {
    first_byte == unit_type << 1
}

// What the first byte of an RTP payload says.
const NOT_H264: u8 = 1;
const NOT_H265: u8 = 2;
const MAY_HOLD_ONE: u8 = 4;

/// Encrypted payloads would defeat a branch.
static FIRST_BYTES: [u8; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < 256 {
        let byte = index as u8;
        if byte >= 0x80 || H264_TYPES >> (byte & 0x1f) & 1 == 0 {
            table[index] |= NOT_H264;
        }
        if byte & 0x81 != 0 || H265_TYPES >> (byte >> 1) & 1 == 0 {
            table[index] |= NOT_H265;
        }
        if is_h264(byte, H264_SPS)
            || is_h264(byte, H264_AGGREGATE)
            || is_h265(byte, H265_SPS)
            || is_h265(byte, H265_AGGREGATE)
        {
            table[index] |= MAY_HOLD_ONE;
        }
        index += 1;
    }
    table
};

/// One if H.264 has no such payload, and otherwise zero.
#[inline(always)]
pub(super) const fn rules_out_h264(first_byte: u8) -> u32 {
    (FIRST_BYTES[first_byte as usize] & NOT_H264) as u32
}

#[inline(always)]
pub(super) const fn rules_out_h265(first_byte: u8) -> u32 {
    (FIRST_BYTES[first_byte as usize] & NOT_H265) as u32 >> 1
}

#[inline(always)]
pub(super) const fn may_hold_one(first_byte: u8) -> bool {
    FIRST_BYTES[first_byte as usize] & MAY_HOLD_ONE != 0
}

/// Whether a byte stream's first unit, or the one after its delimiter, is a parameter set.
#[inline(always)]
pub(super) fn opens_picture(frame: &impl Frame, start: u32) -> bool {
    let Some(bytes) = frame.read::<[u8; 16]>(start) else { return false };
    let opens_at = |at: usize| {
        bytes[at - 2] == 0
            && bytes[at - 1] == 1
            && (is_h264(bytes[at], H264_SPS) || is_h265(bytes[at], H265_VPS))
    };
    // A start code has three or four bytes, and a delimiter two or three.
    opens_at(4) || opens_at(9) || opens_at(10) || opens_at(11)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// One NAL unit.
    Unit = 1,
    /// NAL units behind start codes (Annex B).
    ByteStream = 2,
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct ParameterSet {
        /// When it was kept; zero if none has been.
        pub kept_ns: u64,
        framing: u32,
        len: u32,
        bytes: [u8; MAX_LEN],
    }
}

impl ParameterSet {
    #[inline(always)]
    pub(super) const fn is_due(&self, now_ns: u64) -> bool {
        self.kept_ns == 0 || now_ns.wrapping_sub(self.kept_ns) >= MIN_INTERVAL_NS
    }

    #[inline(always)]
    pub(super) const fn start(&mut self, framing: Framing, now_ns: u64) {
        (self.framing, self.kept_ns, self.len) = (framing as u32, now_ns, 0);
    }

    pub fn get(&self) -> Option<(Framing, &[u8])> {
        let framing = [Framing::Unit, Framing::ByteStream]
            .into_iter()
            .find(|&framing| framing as u32 == self.framing)?;
        Some((framing, self.bytes.get(..self.len as usize)?))
    }
}

/// Keeps the parameter set in an RTP payload, if it has one.
#[inline(always)]
pub fn keep_from_rtp(host: &impl Host, kept: &mut ParameterSet, payload: Span) -> bool {
    let Some(unit) = find_in_rtp(&host.frame(), payload) else { return false };
    kept.start(Framing::Unit, host.now_ns());
    host.keep_bytes(kept, unit)
}

#[inline(always)]
fn find_in_rtp(frame: &impl Frame, payload: Span) -> Option<Span> {
    let is_sps = |first_byte| is_h264(first_byte, H264_SPS) || is_h265(first_byte, H265_SPS);
    let first_byte = frame.byte(payload.start)?;
    if is_sps(first_byte) {
        return Some(payload);
    }
    let mut rest = payload.skip(if is_h265(first_byte, H265_AGGREGATE) { 2 } else { 1 });
    for _ in 0..MAX_AGGREGATED {
        let unit = Span::new(rest.start.wrapping_add(2), frame.be16(rest.start)?.into());
        if unit.end > payload.end {
            break;
        }
        if is_sps(frame.byte(unit.start)?) {
            return Some(unit);
        }
        rest.start = unit.end;
    }
    None
}

#[inline(always)]
pub fn keep_bytes(host: &impl Host, kept: &mut ParameterSet, bytes: Span) -> bool {
    let frame = host.frame();
    for (offset, place) in (0..).zip(&mut kept.bytes) {
        let Some(byte) =
            frame.byte(bytes.start.wrapping_add(offset)).filter(|_| offset < bytes.len())
        else {
            break;
        };
        *place = byte;
        kept.len = offset + 1;
    }
    true
}
