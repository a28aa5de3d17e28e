//! Credits later fragments, which have no ports, to the flow of their first fragment.

use super::{Layer, Packet};
use crate::SECOND_NS;
use crate::host::Host;
use crate::key::FlowKey;
use crate::shared::plain_struct;
use crate::table::recent::set_index;

/// How long a first fragment speaks for its datagram. Senders reuse identifiers.
const LIFETIME_NS: u64 = 2 * SECOND_NS;

pub(super) const WHOLE: u32 = 0;
const FIRST: u32 = 1;
pub(super) const LATER: u32 = 2;

#[inline(always)]
pub(super) const fn position(offset: u16, more_follow: bool) -> u32 {
    match (offset, more_follow) {
        (0, false) => WHOLE,
        (0, true) => FIRST,
        _ => LATER,
    }
}

plain_struct! {
    pub struct FirstFragment {
        flow: FlowKey,
        /// Set when the flow is inside the fragmented tunnel, whose headers then do not count.
        is_inner: u64,
    }
}

#[derive(Clone, Copy)]
pub(super) struct Datagram {
    hash: u64,
    /// The length of this fragment's headers; zero for the first fragment.
    later_header_len: u32,
}

/// The datagram that a fragment is part of; `None` for a whole packet.
#[inline(always)]
pub(super) fn identify(host: &impl Host, layer: &Layer) -> Option<Datagram> {
    if layer.fragment == WHOLE {
        return None;
    }
    let hash = host.hash(&layer.key.hosts_only().extended(layer.fragment_id.into()));
    let later_header_len =
        if layer.fragment == FIRST { 0 } else { layer.transport.wrapping_sub(layer.start) };
    Some(Datagram { hash, later_header_len })
}

/// Remembers a first fragment's flow, or gives that flow to a later one.
#[inline(always)]
pub(super) fn join(host: &impl Host, datagram: Datagram, is_inner: bool, packet: &mut Packet) {
    let now_ns = host.now_ns();
    let Some(set) = host.first_fragments(set_index(datagram.hash)) else { return };
    set.try_update(
        #[inline(always)]
        |recent| {
            if datagram.later_header_len == 0 {
                let first = recent.put(datagram.hash, now_ns + LIFETIME_NS);
                first.flow = packet.key;
                first.is_inner = is_inner.into();
            } else if let Some(first) = recent.get(datagram.hash, now_ns) {
                packet.key = first.flow;
                if first.is_inner != 0 {
                    packet.wire_bytes = packet.wire_bytes.saturating_sub(datagram.later_header_len);
                }
            }
        },
    );
}
