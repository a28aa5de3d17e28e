//! SRT (draft-sharabayko-srt). Its control packets give a flow away. Its data packets are then
//! followed as RTP packets are, with the receiver's socket in place of the SSRC.

use super::marks;
use super::notice::{Control, tell_control};
use super::rtp::{RtpHeader, flags};
use crate::frame::{Frame, Span};
use crate::host::{Cheapest, Host};
use crate::packet::Packet;

/// Timestamps count microseconds.
pub const CLOCK_HZ: u32 = 1_000_000;

const HEADER_LEN: u32 = 16;

// The types of control packet.
const HANDSHAKE: u8 = 0;
const ACK: u8 = 2;
const ACKACK: u8 = 6;

const HANDSHAKE_LEN: u32 = 64;
const FULL_ACK_LEN: u32 = 44;
/// Of the hundred acknowledgements a second, the agent needs few.
const TOLD_ACKS: u32 = 32;

// The second word of a data packet.
const IS_WHOLE_MESSAGE: u32 = 3 << 30;
const KEY: u32 = 3 << 27;
const RETRANSMITTED: u32 = 1 << 26;
const MESSAGE_NUMBER: u32 = RETRANSMITTED - 1;

#[inline(always)]
pub(super) const fn may_start_control(start: u32) -> bool {
    start & 0xffff_f9ff == 0x80
}

#[inline(always)]
pub(super) const fn starts_data(start: u32) -> bool {
    start & 0x80 == 0
}

/// True if it is one of the control packets that are read.
#[inline(always)]
pub(super) fn note_control(host: &impl Host, packet: &mut Packet, start: u32) -> bool {
    let (frame, offset, len) = (host.frame(), packet.payload_offset, packet.payload_len);
    let word = |index: u32| frame.be32(offset.wrapping_add(index * 4));
    match (start >> 8) as u8 {
        _ if !may_start_control(start) => return false,
        // Only the sender of data acknowledges acknowledgements.
        ACKACK if len == HEADER_LEN || len == HEADER_LEN + 4 => marks::add(packet, marks::SRT),
        ACK if len == FULL_ACK_LEN => {
            if word(1).is_some_and(|number| number % TOLD_ACKS == TOLD_ACKS - 1)
                && let Some(rtt_us) = word(5)
            {
                tell_control(host, packet, Control::SrtAcknowledgement { rtt_us });
            }
        }
        HANDSHAKE if len >= HANDSHAKE_LEN && word(1) == Some(0) => {
            let is_concluding = word(9) == Some(u32::MAX);
            if !matches!(word(4), Some(4 | 5)) || !is_concluding && !matches!(word(9), Some(0 | 1))
            {
                return false;
            }
            marks::add(packet, marks::SRT);
            // The first extension is the request or the response, of three words.
            if is_concluding
                && len >= HANDSHAKE_LEN + 16
                && matches!(word(16), Some(0x1_0003 | 0x2_0003))
                && let Some(latencies) = word(19)
            {
                let (receiving_ms, sending_ms) = (latencies >> 16, latencies & 0xffff);
                tell_control(host, packet, Control::SrtHandshake { receiving_ms, sending_ms });
            }
        }
        _ => return false,
    }
    true
}

/// False for a file transfer, whose messages span packets, and for the parity of SRT's own FEC.
#[inline(always)]
pub fn parse_srt(host: &impl Host, header: &mut RtpHeader, datagram: Span) -> bool {
    let frame = Cheapest(host);
    let Some(words) = frame.read::<[u32; 4]>(datagram.start) else { return false };
    let [sequence, message, timestamp, socket] = words.map(u32::from_be);
    let is_live = message & IS_WHOLE_MESSAGE == IS_WHOLE_MESSAGE && message & MESSAGE_NUMBER != 0;
    if !is_live || datagram.len() <= HEADER_LEN {
        return false;
    }
    let (payload, is_encrypted) = (datagram.skip(HEADER_LEN), message & KEY != 0);
    *header = RtpHeader {
        ssrc: socket,
        timestamp,
        payload_offset: payload.start,
        payload_len: payload.len(),
        sequence: sequence as u16,
        payload_type: 0,
        first_payload_byte: if is_encrypted { 0 } else { frame.byte(payload.start).unwrap_or(0) },
        flags: flags::SRT
            | (u32::from(is_encrypted) * flags::ENCRYPTED)
            | (u32::from(message & RETRANSMITTED != 0) * flags::RESENT),
    };
    true
}
