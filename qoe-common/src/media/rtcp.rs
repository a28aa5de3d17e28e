//! RTCP's sender and receiver reports (RFC 3550, 6.4), from which the agent takes round trips.

use super::notice::{Control, tell_control};
use super::rtp::has_version_2;
use crate::frame::Frame;
use crate::host::Host;
use crate::packet::Packet;

const SENDER_REPORT: u8 = 200;
const SENDER_REPORT_LEN: u32 = 28;
const RECEIVER_REPORT_LEN: u32 = 8;
const BLOCK_LEN: u32 = 24;

#[inline(always)]
pub(crate) const fn may_start_report(start: u32) -> bool {
    start & 0xfec0 == (SENDER_REPORT as u32) << 8 | 0x80
}

/// Of a report that is not encrypted, the first block is read.
#[inline(always)]
pub(super) fn note_report(host: &impl Host, packet: &Packet, start: u32) {
    let (frame, offset) = (host.frame(), packet.payload_offset);
    let len = (u32::from(((start >> 16) as u16).swap_bytes()) + 1) * 4;
    let is_sender = (start >> 8) as u8 == SENDER_REPORT;
    let fixed_len = if is_sender { SENDER_REPORT_LEN } else { RECEIVER_REPORT_LEN };
    if !may_start_report(start) || len < fixed_len || len > packet.payload_len {
        return;
    }
    // In SRTCP, what follows is encrypted or is its trailer.
    let is_rtcp = |[first, kind]: [u8; 2]| has_version_2(first) && kind & 0xf8 == SENDER_REPORT;
    if len != packet.payload_len && !frame.read(offset.wrapping_add(len)).is_some_and(is_rtcp) {
        return;
    }
    let Some(reporter) = frame.be32(offset.wrapping_add(4)) else { return };
    if is_sender && let Some(stamp) = frame.be32(offset.wrapping_add(10)) {
        tell_control(host, packet, Control::SenderReport { ssrc: reporter, stamp });
    }
    if start & 0x1f != 0
        && len >= fixed_len + BLOCK_LEN
        && let Some(block) = frame.read::<[u32; 6]>(offset.wrapping_add(fixed_len))
    {
        let [ssrc, .., stamp, held] = block.map(u32::from_be);
        tell_control(host, packet, Control::ReportBlock { reporter, ssrc, stamp, held });
    }
}
