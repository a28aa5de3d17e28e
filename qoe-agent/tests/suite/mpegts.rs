//! MPEG-TS over UDP and RTP.

use std::time::Duration;

use proptest::prelude::*;
use serde_json::json;

use crate::support::agent::{Hook, assert_kernel_agrees};
use crate::support::frames::datagram;
use crate::support::media::{VIDEO_PID, paced, rtp, transport_stream, ts_packet};
use crate::support::pcap::{Timed, Writer};
use crate::support::{analyze, assert_has, assert_near, flows, number, only_flow, seeded};

const VIDEO: u8 = 0xe0;

/// The stream at its own pace, in datagrams of `len` bytes.
fn cut(packets: &[Vec<u8>], len: usize) -> Vec<Timed> {
    paced((len * 4000 / 1316) as u64, packets.concat().chunks(len).map(<[u8]>::to_vec))
}

fn without_every(nth: usize, frames: Vec<Timed>) -> Vec<Timed> {
    frames
        .into_iter()
        .enumerate()
        .filter(|(index, _)| index % nth != nth / 2)
        .map(|(_, frame)| frame)
        .collect()
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn datagrams_cut_anywhere_are_no_loss(len in prop_oneof![Just(1472), 565..9000usize]) {
        let flow = only_flow(&cut(&transport_stream(VIDEO, 2), len));
        assert_has(&flow["mpegts"], &json!({"packets": 3500, "continuity_errors": 0, "unread_datagrams": 0}));
        assert_has(&flow["qoe"], &json!({"loss_ratio": 0.0, "fps": 25.0}));
    }
}

#[test]
fn lost_datagrams_show_in_the_counters_and_the_index() {
    let flow = only_flow(&without_every(100, cut(&transport_stream(VIDEO, 12), 1316)));
    assert_has(
        &flow["mpegts"],
        &json!({"continuity_errors": 30, "lost_packets": 210, "packet_bytes": 188}),
    );
    assert_near(&flow["mpegts"]["media_loss_rate_pps"], 17.5, 1.0);
    assert_has(&flow["qoe"], &json!({"burst_length": 1.0, "ssrc": null, "extrapolated": false}));
    assert_near(&flow["qoe"]["loss_ratio"], 0.01, 0.0005);
    assert_near(&flow["qoe"]["bitrate_bps"], 2.632e6, 5e3);
}

#[test]
fn sync_is_found_again_after_losing_a_datagram_that_cut_a_packet() {
    let flow = only_flow(&without_every(100, cut(&transport_stream(VIDEO, 12), 1472)));
    assert_has(&flow["mpegts"], &json!({"continuity_errors": 27, "unread_datagrams": 0}));
    assert_near(&flow["qoe"]["loss_ratio"], 0.01, 0.001);
}

#[test]
fn the_delay_factor_is_one_datagram_plus_the_longest_holdup() {
    let mut frames = cut(&transport_stream(VIDEO, 4), 1316);
    assert_near(&only_flow(&frames)["mpegts"]["delay_factor_ms"], 4.0, 0.01);
    for burst in frames.chunks_mut(10) {
        let last = burst[9].0;
        for (time, _) in burst {
            *time = last;
        }
    }
    assert_near(&only_flow(&frames)["mpegts"]["delay_factor_ms"], 40.0, 0.01);
}

#[test]
fn null_packets_and_parity_are_not_bitrate() {
    let padded = transport_stream(VIDEO, 10)
        .into_iter()
        .flat_map(|packet| [packet, ts_packet(0x1fff, 0, &[])]);
    let with_parity: Vec<_> = padded.map(|packet| [packet, vec![0; 16]].concat()).collect();
    let flow = only_flow(&paced(2000, with_parity.chunks(7).map(<[Vec<u8>]>::concat)));
    assert_has(
        &flow["mpegts"],
        &json!({"packet_bytes": 204, "null_packets": 17_500, "continuity_errors": 0}),
    );
    assert_near(&flow["qoe"]["bitrate_bps"], 2.632e6, 5e3);
}

#[test]
fn what_the_standard_allows_is_no_error() {
    let with_adaptation = |counter: usize, control: u8, flags: u8| {
        let mut packet = ts_packet(VIDEO_PID, counter, &[]);
        packet[3..6].copy_from_slice(&[control | counter as u8, 1, flags]);
        packet
    };
    let plain = |counter| ts_packet(VIDEO_PID, counter, &[]);
    let mut packets = vec![
        plain(0),
        plain(1),
        plain(1),
        with_adaptation(1, 0x20, 0),
        plain(2),
        with_adaptation(9, 0x30, 0x80),
        plain(10),
    ];
    assert_eq!(only_flow(&cut(&packets, 1316))["mpegts"]["continuity_errors"], 0);
    packets.extend([plain(10), plain(10)]);
    assert_has(
        &only_flow(&cut(&packets, 1316))["mpegts"],
        &json!({"continuity_errors": 1, "lost_packets": 0}),
    );
}

#[test]
fn one_packet_a_datagram_is_recognised() {
    assert_has(
        &only_flow(&cut(&transport_stream(VIDEO, 2), 188))["qoe"],
        &json!({"loss_ratio": 0.0}),
    );
}

#[test]
fn radio_gets_no_score() {
    assert_has(
        &only_flow(&cut(&transport_stream(0xc0, 3), 1316)),
        &json!({"qoe": null, "no_qoe_reason": "audio"}),
    );
}

fn over_rtp(seconds: usize) -> Vec<Timed> {
    let packets = transport_stream(VIDEO, seconds);
    paced(
        4000,
        (0..)
            .zip(packets.chunks(7))
            .map(|(index, chunk)| rtp(33, index, u32::from(index) * 360, 5, &chunk.concat())),
    )
}

#[test]
fn rtp_sees_the_gap_that_wraps_a_continuity_counter() {
    let mut frames = over_rtp(6);
    frames.drain(500..516);
    let flow = only_flow(&frames);
    assert_has(&flow["rtp"][0], &json!({"lost": 16, "fps": 25.0}));
    assert_near(&flow["mpegts"]["media_loss_rate_pps"], 16.0 * 7.0 / 6.0, 0.1);
    assert_near(&flow["qoe"]["loss_ratio"], 16.0 / 1500.0, 1e-6);
}

#[test]
fn a_snapped_capture_gives_no_false_errors() {
    let snapped = Writer { snap_len: 900, ..Writer::ETHERNET };
    let bare = analyze(&snapped.pcap(&cut(&transport_stream(VIDEO, 3), 1316)), "");
    assert_has(
        &flows(&bare)[0],
        &json!({"mpegts": null, "qoe": null, "no_qoe_reason": "loss_unknown"}),
    );
    let numbered = analyze(&snapped.pcap(&over_rtp(3)), "");
    assert_has(
        &flows(&numbered)[0]["qoe"],
        &json!({"loss_ratio": 0.0, "fps_source": "assumed", "extrapolated": true}),
    );
}

#[test]
fn datagrams_that_only_start_and_end_alike_are_not_repeats() {
    let mut clock_reference = ts_packet(VIDEO_PID + 1, 0, &[]);
    clock_reference[3..5].copy_from_slice(&[0x20, 183]);
    let framed = |packets: &[Vec<u8>]| {
        [clock_reference.clone(), packets.concat(), ts_packet(0x1fff, 0, &[])].concat()
    };
    let flow = only_flow(&paced(2857, transport_stream(VIDEO, 2).chunks(5).map(framed)));
    assert_has(&flow["mpegts"], &json!({"packets": 4900, "continuity_errors": 0}));
}

#[test]
fn reordered_rtp_loses_no_ts_packet() {
    let mut frames = over_rtp(3);
    frames.swap(300, 301);
    assert_eq!(only_flow(&frames)["mpegts"]["lost_packets"], 0);
}

#[test]
fn a_datagram_that_arrives_twice_is_no_loss() {
    let mut frames = cut(&transport_stream(VIDEO, 3), 1316);
    frames.insert(300, (frames[299].0 + Duration::from_micros(5), frames[299].1.clone()));
    let flow = only_flow(&frames);
    assert_eq!(flow["mpegts"]["lost_packets"], 0);
    assert!(number(&flow["qoe"]["mos"]) > 4.0);
}

#[test]
#[ignore = "needs root"]
fn the_kernel_follows_transport_streams_alike() {
    let bytes = transport_stream(VIDEO, 2).concat();
    let bare =
        [188, 1316, 1399, 1472, 2500].map(|len| paced(1, bytes.chunks(len).map(<[u8]>::to_vec)));
    let mut frames = Vec::new();
    for (port, stream) in (1..).zip(bare.into_iter().chain([over_rtp(2)])) {
        frames.extend(
            without_every(40, stream).into_iter().map(|(_, frame)| datagram(port, &frame[42..])),
        );
    }
    let document = assert_kernel_agrees(&frames, &[Hook::Xdp, Hook::Egress], "");
    assert!(flows(&document).iter().all(|flow| number(&flow["mpegts"]["continuity_errors"]) > 0.0));
}
