//! The kinds of traffic, and what the agent must have found in each.

use std::rc::Rc;

use super::connection::{Connection, FULL_LEN, Usage};
use super::datagrams::{Feed, Lookup, Track, Tunnel};
use super::hello::Hello;
use super::schedule::{Link, SECOND_US};
use super::trace::{Direction, UDP};

/// Flows that have ended stay in the table for 33 s, so only then is its size steady.
const EXPIRY_SECONDS: u64 = 35;
const ESP: u8 = 50;

pub struct Load {
    pub config: &'static str,
    pub warm_up_seconds: u64,
    /// Flows of media with a score and without loss.
    pub videos: u32,
    pub sessions: u32,
    /// Whether it exceeds the limits on names.
    pub is_flood: bool,
    /// A field that most TLS and QUIC flows must have in `/v1/flows`, as a JSON pointer.
    pub field: Option<&'static str>,
}

const PLAIN: Load =
    Load { config: "", warm_up_seconds: 10, videos: 0, sessions: 0, is_flood: false, field: None };
const NAMED: Load = Load {
    config: "max_flows = 524288\n[sessions]\nmax_connections = 262144",
    warm_up_seconds: EXPIRY_SECONDS,
    field: Some("/server_name"),
    ..PLAIN
};

/// A few small things from a site, and then the end.
fn page(is_quic: bool) -> Usage {
    Usage {
        is_quic,
        hello: Some(Rc::new(Hello::new("www.example.com"))),
        responses: 3,
        median_bytes: 6000.0,
        spread: 1.5,
        period_us: SECOND_US / 2,
        hasty_responses: 0,
        packet_len: FULL_LEN,
        packet_gap_us: 200,
    }
}

/// 4 Mbit/s in segments of 4 s. The hasty ones give the agent as much history as it keeps.
fn stream(is_quic: bool) -> Usage {
    Usage {
        hello: Some(Rc::new(Hello::new("media.googlevideo.com"))),
        responses: u32::MAX,
        median_bytes: 2e6,
        spread: 0.2,
        period_us: 4 * SECOND_US,
        hasty_responses: 140,
        ..page(is_quic)
    }
}

fn download(is_quic: bool, packet_gap_us: u64) -> Usage {
    Usage { responses: u32::MAX, median_bytes: 1e9, spread: 0.0, packet_gap_us, ..page(is_quic) }
}

fn open(link: &mut Link, count: u32, span_us: u64, usage: &Usage) {
    for _ in 0..count {
        let connection = Connection::new(link, usage.clone());
        link.start_within(span_us, connection);
    }
}

fn open_at_rate(link: &mut Link, per_second: u32, usage: Usage) {
    link.start_at_rate(per_second.into(), move |link| Connection::new(link, usage.clone()));
}

/// An access network. Each number is divided by `divisor`.
pub fn mix(link: &mut Link, divisor: u32) -> Load {
    let share = |count: u32| count.div_ceil(divisor);
    link.ipv6_one_in = Some(3);
    for (is_quic, pages, downloads) in [(false, 500, 17), (true, 300, 8)] {
        open(link, share(300), 4 * SECOND_US, &stream(is_quic));
        open(link, share(downloads), SECOND_US, &download(is_quic, 200));
        open_at_rate(link, share(pages), page(is_quic));
    }
    let waiting = Usage {
        hello: None,
        responses: u32::MAX,
        median_bytes: 200.0,
        period_us: 20 * SECOND_US,
        ..page(false)
    };
    open(link, share(10_000), waiting.period_us, &waiting);
    for _ in 0..share(100) {
        let ends = link.new_ends(3478);
        for direction in [Direction::Down, Direction::Up] {
            for is_video in [false, true] {
                link.start_within(SECOND_US, Track { ends, direction, is_video, sent: 0 });
            }
        }
    }
    for _ in 0..share(10) {
        let feed = Feed::new(link);
        link.start_within(SECOND_US, feed);
    }
    for (protocol, count) in [(UDP, 80), (ESP, 10)] {
        for _ in 0..share(count) {
            let ends = link.new_ends(1194);
            link.start_within(SECOND_US, Tunnel { ends, protocol, gap_us: 10_000 });
        }
    }
    link.start_at_rate(share(450).into(), |link| Lookup(link.new_ends(53)));
    Load { config: "", videos: 2 * share(100) + share(10), sessions: 2 * share(300), ..NAMED }
}

pub fn timed_downloads(link: &mut Link, count: u32) -> Load {
    // A peer may take the length of the payload from that of the frame.
    link.trace.trims_frames = true;
    open(link, count, SECOND_US, &download(false, 4000));
    Load { config: "[sessions]\nround_trips = 'all'", field: Some("/tcp/client_rtt_ms"), ..PLAIN }
}

/// Each has a handshake, one small response and an end.
pub fn new_connections(link: &mut Link, per_second: u32, is_quic: bool) -> Load {
    let usage = Usage { responses: 1, spread: 0.5, period_us: SECOND_US / 10, ..page(is_quic) };
    open_at_rate(link, per_second, usage);
    NAMED
}

/// Half are over QUIC. Their data comes in packets of 60,000 bytes, which lets one core send it all.
pub fn sessions(link: &mut Link, count: u32, new_per_second: u32) -> Load {
    for is_quic in [false, true] {
        let usage = Usage { packet_len: 60_000, packet_gap_us: 6000, ..stream(is_quic) };
        open(link, count / 2, 4 * SECOND_US, &usage);
    }
    Load { sessions: count, ..new_connections(link, new_per_second, false) }
}

/// More hellos than `max_handshake_rate` lets through.
pub fn flood(link: &mut Link, per_second: u32) -> Load {
    let config = "max_flows = 2097152";
    Load { config, is_flood: true, field: None, ..new_connections(link, per_second, false) }
}
