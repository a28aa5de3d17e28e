//! The interfaces of this network namespace.

use anyhow::{Context, Result, bail};
use futures_util::TryStreamExt;
use qoe_common::packet::Link;
use rtnetlink::Handle;
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, XdpAttached,
};

#[derive(Clone, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
pub struct Interface {
    pub name: String,
    pub index: u32,
    layer: LinkLayerType,
    pub is_bond: bool,
    pub is_tap: bool,
    pub has_carrier: bool,
    pub has_xdp_program: bool,
    /// The bond or bridge that this interface is a member of.
    controller: Option<u32>,
}

impl Interface {
    /// The header that a TC program finds at the start of this interface's packets.
    pub fn link(&self) -> Result<Link> {
        use LinkLayerType as Type;
        match self.layer {
            Type::Ether | Type::Loopback => Ok(Link::ETHERNET),
            Type::None
            | Type::Void
            | Type::Ppp
            | Type::Rawip
            | Type::Tunnel
            | Type::Tunnel6
            | Type::Sit
            | Type::Ipgre
            | Type::Ip6gre => Ok(Link::IP),
            other => bail!(
                "{} has link type {other}; only Ethernet and bare IP links can be watched",
                self.name
            ),
        }
    }

    fn from_message(message: LinkMessage) -> Self {
        let mut interface = Self {
            name: String::new(),
            index: message.header.index,
            layer: message.header.link_layer_type,
            has_carrier: message.header.flags.contains(LinkFlags::LowerUp),
            is_bond: false,
            is_tap: false,
            has_xdp_program: false,
            controller: None,
        };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Controller(index) => interface.controller = Some(index),
                LinkAttribute::LinkInfo(info) => {
                    interface.is_bond = info.contains(&LinkInfo::Kind(InfoKind::Bond));
                    interface.is_tap = info.contains(&LinkInfo::Kind(InfoKind::Tun));
                }
                LinkAttribute::Xdp(xdp) => {
                    interface.has_xdp_program =
                        !xdp.contains(&LinkXdp::Attached(XdpAttached::None));
                }
                _ => {}
            }
        }
        interface
    }
}

/// Works only on the runtime that made it.
pub struct Netlink(pub Handle);

impl Netlink {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) =
            rtnetlink::new_connection().context("cannot open a netlink socket")?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    pub async fn list(&self) -> Result<Vec<Interface>> {
        let messages = self.0.link().get().execute().map_ok(Interface::from_message);
        messages.try_collect().await.context("cannot list the interfaces")
    }

    /// `None` if it no longer exists.
    pub async fn get(&self, index: u32) -> Option<Interface> {
        self.0
            .link()
            .get()
            .match_index(index)
            .execute()
            .try_next()
            .await
            .ok()?
            .map(Interface::from_message)
    }
}

/// The named interfaces, each once.
pub fn select(all: &[Interface], names: &[String]) -> Result<Vec<Interface>> {
    let mut selected: Vec<Interface> = Vec::new();
    for name in names {
        let Some(interface) = all.iter().find(|interface| interface.name == *name) else {
            let known: Vec<_> =
                all.iter().take(20).map(|interface| interface.name.as_str()).collect();
            let more = if all.len() > known.len() { ", ..." } else { "" };
            bail!("there is no interface {name:?}; choose from {}{more}", known.join(", "));
        };
        if selected.iter().all(|chosen| chosen.index != interface.index) {
            selected.push(interface.clone());
        }
    }
    let bonds: Vec<u32> =
        selected.iter().filter(|chosen| chosen.is_bond).map(|bond| bond.index).collect();
    selected.retain(|chosen| {
        let is_covered = chosen.controller.is_some_and(|controller| bonds.contains(&controller));
        if is_covered {
            log::info!(
                "{}: not watched, because its bond is and would count its packets again",
                chosen.name
            );
        }
        !is_covered
    });
    Ok(selected)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bond_stands_for_its_members() {
        let interface = |name: &str, index, controller| Interface {
            name: name.into(),
            index,
            layer: LinkLayerType::Ether,
            has_carrier: true,
            is_bond: name == "bond0",
            is_tap: false,
            has_xdp_program: false,
            controller,
        };
        let all = [
            interface("bond0", 1, None),
            interface("eth0", 2, Some(1)),
            interface("eth1", 3, None),
        ];
        let indexes = |names: &[&str]| {
            let names: Vec<String> = names.iter().map(ToString::to_string).collect();
            select(&all, &names).unwrap().iter().map(|chosen| chosen.index).collect::<Vec<_>>()
        };
        assert_eq!(indexes(&["eth0", "bond0", "eth1", "eth1"]), [1, 3]);
        assert_eq!(indexes(&["eth0"]), [2]);
    }
}
