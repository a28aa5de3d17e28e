//! Reads the packets that make up nearly all traffic in one go: TCP or UDP, unfragmented, without
//! options or extension headers, under at most two tags and PPPoE.
//!
//! Most of a packet's cost is the number of instructions, so this takes whole words and tests
//! several fields at once.

use super::fragment::Tag;
use super::ip::{TCP, UDP, UDP_HEADER_LEN};
use super::link::{self, Link, Network};
use super::{Packet, content, tunnel};
use crate::connection;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::{FlowKey, ObservationPointId};

#[derive(Clone, Copy)]
pub(crate) struct FastPathHeader {
    pub key: FlowKey,
    pub bytes: u32,
    start: u32,
    header_len: u32,
    /// What the payload may be. Two flags in two registers would overrun Linux 6.1's stack.
    pub content: u32,
}

impl FastPathHeader {
    /// `None` for any other packet. `then` is inlined for each family, so that IPv4 does not pay
    /// for the length of IPv6's addresses.
    #[inline(always)]
    pub fn at<T>(
        host: &impl Host,
        point: ObservationPointId,
        link: Link,
        then: impl Fn(Self) -> T,
    ) -> Option<T> {
        if host.segment_len() != 0 {
            return None;
        }
        let head = host.head();
        match link::skip_common(&head, link)? {
            Network::Ipv4(start) => {
                // Version 4 with five words, and neither "more fragments" nor an offset.
                const MASK: u64 = u64::from_le_bytes([0xff, 0, 0, 0, 0, 0, 0x3f, 0xff]);
                let [first, second, third, fourth] =
                    head.read::<[u64; 4]>(start)?.map(u64::from_le);
                if first & MASK != 0x45 {
                    return None;
                }
                let key = FlowKey::ipv4(point, (second >> 32 | third << 32).to_le());
                let bytes = ((first >> 16) as u16).swap_bytes().into();
                let header = Self::new(
                    host,
                    key,
                    (second >> 8) as u8,
                    [start, 20, bytes],
                    (third >> 32) as u32,
                    (fourth >> 32) as u32,
                )?;
                Some(then(header))
            }
            Network::Ipv6(start) => {
                let [first, a, b, c, d, transport] = head.read::<[u64; 6]>(start)?;
                let first = u64::from_le(first);
                if first & 0xf0 != 0x60 {
                    return None;
                }
                let bytes = 40 + u32::from(((first >> 32) as u16).swap_bytes());
                let (key, ports) =
                    (FlowKey::ipv6(point, [a, b, c, d]), u64::from_le(transport) as u32);
                let header = Self::new(
                    host,
                    key,
                    (first >> 48) as u8,
                    [start, 40, bytes],
                    ports,
                    // So short a payload is no media, and the frame may end with it.
                    if bytes < 52 { 0 } else { u32::from_le(head.read(start + 48)?) },
                )?;
                Some(then(header))
            }
        }
    }

    #[inline(always)]
    fn new(
        host: &impl Host,
        mut key: FlowKey,
        protocol: u8,
        [start, header_len, bytes]: [u32; 3],
        ports: u32,
        payload_start: u32,
    ) -> Option<Self> {
        if protocol != UDP && protocol != TCP || bytes <= header_len + UDP_HEADER_LEN {
            return None;
        }
        key.set_protocol(protocol);
        key.set_ports(ports.to_le());
        if host.decapsulates() && tunnel::may_be_over_udp(&key) {
            return None;
        }
        let transport = Span::new(start + header_len, bytes - header_len);
        let mut content = if protocol == UDP {
            content::of_datagram(payload_start, transport.len() - UDP_HEADER_LEN)
        } else {
            host.settings().times_all.min(1) * content::TIMED
        };
        if connection::may_tell(host, &key, transport) {
            content |= content::TELLING;
        }
        Some(Self { key, bytes, start, header_len, content })
    }

    #[inline(always)]
    pub const fn packet(&self) -> Packet {
        let headers_len = self.header_len + UDP_HEADER_LEN;
        Packet {
            key: self.key,
            wire_packets: 1,
            wire_bytes: self.bytes,
            payload_offset: self.start + headers_len,
            payload_len: if self.key.protocol() == UDP { self.bytes - headers_len } else { 0 },
            end: self.start + self.bytes,
            marks: 0,
            fragment: Tag::NONE,
        }
    }
}
