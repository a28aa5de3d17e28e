//! One connection's requests, and what the server sent after each.

use qoe_common::connection::request::Request;
use qoe_common::key::FlowKey;

use super::details::ConnectionDetails;
use super::estimate::Exchange;
use super::transport::Transport;
use crate::flow::{TCP, UDP};
use crate::sessions::names::ServerName;
use crate::sessions::wire::header_bytes;
use crate::tables::{Count, Tables};

/// Shorter TLS records are HTTP/2's window updates, pings and resets.
pub const MIN_RECORD_LEN: u16 = 47;
/// A packet this full is followed by the rest of its request.
const FULL_PACKET_LEN: u16 = 1200;
/// Less than this from the server is an acknowledgement or a ping.
pub const MIN_GROWTH_BYTES: u32 = 500;
/// A greater step in TCP's numbers is a step back, or another connection.
const MAX_STEP: u32 = 1 << 30;
/// A connection is a viewer's once it has brought this much in all, and this much for each request.
const MIN_BYTES: u64 = 16_000;
const MIN_BYTES_PER_REQUEST: u64 = 4000;
/// Until then it keeps so many of its exchanges.
const MAX_EARLY: usize = 16;
/// A connection that is closed sooner after its request is one that is not kept alive.
const MIN_CUT_SECONDS: f64 = 2.0;
/// What a handshake may bring before the first request.
const MAX_HANDSHAKE_BYTES: u64 = 12_000;

#[derive(Default)]
pub struct Connection {
    pub server_name: Option<ServerName>,
    pub role: Role,
    pub transport: Option<Box<Transport>>,
    /// The same connection where it leaves this host, if that is watched too.
    pub onward: Option<Box<FlowKey>>,
    /// When it was last heard of, in seconds.
    pub seen: f64,
    pub is_polled: bool,
    /// Whether its details have changed since the last tick.
    pub has_news: bool,
    /// Whether it was followed from its first request.
    pub has_start: bool,
    /// Those that have ended and that no viewer has taken.
    pub finished: Vec<Exchange>,
    open: Option<Box<Open>>,
}

#[derive(Clone, Copy, Default)]
pub enum Role {
    #[default]
    Small,
    /// It joins a viewer at the next tick.
    Large,
    /// With the viewer's place, and a number that tells it from the viewer's other connections.
    Of(u32, u16),
    /// Another point saw its requests first.
    Copy,
}

struct Open {
    exchange: Exchange,
    request: Request,
    /// The server's flow as it was last read.
    count: Count,
    /// The bytes at the last growth that counted.
    grown_bytes: u32,
}

impl Connection {
    pub fn new(now: f64) -> Self {
        Self { seen: now, ..Self::default() }
    }

    /// It belongs to no viewer until it has brought enough again.
    pub fn leave(&mut self) {
        (self.role, self.finished, self.open) = (Role::Small, Vec::new(), None);
    }

    pub fn details(&self, key: &FlowKey) -> Option<ConnectionDetails> {
        let tcp = self.transport.as_ref().filter(|_| key.protocol() == TCP).map(|it| it.tcp());
        (self.server_name.is_some() || tcp.is_some())
            .then(|| ConnectionDetails { server_name: self.server_name.clone(), tcp })
    }

    pub fn current(&self) -> Option<Exchange> {
        self.open.as_ref().map(|open| open.exchange)
    }

    pub fn add(&mut self, request: &Request, now: f64) {
        self.seen = now;
        let count = Count { packets: request.response_packets, bytes: request.response_bytes };
        let is_quic = request.key.protocol() == UDP;
        let is_control = (1..MIN_RECORD_LEN).contains(&request.record_len)
            && request.payload_len < request.record_len + MIN_RECORD_LEN;
        if let Some(open) = &mut self.open {
            open.grow(&request.key, count, now);
            if !request.is_last() && (is_control || open.is_continued_by(request, now)) {
                return;
            }
            // TCP's own count leaves out what was sent twice, and what is still on its way.
            let step = request.acknowledged().zip(open.request.acknowledged());
            let step = step.map(|(now, before)| now.wrapping_sub(before));
            let bytes = step.filter(|&step| step <= MAX_STEP).unwrap_or(open.exchange.bytes);
            if self.finished.len() == MAX_EARLY && matches!(self.role, Role::Small) {
                self.finished.remove(0);
            }
            let is_cut = request.is_last()
                && now - open.exchange.end < 1.0
                && now - open.exchange.start > MIN_CUT_SECONDS;
            self.finished.push(Exchange { bytes, is_cut, ..open.exchange });
        } else if is_control || request.is_last() {
            return;
        } else if self.finished.is_empty() {
            self.has_start = count.bytes <= MAX_HANDSHAKE_BYTES;
        }
        let request_len = request.payload_len;
        let exchange = Exchange {
            start: now,
            end: now,
            bytes: 0,
            request_len,
            connection: 0,
            is_quic,
            is_cut: false,
        };
        let open = Open { exchange, request: *request, count, grown_bytes: 0 };
        self.open = (!request.is_last()).then(|| open.into());
    }

    /// Reads how far the response has come.
    pub fn poll(&mut self, key: &FlowKey, tables: &Tables, now: f64) {
        if let Some(open) = &mut self.open
            && let Some((_, slot)) = tables.answering_flow(key)
        {
            let count = Count { packets: slot.value.packets.get(), bytes: slot.value.bytes.get() };
            open.grow(key, count, now);
            self.seen = self.seen.max(open.exchange.end);
        }
    }

    /// Beacons and polls for small things are no part of a session.
    pub fn becomes_large(&mut self) -> bool {
        let becomes_large = matches!(self.role, Role::Small) && self.is_large();
        if becomes_large {
            self.role = Role::Large;
        }
        becomes_large
    }

    fn is_large(&self) -> bool {
        let exchanges = self.finished.iter().copied().chain(self.current());
        let bytes: u64 = exchanges.map(|exchange| u64::from(exchange.bytes)).sum();
        bytes >= MIN_BYTES.max(MIN_BYTES_PER_REQUEST * self.finished.len() as u64)
    }
}

impl Open {
    fn grow(&mut self, key: &FlowKey, count: Count, now: f64) {
        // A flow that was idle has left the table, and counts from zero again. A count that is only
        // a little lower was made just before the last reading.
        if count.bytes < self.count.bytes {
            if now - self.exchange.end < 1.0 {
                return;
            }
            self.count = Count::default();
        }
        let packets = count.packets.saturating_sub(self.count.packets);
        let headers = packets.saturating_mul(header_bytes(key));
        let payload = (count.bytes - self.count.bytes).saturating_sub(headers);
        let exchange = &mut self.exchange;
        exchange.bytes = exchange.bytes.saturating_add(payload.try_into().unwrap_or(u32::MAX));
        self.count = count;
        if exchange.bytes - self.grown_bytes >= MIN_GROWTH_BYTES {
            (self.grown_bytes, exchange.end) = (exchange.bytes, now.max(exchange.end));
        }
    }

    /// Whether a packet holds the rest of this request, or the same again.
    fn is_continued_by(&self, next: &Request, now: f64) -> bool {
        let (request, age) = (&self.request, now - self.exchange.start);
        let is_unanswered = self.exchange.bytes < MIN_GROWTH_BYTES;
        let is_repeat = if self.exchange.is_quic {
            is_unanswered && age > 0.1 && next.payload_len.abs_diff(request.payload_len) <= 16
        } else {
            request.fingerprint.wrapping_sub(next.fingerprint) <= MAX_STEP
        };
        is_repeat || is_unanswered && age < 0.01 && request.payload_len >= FULL_PACKET_LEN
    }
}
