//! Tells where TS packets lie in a datagram, from their sync bytes.

use super::{PACKET_LEN, PROTECTED_PACKET_LEN, SYNC_BYTE};
use crate::frame::{Frame, Span};

/// How many of the first four places for a sync byte `span` has; zero if one holds another.
#[inline(always)]
pub(super) fn sync_bytes(frame: &impl Frame, span: Span, packet_len: u32) -> u32 {
    let mut offset = span.start;
    for found in 0..4 {
        if offset >= span.end {
            return found;
        }
        if frame.byte(offset) != Some(SYNC_BYTE) {
            return 0;
        }
        offset = offset.wrapping_add(packet_len);
    }
    4
}

/// The packet length that fits a datagram which starts with a packet, and its sync bytes.
#[inline(always)]
pub(super) fn best_packet_len(frame: &impl Frame, datagram: Span) -> (u32, u32) {
    match sync_bytes(frame, datagram, PACKET_LEN) {
        0 => (PROTECTED_PACKET_LEN, sync_bytes(frame, datagram, PROTECTED_PACKET_LEN)),
        found => (PACKET_LEN, found),
    }
}

/// How many sync bytes, up to four, say that a datagram starts with whole TS packets.
#[inline(always)]
pub(in crate::media) fn leading_sync_bytes(frame: &impl Frame, datagram: Span) -> u32 {
    match best_packet_len(frame, datagram) {
        (packet_len, 1) if datagram.len() != packet_len => 0,
        (_, found) => found,
    }
}

/// False only if [`leading_sync_bytes`] would find none. `head` may lack some of the datagram.
#[inline(always)]
pub(in crate::media) fn may_start_with_packets(head: &impl Frame, datagram: Span) -> bool {
    let may_follow = |len: u32| {
        datagram.len() == len
            || datagram.len() > len
                && head.byte(datagram.start.wrapping_add(len)).is_none_or(|byte| byte == SYNC_BYTE)
    };
    may_follow(PACKET_LEN) || may_follow(PROTECTED_PACKET_LEN)
}

#[inline(always)]
pub(in crate::media) const fn is_whole_packets(len: u32) -> bool {
    len.is_multiple_of(PACKET_LEN) || len.is_multiple_of(PROTECTED_PACKET_LEN)
}
