//! A flow's addresses, protocol and ports, apart from where it was seen.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use qoe_common::key::{FlowKey, ObservationPointId};
use serde::{Deserialize, Serialize};

/// The addresses, protocol and ports of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FiveTuple {
    pub protocol: u8,
    pub src: IpAddr,
    pub src_port: Option<u16>,
    pub dst: IpAddr,
    pub dst_port: Option<u16>,
}

/// In whole words. Routing hashes each flow's tuple dozens of times a second.
impl Hash for FiveTuple {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let [src_port, dst_port] = [self.src_port, self.dst_port].map(|it| it.map_or(0, u64::from));
        state.write_u64(u64::from(self.protocol) << 32 | src_port << 16 | dst_port);
        for host in [self.src, self.dst] {
            match host {
                IpAddr::V4(host) => state.write_u32(host.to_bits()),
                IpAddr::V6(host) => state.write_u128(host.to_bits()),
            }
        }
    }
}

impl From<&FlowKey> for FiveTuple {
    fn from(key: &FlowKey) -> Self {
        let (src, dst) = key.addresses();
        let (src_port, dst_port) = key.ports().unzip();
        Self { protocol: key.protocol(), src, src_port, dst, dst_port }
    }
}

impl FiveTuple {
    /// `None` if the addresses are of different families.
    pub fn at(&self, point: ObservationPointId) -> Option<FlowKey> {
        FlowKey::new(point, self.protocol, (self.src, self.dst), self.src_port.zip(self.dst_port))
    }

    /// Whether a router would forward the flow to one host.
    pub fn is_routed_unicast(&self) -> bool {
        [self.src, self.dst].iter().all(|host| match host {
            IpAddr::V4(host) => {
                !(host.is_multicast()
                    || host.is_broadcast()
                    || host.is_link_local()
                    || host.is_unspecified())
            }
            IpAddr::V6(host) => {
                !(host.is_multicast() || host.is_unicast_link_local() || host.is_unspecified())
            }
        })
    }

    pub fn endpoints(&self) -> [String; 2] {
        [(self.src, self.src_port), (self.dst, self.dst_port)].map(|(host, port)| {
            port.map_or_else(|| host.to_string(), |port| SocketAddr::new(host, port).to_string())
        })
    }
}

impl fmt::Display for FiveTuple {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, destination] = self.endpoints();
        write!(f, "{source} > {destination} (protocol {})", self.protocol)
    }
}
