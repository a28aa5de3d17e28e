//! Senders without a connection: calls, MPEG-TS feeds, tunnels and DNS.

use super::hello::dns_answer;
use super::schedule::{Link, SECOND_US, Sender};
use super::trace::{Class, Direction, Ends, Packet, UDP};
use crate::bench::mpegts;

const FPS: u64 = 25;
const VIDEO_CLOCK_HZ: u64 = 90_000;

fn datagram<'a>(
    class: Class,
    ends: Ends,
    direction: Direction,
    payload_len: usize,
    parts: &'a [(usize, &'a [u8])],
) -> Packet<'a> {
    Packet { class, ends, direction, protocol: UDP, header: &[], payload_len, parts }
}

fn words<const N: usize>(words: [u32; N]) -> [[u8; 4]; N] {
    words.map(u32::to_be_bytes)
}

/// One direction of one track of a WebRTC call: encrypted, and with a header extension.
pub struct Track {
    pub ends: Ends,
    pub direction: Direction,
    pub is_video: bool,
    pub sent: u64,
}

impl Sender for Track {
    fn send(&mut self, link: &mut Link) -> Option<u64> {
        let (payload_type, frame_packets, fps, clock_hz, len) = if self.is_video {
            (96, 5, FPS, VIDEO_CLOCK_HZ, 1150)
        } else {
            (111, 1, 50, 48_000, 110)
        };
        let is_last = self.is_video && (self.sent + 1).is_multiple_of(frame_packets);
        let first = 0x9000_0000 | u32::from(is_last) << 23 | payload_type << 16;
        let timestamp = self.sent / frame_packets * (clock_hz / fps);
        let ssrc = payload_type << 1 | self.direction as u32;
        let start = words([
            first | u32::from(self.sent as u16),
            timestamp as u32,
            ssrc,
            0xbede_0001,
            0,
            link.random.u32(..),
        ]);
        let parts = [(0, start.as_flattened())];
        link.trace.add(&datagram(Class::Media, self.ends, self.direction, len, &parts));
        self.sent += 1;
        Some(SECOND_US / fps / frame_packets)
    }
}

/// 5 Mbit/s of bare MPEG-TS.
pub struct Feed {
    ends: Ends,
    sent: u32,
}

impl Feed {
    const PICTURE_LEN: u32 = 20;

    pub fn new(link: &mut Link) -> Self {
        Self { ends: link.new_ends(5000), sent: 0 }
    }
}

impl Sender for Feed {
    fn send(&mut self, link: &mut Link) -> Option<u64> {
        let ticks = (VIDEO_CLOCK_HZ / FPS) as u32;
        let starts: [_; mpegts::PACKETS] = std::array::from_fn(|index| {
            words(mpegts::packet_start(
                self.sent,
                index,
                Self::PICTURE_LEN,
                ticks,
                link.random.u32(..),
            ))
        });
        let parts: [_; mpegts::PACKETS] =
            std::array::from_fn(|index| (index * mpegts::PACKET_LEN, starts[index].as_flattened()));
        let len = mpegts::PACKETS * mpegts::PACKET_LEN;
        link.trace.add(&datagram(Class::Media, self.ends, Direction::Down, len, &parts));
        self.sent += 1;
        Some(SECOND_US / FPS / u64::from(Self::PICTURE_LEN))
    }
}

/// Random payloads of any size, in both directions.
pub struct Tunnel {
    pub ends: Ends,
    pub protocol: u8,
    pub gap_us: u64,
}

impl Sender for Tunnel {
    fn send(&mut self, link: &mut Link) -> Option<u64> {
        let direction = if link.random.bool() { Direction::Down } else { Direction::Up };
        let start = link.random.u128(..).to_ne_bytes();
        let (parts, len) = ([(0, &start[..])], link.random.usize(60..1400));
        let packet = datagram(Class::Other, self.ends, direction, len, &parts);
        link.trace.add(&Packet { protocol: self.protocol, ..packet });
        Some(link.random.u64(..=2 * self.gap_us))
    }
}

/// A DNS query and its answer.
pub struct Lookup(pub Ends);

impl Sender for Lookup {
    fn send(&mut self, link: &mut Link) -> Option<u64> {
        let answer = dns_answer(link.random.u32(..4096));
        link.trace.add(&datagram(Class::Other, self.0, Direction::Up, 38, &[]));
        link.trace.add(&datagram(
            Class::Other,
            self.0,
            Direction::Down,
            answer.len(),
            &[(0, &answer)],
        ));
        None
    }
}
