//! Looks at the few packets of a TLS or QUIC connection that tell something: its handshake and its
//! requests. Only a connection whose round trips are measured pays on every packet.

pub mod handshake;
pub mod request;
pub mod round_trip;

use crate::count::mark_no_batch;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::{Direction, FlowKey};
use crate::media::marks;
use crate::packet::{Packet, TCP, UDP, UDP_HEADER_LEN};
use crate::shared::from_prefix;
use crate::table::Table;
use request::Request;
use round_trip::Sample;

/// Room for 43,000 requests or samples.
pub const RING_BYTES: u32 = 1 << 22;

/// Connections to this port are followed even if their handshake was not seen.
pub const HTTPS_PORT: u16 = 443;
pub const DNS_PORT: u16 = 53;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

const TLS_HANDSHAKE: u8 = 0x16;

/// What found no room in its ring, or was beyond the limit on its rate.
#[derive(Clone, Copy)]
pub enum Missed {
    Notice = 0,
    Handshake = 1,
    DnsAnswer = 2,
}

/// What the agent is told of a connection. In the ring, the size says which it is.
#[derive(Clone, Copy, Debug)]
pub enum Notice {
    Request(Request),
    Sample(Sample),
}

const _: () = assert!(size_of::<Request>() > size_of::<Sample>());

impl Notice {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        from_prefix(bytes).map(Self::Request).or_else(|| from_prefix(bytes).map(Self::Sample))
    }
}

impl From<Request> for Notice {
    fn from(request: Request) -> Self {
        Self::Request(request)
    }
}

impl From<Sample> for Notice {
    fn from(sample: Sample) -> Self {
        Self::Sample(sample)
    }
}

/// The fields of a TCP header that are of use here.
#[derive(Clone, Copy)]
struct TcpHeader {
    sequence: u32,
    acknowledged: u32,
    flags: u8,
    payload: Span,
}

impl TcpHeader {
    #[inline(always)]
    fn of(host: &impl Host, packet: &Packet) -> Option<Self> {
        let start = packet.payload_offset.wrapping_sub(UDP_HEADER_LEN);
        let [sequence, acknowledged, rest] =
            host.read::<[u32; 3]>(start.wrapping_add(4))?.map(u32::from_be);
        let payload_start = start.wrapping_add((rest >> 28) * 4).min(packet.end);
        let payload = Span { start: payload_start, end: packet.end };
        Some(Self { sequence, acknowledged, flags: (rest >> 16) as u8, payload })
    }
}

/// Whether a packet needs [`follow_connection`] though its flow may have no mark, apart from
/// one of QUIC's handshake. It is asked of nearly every packet, so it reads as little as it can.
#[inline(always)]
pub(crate) fn may_tell(host: &impl Host, key: &FlowKey, transport: Span) -> bool {
    let (source, destination) = key.ports().unwrap_or_default();
    if key.protocol() == UDP {
        let len = transport.len() - UDP_HEADER_LEN;
        return source == DNS_PORT
            || destination == HTTPS_PORT && len >= host.settings().quic_request_len;
    }
    let header_len = host.head().byte(transport.start + 12).map_or(0, |it| u32::from(it >> 4) * 4);
    // Where the payload is not at hand, a client is taken to have the higher port.
    let may_greet =
        |first: Option<u8>| first.map_or(destination < source, |it| it == TLS_HANDSHAKE);
    transport.len() > header_len
        && (destination == HTTPS_PORT || may_greet(host.head().byte(transport.start + header_len)))
}

#[inline(always)]
pub fn follow_connection(host: &impl Host, packet: &mut Packet) -> bool {
    let (protocol, settings) = (packet.key.protocol(), host.settings());
    let Some((source, destination)) = packet.key.ports() else { return false };
    if protocol != TCP && protocol != UDP {
        return false;
    }
    if protocol == UDP && source == DNS_PORT {
        return host.tell_handshake(packet, packet.payload());
    }
    let is_handshake = settings.finds_sessions | settings.handshakes_per_interval != 0
        && host.note_handshake(packet);
    let is_client = packet.marks & marks::CLIENT != 0 || destination == HTTPS_PORT;
    if packet.marks & marks::REQUESTS != 0
        || settings.finds_sessions != 0 && is_client && !is_handshake
    {
        host.note_request(packet);
    }
    true
}

/// Notes that a flow comes from a client, unless its port says so already.
#[inline(always)]
pub fn mark_client(host: &impl Host, packet: &mut Packet) -> bool {
    let key = packet.key.to_table_key();
    let hash = host.hash(&key);
    let Some(slot) = host.flows().find(&key, hash) else { return false };
    mark_no_batch(slot, marks::CLIENT, host.batch_control(), hash);
    true
}

/// Whether the other direction of the packet's connection arrives too, as on a mirror port.
#[inline(always)]
pub fn is_mirrored(host: &impl Host, packet: &mut Packet) -> bool {
    packet.key.point().direction == Direction::Ingress
        && counted(host, &packet.key.answer(false)).packets == 0
        && counted(host, &packet.key.answer(true)).packets != 0
}

/// The same, which for most packets is known without a look at other flows.
#[inline(always)]
fn arrives_mirrored(host: &impl Host, packet: &mut Packet) -> bool {
    is_unpaired(packet) && host.is_mirrored(packet)
}

#[inline(always)]
fn is_unpaired(packet: &Packet) -> bool {
    packet.marks & marks::PAIRED == 0 && packet.key.point().direction == Direction::Ingress
}

/// Notes in a flow's slot that its answers leave by the same interface, if they do.
#[inline(always)]
pub fn mark_paired(host: &impl Host, packet: &mut Packet) -> bool {
    if counted(host, &packet.key.answer(false)).packets == 0 {
        return false;
    }
    packet.marks |= marks::PAIRED;
    let key = packet.key.to_table_key();
    host.flows().find(&key, host.hash(&key)).is_some_and(|slot| slot.add_mark(marks::PAIRED))
}

/// The counts of the flow that answers the packet's.
#[inline(always)]
fn answered(host: &impl Host, packet: &mut Packet) -> Counted {
    let is_mirrored = arrives_mirrored(host, packet);
    counted(host, &packet.key.answer(is_mirrored))
}

/// What a flow's slot holds; zeros if there is none.
#[derive(Clone, Copy, Default)]
struct Counted {
    packets: u64,
    bytes: u64,
    marks: u32,
}

#[inline(always)]
fn counted(host: &impl Host, flow: &FlowKey) -> Counted {
    let key = flow.to_table_key();
    match host.flows().find(&key, host.hash(&key)) {
        Some(slot) => Counted {
            packets: slot.value.packets.get(),
            bytes: slot.value.bytes.get(),
            marks: slot.marks(),
        },
        None => Counted::default(),
    }
}
