//! What identifies a flow and a media stream.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::shared::plain_struct;
use crate::table::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Ingress = 0,
    Egress = 1,
    /// Most capture formats do not record one.
    Unknown = 2,
}

/// An observation point: one direction of one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Point {
    pub interface: u32,
    pub direction: Direction,
}

impl Point {
    /// The point as a BPF map key.
    #[inline(always)]
    pub const fn to_bits(self) -> u64 {
        (self.direction as u64) << 32 | self.interface as u64
    }
}

const PROTOCOL: u32 = 0xff;
const IPV6: u32 = 1 << 8;
const HAS_PORTS: u32 = 1 << 9;
const DIRECTION_SHIFT: u32 = 10;
/// Marks the stream of a flow that carries MPEG-TS without RTP; an SSRC has only 32 bits.
const NO_SSRC: u64 = 1 << 32;

plain_struct! {
    /// One direction of one 5-tuple at one observation point.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct FlowKey {
        /// Both IPv4 addresses in the first word, or an IPv6 address in each pair. Network order.
        addresses: [u64; 4],
        /// The four port bytes as on the wire, then the interface.
        ports_and_interface: u64,
        /// Protocol, family, whether there are ports, and direction.
        kind: u32,
    }
}

impl FlowKey {
    #[inline(always)]
    pub const fn ipv4(point: Point, source_then_destination: u64) -> Self {
        Self::new(point, [source_then_destination, 0, 0, 0], 0)
    }

    #[inline(always)]
    pub const fn ipv6(point: Point, source_then_destination: [u64; 4]) -> Self {
        Self::new(point, source_then_destination, IPV6)
    }

    #[inline(always)]
    const fn new(point: Point, addresses: [u64; 4], family: u32) -> Self {
        Self {
            addresses,
            ports_and_interface: (point.interface as u64) << 32,
            kind: family | (point.direction as u32) << DIRECTION_SHIFT,
        }
    }

    #[inline(always)]
    pub(crate) const fn set_protocol(&mut self, protocol: u8) {
        self.kind = self.kind & !PROTOCOL | protocol as u32;
    }

    #[inline(always)]
    pub(crate) const fn set_ports(&mut self, as_on_the_wire: u32) {
        self.ports_and_interface |= as_on_the_wire as u64;
        self.kind |= HAS_PORTS;
    }

    #[inline(always)]
    pub const fn protocol(&self) -> u8 {
        self.kind as u8
    }

    #[inline(always)]
    pub const fn is_ipv6(&self) -> bool {
        self.kind & IPV6 != 0
    }

    /// Source and destination port, where the packet showed them.
    #[inline(always)]
    pub const fn ports(&self) -> Option<(u16, u16)> {
        if self.kind & HAS_PORTS == 0 {
            return None;
        }
        let ports = u32::from_be(self.ports_and_interface as u32);
        Some(((ports >> 16) as u16, ports as u16))
    }

    #[inline(always)]
    pub const fn point(&self) -> Point {
        let direction = match self.kind >> DIRECTION_SHIFT & 3 {
            0 => Direction::Ingress,
            1 => Direction::Egress,
            _ => Direction::Unknown,
        };
        Point { interface: (self.ports_and_interface >> 32) as u32, direction }
    }

    /// Source and destination address.
    pub fn addresses(&self) -> (IpAddr, IpAddr) {
        let [a, b, c, d] = self.addresses.map(u64::from_be);
        if self.is_ipv6() {
            let join =
                |high: u64, low: u64| Ipv6Addr::from(u128::from(high) << 64 | u128::from(low));
            (join(a, b).into(), join(c, d).into())
        } else {
            (Ipv4Addr::from((a >> 32) as u32).into(), Ipv4Addr::from(a as u32).into())
        }
    }

    #[inline(always)]
    pub const fn to_table_key(&self) -> Key<5> {
        let [a, b, c, d] = self.addresses;
        Key { kind: self.kind, words: [self.ports_and_interface, a, b, c, d] }
    }

    pub const fn from_table_key(key: &Key<5>) -> Self {
        let [ports_and_interface, addresses @ ..] = key.words;
        Self { addresses, ports_and_interface, kind: key.kind }
    }

    /// This key without protocol and ports, which not every fragment shows.
    #[inline(always)]
    pub(crate) const fn hosts_only(&self) -> Self {
        Self {
            addresses: self.addresses,
            ports_and_interface: self.ports_and_interface >> 32 << 32,
            kind: self.kind & !(PROTOCOL | HAS_PORTS),
        }
    }

    /// This flow's key with one more word, for something that belongs to the flow.
    #[inline(always)]
    pub(crate) const fn extended(&self, word: u64) -> Key<6> {
        let [a, b, c, d] = self.addresses;
        Key { kind: self.kind, words: [self.ports_and_interface, a, word, b, c, d] }
    }
}

/// One RTP source of a flow or, without an SSRC, the flow's bare MPEG-TS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamKey {
    pub flow: FlowKey,
    pub ssrc: Option<u32>,
}

impl StreamKey {
    #[inline(always)]
    pub fn table_key(flow: &FlowKey, ssrc: Option<u32>) -> Key<6> {
        flow.extended(ssrc.map_or(NO_SSRC, u64::from))
    }

    pub fn from_table_key(key: &Key<6>) -> Self {
        let [ports_and_interface, a, ssrc, b, c, d] = key.words;
        let flow = FlowKey { addresses: [a, b, c, d], ports_and_interface, kind: key.kind };
        Self { flow, ssrc: u32::try_from(ssrc).ok() }
    }
}
