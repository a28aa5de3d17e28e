//! Notices where a viewer's encrypted connection asks for something.
//!
//! What the server sends between two requests is one response. The flow table counts those bytes
//! anyway, so only the viewer's packets are looked at and a response's packets cost nothing more.

use crate::frame::Frame;
use crate::host::Host;
use crate::key::FlowKey;
use crate::packet::{Packet, TCP, UDP_HEADER_LEN};
use crate::shared::plain_struct;
use crate::table::Table;

/// Room for 11,000 requests.
pub const RING_BYTES: u32 = 1 << 20;

const FIN: u8 = 0x01;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

plain_struct! {
    /// A request or the end of a connection, and how far the server's answers had come by then.
    #[derive(Clone, Copy, Debug)]
    pub struct Request {
        /// The flow from the viewer to the server.
        pub key: FlowKey,
        pub time_ns: u64,
        /// The counts of the opposite flow at the same interface; zero if there is none.
        pub response_packets: u64,
        pub response_bytes: u64,
        acknowledged: u32,
        tcp_flags: u32,
    }
}

impl Request {
    /// TCP's own count of the bytes received, which leaves out retransmissions.
    pub const fn acknowledged(&self) -> Option<u32> {
        if self.tcp_flags as u8 & ACK == 0 { None } else { Some(self.acknowledged) }
    }

    pub const fn is_last(&self) -> bool {
        self.tcp_flags as u8 & (FIN | RST) != 0
    }
}

#[inline(always)]
pub fn note_request(host: &impl Host, packet: &mut Packet) -> bool {
    let (mut acknowledged, mut tcp_flags) = (0, 0);
    if packet.key.protocol() == TCP {
        // The acknowledgement number stands where a UDP payload would start.
        let Some([a, b, c, d, offset, flags]) = host.frame().read::<[u8; 6]>(packet.payload_offset)
        else {
            return false;
        };
        let payload_start = packet.payload_offset - UDP_HEADER_LEN + u32::from(offset >> 4) * 4;
        if packet.end.saturating_sub(payload_start) < host.settings().tcp_request_len
            && flags & (FIN | RST) == 0
        {
            return false;
        }
        (acknowledged, tcp_flags) = (u32::from_be_bytes([a, b, c, d]), flags.into());
    } else if packet.payload_len < host.settings().quic_request_len {
        return false;
    }
    let opposite = packet.key.opposite().to_table_key();
    let (response_packets, response_bytes) =
        match host.flows().find(&opposite, host.hash(&opposite)) {
            Some(slot) => (slot.value.packets.get(), slot.value.bytes.get()),
            None => (0, 0),
        };
    host.tell_request(
        #[inline(always)]
        || Request {
            key: packet.key,
            time_ns: host.now_ns(),
            response_packets,
            response_bytes,
            acknowledged,
            tcp_flags,
        },
    );
    true
}
