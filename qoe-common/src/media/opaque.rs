//! Spares flows of random payloads, such as those of a VPN, the search for media in them.
//!
//! A quarter of their datagrams start like RTP. Once a flow has had several that led to no stream,
//! it is opaque: only a datagram with the usual header, without padding or contributing sources, is
//! still looked at. One random datagram in 300 has that header, and so has the first of nearly every
//! stream. Any other stream gives itself away by repeating its SSRC.

use super::rtp::{self, RtpHeader};
use super::{mpegts, srt, wrapper};
use crate::batch;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::packet::Packet;
use crate::shared::{Word32, plain_struct};
use crate::table::Table;

const CELLS: usize = 1 << 18;
/// So many datagrams that start no stream make a flow opaque.
const PROOF: u32 = 8;

// A cell holds some of its flow's hash, the count towards the proof, and some of the last SSRC.
const TAG: u32 = 0xfff0_0000;
const COUNT_SHIFT: u32 = 16;
const SOURCE: u32 = 0xffff;

plain_struct! {
    /// A cache, by the hash of the flow. CPUs that race for a cell only delay a proof.
    pub struct OpaqueFlows {
        cells: [Word32; CELLS],
    }
}

/// Counts a datagram that looks like media and is none. False if it has not been counted.
#[inline(always)]
pub fn count_opaque(host: &impl Host, packet: &mut Packet, hash: u64) -> bool {
    let Some(start) = host.head().read(packet.payload_offset).map(u32::from_le) else {
        return false;
    };
    let may_be_media = if rtp::has_version_2(start as u8) {
        rtp::is_rtcp((start >> 8) as u8)
            || srt::may_start_control(start)
            || may_be_rtp(host, packet, (hash >> 32) as u32)
    } else if wrapper::may_start(start, packet.payload_len) {
        let is_found = host.identify(packet);
        packet.marks = 0;
        is_found
    } else {
        mpegts::may_start_with_packets(&host.head(), packet.payload())
    };
    if may_be_media {
        return false;
    }
    let key = packet.key.to_table_key();
    if batch::defer(host, &packet.key, packet.wire_bytes, hash) {
        return true;
    }
    let slot = host.flows().find_at(host.flows().home(hash), &key);
    slot.filter(|slot| slot.marks() == 0).map(|slot| slot.value.add(1, packet.wire_bytes)).is_some()
}

#[inline(always)]
fn may_be_rtp(host: &impl Host, packet: &Packet, hash: u32) -> bool {
    let (head, datagram) = (host.head(), packet.payload());
    let (Some(opaque), Some([first, _, ssrc])) =
        (host.opaque_flows(), head.read::<[u32; 3]>(datagram.start))
    else {
        return true;
    };
    let (cell, tag) = (&opaque.cells[hash as usize % CELLS], hash & TAG);
    let (held, source) = (cell.get(), (ssrc ^ ssrc >> 16) & SOURCE);
    let first = u32::from_be(first);
    if overruns(&head, first, datagram) {
        if held & !SOURCE != tag | PROOF << COUNT_SHIFT {
            cell.set(tag | PROOF << COUNT_SHIFT | source);
        }
        return false;
    }
    let count =
        if held & TAG == tag && held & SOURCE != source { held >> COUNT_SHIFT & 0xf } else { 0 };
    let is_looked_at = count < PROOF || RtpHeader::is_usual(first);
    // Leaving some out keeps two streams that take turns from hiding each other.
    if is_looked_at || first % 4 != 3 {
        cell.set(tag | (count + 1).min(PROOF) << COUNT_SHIFT | source);
    }
    is_looked_at
}

/// Whether the header has an extension that is longer than the datagram, as no RTP packet's is.
#[inline(always)]
fn overruns(head: &impl Frame, first: u32, datagram: Span) -> bool {
    let header_len = rtp::least_len((first >> 24) as u8);
    let words = head.be16(datagram.start.wrapping_add(header_len - 2)).unwrap_or(0);
    header_len + u32::from(words) * 4 * (first >> 28 & 1) > datagram.len()
}
