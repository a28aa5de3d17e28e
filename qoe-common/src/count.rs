//! The path of one packet: parse it, count it, and look for media in it.

use crate::batch::{self, BatchControl};
use crate::host::{Event, Host};
use crate::key::ObservationPointId;
use crate::media::{self, marks};
use crate::packet::{FastPathHeader, Link, Packet, TCP, content};
use crate::shared::{Word64, plain_struct};
use crate::table::{Slot, Table, remix};

/// The most datagrams in a UDP super-packet: the kernel's `UDP_MAX_SEGMENTS`. One in a capture may
/// come from another system, and is read to its end.
const MAX_SEGMENTS: u32 = if cfg!(target_arch = "bpf") { 128 } else { u32::MAX };

plain_struct! {
    pub struct FlowCounters {
        pub packets: Word64,
        pub bytes: Word64,
    }
}

impl FlowCounters {
    #[inline(always)]
    pub(crate) fn add(&self, packets: u32, bytes: u32) {
        self.packets.add(packets.into());
        self.bytes.add(bytes.into());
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
    Filtered = 3,
}

impl Unaccounted {
    pub const ALL: [Self; 4] = [Self::NotIp, Self::Malformed, Self::TableFull, Self::Filtered];
}

/// Packets and IP bytes for each [`Unaccounted`] reason.
pub type UnaccountedCounts = [[u64; 2]; Unaccounted::ALL.len()];

/// Accounts for one packet, in a flow or as unaccounted. A rare packet asks for `link` twice, since
/// Linux 6.1 has no stack left to keep it in.
#[inline(always)]
pub fn observe(host: &impl Host, point: ObservationPointId, link: impl Fn() -> Link) {
    match FastPathHeader::at(
        host,
        point,
        link(),
        #[inline(always)]
        |header| (count_on_fast_path(host, &header), header),
    ) {
        Some((Progress::Done, _)) => {}
        Some((progress, header)) => {
            let mut packet = header.packet();
            match progress {
                Progress::Counted { marks } => packet.marks = marks,
                Progress::MayBeInOrder { sum } if host.count_in_order(&mut packet, sum) => return,
                Progress::MayBeWhole { sum } if host.count_whole(&mut packet, sum) => return,
                Progress::MayBeOpaque { hash } if host.count_opaque(&mut packet, hash) => return,
                _ if host.count(&mut packet) => {}
                _ => return,
            }
            let is_timed = header.content & content::TIMED != 0 || packet.marks & marks::TIMED != 0;
            if is_timed && host.time_packet(&mut packet)
                || header.content & content::TELLING != 0
                || packet.marks & (marks::REQUESTS | marks::CLIENT) != 0
            {
                host.follow_connection(&mut packet);
            }
            if header.content & content::MEDIA != 0
                || packet.payload_len != 0 && packet.marks & !marks::CONNECTION != 0
            {
                media::inspect(host, &mut packet);
            }
        }
        None => {
            let mut packet = Packet::unparsed(point);
            if host.parse(&mut packet, link()) && host.count(&mut packet) {
                if packet.fragment.is_none() {
                    if packet.marks & marks::TIMED != 0
                        || packet.key.protocol() == TCP && host.settings().times_all != 0
                    {
                        host.time_packet(&mut packet);
                    }
                    host.follow_connection(&mut packet);
                    inspect_segments(host, &mut packet);
                } else {
                    media::inspect_fragment(host, &mut packet);
                }
            }
        }
    }
}

#[derive(Clone, Copy)]
enum Progress {
    Uncounted,
    /// It has the usual header of RTP.
    MayBeInOrder {
        sum: u64,
    },
    /// It has the usual length of MPEG-TS.
    MayBeWhole {
        sum: u64,
    },
    /// It looks like media, and its flow has no stream.
    MayBeOpaque {
        hash: u64,
    },
    /// There is more to look at.
    Counted {
        marks: u32,
    },
    Done,
}

/// Counts a packet in a batch, or if its flow sits in the first slot that it may use, as most do.
#[inline(always)]
fn count_on_fast_path(host: &impl Host, header: &FastPathHeader) -> Progress {
    let key = header.key.to_table_key();
    let sum = key.sum(|position| host.seed(position));
    let hash = remix(sum);
    let is_plain = header.content == 0;
    if is_plain {
        if batch::defer(host, &header.key, header.bytes, hash) {
            return Progress::Done;
        }
    } else if header.content & content::TELLING == 0 && header.content & content::MEDIA != 0 {
        // Few random payloads pass these two tests, so most media is spared the look at the marks.
        if header.content & content::USUAL_RTP != 0 {
            return Progress::MayBeInOrder { sum };
        } else if header.content & content::USUAL_MPEGTS != 0 {
            return Progress::MayBeWhole { sum };
        } else if host.batch_control().is_some_and(|control| !control.may_be_marked(hash)) {
            return Progress::MayBeOpaque { hash };
        }
    }
    let Some(slot) = host.flows().find_at(host.flows().home(hash), &key) else {
        return Progress::Uncounted;
    };
    let marks = slot.marks();
    slot.value.add(1, header.bytes);
    if marks == 0 && is_plain { Progress::Done } else { Progress::Counted { marks } }
}

#[inline(always)]
fn add(slot: &FlowSlot, packet: &mut Packet) {
    packet.marks = slot.marks();
    slot.value.add(packet.wire_packets, packet.wire_bytes);
}

/// Sets one of the [`marks::NO_BATCH`], and keeps the flow's packets out of batches while it is set.
#[inline(always)]
pub fn mark_no_batch(slot: &FlowSlot, mark: u32, batch_control: Option<&BatchControl>, hash: u64) {
    if slot.add_mark(mark)
        && let Some(batch_control) = batch_control
    {
        batch_control.add_mark(hash);
    }
}

/// Adds a parsed packet to its flow, which may be new. False if it went into none.
#[inline(always)]
pub fn count(host: &impl Host, packet: &mut Packet) -> bool {
    let key = packet.key.to_table_key();
    let hash = host.hash(&key);
    let flows = host.flows();
    let new_marks = packet.marks;
    if let Some(slot) = flows.find(&key, hash) {
        if new_marks & !slot.marks() != 0 {
            slot.add_mark(new_marks);
        }
        add(slot, packet);
        return true;
    }
    let refuse = |reason, packet: &Packet| {
        host.count_unaccounted(packet.key.point(), reason, packet.wire_packets, packet.wire_bytes);
    };
    if (host.settings().filtering != 0 || host.may_be_selected(&packet.key)) && !host.select(packet)
    {
        refuse(Unaccounted::Filtered, packet);
        return false;
    }
    let Some(slot) = flows.insert(&key, hash) else {
        refuse(Unaccounted::TableFull, packet);
        if flows.note_refusal() {
            host.report(Event::FlowTableFull);
        }
        return false;
    };
    if packet.marks != 0 {
        slot.add_mark(packet.marks);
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
