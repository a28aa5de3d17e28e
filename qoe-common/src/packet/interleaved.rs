//! The way in for RTP that a capture's reader has taken out of a TCP stream. The kernel cannot
//! reassemble one, so none of this is in its programs.

use super::{FastPathHeader, Layer, Link, MAX_TUNNELS, Packet, TCP, UDP_HEADER_LEN};
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::{Encapsulation, FlowKey, ObservationPointId, StreamKey};
use crate::media::{self, StreamRef};
use crate::shared::zeroed;
use crate::table::Table;
use crate::table::recent::set_index;

const SYN: u8 = 2;

pub struct Segment {
    pub key: FlowKey,
    pub sequence: u32,
    pub is_syn: bool,
    pub payload: Span,
}

/// The frame's TCP segment, under the key of the flow that it counts in. Counts nothing.
#[inline(always)]
pub fn segment(host: &impl Host, point: ObservationPointId, link: Link) -> Option<Segment> {
    let common = |header: FastPathHeader| {
        let packet = header.packet();
        read(host, &packet.key, packet.payload_offset - UDP_HEADER_LEN, packet.end)
    };
    match FastPathHeader::at(host, point, link, common) {
        Some(segment) => segment,
        None => {
            innermost(host, point, link).and_then(|it| read(host, &it.key, it.transport, it.end))
        }
    }
}

#[inline(always)]
fn read(host: &impl Host, &key: &FlowKey, start: u32, end: u32) -> Option<Segment> {
    if key.protocol() != TCP {
        return None;
    }
    let [.., a, b, c, d, _, _, _, _, offset, flags] = host.frame().read::<[u8; 14]>(start)?;
    let payload = Span { start: start + u32::from(offset >> 4) * 4, end };
    let sequence = u32::from_be_bytes([a, b, c, d]);
    (offset >> 4 >= 5).then_some(Segment { key, sequence, is_syn: flags & SYN != 0, payload })
}

fn innermost(host: &impl Host, point: ObservationPointId, link: Link) -> Option<Layer> {
    let mut layer = Layer { key: FlowKey::ipv4(point, 0), link, ..zeroed() };
    for _ in 0..=MAX_TUNNELS {
        if !host.parse_layer(&mut layer) || !layer.fragment.is_whole() {
            break;
        }
        if layer.key.protocol() == TCP {
            return Some(layer);
        }
        if !host.decapsulates() || !host.enter_tunnel(&mut layer) {
            break;
        }
    }
    None
}

/// Takes the host's whole frame as an RTP packet of a flow that has been counted already. After a
/// hole in the capture, a gap in its numbers is not loss.
pub fn inspect(host: &impl Host, key: FlowKey, follows_hole: bool) {
    let flow = key.to_table_key();
    let is_counted = host.flows().find(&flow, host.hash(&flow)).is_some();
    let Some(ssrc) = host.frame().be32(8).filter(|_| is_counted) else { return };
    if follows_hole {
        let stream = StreamKey::table_key(&key, Encapsulation::Rtp { ssrc });
        let hash = host.hash(&stream);
        if let Some(stream) = StreamRef::find(host, &stream, hash) {
            stream.note_path_change();
        } else if let Some(set) = host.candidates(set_index(hash)) {
            set.try_update(|recent| recent.forget(hash));
        }
    }
    let len = host.frame_len();
    let mut packet = Packet { key, payload_len: len, end: len, ..Packet::unparsed(key.point()) };
    media::inspect(host, &mut packet);
}
