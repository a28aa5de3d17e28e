//! From a frame to its flow, its size on the wire and its UDP payload.

pub(crate) mod content;
mod coverage;
mod fast_path;
pub mod fragment;
#[cfg(not(target_arch = "bpf"))]
pub mod interleaved;
mod ip;
mod link;
mod tunnel;

pub(crate) use fast_path::FastPathHeader;
pub use link::Link;

use crate::count::Unaccounted;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::{FlowKey, ObservationPointId};
use crate::media::marks;
use crate::shared::{plain_struct, zeroed};
use fragment::{Fragment, Position, Tag};
pub(crate) use ip::{TCP, UDP, UDP_HEADER_LEN};
use link::Network;
pub use tunnel::enter_tunnel;

/// The most tunnels, one inside the other, that are opened.
const MAX_TUNNELS: u32 = 2;

plain_struct! {
    /// What is known of a packet, handed from step to step.
    #[derive(Clone, Copy, Debug)]
    pub struct Packet {
        pub key: FlowKey,
        /// More than one for a GSO or GRO super-packet.
        pub wire_packets: u32,
        /// The IP length of all those packets.
        pub wire_bytes: u32,
        pub payload_offset: u32,
        /// The length of the UDP payload; zero for any other protocol.
        pub payload_len: u32,
        /// Where the IP packet ends. A first fragment ends before its payload does.
        pub end: u32,
        /// Those of its flow: see [`marks`].
        pub(crate) marks: u32,
        pub(crate) fragment: Tag,
    }
}

impl Packet {
    #[inline(always)]
    pub(crate) fn unparsed(point: ObservationPointId) -> Self {
        Self {
            key: FlowKey::ipv4(point, 0),
            wire_packets: 1,
            wire_bytes: 0,
            payload_offset: 0,
            payload_len: 0,
            end: 0,
            marks: 0,
            fragment: Tag::NONE,
        }
    }

    /// Turns this into one packet of which only the flow and the size are known.
    #[inline(always)]
    pub(crate) const fn become_plain(&mut self, key: FlowKey, bytes: u32) {
        (self.key, self.wire_packets, self.wire_bytes) = (key, 1, bytes);
        (self.payload_len, self.marks) = (0, 0);
    }

    #[inline(always)]
    pub(crate) const fn payload(&self) -> Span {
        Span::new(self.payload_offset, self.payload_len)
    }

    #[inline(always)]
    fn take_from(&mut self, layer: &Layer) {
        self.key = layer.key;
        self.wire_bytes = layer.end.wrapping_sub(layer.start);
        self.payload_offset = layer.transport.wrapping_add(UDP_HEADER_LEN);
        self.payload_len = layer.udp_payload_len;
        self.end = layer.end;
    }
}

plain_struct! {
    /// One IP header and the transport header after it.
    #[derive(Clone, Copy)]
    pub struct Layer {
        key: FlowKey,
        /// Where the IP header starts. Before parsing, where `link` starts.
        start: u32,
        transport: u32,
        end: u32,
        udp_payload_len: u32,
        fragment: Position,
        fragment_id: u32,
        link: Link,
        /// Set when parsing fails for another reason than a frame that is not IP.
        malformed: u32,
    }
}

/// Parses the link and IP headers at `layer.start`, of the type `layer.link`.
#[inline(always)]
pub fn parse_layer(host: &impl Host, layer: &mut Layer) -> bool {
    let (frame, point, frame_len) = (host.frame(), layer.key.point(), host.frame_len());
    let parsed = match link::skip(&frame, layer.link, layer.start) {
        Ok(Network::Ipv4(start)) => ip::ipv4(&frame, point, start, frame_len),
        Ok(Network::Ipv6(start)) => ip::ipv6(&frame, point, start, frame_len),
        Err(Unaccounted::NotIp) => return false,
        Err(_) => None,
    };
    match parsed {
        Some(parsed) => *layer = parsed,
        None => layer.malformed = 1,
    }
    parsed.is_some()
}

/// Where the outermost UDP payload lies, if there is one. Counts nothing.
#[cfg(not(target_arch = "bpf"))]
pub fn udp_payload(
    host: &impl Host,
    point: ObservationPointId,
    link: Link,
) -> Option<core::ops::Range<u32>> {
    let mut layer = Layer { key: FlowKey::ipv4(point, 0), link, ..zeroed() };
    let has_one =
        parse_layer(host, &mut layer) && layer.udp_payload_len != 0 && layer.fragment.is_whole();
    has_one.then(|| layer.transport + UDP_HEADER_LEN..layer.end)
}

/// Fills in an unparsed packet. If it is not IP, counts it as unaccounted and returns false.
#[inline(always)]
pub fn parse(host: &impl Host, packet: &mut Packet, link: Link) -> bool {
    let mut layer = Layer { key: packet.key, link, ..zeroed() };
    if !host.parse_layer(&mut layer) {
        let reason = if layer.malformed == 0 { Unaccounted::NotIp } else { Unaccounted::Malformed };
        host.count_unaccounted(packet.key.point(), reason, 1, 0);
        return false;
    }
    packet.take_from(&layer);
    // Only the outermost fragmented header has its datagram remembered.
    let mut fragment = Fragment::of(host, &layer, packet);
    let mut start = layer.start;
    let mut headers_end = transport_end(&host.frame(), &layer);

    // A tunnelled super-packet repeats its inner headers too, so those are always needed.
    let opens_tunnels = host.decapsulates() || host.segment_len() != 0;
    for _ in 0..MAX_TUNNELS {
        if !opens_tunnels || !host.enter_tunnel(&mut layer) {
            break;
        }
        let max_end = if fragment.is_whole() { layer.end } else { packet.end };
        if !host.parse_layer(&mut layer) || layer.transport > packet.end {
            break;
        }
        headers_end = transport_end(&host.frame(), &layer);
        if host.decapsulates() {
            layer.end = layer.end.min(max_end);
            packet.take_from(&layer);
            start = layer.start;
            fragment = if fragment.is_whole() {
                Fragment::of(host, &layer, packet)
            } else {
                fragment.around_flow()
            };
        }
    }

    if !fragment.is_whole() {
        if !host.join_datagram(packet, fragment) || !host.fill_datagram(packet, fragment) {
            packet.fragment = Tag::NONE;
        }
        packet.marks = marks::FRAGMENTED;
    } else if let Some(more) =
        packet.end.saturating_sub(headers_end + 1).checked_div(host.segment_len())
    {
        let unsent = ip::unsent_len(&host.frame(), start, packet.end);
        let repeated = more.wrapping_mul(headers_end.wrapping_sub(start).wrapping_sub(unsent));
        packet.wire_packets += more;
        packet.wire_bytes = packet.wire_bytes.wrapping_sub(unsent).wrapping_add(repeated);
        if more != 0 && packet.payload_offset != headers_end {
            // The segments are those of a tunnel's content, not datagrams of this flow.
            packet.payload_len = 0;
        }
    }
    true
}

/// Where the headers end that segmentation copies into every wire packet.
#[inline(always)]
fn transport_end(frame: &impl Frame, layer: &Layer) -> u32 {
    let header_len = match layer.key.protocol() {
        TCP => frame.byte(layer.transport + 12).map_or(20, |offset| u32::from(offset >> 4) * 4),
        UDP => UDP_HEADER_LEN,
        _ => 0,
    };
    layer.transport + header_len
}
