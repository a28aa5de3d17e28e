//! What a packet's payload may be, as bits.
//!
//! Most UDP payloads are random, and each test of one could go either way. So two tables, for the
//! first byte and the second, rule out nearly all of them with one test.

use crate::connection::handshake;
use crate::media::rtp::RtpHeader;
use crate::media::{mpegts, rtcp, rtp, wrapper};

const RTP: u32 = 1;
const RTCP_REPORT: u32 = 2;
const MPEGTS: u32 = 4;
const TURN: u32 = 8;
const ZOOM: u32 = 16;
pub const MEDIA: u32 = RTP | RTCP_REPORT | MPEGTS | TURN | ZOOM;
/// A handshake, a request or a DNS answer.
pub const TELLING: u32 = 32;
/// RTP without padding or contributing sources.
pub const USUAL_RTP: u32 = 64;
/// MPEG-TS of the usual length.
pub const USUAL_MPEGTS: u32 = 256;
/// TCP, where all of it is timed.
pub const TIMED: u32 = 128;

/// For each value, what it allows as the first byte and as the second.
static ALLOWED: [[u8; 2]; 256] = {
    const fn bit(is_set: bool, bit: u32) -> u32 {
        if is_set { bit } else { 0 }
    }
    let (mut table, mut index) = ([[0; 2]; 256], 0);
    while index < 256 {
        let byte = index as u8;
        let first = bit(rtp::has_version_2(byte), RTP | RTCP_REPORT)
            | bit(byte == mpegts::SYNC_BYTE, MPEGTS)
            | bit(wrapper::may_start_zoom(byte), ZOOM)
            | bit(RtpHeader::is_usual((byte as u32) << 24), USUAL_RTP)
            | bit(byte == 0, TURN)
            | bit(handshake::starts_long_header(byte), TELLING);
        let second = bit(!rtp::is_rtcp(byte), RTP | USUAL_RTP)
            | bit(rtcp::may_start_report((byte as u32) << 8 | 0x80), RTCP_REPORT)
            | MPEGTS
            | ZOOM
            | bit(wrapper::is_indication((byte as u32) << 8), TURN)
            | bit(handshake::may_start_version(byte), TELLING);
        table[index] = [first as u8, second as u8];
        index += 1;
    }
    table
};

/// `start` is a UDP payload's first four bytes, the first of them lowest.
#[inline(always)]
pub fn of_datagram(start: u32, len: u32) -> u32 {
    let allowed = ALLOWED[start as u8 as usize][0] & ALLOWED[(start >> 8) as u8 as usize][1];
    let mut content = u32::from(allowed);
    if wrapper::fills_channel(start, len) {
        content |= TURN;
    }
    if start as u8 == mpegts::SYNC_BYTE && len == mpegts::whole::LEN {
        content |= USUAL_MPEGTS;
    }
    content
}
