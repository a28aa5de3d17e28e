//! The headers below IP: Ethernet, tags, provider backbone bridging, MPLS and PPPoE.

use network_types::eth::EthHdr;
use network_types::mpls::Mpls;
use network_types::vlan::VlanHdr;

use crate::count::Unaccounted;
use crate::frame::Frame;
use crate::shared::plain_struct;

/// The most tags, labels and other link headers in front of one IP header.
const MAX_LINK_HEADERS: u32 = 12;

const ETHERNET_LEN: u32 = EthHdr::LEN as u32;
const TAG_LEN: u32 = VlanHdr::LEN as u32;
// As with a VLAN tag, these lengths run from after the header's own type to after the next.
const VN_TAG_LEN: u32 = 6;
const E_TAG_LEN: u32 = 8;
/// The service instance, and then the customer's Ethernet header.
const I_TAG_LEN: u32 = 4 + ETHERNET_LEN;
/// The PPPoE session header and the PPP protocol field (RFC 2516).
const PPPOE_LEN: u32 = 8;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;
const PPP_MPLS: u16 = 0x0281;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const BRIDGED_ETHERNET: u16 = 0x6558;
const CUSTOMER_TAG: u16 = 0x8100;
const SERVICE_TAG: u16 = 0x88a8;
const LEGACY_SERVICE_TAG: u16 = 0x9100;
/// Cisco's tag between a fabric extender and its switch.
const VN_TAG: u16 = 0x8926;
/// The standard form of that tag (IEEE 802.1BR).
const E_TAG: u16 = 0x893f;
/// Provider backbone bridging (IEEE 802.1ah).
const I_TAG: u16 = 0x88e7;
const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
const PPPOE_SESSION: u16 = 0x8864;
/// A type field up to here is an IEEE 802.3 length, and LLC follows.
const MAX_LLC_LEN: u16 = 1500;
const LLC_SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

plain_struct! {
    /// The type of the header that a frame starts with.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Link {
        /// An Ethernet type, or a value beyond them.
        pub kind: u32,
    }
}

impl Link {
    pub const ETHERNET: Self = Self::of_ether_type(BRIDGED_ETHERNET);
    /// No link header: IPv4 or IPv6, told apart by the version field.
    pub const IP: Self = Self::ip_at(0);
    pub const LLC: Self = Self::of_ether_type(MAX_LLC_LEN);
    pub const PPPOE: Self = Self::of_ether_type(PPPOE_SESSION);

    /// What follows a PPP protocol field, if that can lead to IP.
    pub fn of_ppp_protocol(protocol: u16) -> Option<Self> {
        ppp_ether_type(protocol).map(Self::of_ether_type)
    }

    /// IPv4 or IPv6 after so many bytes that are not part of the packet.
    #[inline(always)]
    pub const fn ip_at(offset: u8) -> Self {
        Self { kind: 1 << 16 | offset as u32 }
    }

    #[inline(always)]
    const fn ip_offset(self) -> Option<u32> {
        if self.kind >> 16 == 1 { Some(self.kind & 0xff) } else { None }
    }

    #[inline(always)]
    pub const fn of_ether_type(ether_type: u16) -> Self {
        Self { kind: ether_type as u32 }
    }
}

/// An IP header and its offset.
pub(super) enum Network {
    Ipv4(u32),
    Ipv6(u32),
}

#[inline(always)]
const fn is_tag(ether_type: u16) -> bool {
    matches!(ether_type, CUSTOMER_TAG | SERVICE_TAG | LEGACY_SERVICE_TAG)
}

#[inline(always)]
const fn by_version(first_byte: u8, offset: u32) -> Option<Network> {
    match first_byte >> 4 {
        4 => Some(Network::Ipv4(offset)),
        6 => Some(Network::Ipv6(offset)),
        _ => None,
    }
}

/// [`skip`] for the few link layers that carry most traffic, without a loop.
#[inline(always)]
pub(super) fn skip_common(frame: &impl Frame, link: Link) -> Option<Network> {
    if let Some(offset) = link.ip_offset() {
        return by_version(frame.byte(offset)?, offset);
    }
    if link != Link::ETHERNET {
        return None;
    }
    let mut offset = ETHERNET_LEN;
    let mut ether_type = frame.be16(offset - 2)?;
    if ether_type == IPV4 {
        return Some(Network::Ipv4(offset));
    } else if ether_type == IPV6 {
        return Some(Network::Ipv6(offset));
    }
    for _ in 0..2 {
        if is_tag(ether_type) {
            offset += TAG_LEN;
            ether_type = frame.be16(offset - 2)?;
        }
    }
    if ether_type == PPPOE_SESSION {
        offset += PPPOE_LEN;
        ether_type = ppp_ether_type(frame.be16(offset - 2)?)?;
    }
    match ether_type {
        IPV4 => Some(Network::Ipv4(offset)),
        IPV6 => Some(Network::Ipv6(offset)),
        _ => None,
    }
}

/// Walks from a header of the type `link` at `offset` to the IP header.
#[inline(always)]
pub(super) fn skip(
    frame: &impl Frame,
    link: Link,
    mut offset: u32,
) -> Result<Network, Unaccounted> {
    use Unaccounted::{Malformed, NotIp};

    if let Some(skipped) = link.ip_offset() {
        offset += skipped;
        return by_version(frame.byte(offset).ok_or(Malformed)?, offset).ok_or(NotIp);
    }
    let mut ether_type = link.kind as u16;
    for _ in 0..=MAX_LINK_HEADERS {
        match ether_type {
            IPV4 => return Ok(Network::Ipv4(offset)),
            IPV6 => return Ok(Network::Ipv6(offset)),
            BRIDGED_ETHERNET => offset += ETHERNET_LEN,
            tag if is_tag(tag) => offset += TAG_LEN,
            VN_TAG => offset += VN_TAG_LEN,
            E_TAG => offset += E_TAG_LEN,
            I_TAG => offset += I_TAG_LEN,
            PPPOE_SESSION => {
                let field = frame.be16(offset + PPPOE_LEN - 2).ok_or(Malformed)?;
                // An odd first byte is a protocol field compressed to one (RFC 1661, 6.5).
                let compressed = field & 0x100 != 0;
                offset += PPPOE_LEN - u32::from(compressed);
                ether_type =
                    ppp_ether_type(if compressed { field >> 8 } else { field }).ok_or(NotIp)?;
                continue;
            }
            MPLS | MPLS_MULTICAST => {
                let label: Mpls = frame.read(offset).ok_or(Malformed)?;
                offset += Mpls::LEN as u32;
                if label.s() == 0 {
                    continue;
                }
                // MPLS does not name its payload; the first nibble tells (RFC 4928).
                let first_byte = frame.byte(offset).ok_or(Malformed)?;
                if first_byte >> 4 != 0 {
                    return by_version(first_byte, offset).ok_or(NotIp);
                }
                // A pseudowire's control word (RFC 4385), then Ethernet.
                offset += 4 + ETHERNET_LEN;
            }
            0..=MAX_LLC_LEN if frame.read(offset) == Some(LLC_SNAP) => offset += 8,
            _ => return Err(NotIp),
        }
        ether_type = frame.be16(offset - 2).ok_or(Malformed)?;
    }
    Err(Malformed)
}

#[inline(always)]
const fn ppp_ether_type(protocol: u16) -> Option<u16> {
    match protocol {
        PPP_IPV4 => Some(IPV4),
        PPP_IPV6 => Some(IPV6),
        PPP_MPLS => Some(MPLS),
        _ => None,
    }
}
