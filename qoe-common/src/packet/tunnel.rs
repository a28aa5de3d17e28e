//! Finds the packet inside VXLAN, Geneve, GRE, GTP-U and IP-in-IP.

use network_types::geneve::GeneveHdr;
use network_types::ip::IpProto;
use network_types::vxlan::{VXLAN_I_FLAG_MASK, VxlanHdr};

use super::ip::{UDP, UDP_HEADER_LEN};
use super::{Layer, Link, fragment};
use crate::frame::Frame;
use crate::key::FlowKey;

const IPV4_IN_IP: u8 = IpProto::Ipv4 as u8;
const IPV6_IN_IP: u8 = IpProto::Ipv6 as u8;
const GRE: u8 = IpProto::Gre as u8;

const VXLAN_PORT: u16 = 4789;
/// Linux's default, from before IANA assigned one.
const LINUX_VXLAN_PORT: u16 = 8472;
const GENEVE_PORT: u16 = 6081;
const GTP_U_PORT: u16 = 2152;
const MAX_GTP_EXTENSIONS: u32 = 4;

#[inline(always)]
pub(super) const fn may_be_over_udp(key: &FlowKey) -> bool {
    matches!(
        (key.protocol(), key.ports()),
        (UDP, Some((_, VXLAN_PORT | LINUX_VXLAN_PORT | GENEVE_PORT | GTP_U_PORT)))
    )
}

/// If `layer` is a tunnel, points its `link` and `start` at the content.
#[inline(always)]
pub(super) fn enter(frame: &impl Frame, layer: &mut Layer) -> bool {
    if layer.fragment == fragment::LATER {
        return false;
    }
    let payload = layer.transport + UDP_HEADER_LEN;
    let content = match (layer.key.protocol(), layer.key.ports()) {
        (IPV4_IN_IP | IPV6_IN_IP, _) => Some((Link::IP, layer.transport)),
        (GRE, _) => gre(frame, layer.transport),
        (UDP, Some((_, VXLAN_PORT | LINUX_VXLAN_PORT))) => vxlan(frame, payload),
        (UDP, Some((_, GENEVE_PORT))) => geneve(frame, payload),
        (UDP, Some((_, GTP_U_PORT))) => gtp_u(frame, payload),
        _ => None,
    };
    if let Some(content) = content {
        (layer.link, layer.start) = content;
    }
    content.is_some()
}

/// RFC 2784, with the key and sequence number of RFC 2890.
#[inline(always)]
fn gre(frame: &impl Frame, offset: u32) -> Option<(Link, u32)> {
    const ROUTING_OR_VERSION: u32 = 0x4007_0000;
    let header = frame.be32(offset)?;
    let optional_words = (header >> 31) + (header >> 29 & 1) + (header >> 28 & 1);
    (header & ROUTING_OR_VERSION == 0)
        .then_some((Link::of_ether_type(header as u16), offset + 4 + optional_words * 4))
}

/// RFC 7348.
#[inline(always)]
fn vxlan(frame: &impl Frame, offset: u32) -> Option<(Link, u32)> {
    (frame.byte(offset)? & VXLAN_I_FLAG_MASK != 0)
        .then_some((Link::ETHERNET, offset + VxlanHdr::LEN as u32))
}

/// RFC 8926.
#[inline(always)]
fn geneve(frame: &impl Frame, offset: u32) -> Option<(Link, u32)> {
    let header: GeneveHdr = frame.read(offset)?;
    let len = GeneveHdr::LEN as u32 + u32::from(header.opt_len()) * 4;
    (header.ver() == 0).then_some((Link::of_ether_type(header.protocol_type()), offset + len))
}

/// 3GPP TS 29.281, section 5.
#[inline(always)]
fn gtp_u(frame: &impl Frame, offset: u32) -> Option<(Link, u32)> {
    const VERSION_1_GTP: u8 = 0x3;
    const USER_DATA: u8 = 0xff;
    const ANY_OPTIONAL_FIELD: u8 = 0x7;
    const HAS_EXTENSION: u8 = 0x4;

    let [flags, message_type] = frame.read::<[u8; 2]>(offset)?;
    if flags >> 4 != VERSION_1_GTP || message_type != USER_DATA {
        return None;
    }
    let mut end = offset + if flags & ANY_OPTIONAL_FIELD == 0 { 8 } else { 12 };
    for _ in 0..=MAX_GTP_EXTENSIONS {
        // Each header ends with the type of the next.
        if flags & HAS_EXTENSION == 0 || frame.byte(end - 1)? == 0 {
            return Some((Link::IP, end));
        }
        end += u32::from(frame.byte(end)?) * 4;
    }
    None
}
