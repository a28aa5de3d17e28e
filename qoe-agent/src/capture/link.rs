//! The link types of capture files, as registered by the tcpdump project.

use qoe_common::frame::Frame;
use qoe_common::key::Direction;
use qoe_common::packet::Link;

const NULL: u16 = 0;
const ETHERNET: u16 = 1;
/// `DLT_RAW` as most systems and as OpenBSD number it, which some programs write to files.
const NATIVE_RAW: [u16; 2] = [12, 14];
const RAW: u16 = 101;
const LOOP: u16 = 108;
const LINUX_SLL: u16 = 113;
const IPV4: u16 = 228;
const IPV6: u16 = 229;
const LINUX_SLL2: u16 = 276;
const PACKET_OUTGOING: u8 = 4;

/// What a capture's own header in front of a packet says.
pub struct Framing {
    pub header_len: u32,
    pub link: Link,
    pub direction: Option<Direction>,
    pub interface_index: Option<u32>,
}

/// `None` for a link type that is not supported.
pub fn framing(link_type: u16, bytes: &[u8]) -> Option<Framing> {
    let plain =
        |header_len, link| Framing { header_len, link, direction: None, interface_index: None };
    let cooked = |header_len, ether_type_at, packet_type_at| {
        let is_outgoing =
            bytes.byte(packet_type_at).map(|packet_type| packet_type == PACKET_OUTGOING);
        Framing {
            direction: is_outgoing.map(|is_outgoing| {
                if is_outgoing { Direction::Egress } else { Direction::Ingress }
            }),
            ..plain(
                header_len,
                bytes.be16(ether_type_at).map_or(Link::ETHERNET, Link::of_ether_type),
            )
        }
    };
    Some(match link_type {
        ETHERNET => plain(0, Link::ETHERNET),
        // The address family's number and byte order differ between systems; the IP version does not.
        NULL | LOOP => plain(4, Link::IP),
        RAW | IPV4 | IPV6 => plain(0, Link::IP),
        raw if NATIVE_RAW.contains(&raw) => plain(0, Link::IP),
        LINUX_SLL => cooked(16, 14, 1),
        LINUX_SLL2 => Framing { interface_index: bytes.be32(4), ..cooked(20, 0, 10) },
        _ => return None,
    })
}
