//! A TLS or QUIC connection: its handshake, its requests, their responses and its end.

use std::rc::Rc;

use super::hello::Hello;
use super::schedule::{Link, Sender};
use super::trace::Direction::{self, Down, Up};
use super::trace::{Class, Ends, Packet, TCP, UDP};

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
/// The start of TCP's option for them.
const TIMESTAMPS: u32 = 0x0101_080a;

const HTTPS_PORT: u16 = 443;
/// The most payload that fits a frame in each protocol and family.
pub const FULL_LEN: u32 = 1400;
const REQUEST_LEN: u16 = 420;
/// Between the packets of a handshake.
const HANDSHAKE_GAP_US: u64 = 4000;

/// How a connection is used.
#[derive(Clone)]
pub struct Usage {
    pub is_quic: bool,
    /// `None` for one that was open before the run.
    pub hello: Option<Rc<Hello>>,
    pub responses: u32,
    /// Sizes are log-normal, with this median and this deviation of their logarithm.
    pub median_bytes: f64,
    pub spread: f64,
    /// From one request to the next, unless the response takes longer.
    pub period_us: u64,
    /// So many responses come first, without that wait and at a fortieth of the size.
    pub hasty_responses: u32,
    pub packet_len: u32,
    pub packet_gap_us: u64,
}

#[derive(Clone, Copy)]
enum Phase {
    Opening(usize),
    Request,
    Response { bytes_left: u32, unacknowledged: u32, next_request_us: u64 },
    Closing(Direction),
}

pub struct Connection {
    usage: Usage,
    ends: Ends,
    phase: Phase,
    /// TCP's next number and latest timestamp, by [`Direction`].
    sequences: [u32; 2],
    stamps: [u32; 2],
}

impl Connection {
    pub fn new(link: &mut Link, usage: Usage) -> Self {
        Self {
            phase: if usage.hello.is_some() { Phase::Opening(0) } else { Phase::Request },
            usage,
            ends: link.new_ends(HTTPS_PORT),
            sequences: [link.random.u32(..), link.random.u32(..)],
            stamps: [0; 2],
        }
    }

    /// False once the handshake is over.
    fn open(&mut self, link: &mut Link, step: usize) -> bool {
        const QUIC_INITIAL: &[u8] = &[0xc3, 0, 0, 0, 1, 0, 8, 1, 2, 3];
        const QUIC_HANDSHAKE: &[u8] = &[0xe3, 0, 0, 0, 1, 8, 1, 2, 3, 4];
        let Some(hello) = self.usage.hello.clone() else { return false };
        let whole = |payload| (Up, ACK, <[u8]>::len(payload) as u32, payload);
        let (direction, flags, len, start): (_, _, _, &[u8]) = match (self.usage.is_quic, step) {
            (true, 0 | 1) => whole(&hello.quic[step]),
            (true, 2) => (Down, ACK, 1200, QUIC_INITIAL),
            (true, 3 | 4) => (Down, ACK, 1200, QUIC_HANDSHAKE),
            (true, 5) => (Up, ACK, 80, QUIC_HANDSHAKE),
            (false, 0) => (Up, SYN, 0, &[]),
            (false, 1) => (Down, SYN | ACK, 0, &[]),
            (false, 2) => (Up, ACK, 0, &[]),
            (false, 3 | 4) => whole(&hello.tls[step - 3]),
            (false, 5) => (Down, ACK, FULL_LEN, &[0x16, 3, 3, 0, 122, 2]),
            (false, 6 | 7) => (Down, ACK, FULL_LEN, &[]),
            (false, 8) => (Up, ACK, 64, &[0x14, 3, 3, 0, 1, 1]),
            _ => return false,
        };
        self.write(link, direction, flags, len, start);
        true
    }

    fn request(&mut self, link: &mut Link) -> u64 {
        let [high, low] = (REQUEST_LEN - 5).to_be_bytes();
        let record = [0x17, 3, 3, high, low];
        self.write(
            link,
            Up,
            ACK,
            REQUEST_LEN.into(),
            if self.usage.is_quic { &[] } else { &record },
        );
        let usage = &mut self.usage;
        // The sum of twelve uniform numbers is close to normal.
        let normal = (0..12).map(|_| link.random.f64()).sum::<f64>() - 6.0;
        let divisor: u32 = if usage.hasty_responses > 0 { 40 } else { 1 };
        usage.hasty_responses = usage.hasty_responses.saturating_sub(1);
        usage.responses -= 1;
        #[expect(clippy::cast_sign_loss, reason = "an exponential is positive")]
        let bytes_left = (usage.median_bytes * (normal * usage.spread).exp()) as u32 / divisor;
        let next_request_us = link.now_us + usage.period_us / u64::from(divisor);
        self.phase = Phase::Response { bytes_left, unacknowledged: 0, next_request_us };
        HANDSHAKE_GAP_US
    }

    /// Ciphertext stands in for an empty `start`.
    fn write(&mut self, link: &mut Link, direction: Direction, flags: u8, len: u32, start: &[u8]) {
        let mut ciphertext =
            [link.random.u128(..).to_ne_bytes(), link.random.u128(..).to_ne_bytes()];
        let (own, other) = (direction as usize, 1 - direction as usize);
        let mut header = None;
        let (class, protocol) = if self.usage.is_quic {
            // A short header, from an end that does not spin.
            ciphertext[0][0] = ciphertext[0][0] & 0x1f | 0x40;
            (Class::Quic, UDP)
        } else {
            self.stamps[own] = (link.now_us / 1000) as u32 + 1;
            let (numbers, stamps) = (self.sequences, self.stamps);
            let rest = 0x8000_ffff | u32::from(flags) << 16;
            let words =
                [numbers[own], numbers[other], rest, 0, TIMESTAMPS, stamps[own], stamps[other]];
            header = Some(words.map(u32::to_be_bytes));
            self.sequences[own] =
                numbers[own].wrapping_add(len + u32::from(flags & (SYN | FIN) != 0));
            (Class::Tcp, TCP)
        };
        let start = if start.is_empty() { ciphertext.as_flattened() } else { start };
        link.trace.add(&Packet {
            class,
            ends: self.ends,
            direction,
            protocol,
            header: header.as_ref().map_or(&[], |words| words.as_flattened()),
            payload_len: len as usize,
            parts: &[(0, &start[..start.len().min(len as usize)])],
        });
    }
}

impl Sender for Connection {
    fn send(&mut self, link: &mut Link) -> Option<u64> {
        // QUIC's receivers answer more seldom, and their answers have a payload.
        let (acknowledged_bytes, bare_len) =
            if self.usage.is_quic { (8 * FULL_LEN, 35) } else { (2 * FULL_LEN, 0) };
        match self.phase {
            Phase::Opening(step) => {
                let is_opening = self.open(link, step);
                self.phase = if is_opening { Phase::Opening(step + 1) } else { Phase::Request };
                Some(HANDSHAKE_GAP_US)
            }
            Phase::Request => Some(self.request(link)),
            Phase::Response { bytes_left: 0, next_request_us, .. } => {
                self.write(link, Up, ACK, bare_len, &[]);
                let has_more = self.usage.responses > 0;
                self.phase = if has_more { Phase::Request } else { Phase::Closing(Up) };
                Some(next_request_us.saturating_sub(link.now_us))
            }
            Phase::Response { bytes_left, unacknowledged, next_request_us } => {
                let is_answer = unacknowledged >= acknowledged_bytes;
                let len = if is_answer { 0 } else { bytes_left.min(self.usage.packet_len) };
                if is_answer {
                    self.write(link, Up, ACK, bare_len, &[]);
                } else {
                    self.write(link, Down, ACK, len.max(bare_len), &[]);
                }
                let unacknowledged = if is_answer { 0 } else { unacknowledged + len };
                let bytes_left = bytes_left - len;
                self.phase = Phase::Response { bytes_left, unacknowledged, next_request_us };
                Some(link.random.u64(..=2 * self.usage.packet_gap_us))
            }
            Phase::Closing(direction) => {
                self.write(link, direction, FIN | ACK, bare_len, &[]);
                self.phase = Phase::Closing(Down);
                (direction == Up).then_some(HANDSHAKE_GAP_US)
            }
        }
    }
}
