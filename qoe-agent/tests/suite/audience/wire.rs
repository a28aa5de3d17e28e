//! Segments estimated from built connections, in a capture and in the kernel.

use std::net::IpAddr;
use std::time::Duration;

use serde_json::{Value, json};

use super::{column, mqoe, windows};
use crate::support::agent::{Agent, Hook, inject, quiet_link};
use crate::support::frames::{IPV4, IPV6, TCP, UDP, ethernet, ipv4, ipv6, udp};
use crate::support::{
    analyze, assert_has, assert_near, eventually_eq, number, pcap, temporary_file,
};

const SERVICE: &str = "[[mqoe.service]]\nname = 'tv'\nservers = ['198.18.2.0/24', '2001:db8::2']\n";
const LADDER: &str = "ladder = ['100k', '300k', '900k']\nsegment_duration = 4\n";
const ACK: u8 = 0x10;
const FIN: u8 = 0x11;

struct Connection {
    is_ipv6: bool,
    protocol: u8,
    ports: (u16, u16),
    received: u32,
}

/// A frame, and whether the viewer sent it.
type Sent = (bool, Vec<u8>);

impl Connection {
    const fn new(is_ipv6: bool, protocol: u8, port: u16) -> Self {
        // TCP's numbers wrap within the first segments.
        Self { is_ipv6, protocol, ports: (port, 443), received: u32::MAX - 200_000 }
    }

    fn frame(&self, from_viewer: bool, flags: u8, len: usize) -> Sent {
        let (from, to) = if from_viewer { self.ports } else { (self.ports.1, self.ports.0) };
        let transport = if self.protocol == UDP {
            udp(from, to, &vec![0x41; len + 30])
        } else {
            [
                &from.to_be_bytes()[..],
                &to.to_be_bytes(),
                &[0; 4],
                &self.received.to_be_bytes(),
                &[0x80, flags],
                &[1; 18],
                &vec![0x17; len],
            ]
            .concat()
        };
        let (kind, mut packet, source, address_len) = if self.is_ipv6 {
            (IPV6, ipv6(self.protocol, &transport), 8, 16)
        } else {
            (IPV4, ipv4(self.protocol, &transport), 12, 4)
        };
        if !from_viewer {
            packet[source..source + 2 * address_len].rotate_left(address_len);
        }
        (from_viewer, ethernet(kind, &packet))
    }

    /// A request in two packets, and its response with acknowledgements and window updates.
    fn fetch(&mut self, bytes: usize) -> Vec<Sent> {
        let mut frames = vec![self.frame(true, ACK, 1200), self.frame(true, ACK, 300)];
        for (index, len) in
            (0..bytes).step_by(1400).map(|done| (bytes - done).min(1400)).enumerate()
        {
            frames.push(self.frame(false, ACK, len));
            self.received = self.received.wrapping_add(len as u32);
            frames.extend((index % 20 == 0).then(|| self.frame(true, ACK, 35)));
        }
        frames
    }
}

/// Sixteen segments at 300 kbit/s and sixteen at 900, of sizes that vary almost three-fold.
fn sizes() -> impl Iterator<Item = usize> {
    let scenes = [100, 130, 80, 55, 90, 150, 110, 85].into_iter().cycle();
    [[300; 16], [900; 16]]
        .concat()
        .into_iter()
        .zip(scenes)
        .map(|(kbps, percent)| kbps * 5 * percent)
}

fn timed(fetches: impl Iterator<Item = Vec<Sent>>) -> Vec<pcap::Timed> {
    let spread = |(index, frames): (usize, Vec<Sent>)| {
        frames.into_iter().map(move |(_, frame)| (Duration::from_secs(4 * index as u64), frame))
    };
    fetches.enumerate().flat_map(spread).collect()
}

/// The document, and each segment's client and bytes.
fn estimate(frames: &[pcap::Timed], rule: &str) -> (Value, Vec<(IpAddr, usize)>) {
    let (config, log) =
        (temporary_file(format!("[mqoe]\nwindow = 64\n{SERVICE}{rule}")), temporary_file(""));
    let capture = pcap::Writer { snap_len: 96, ..pcap::Writer::ETHERNET }.pcap(frames);
    let document = analyze(
        &capture,
        &format!("--config {} --segments {}", config.path().display(), log.path().display()),
    );
    let log = std::fs::read_to_string(log.path()).unwrap();
    assert_eq!(mqoe(&log, "--window 64")["windows"], document["windows"]);
    let cells = log.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>());
    (document, cells.map(|cells| (cells[1].parse().unwrap(), cells[4].parse().unwrap())).collect())
}

#[test]
fn segments_and_their_one_switch_are_found_on_tcp_and_quic() {
    for (is_ipv6, protocol) in [(false, TCP), (true, TCP), (false, UDP), (true, UDP)] {
        let mut connection = Connection::new(is_ipv6, protocol, 50_000);
        let frames =
            timed(sizes().map(|bytes| [connection.fetch(900), connection.fetch(bytes)].concat()));
        let (document, segments) = estimate(&frames, LADDER);
        let viewer = if is_ipv6 { "2001:db8::1" } else { "198.18.0.1" }.parse().unwrap();
        assert_eq!(segments, sizes().map(|bytes| (viewer, bytes)).collect::<Vec<_>>());
        assert_eq!(
            (column(&document, "bitrate_kbps"), column(&document, "switches")),
            (vec![300.0, 900.0], vec![0.0, 1.0])
        );
        assert_has(
            &windows(&document)[0],
            &json!({"group": "tv", "estimated": true, "clients": 1}),
        );
    }
}

#[test]
fn a_client_is_followed_across_connections_and_its_audio_is_left_out() {
    let mut port = 40_000;
    let mut fetch_and_close = |bytes| {
        port += 1;
        let mut connection = Connection::new(false, TCP, port);
        [connection.fetch(4000), connection.fetch(bytes), vec![connection.frame(true, FIN, 0)]]
            .concat()
    };
    let frames =
        timed(sizes().map(|bytes| [fetch_and_close(bytes), fetch_and_close(33_000)].concat()));
    // In one capture second, so only the order of the connections tells the two apart.
    for rule in [LADDER.to_owned(), format!("{LADDER}audio_bitrates = ['64k']")] {
        assert_eq!(column(&estimate(&frames, &rule).0, "bitrate_kbps"), [300.0, 900.0]);
    }
    let (smoothed, _) = estimate(&frames, "");
    assert_near(&windows(&smoothed)[0]["bitrate_kbps"], 300.0, 60.0);
    assert_near(&windows(&smoothed)[1]["bitrate_kbps"], 900.0, 180.0);
    assert_eq!(column(&smoothed, "switches").iter().sum::<f64>().round() as i32, 1);
}

#[test]
fn tcp_needs_only_the_viewers_half_and_does_not_count_retransmissions() {
    let mut connection = Connection::new(false, TCP, 50_000);
    let mut fetches: Vec<_> = sizes().map(|bytes| connection.fetch(bytes)).collect();
    fetches.push(vec![connection.frame(true, FIN, 0)]);
    let one_way =
        fetches.iter().map(|frames| frames.iter().filter(|sent| sent.0).cloned().collect());
    let twice = fetches
        .iter()
        .map(|frames| frames.iter().flat_map(|sent| [sent.clone(), sent.clone()]).collect());
    for frames in [timed(one_way), timed(twice)] {
        assert!(estimate(&frames, LADDER).1.iter().map(|segment| segment.1).eq(sizes()));
    }
}

#[test]
fn connections_that_no_rule_names_give_nothing() {
    let mut connection = Connection { ports: (50_000, 8443), ..Connection::new(false, TCP, 0) };
    let frames = timed(sizes().take(4).map(|bytes| connection.fetch(bytes)));
    assert_eq!(estimate(&frames, LADDER).0["windows"], json!([]));
    assert_eq!(analyze(&pcap::ethernet(&frames), "")["windows"], Value::Null);
}

#[test]
#[ignore = "needs root"]
fn the_kernel_finds_segments_on_tcp_and_quic() {
    let namespace = quiet_link();
    let config = format!(
        "interfaces = ['eth0']\n[mqoe]\nwindow = 2\nlateness = 2\ngroup_by = 'server'\n{SERVICE}{LADDER}"
    );
    let agent = Agent::configured(&namespace, &config);
    // The viewer is behind the interface for one, and the server is for the other.
    for (mut connection, viewer_is_inside, bytes) in [
        (Connection::new(false, TCP, 1), true, 50_000),
        (Connection::new(true, UDP, 2), false, 150_000),
    ] {
        for bytes in [bytes, bytes, bytes, 0] {
            let (requests, responses): (Vec<_>, Vec<_>) =
                connection.fetch(bytes).into_iter().partition(|sent| sent.0);
            for (sent, is_received) in
                [(requests, viewer_is_inside), (responses, !viewer_is_inside)]
            {
                let frames: Vec<_> = sent.into_iter().map(|sent| sent.1).collect();
                inject(&namespace, if is_received { Hook::Xdp } else { Hook::Egress }, &frames);
            }
        }
    }
    let summed_kbps = |server: &str| {
        let document = agent.get_json("/v1/mqoe");
        let of_server = windows(&document)
            .iter()
            .filter(|window| window["group"] == server && window["estimated"] == true);
        of_server.map(|window| number(&window["mqoe_mo"])).sum::<f64>()
    };
    eventually_eq(|| [summed_kbps("198.18.2.2"), summed_kbps("2001:db8::2")], &[300.0, 900.0]);
    assert_eq!(agent.metric("qoe_mqoe_missed_requests_total", &[]), 0);
}
