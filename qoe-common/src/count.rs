//! The path of one packet: parse it, count it, and look for media in it.

use crate::frame::Frame;
use crate::host::{Event, Host};
use crate::key::Point;
use crate::media::{self, marks};
use crate::packet::{self, Link, Packet};
use crate::shared::{Word64, plain_struct};
use crate::table::{Slot, Table};

/// The most datagrams in a UDP super-packet: the kernel's `UDP_MAX_SEGMENTS`.
const MAX_SEGMENTS: u32 = 128;

plain_struct! {
    pub struct FlowCounters {
        pub packets: Word64,
        pub bytes: Word64,
    }
}

pub type FlowSlot = Slot<5, FlowCounters>;
const _: () = assert!(size_of::<FlowSlot>() == 64, "a flow must fit one cache line");

/// Why a packet went into no flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unaccounted {
    NotIp = 0,
    /// The link or IP header is cut short or contradicts itself.
    Malformed = 1,
    TableFull = 2,
}

impl Unaccounted {
    pub const ALL: [Self; 3] = [Self::NotIp, Self::Malformed, Self::TableFull];
}

/// Packets and IP bytes for each [`Unaccounted`] reason.
pub type UnaccountedCounts = [[u64; 2]; Unaccounted::ALL.len()];

/// Accounts for one packet, in a flow or as unaccounted.
#[inline(always)]
pub fn observe(host: &impl Host, point: Point, link: Link) {
    let mut packet = Packet::unparsed(point, link);
    if packet::parse_common_case(host, &mut packet).is_some() {
        let is_counted = count_at_home(host, &mut packet) || host.count(&mut packet);
        if is_counted && may_be_media(host, &packet) {
            media::inspect(host, &mut packet);
        }
        look_for_request(host, &mut packet);
    } else if host.parse(&mut packet) && host.count(&mut packet) {
        look_for_request(host, &mut packet);
        inspect_segments(host, &mut packet);
    }
}

/// Without a service to watch, the verifier removes this.
#[inline(always)]
fn look_for_request(host: &impl Host, packet: &mut Packet) {
    if host.request_lens().is_some() && packet.marks & marks::REQUESTS != 0 {
        host.note_request(packet);
    }
}

/// Counts the packet if its flow sits in the first slot that it may use, as most do.
#[inline(always)]
fn count_at_home(host: &impl Host, packet: &mut Packet) -> bool {
    let key = packet.key.to_table_key();
    let Some(slot) = host.flows().find_at_home(&key, host.hash(&key)) else { return false };
    add(slot, packet);
    true
}

#[inline(always)]
fn add(slot: &FlowSlot, packet: &mut Packet) {
    packet.marks = slot.marks();
    slot.value.packets.add(packet.wire_packets.into());
    slot.value.bytes.add(packet.wire_bytes.into());
}

/// A payload beyond the packet's head gets the benefit of the doubt.
#[inline(always)]
fn may_be_media(host: &impl Host, packet: &Packet) -> bool {
    packet.payload_len != 0
        && (packet.marks & !marks::REQUESTS != 0
            || host.head().byte(packet.payload_offset).is_none_or(media::may_start_media))
}

/// Adds a parsed packet to its flow, which may be new. False if the table has no room.
#[inline(always)]
pub fn count(host: &impl Host, packet: &mut Packet) -> bool {
    let key = packet.key.to_table_key();
    let hash = host.hash(&key);
    let flows = host.flows();
    let new_marks = packet.marks;
    if let Some(slot) = flows.find(&key, hash) {
        if new_marks & !slot.marks() != 0 {
            slot.mark(new_marks);
        }
        add(slot, packet);
        return true;
    }
    let Some(slot) = flows.insert(&key, hash) else {
        let point = packet.key.point();
        host.count_unaccounted(
            point,
            Unaccounted::TableFull,
            packet.wire_packets,
            packet.wire_bytes,
        );
        if flows.note_refusal() {
            host.report(Event::FlowTableFull);
        }
        return false;
    };
    if host.selector(0).is_some() && (packet.payload_len != 0 || host.request_lens().is_some()) {
        host.select(packet);
    }
    if packet.marks != 0 {
        slot.mark(packet.marks);
    }
    add(slot, packet);
    true
}

/// Inspects each datagram of a super-packet on its own, or the later ones would read as lost.
#[inline(always)]
fn inspect_segments(host: &impl Host, packet: &mut Packet) {
    let end = packet.payload_offset.wrapping_add(packet.payload_len);
    let step = if packet.wire_packets > 1 { host.segment_len() } else { packet.payload_len };
    for _ in 0..MAX_SEGMENTS {
        if packet.payload_offset >= end {
            break;
        }
        packet.payload_len = step.min(end - packet.payload_offset);
        media::inspect(host, packet);
        packet.payload_offset = packet.payload_offset.wrapping_add(step);
    }
}
