//! The network of the two-stage paper.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::Result;

use crate::Namespace;

/// ```text
///                    wan1 -- wires[0] -- wan1
/// sender -- lan0 edge_a                    edge_b lan0 -- viewer
///                    wan2 -- wires[1] -- wan2
/// ```
///
/// The wires are routers that can lose packets. At `edge_a`, table 101 leads over the first and
/// table 102 over the second; without a rule, packets take the first. The edges also share a
/// management link.
pub struct TwoRoutes {
    pub sender: Namespace,
    pub edge_a: Namespace,
    pub wires: [Namespace; 2],
    pub edge_b: Namespace,
    pub viewer: Namespace,
}

impl TwoRoutes {
    pub const SENDER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
    pub const VIEWER: Ipv4Addr = Ipv4Addr::new(198, 18, 2, 2);
    /// Datagrams to these ports of the viewer always take the first and the second route.
    pub const PINNED_PORTS: [u16; 2] = [7001, 7002];

    /// For the agent at `edge_a` and for `steer`. More tables may follow it.
    pub const HEAD_CONFIG: &str = r#"
        node = "edge-a"
        interfaces = ["lan0", "wan1", "wan2"]
        [[peer]]
        name = "edge-b"
        url = "http://198.18.9.2:9871"
        [[route]]
        name = "route1"
        destinations = ["198.18.2.0/24"]
        capacity = "100M"
        hops = [{ from = "edge-a:wan1", to = "edge-b:wan1" }]
        table = 101
        [[route]]
        name = "route2"
        destinations = ["198.18.2.0/24"]
        capacity = "100M"
        hops = [{ from = "edge-a:wan2", to = "edge-b:wan2" }]
        table = 102
    "#;

    /// For the agent at `edge_b`.
    pub const PEER_CONFIG: &str = r#"
        node = "edge-b"
        listen = "0.0.0.0:9871"
        allow_unauthenticated = true
        interfaces = ["lan0", "wan1", "wan2"]
    "#;

    pub fn new() -> Result<Self> {
        let [sender, edge_a, edge_b, viewer, first, second] = [(); 6].map(|()| Namespace::new());
        let (sender, edge_a, edge_b, viewer, wires) =
            (sender?, edge_a?, edge_b?, viewer?, [first?, second?]);
        for router in [&edge_a, &edge_b, &wires[0], &wires[1]] {
            router.make_router()?;
        }
        sender.connect(("eth0", "198.18.0.1/24"), &edge_a, ("lan0", "198.18.0.254/24"))?;
        viewer.connect(("eth0", "198.18.2.2/24"), &edge_b, ("lan0", "198.18.2.254/24"))?;
        edge_a.connect(("mgmt0", "198.18.9.1/24"), &edge_b, ("mgmt0", "198.18.9.2/24"))?;
        sender.run("ip route add default via 198.18.0.254")?;
        viewer.run("ip route add default via 198.18.2.254")?;
        let network = Self { sender, edge_a, wires, edge_b, viewer };
        let (edge_a, edge_b) = (&network.edge_a, &network.edge_b);
        for ((number, wire), port) in (1..).zip(&network.wires).zip(Self::PINNED_PORTS) {
            let (wan, far) = (format!("wan{number}"), format!("198.18.2{number}"));
            edge_b.connect(
                (&wan, &format!("{far}.2/24")),
                wire,
                ("far0", &format!("{far}.1/24")),
            )?;
            wire.run(&format!("ip route add 198.18.2.0/24 via {far}.2"))?;
            network.connect_head(number)?;
            edge_a.run(&format!(
                "ip rule add priority 100 ipproto udp dport {port} table 10{number}"
            ))?;
        }
        edge_a.run("ip route add 198.18.2.0/24 via 198.18.11.2")?;
        edge_b.run("ip route add default via 198.18.21.1")?;
        // Replies always return over the first route.
        for interface in ["all", "wan2"] {
            edge_b.sysctl(&format!("net/ipv4/conf/{interface}/rp_filter"), "0")?;
        }
        Ok(network)
    }

    /// Makes the link from `edge_a` to the wire of route 1 or 2, with the routes over it.
    pub fn connect_head(&self, route: usize) -> Result<()> {
        let (wire, near) = (&self.wires[route - 1], format!("198.18.1{route}"));
        self.edge_a.connect(
            (&format!("wan{route}"), &format!("{near}.1/24")),
            wire,
            ("near0", &format!("{near}.2/24")),
        )?;
        wire.run(&format!("ip route add 198.18.0.0/24 via {near}.1"))?;
        self.edge_a.run(&format!("ip route add 198.18.2.0/24 via {near}.2 table 10{route}"))?;
        Ok(())
    }

    /// A socket at the sender, and one at the viewer with its address. While the second is open,
    /// the viewer does not answer with ICMP.
    pub fn socket_pair(&self, port: u16) -> Result<(UdpSocket, UdpSocket, SocketAddr)> {
        let address = SocketAddr::from((Self::VIEWER, port));
        let receiver = self.viewer.enter(|| Ok(UdpSocket::bind(address)?))?;
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&receiver, 16 << 20)?;
        Ok((self.sender.enter(|| Ok(UdpSocket::bind((Self::SENDER, 0))?))?, receiver, address))
    }

    /// The route, 1 or 2, on which `edge_a` would now send a flow from the sender to the viewer.
    pub fn route_of(&self, protocol: u8, source_port: u16, port: u16) -> Result<u8> {
        let (from, to) = (Self::SENDER, Self::VIEWER);
        let question = format!(
            "ip route get {to} from {from} iif lan0 ipproto {protocol} sport {source_port} dport {port}"
        );
        Ok(if self.edge_a.run(&question)?.contains("dev wan2") { 2 } else { 1 })
    }

    /// Starts a stream that ends by itself after `duration`, or when its handle is dropped.
    pub fn start(
        &self,
        source: crate::Source,
        port: u16,
        duration: std::time::Duration,
    ) -> Result<crate::Running> {
        let (sender, receiver, address) = self.socket_pair(port)?;
        Ok(source.start(sender, receiver, address, duration))
    }
}
