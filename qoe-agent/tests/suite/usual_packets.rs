//! The short ways for usual packets give what the general way gives. An IP option sends a packet
//! the general way.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::agent::Hook;
use crate::support::agent::{Agent, assert_kernel_agrees, inject, inject_in_time, quiet_link};
use crate::support::frames::{IPV4, Ipv4, UDP, datagram, ethernet, udp};
use crate::support::media::{rtp, transport_stream};
use crate::support::pcap::{self, Timed};
use crate::support::{analyze, assert_has, counts, eventually_eq, flows, number, only_flow};

/// A payload and its time, in microseconds.
type Sent = (u64, Vec<u8>);

fn noise(random: &mut SmallRng, len: usize) -> Vec<u8> {
    (0..len).map(|_| random.random()).collect()
}

/// Pictures of several packets, some sent before those that they follow.
fn video(random: &mut SmallRng, seconds: u32) -> Vec<Sent> {
    let (mut sent, mut sequence) = (Vec::new(), random.random::<u16>());
    let (start, has_b_frames) = (random.random::<u32>(), random.random::<bool>());
    for picture in 0..seconds * 25 {
        let shown = if has_b_frames { picture ^ 1 } else { picture };
        let packets = random.random_range(1..12);
        for index in 1..=packets {
            let len = random.random_range(20..1200);
            let payload = [vec![if picture % 50 == 0 { 0x65 } else { 0x41 }], noise(random, len)];
            let kind = if index == packets { 128 + 96 } else { 96 };
            let packet =
                rtp(kind, sequence, start.wrapping_add(shown * 3600), 7, &payload.concat());
            sent.push((u64::from(picture) * 40_000 + index * 300, packet));
            sequence = sequence.wrapping_add(1);
        }
    }
    sent
}

/// With a pause after every four seconds of talk.
fn voice(_: &mut SmallRng, seconds: u32) -> Vec<Sent> {
    let packet = |index: u32| {
        let turn = index + index / 200 * 30;
        let kind = u8::from(index.is_multiple_of(200)) << 7;
        (u64::from(turn) * 20_000, rtp(kind, index as u16, turn * 160, 8, &[0x55; 160]))
    };
    (0..seconds * 50).map(packet).collect()
}

fn bare_mpegts(_: &mut SmallRng, seconds: u32) -> Vec<Sent> {
    let packets = transport_stream(0xe0, seconds as usize);
    (0..).step_by(4000).zip(packets.chunks(7).map(<[_]>::concat)).collect()
}

fn mpegts_in_rtp(random: &mut SmallRng, seconds: u32) -> Vec<Sent> {
    let wrap = |(index, (time, packets)): (u16, Sent)| {
        (time, rtp(33, index, u32::from(index) * 360, 5, &packets))
    };
    (0..).zip(bare_mpegts(random, seconds)).map(wrap).collect()
}

const STREAMS: [fn(&mut SmallRng, u32) -> Vec<Sent>; 4] =
    [video, voice, bare_mpegts, mpegts_in_rtp];

/// Adds jitter to all, and loses, repeats or holds back one packet in `nth`.
fn impaired(random: &mut SmallRng, sent: Vec<Sent>, nth: u32) -> Vec<Sent> {
    let (mut arrivals, mut to_lose) = (Vec::new(), 0);
    for (time, payload) in sent {
        let mut time = time + random.random_range(0..250);
        match random.random_range(0..3 * nth) {
            0 => to_lose = random.random_range(1..5),
            1 => arrivals.push((time + 10, payload.clone())),
            2 => time += 45_000,
            _ => {}
        }
        if to_lose == 0 {
            arrivals.push((time, payload));
        }
        to_lose -= u32::from(to_lose > 0);
    }
    arrivals.sort();
    arrivals
}

fn frames(sent: &[Sent], port: u16, option_words: u8) -> Vec<Timed> {
    let header = Ipv4 { host: 1, option_words, ..Ipv4::default() };
    let frame = |payload| ethernet(IPV4, &header.around(UDP, &udp(port, 5004, payload)));
    sent.iter().map(|(time, payload)| (Duration::from_micros(*time), frame(payload))).collect()
}

#[test]
fn every_figure_is_the_same_either_way() {
    for seed in 0..24 {
        let mut random = SmallRng::seed_from_u64(seed);
        let sent = STREAMS[seed as usize % 4](&mut random, 11);
        let sent = impaired(&mut random, sent, [20, 100, 100_000][seed as usize / 4 % 3]);
        let [usual, general] = [0, 1].map(|option_words| {
            let mut flow = only_flow(&frames(&sent, 40_000, option_words));
            flow["bytes"] = json!(
                flow["bytes"].as_u64().unwrap() - sent.len() as u64 * 4 * u64::from(option_words)
            );
            flow
        });
        assert!(usual["qoe"].is_object() || usual["rtp"][0]["voice"].is_object(), "{usual}");
        assert_eq!(usual, general, "seed {seed}");
    }
}

#[test]
#[ignore = "needs root"]
fn the_kernel_follows_streams_that_have_settled() {
    let mut random = SmallRng::seed_from_u64(1);
    let mut all = Vec::new();
    for (port, stream) in (40_000..).step_by(10).zip(STREAMS) {
        let sent = stream(&mut random, 3);
        all.extend(frames(&impaired(&mut random, sent, 40), port, 0));
    }
    all.sort();
    let namespace = quiet_link();
    let agent = Agent::start(&namespace, "--iface eth0");
    inject_in_time(&namespace, &all);
    let expected = counts(flows(&analyze(&pcap::ethernet(&all), "")));
    eventually_eq(|| counts(&agent.flows()), &expected);
}

/// What a flow may carry before its first stream: ciphertext, or STUN and DTLS.
fn preambles(random: &mut SmallRng) -> [Vec<Vec<u8>>; 2] {
    let stun = [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[9; 12]].concat();
    let dtls = |kind: u8, random: &mut _| [vec![kind, 0xfe, 0xfd], noise(random, 200)].concat();
    let records = (0..500).map(|index| dtls(if index < 6 { 22 } else { 23 }, random));
    let handshake = std::iter::repeat_n(stun, 4).chain(records).collect();
    [(0..2000).map(|_| noise(random, 200)).collect(), handshake]
}

fn after(preamble: &[Vec<u8>], payloads: &[Vec<u8>]) -> Vec<Vec<u8>> {
    preamble.iter().chain(payloads).map(|payload| datagram(40_000, payload)).collect()
}

fn first_packets(
    stream: fn(&mut SmallRng, u32) -> Vec<Sent>,
    random: &mut SmallRng,
) -> Vec<Vec<u8>> {
    stream(random, 2).into_iter().take(50).map(|(_, payload)| payload).collect()
}

fn followed(flow: &Value) -> f64 {
    flow["rtp"][0]["packets"].as_f64().unwrap_or_else(|| number(&flow["mpegts"]["packets"]) / 7.0)
}

#[test]
fn a_stream_after_other_data_is_counted_from_its_first_packet() {
    for seed in 0..12 {
        let mut random = SmallRng::seed_from_u64(seed);
        let stream = first_packets(STREAMS[seed as usize % 4], &mut random);
        for preamble in preambles(&mut random) {
            let flow = only_flow(&pcap::at_once(after(&preamble, &stream)));
            assert_eq!(json!(followed(&flow)), json!(50.0), "seed {seed}: {flow}");
        }
    }
}

#[test]
fn a_stream_with_contributing_sources_is_found_after_random_payloads() {
    for seed in 0..12 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut stream = first_packets(voice, &mut random);
        for packet in &mut stream {
            packet[0] += 1;
        }
        let [preamble, _] = preambles(&mut random);
        let flow = only_flow(&pcap::at_once(after(&preamble, &stream)));
        assert!((46.0..=50.0).contains(&followed(&flow)), "seed {seed}: {flow}");
        assert_has(&flow["rtp"][0], &json!({"lost": 0}));
    }
}

#[test]
#[ignore = "needs root"]
fn the_kernel_finds_a_stream_after_other_data() {
    let mut random = SmallRng::seed_from_u64(2);
    let stream = first_packets(video, &mut random);
    for preamble in preambles(&mut random) {
        let frames = after(&preamble, &stream);
        let document = assert_kernel_agrees(&frames, &[Hook::Xdp, Hook::Egress], "");
        assert_has(&flows(&document)[0]["rtp"][0], &json!({"packets": 50}));
    }
}

#[test]
#[ignore = "needs root"]
fn a_stream_gets_nothing_from_the_one_whose_memory_it_takes() {
    let namespace = quiet_link();
    let agent =
        Agent::configured(&namespace, "interfaces = ['eth0']\nmax_streams = 16\nidle_timeout = 2");
    // Each turn fills most of the table, with streams that differ in what they lose.
    for turn in 0..3 {
        let stream = |port: u16| {
            let packet = move |number: u16| rtp(0, number, u32::from(number) * 160, 1, &[0; 160]);
            let numbers = (0..10).chain(10 + port % 100..20 + port % 100);
            numbers.map(move |number| datagram(port, &packet(number)))
        };
        let frames: Vec<_> = (0..13).flat_map(|index| stream(turn * 101 + index + 1000)).collect();
        inject(&namespace, Hook::Xdp, &frames);
        let expected = analyze(&pcap::ethernet(&pcap::at_once(frames)), "");
        eventually_eq(|| counts(&agent.flows()), &counts(flows(&expected)));
        eventually_eq(|| agent.flows().len(), &0);
        (0..2).for_each(|_| agent.await_snapshot());
    }
}
