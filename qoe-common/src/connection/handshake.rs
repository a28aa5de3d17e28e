//! Picks out the packets that name a server: a client's first in TLS and QUIC, and DNS answers.
//! The agent parses them.

use super::{HTTPS_PORT, TLS_HANDSHAKE, TcpHeader, answered, counted};
use crate::SECOND_NS;
use crate::host::Host;
use crate::key::FlowKey;
use crate::media::marks;
use crate::packet::{Packet, TCP};
use crate::shared::{Word64, plain_struct};

/// Room for 2,600 packets.
pub const RING_BYTES: u32 = 1 << 22;
/// The payload of one entry of the ring. A larger packet takes several.
pub const MAX_PART_LEN: u32 = 1504;
pub const MAX_PARTS: u32 = 4;
/// The limit on the rate holds for each interval of this length.
pub const INTERVAL_NS: u64 = SECOND_NS / 20;

const CLIENT_HELLO: u8 = 1;
/// A client has sent its hello within so many bytes, repeats included.
const MAX_HELLO_BYTES: u64 = 8000;
/// A server that has sent more than acknowledgements has had the whole hello.
const MAX_UNANSWERED_BYTES: u64 = 600;
/// A packet with a long header holds a tag and a header, at the least.
const MIN_LONG_PACKET_LEN: u32 = 32;
/// RFC 9000, section 14.1.
const MIN_INITIAL_LEN: u32 = 1200;

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Handshake {
        pub key: FlowKey,
        /// TCP's number for the first byte.
        pub sequence: u32,
        pub len: u32,
        pub payload: [u8; MAX_PART_LEN as usize],
    }
}

plain_struct! {
    /// Counts the packets that are copied in one interval.
    pub struct Budget {
        interval: Word64,
        used: Word64,
    }
}

impl Budget {
    /// CPUs that start an interval at once may let a few packets more through.
    #[inline(always)]
    pub fn take(&self, limit: u32, now_ns: u64) -> bool {
        let (interval, held) = (now_ns / INTERVAL_NS, self.interval.get());
        if interval > held && self.interval.replace(held, interval) {
            self.used.set(0);
        }
        // Looking first keeps a flood from fighting over the counter.
        self.used.get() < limit.into() && self.used.fetch_add(1) < limit.into()
    }
}

/// Whether the first byte of a QUIC version could be that of one that is read.
#[inline(always)]
pub(crate) const fn may_start_version(byte: u8) -> bool {
    matches!(byte, 0x00 | 0x6b | 0xff)
}

#[inline(always)]
pub(crate) const fn starts_long_header(byte: u8) -> bool {
    byte >= 0xc0
}

/// The type of an Initial packet in QUIC version 1, the last drafts and version 2 (RFC 9369).
#[inline(always)]
const fn initial_type(version: u32) -> Option<u8> {
    match version {
        1 | 0xff00_001d..=0xff00_0022 => Some(0),
        0x6b33_43cf => Some(1),
        _ => None,
    }
}

/// TCP's number for a packet's first byte of payload, and zero for UDP.
#[inline(always)]
pub fn sequence_of(host: &impl Host, packet: &Packet) -> u32 {
    if packet.key.protocol() != TCP {
        return 0;
    }
    host.read::<u32>(packet.payload_offset.wrapping_sub(4)).map_or(0, u32::from_be)
}

/// True if the packet is part of a handshake.
#[inline(always)]
pub fn note_handshake(host: &impl Host, packet: &mut Packet) -> bool {
    let is_https = matches!(packet.key.ports(), Some((_, HTTPS_PORT)));
    let is_client = is_https || packet.marks & marks::CLIENT != 0;
    let payload = if packet.key.protocol() == TCP {
        let Some(TcpHeader { payload, .. }) = TcpHeader::of(host, packet) else { return false };
        if payload.len() == 0 {
            return false;
        }
        match host.read::<[u8; 6]>(payload.start) {
            Some([TLS_HANDSHAKE, 3, 0..=4, _, _, CLIENT_HELLO]) => {}
            Some([0x14 | 0x15 | 0x17, 3, 3, ..]) => return false,
            _ if is_client && host.awaits_answer(packet) => {}
            _ => return false,
        }
        payload
    } else {
        let Some([first @ 0xc0..=0xff, version @ ..]) = host.read::<[u8; 5]>(packet.payload_offset)
        else {
            return false;
        };
        let Some(initial) = initial_type(u32::from_be_bytes(version)) else { return false };
        if packet.payload_len < MIN_LONG_PACKET_LEN {
            return false;
        }
        host.time_handshake(packet);
        let is_initial = first >> 4 & 3 == initial && packet.payload_len >= MIN_INITIAL_LEN;
        if !is_initial || !is_client && host.answers_client(packet) {
            return true;
        }
        packet.payload()
    };
    if !is_client {
        host.mark_client(packet);
    }
    host.tell_handshake(packet, payload);
    true
}

/// Whether a client may still be sending its hello.
#[inline(always)]
pub fn awaits_answer(host: &impl Host, packet: &mut Packet) -> bool {
    counted(host, &packet.key).bytes <= MAX_HELLO_BYTES + u64::from(packet.wire_bytes)
        && answered(host, packet).bytes <= MAX_UNANSWERED_BYTES
}

/// A server's Initial looks like a client's.
#[inline(always)]
pub fn answers_client(host: &impl Host, packet: &mut Packet) -> bool {
    matches!(packet.key.ports(), Some((HTTPS_PORT, _)))
        || answered(host, packet).marks & marks::CLIENT != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_holds_for_one_interval() {
        let budget: Budget = crate::shared::zeroed();
        let taken = |now_ns| (0..10).filter(|_| budget.take(3, now_ns)).count();
        let times = [INTERVAL_NS, 2 * INTERVAL_NS - 1, 2 * INTERVAL_NS, INTERVAL_NS];
        assert_eq!(times.map(taken), [3, 0, 3, 0]);
    }
}
