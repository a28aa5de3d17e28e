//! Hints and end-to-end scores for voice and for SRT, between real agents.

use std::ops::Range;

use qoe_lab::TwoRoutes;
use serde_json::{Value, json};

use super::replay::{recording, send, voice};
use crate::consumers::steer;
use crate::routing::agents;
use crate::support::agent::Agent;
use crate::support::{assert_has, assert_near, eventually, number};

const ONE_IN_20: Option<&str> = Some("udp dport 5004 numgen inc mod 20 == 10");

/// Waits until the call's record at this interface has a loss in this range.
fn voice_at(agent: &Agent<'_>, interface: &str, loss: Range<f64>) -> Value {
    let has_loss = |flow: &Value| {
        flow["rtp"][0]["voice"]["loss_ratio"].as_f64().is_some_and(|it| loss.contains(&it))
    };
    agent.flow_where(|flow| flow["interface"] == interface && has_loss(flow))
}

fn hint_for(head: &Agent<'_>, route: &str) -> Value {
    eventually(|| {
        let hint = head.get_json("/v1/hints")["hints"][0].clone();
        if hint["route"] == route { Ok(hint) } else { Err(hint.to_string()) }
    })
}

#[test]
#[ignore = "needs root"]
fn a_call_with_five_percent_loss_gets_its_score_and_moves_to_the_clean_route() {
    let network = TwoRoutes::new().unwrap();
    network.wires[0].drop_forwarded(ONE_IN_20).unwrap();
    let [head, _peer] = agents(&network, "[routing]\nvoice = true");
    let _call = send(&network, 5004, voice());
    let flow = head.flow_where(|flow| {
        let loss = flow["rtp"][0]["voice"]["loss_ratio"].as_f64();
        flow["route"] == "route1" && loss.is_some_and(|loss| (0.045..0.055).contains(&loss))
    });
    assert_has(&flow, &json!({"qoe": null, "no_qoe_reason": "audio"}));
    assert_eq!(flow["rtp"][0]["lost"], 0);
    assert_near(&flow["rtp"][0]["voice"]["mos"], 3.92, 0.06);
    let hint = hint_for(&head, "route2");
    assert_has(&hint, &json!({"stage": 2, "remedies": []}));
    assert_near(&hint["bitrate_bps"], 64e3, 5e3);

    let _steer = steer(&network.edge_a, TwoRoutes::HEAD_CONFIG);
    head.flow(&json!({"interface": "lan0", "dst_port": 5004, "route": "route2"}));
    assert!(number(&voice_at(&head, "wan2", 0.0..0.03)["rtp"][0]["voice"]["mos"]) > 4.1);
}

#[test]
#[ignore = "needs root"]
fn a_call_gets_no_hint_unasked() {
    let network = TwoRoutes::new().unwrap();
    network.wires[0].drop_forwarded(ONE_IN_20).unwrap();
    let [head, peer] = agents(&network, "");
    let _call = send(&network, 5004, voice());
    assert_near(&voice_at(&peer, "lan0", 0.045..0.055)["rtp"][0]["voice"]["mos"], 3.92, 0.06);
    head.flow_where(|flow| flow["rtp"][0]["packets"].as_u64() > Some(300));
    assert_eq!(voice_at(&head, "lan0", 0.0..0.03)["route"], Value::Null);
    assert_eq!(head.get_json("/v1/status")["hints"], json!([]));
}

/// The recording has 3% loss before the head, all repaired. Nothing resends what the route drops.
#[test]
#[ignore = "needs root and the corpus"]
fn corpus_an_srt_feed_has_the_score_of_its_far_end_and_moves() {
    let network = TwoRoutes::new().unwrap();
    let _peer = Agent::configured(&network.edge_b, TwoRoutes::PEER_CONFIG);
    // Between equal routes, the bytes of the feed's own handshake could decide its first hint.
    let head =
        Agent::configured(&network.edge_a, &TwoRoutes::HEAD_CONFIG.replacen("100M", "200M", 1));
    let _feed = send(&network, 5004, recording("srt-loss3"));
    let score = |is_wanted: &dyn Fn(&Value) -> bool| {
        let is_measured = |flow: &Value| flow["qoe"]["loss_source"] == "sequence";
        head.flow_where(|it| it["route"] == "route1" && is_measured(it) && is_wanted(&it["qoe"]))
    };
    let repaired = score(&|qoe| qoe["loss_ratio"] == 0.0 && number(&qoe["raw_loss_ratio"]) > 0.01);
    assert_eq!(hint_for(&head, "route1")["flow"]["dst_port"], 5004);

    network.wires[0].drop_forwarded(Some("udp dport 5004 numgen inc mod 10 == 5")).unwrap();
    let damaged = score(&|qoe| number(&qoe["loss_ratio"]) > 0.02);
    assert!(number(&damaged["qoe"]["mos"]) < number(&repaired["qoe"]["mos"]) - 0.5, "{damaged}");
    assert_eq!(damaged["srt"]["unrecovered"], 0);
    assert_eq!(hint_for(&head, "route2")["stage"], 2);
}
