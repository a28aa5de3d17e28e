//! Picks out the flows that an operator's rules name. Only packets of flows that are not in the
//! table are tested.

use crate::host::Host;
use crate::key::{self, FlowKey};
use crate::media::marks;
use crate::packet::{Packet, TCP, UDP};
use crate::shared::{conceal, plain_struct, zeroed};

pub const MAX_SELECTORS: u32 = 512;

/// What filters say of a flow. They stand beside the marks, and are never kept in a slot.
pub const INCLUDED: u32 = 1 << 12;
pub const EXCLUDED: u32 = 1 << 13;

plain_struct! {
    /// One source prefix, destination prefix, pair of port ranges and perhaps protocol.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Selector {
        addresses: [u64; 4],
        masks: [u64; 4],
        lowest_ports: [u16; 2],
        highest_ports: [u16; 2],
        kind: u16,
        kind_mask: u16,
        marks: u32,
    }
}

plain_struct! {
    /// Rules out most flows quickly: a bit for each port, and for each first 16 bits of an
    /// address, that one end of some marking selector has.
    #[derive(Clone, Copy)]
    pub struct Prefilter {
        ports: [u64; 1024],
        prefixes: [u64; 1024],
    }
}

impl Prefilter {
    pub fn of(selectors: &[Selector]) -> Self {
        let mut prefilter: Self = zeroed();
        let set = |bits: &mut [u64; 1024], lowest: u16, highest: u16| {
            (lowest..=highest).map(place_of).for_each(|(word, bit)| bits[word] |= bit);
        };
        for selector in selectors.iter().filter(|selector| selector.marks < INCLUDED) {
            let is_ipv6 = u64::from(selector.kind) & key::IPV6 != 0;
            let end = |end: usize| {
                let [prefix, mask] = [&selector.addresses, &selector.masks]
                    .map(|words| prefix_at(words, is_ipv6, end));
                [
                    (prefix, prefix | !mask),
                    (selector.lowest_ports[end], selector.highest_ports[end]),
                ]
            };
            // Either end will do, so take the one that lets less through.
            let breadth = |ranges: &[(u16, u16); 2]| {
                ranges
                    .iter()
                    .map(|(lowest, highest)| u64::from(highest - lowest) + 1)
                    .product::<u64>()
            };
            let [prefixes, ports] = core::cmp::min_by_key(end(0), end(1), breadth);
            set(&mut prefilter.prefixes, prefixes.0, prefixes.1);
            set(&mut prefilter.ports, ports.0, ports.1);
        }
        prefilter
    }

    /// The prefilter as a BPF map value.
    pub const fn to_words(&self) -> [[u64; 1024]; 2] {
        [self.ports, self.prefixes]
    }

    /// Answers pass too: each request reads how far they have come, so they must not wait.
    #[inline(always)]
    pub fn passes(&self, key: &FlowKey) -> bool {
        let has = |bits: &[u64; 1024], value: u16| {
            let (word, bit) = place_of(value);
            bits[word] & bit != 0
        };
        let prefix = |end| prefix_at(key.address_words(), key.is_ipv6(), end);
        let (source, destination) = key.ports().unwrap_or_default();
        has(&self.ports, source) && has(&self.prefixes, prefix(0))
            || has(&self.ports, destination) && has(&self.prefixes, prefix(1))
    }
}

/// Bits are in network order. That saves a byte swap, after which older verifiers know no bounds.
#[inline(always)]
const fn place_of(value: u16) -> (usize, u64) {
    (value.to_be() as usize / 64, 1 << (value.to_be() % 64))
}

/// The first 16 bits of the source address (0) or of the destination (1).
#[inline(always)]
const fn prefix_at(words: &[u64; 4], is_ipv6: bool, end: usize) -> u16 {
    let bytes =
        if is_ipv6 { u64::from_le(words[2 * end]) } else { u64::from_le(words[0]) >> (32 * end) };
    (bytes as u16).swap_bytes()
}

impl Selector {
    /// The flows between two keys, which must be the two ends of a prefix in each address. Keys
    /// without ports stand for all ports and for none, and unequal protocols for all.
    pub fn spanning(lowest: &FlowKey, highest: &FlowKey, marks: u32) -> Self {
        let (low, high) = (lowest.address_words(), highest.address_words());
        let protocol_mask = if lowest.protocol() == highest.protocol() { key::PROTOCOL } else { 0 };
        Self {
            addresses: *low,
            masks: core::array::from_fn(|word| !(low[word] ^ high[word])),
            lowest_ports: lowest.ports().unwrap_or((0, 0)).into(),
            highest_ports: highest.ports().unwrap_or((u16::MAX, u16::MAX)).into(),
            kind: lowest.kind() as u16,
            kind_mask: (key::IPV6 | protocol_mask | u64::from(lowest.kind()) & key::HAS_PORTS)
                as u16,
            marks,
        }
    }

    /// The selector as a BPF map value.
    pub fn to_words(self) -> [u64; 10] {
        let join =
            |parts: &[u16]| parts.iter().rev().fold(0, |word, &part| word << 16 | u64::from(part));
        let mut words = [0; 10];
        words[..4].copy_from_slice(&self.addresses);
        words[4..8].copy_from_slice(&self.masks);
        words[8] = join([self.lowest_ports, self.highest_ports].as_flattened());
        words[9] = u64::from(self.marks) << 32 | join(&[self.kind, self.kind_mask]);
        words
    }

    /// Without branches, so that the verifier has one path through each selector.
    #[inline(always)]
    fn marks_for(&self, key: &FlowKey, ports: [u16; 2]) -> u32 {
        let mut difference = u64::from((key.kind() as u16 ^ self.kind) & self.kind_mask);
        for word in 0..4 {
            difference |= (key.address_words()[word] ^ self.addresses[word]) & self.masks[word];
        }
        for ((port, lowest), highest) in
            ports.into_iter().zip(self.lowest_ports).zip(self.highest_ports)
        {
            let [port, lowest, highest] = [port, lowest, highest].map(u64::from);
            difference |= (port.wrapping_sub(lowest) | highest.wrapping_sub(port)) >> 16;
        }
        // Either a number or its negative has the top bit, unless it is zero.
        let differs = conceal(difference | conceal(difference.wrapping_neg())) >> 63;
        self.marks & conceal(differs).wrapping_sub(1) as u32
    }
}

/// The marks that selectors give a flow, or `None` if the filters keep it out of the table.
#[inline(always)]
pub fn judge<'a>(
    key: &FlowKey,
    needs_inclusion: bool,
    selector: impl Fn(u32) -> Option<&'a Selector>,
) -> Option<u32> {
    let (ports, mut found) = (key.ports().unwrap_or_default().into(), 0);
    for index in 0..MAX_SELECTORS {
        let Some(selector) = selector(index) else { break };
        found |= selector.marks_for(key, ports);
    }
    let possible = match key.protocol() {
        UDP => marks::NAMED | marks::REQUESTS,
        TCP => marks::REQUESTS,
        _ => 0,
    };
    (found & EXCLUDED == 0 && (found & INCLUDED != 0 || !needs_inclusion))
        .then_some(found & possible)
}

/// Adds the selectors' marks to the packet. False if it is filtered out.
#[inline(always)]
pub fn select(host: &impl Host, packet: &mut Packet) -> bool {
    let needs_inclusion = host.settings().filtering & INCLUDED != 0;
    let found = judge(
        &packet.key,
        needs_inclusion,
        #[inline(always)]
        |index| host.selector(index),
    );
    packet.marks |= found.unwrap_or(0);
    found.is_some()
}
