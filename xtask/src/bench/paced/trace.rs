//! Packets in the form that `qoe-ebpf/bench/replay.rs` reads. A trace holds only the parts of each
//! frame that a meter may look at.

use std::net::Ipv4Addr;

const CHUNK_LEN: usize = 4096;
const MAX_WORDS: usize = 192;
pub type Chunk = [[u64; 2]; CHUNK_LEN];

/// A larger IP packet stands for a series of them, and only its start is in the frame.
pub const FRAME_LEN: usize = 1514;
const ETHERNET_LEN: usize = 14;
/// From here, the words line up with the IP header.
const FIRST_OFFSET: usize = ETHERNET_LEN - 8;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// To the subscriber.
    Down = 0,
    Up = 1,
}

/// A subscriber's end and a server's.
#[derive(Clone, Copy)]
pub struct Ends {
    pub subscriber: u32,
    pub server: u32,
    /// The subscriber's first.
    pub ports: [u16; 2],
    pub is_ipv6: bool,
}

/// What a trace's packets are reported as.
#[derive(Clone, Copy)]
pub enum Class {
    Tcp,
    Quic,
    Media,
    Other,
}

pub struct Packet<'a> {
    pub class: Class,
    pub ends: Ends,
    pub direction: Direction,
    pub protocol: u8,
    /// What follows the ports in a TCP header. UDP's is made here.
    pub header: &'a [u8],
    pub payload_len: usize,
    /// With their offsets in the payload.
    pub parts: &'a [(usize, &'a [u8])],
}

#[derive(Default)]
pub struct Trace {
    pub chunks: Vec<Chunk>,
    /// Into the last chunk.
    entry: usize,
    head: Vec<u8>,
    /// Where the packet before had its later parts.
    used_offsets: Vec<usize>,
    /// Otherwise every frame is padded to [`FRAME_LEN`], which is much the faster.
    pub trims_frames: bool,
    pub packets: u32,
    /// By [`Class`], and never cleared.
    pub class_packets: [u64; 4],
    pub ip_bytes: u64,
}

impl Trace {
    pub fn clear(&mut self) {
        self.chunks.clear();
        self.packets = 0;
    }

    pub fn add(&mut self, packet: &Packet) {
        if self.chunks.is_empty() || self.entry >= CHUNK_LEN - MAX_WORDS {
            #[expect(clippy::large_stack_arrays, reason = "it is the value of a map")]
            self.chunks.push([[0; 2]; CHUNK_LEN]);
            self.entry = 0;
        }
        write_headers(packet, &mut self.head);
        let (start, len) = (self.head.len(), self.head.len() + packet.payload_len);
        let mut parts = packet.parts;
        if let [(0, first), later @ ..] = parts {
            self.head.extend_from_slice(first);
            parts = later;
        }
        let Some(chunk) = self.chunks.last_mut() else { return };
        let first = self.entry;
        let mut write = |offset: usize, bytes: &[u8]| {
            // The last word overlaps the one before, so that it ends where the bytes do.
            for index in 0..bytes.len().div_ceil(8) {
                let at = (index * 8).min(bytes.len() - 8);
                let word = bytes[at..].first_chunk().map_or(0, |word| u64::from_ne_bytes(*word));
                self.entry += 1;
                chunk[self.entry] = [word, (offset + at) as u64];
            }
        };
        self.used_offsets.drain(..).for_each(|offset| write(offset, &[0; 8]));
        write(FIRST_OFFSET, &self.head[FIRST_OFFSET..]);
        for (offset, bytes) in parts {
            write(start + offset, bytes);
            self.used_offsets.push(start + offset);
        }
        let frame_len = if self.trims_frames { len.clamp(60, FRAME_LEN) } else { 0 };
        chunk[first] =
            [(frame_len << 1 | packet.direction as usize) as u64, (self.entry - first) as u64];
        self.entry += 1;
        self.packets += 1;
        self.class_packets[packet.class as usize] += 1;
        self.ip_bytes += (len - ETHERNET_LEN) as u64;
    }
}

/// Checksums are left at zero, since no meter reads them.
fn write_headers(packet: &Packet, out: &mut Vec<u8>) {
    let Packet { ends, protocol, .. } = *packet;
    let transport_len = packet.payload_len + 4 + packet.header.len().max(4);
    let [from, to] = if packet.direction == Direction::Up { [0, 1] } else { [1, 0] };
    out.clear();
    out.extend([2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
    if ends.is_ipv6 {
        let address = |net: u128, host: u32| {
            (0x2001_0db8 << 96 | net << 88 | u128::from(host) << 64 | 1).to_be_bytes()
        };
        let addresses = [address(0, ends.subscriber), address(1, ends.server)];
        out.extend([0x86, 0xdd, 0x60, 0, 0, 0]);
        out.extend((transport_len as u16).to_be_bytes());
        out.extend([protocol, 64]);
        out.extend_from_slice([addresses[from], addresses[to]].as_flattened());
    } else {
        let addresses = [
            Ipv4Addr::new(100, 64, 0, 0).to_bits() + ends.subscriber,
            Ipv4Addr::new(198, 18, 0, 0).to_bits() + ends.server,
        ];
        out.extend([8, 0, 0x45, 0]);
        out.extend((20 + transport_len as u16).to_be_bytes());
        out.extend([0, 0, 0x40, 0, 64, protocol, 0, 0]);
        out.extend_from_slice(
            [addresses[from], addresses[to]].map(u32::to_be_bytes).as_flattened(),
        );
    }
    out.extend_from_slice([ends.ports[from], ends.ports[to]].map(u16::to_be_bytes).as_flattened());
    if packet.header.is_empty() {
        out.extend(((transport_len as u32) << 16).to_be_bytes());
    }
    out.extend_from_slice(packet.header);
}
