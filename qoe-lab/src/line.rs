//! The smallest network that can lose a packet.

use std::net::Ipv4Addr;

use anyhow::Result;

use crate::Namespace;

/// `sender` - `router` - `viewer`. Both hosts call their link `eth0`; the router has `lan0`
/// towards the sender and `wan0` towards the viewer. Addresses are from RFC 2544's test range.
pub struct Line {
    pub sender: Namespace,
    pub router: Namespace,
    pub viewer: Namespace,
}

impl Line {
    pub const SENDER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
    pub const VIEWER: Ipv4Addr = Ipv4Addr::new(198, 18, 2, 2);

    pub fn new() -> Result<Self> {
        let (sender, router, viewer) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        sender.connect(("eth0", "198.18.0.1/24"), &router, ("lan0", "198.18.0.254/24"))?;
        viewer.connect(("eth0", "198.18.2.2/24"), &router, ("wan0", "198.18.2.254/24"))?;
        sender.run("ip route add default via 198.18.0.254")?;
        viewer.run("ip route add default via 198.18.2.254")?;
        router.make_router()?;
        Ok(Self { sender, router, viewer })
    }
}
