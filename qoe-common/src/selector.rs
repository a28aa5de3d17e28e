//! Picks out the flows that an operator's rules name. Only a flow's first packet is tested.

use crate::host::Host;
use crate::key::FlowKey;
use crate::media::marks;
use crate::packet::{Packet, TCP, UDP};
use crate::shared::plain_struct;

pub const MAX_SELECTORS: u32 = 512;

plain_struct! {
    /// One source prefix, destination prefix and pair of port ranges.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Selector {
        addresses: [u64; 4],
        masks: [u64; 4],
        lowest_ports: [u16; 2],
        highest_ports: [u16; 2],
        is_ipv6: u32,
        marks: u32,
    }
}

impl Selector {
    /// The flows between two keys, which must be the two ends of a prefix in each address.
    pub fn spanning(lowest: &FlowKey, highest: &FlowKey, marks: u32) -> Self {
        let (low, high) = (lowest.address_words(), highest.address_words());
        Self {
            addresses: *low,
            masks: core::array::from_fn(|word| !(low[word] ^ high[word])),
            lowest_ports: lowest.ports().unwrap_or((0, 0)).into(),
            highest_ports: highest.ports().unwrap_or((u16::MAX, u16::MAX)).into(),
            is_ipv6: lowest.is_ipv6().into(),
            marks,
        }
    }

    /// The selector as a BPF map value.
    pub fn to_words(self) -> [u64; 10] {
        let ports = [self.lowest_ports, self.highest_ports];
        let ports =
            ports.as_flattened().iter().rev().fold(0, |word, &port| word << 16 | u64::from(port));
        let mut words = [0; 10];
        words[..4].copy_from_slice(&self.addresses);
        words[4..8].copy_from_slice(&self.masks);
        (words[8], words[9]) = (ports, u64::from(self.marks) << 32 | u64::from(self.is_ipv6));
        words
    }

    /// Without branches, so that the verifier has one path through each selector.
    #[inline(always)]
    fn marks_for(&self, key: &FlowKey, ports: [u16; 2]) -> u32 {
        let mut difference = u64::from(self.is_ipv6 ^ u32::from(key.is_ipv6()));
        for word in 0..4 {
            difference |= (key.address_words()[word] ^ self.addresses[word]) & self.masks[word];
        }
        for ((port, lowest), highest) in
            ports.into_iter().zip(self.lowest_ports).zip(self.highest_ports)
        {
            let [port, lowest, highest] = [port, lowest, highest].map(u64::from);
            difference |= (port.wrapping_sub(lowest) | highest.wrapping_sub(port)) >> 16;
        }
        if difference == 0 { self.marks } else { 0 }
    }
}

/// Adds the marks of every selector that the packet's flow matches.
#[inline(always)]
pub fn select(host: &impl Host, packet: &mut Packet) -> bool {
    let Some(ports) = packet.key.ports() else { return false };
    let mut found = 0;
    for index in 0..MAX_SELECTORS {
        let Some(selector) = host.selector(index) else { break };
        found |= selector.marks_for(&packet.key, ports.into());
    }
    packet.marks |= found
        & match packet.key.protocol() {
            UDP => marks::NAMED | marks::REQUESTS,
            TCP => marks::REQUESTS,
            _ => 0,
        };
    true
}
