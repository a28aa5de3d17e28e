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
pub struct ObservationPointId {
    pub interface: u32,
    pub direction: Direction,
}

impl ObservationPointId {
    /// The point as a BPF map key.
    #[inline(always)]
    pub const fn to_bits(self) -> u64 {
        (self.direction as u64) << 32 | self.interface as u64
    }
}

pub(crate) const PROTOCOL: u64 = 0xff;
pub(crate) const IPV6: u64 = 1 << 8;
pub(crate) const HAS_PORTS: u64 = 1 << 9;
const DIRECTION_SHIFT: u32 = 10;
// In a stream's key these stand where an SSRC would, which has only 32 bits.
const BARE_MPEGTS: u64 = 1 << 32;
const DATAGRAMS: u64 = 2 << 32;
const SRT: u64 = 4 << 32;

plain_struct! {
    /// One direction of one 5-tuple at one observation point.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct FlowKey {
        /// Both IPv4 addresses in the first word, or an IPv6 address in each pair. Network order.
        addresses: [u64; 4],
        /// The four port bytes as on the wire, then the interface.
        ports_and_interface: u64,
        /// Protocol, family, whether there are ports, and direction. It fills its word, because
        /// older verifiers refuse a struct on the stack with bytes that were never written.
        kind: u64,
    }
}

impl FlowKey {
    /// `None` if the addresses are of different families.
    pub fn new(
        point: ObservationPointId,
        protocol: u8,
        addresses: (IpAddr, IpAddr),
        ports: Option<(u16, u16)>,
    ) -> Option<Self> {
        let mut key = match addresses {
            (IpAddr::V4(source), IpAddr::V4(destination)) => Self::ipv4(
                point,
                (u64::from(source.to_bits()) << 32 | u64::from(destination.to_bits())).to_be(),
            ),
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let (source, destination) = (source.to_bits(), destination.to_bits());
                let words = [source >> 64, source, destination >> 64, destination];
                Self::ipv6(point, words.map(|word| (word as u64).to_be()))
            }
            _ => return None,
        };
        key.set_protocol(protocol);
        if let Some((source, destination)) = ports {
            key.set_ports((u32::from(source) << 16 | u32::from(destination)).to_be());
        }
        Some(key)
    }

    #[inline(always)]
    pub(crate) const fn address_words(&self) -> &[u64; 4] {
        &self.addresses
    }

    #[inline(always)]
    pub(crate) const fn kind(&self) -> u32 {
        self.kind as u32
    }

    #[inline(always)]
    pub const fn ipv4(point: ObservationPointId, source_then_destination: u64) -> Self {
        Self::of_family(point, [source_then_destination, 0, 0, 0], 0)
    }

    #[inline(always)]
    pub const fn ipv6(point: ObservationPointId, source_then_destination: [u64; 4]) -> Self {
        Self::of_family(point, source_then_destination, IPV6)
    }

    #[inline(always)]
    const fn of_family(point: ObservationPointId, addresses: [u64; 4], family: u64) -> Self {
        Self {
            addresses,
            ports_and_interface: (point.interface as u64) << 32,
            kind: family | (point.direction as u64) << DIRECTION_SHIFT,
        }
    }

    #[inline(always)]
    pub(crate) const fn set_protocol(&mut self, protocol: u8) {
        self.kind = self.kind & !PROTOCOL | protocol as u64;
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
    pub const fn point(&self) -> ObservationPointId {
        let direction = match self.kind >> DIRECTION_SHIFT & 3 {
            0 => Direction::Ingress,
            1 => Direction::Egress,
            _ => Direction::Unknown,
        };
        ObservationPointId { interface: (self.ports_and_interface >> 32) as u32, direction }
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
        Key { kind: self.kind as u32, words: [self.ports_and_interface, a, b, c, d] }
    }

    pub const fn from_table_key(key: &Key<5>) -> Self {
        let [ports_and_interface, addresses @ ..] = key.words;
        Self { addresses, ports_and_interface, kind: key.kind as u64 }
    }

    /// The flow that answers this one at the same interface.
    #[inline(always)]
    #[must_use]
    pub const fn opposite(&self) -> Self {
        let [a, b, c, d] = self.addresses;
        let ports = (self.ports_and_interface as u32).rotate_left(16);
        // Ingress and egress change places, and an unknown direction stays unknown.
        let turn = (!self.kind >> (DIRECTION_SHIFT + 1) & 1) << DIRECTION_SHIFT;
        Self {
            addresses: if self.is_ipv6() { [c, d, a, b] } else { [a.rotate_left(32), 0, 0, 0] },
            ports_and_interface: self.ports_and_interface >> 32 << 32 | ports as u64,
            kind: self.kind ^ turn,
        }
    }

    /// The same, or on a mirror port the flow that answers it at the same point.
    #[inline(always)]
    #[must_use]
    pub const fn answer(&self, is_mirrored: bool) -> Self {
        let opposite = self.opposite();
        Self { kind: if is_mirrored { self.kind } else { opposite.kind }, ..opposite }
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
        Key { kind: self.kind as u32, words: [self.ports_and_interface, a, b, c, d, word] }
    }
}

/// Which of a flow's packets a stream follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Encapsulation {
    Rtp {
        ssrc: u32,
    },
    /// The data of an SRT connection, by the receiver's socket.
    Srt {
        socket: u32,
    },
    /// MPEG-TS directly in UDP.
    MpegTs,
    /// UDP datagrams, whatever is in them.
    Datagrams,
}

impl Encapsulation {
    pub const fn ssrc(self) -> Option<u32> {
        if let Self::Rtp { ssrc } = self { Some(ssrc) } else { None }
    }

    /// Whether its packets have sequence numbers.
    pub const fn is_numbered(self) -> bool {
        matches!(self, Self::Rtp { .. } | Self::Srt { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamKey {
    pub flow: FlowKey,
    pub encapsulation: Encapsulation,
}

impl StreamKey {
    /// Sorts before every other key.
    pub const LOWEST: Self =
        Self { flow: crate::shared::zeroed(), encapsulation: Encapsulation::Rtp { ssrc: 0 } };

    #[inline(always)]
    pub fn table_key(flow: &FlowKey, encapsulation: Encapsulation) -> Key<6> {
        flow.extended(match encapsulation {
            Encapsulation::Rtp { ssrc } => ssrc.into(),
            Encapsulation::Srt { socket } => SRT | u64::from(socket),
            Encapsulation::MpegTs => BARE_MPEGTS,
            Encapsulation::Datagrams => DATAGRAMS,
        })
    }

    pub const fn from_table_key(key: &Key<6>) -> Self {
        let [ports_and_interface, a, b, c, d, encapsulation] = key.words;
        let encapsulation = match encapsulation {
            BARE_MPEGTS => Encapsulation::MpegTs,
            DATAGRAMS => Encapsulation::Datagrams,
            SRT.. => Encapsulation::Srt { socket: encapsulation as u32 },
            ssrc => Encapsulation::Rtp { ssrc: ssrc as u32 },
        };
        Self {
            flow: FlowKey { addresses: [a, b, c, d], ports_and_interface, kind: key.kind as u64 },
            encapsulation,
        }
    }
}
