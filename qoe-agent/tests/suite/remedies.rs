//! What the agent suggests for a bad stream, with and without a tree.

use std::time::Duration;

use qoe_lab::{Source, TwoRoutes};
use serde_json::{Value, json};

use crate::routing::{ONE_IN_100, agents, background, hints};
use crate::support::frames::datagram;
use crate::support::media::VIDEO;
use crate::support::{
    analyze, assert_has, flows, number, pcap, run, score, stderr, temporary_file,
};

/// Acceptable with little loss, at 25 frames a second or more, or on a small screen.
const TREE: &str = "J48 pruned tree\n\n\
    Screen = small: yes (9.0)\n\
    Screen = large\n\
    |   Loss <= 0.5\n\
    |   |   fps <= 24: no (4.0)\n\
    |   |   fps > 24: yes (8.0)\n\
    |   Loss > 0.5: no (10.0/2.0)\n";

/// The model's file, and a `[remedies.tree]` table for it.
pub fn tree_rule(attributes: &str) -> (tempfile::NamedTempFile, String) {
    let model = temporary_file("");
    let text = temporary_file(TREE);
    let output = run(
        &format!("tree import {} --out {}", text.path().display(), model.path().display()),
        &[],
    );
    assert!(output.status.success(), "{}", stderr(&output));
    let rule = format!(
        "[remedies.tree]\nmodel = '{}'\ntarget = 'yes'\nattributes = {{ {attributes} }}\n",
        model.path().display()
    );
    (model, rule)
}

/// Four seconds of video that loses every so many packets.
fn capture(lose_every: u64) -> Vec<u8> {
    let sent = (0..).take_while(|&index| VIDEO.time_of(index).as_secs() < 4);
    let frames = sent
        .filter(|index| index % lose_every != lose_every - 1)
        .map(|index| (VIDEO.time_of(index), datagram(1, &VIDEO.packet(index))));
    pcap::ethernet(&frames.collect::<Vec<_>>())
}

fn judged(lose_every: u64, size: &str, more: &str) -> Value {
    let config = temporary_file(format!("[[video]]\nresolution = '{size}'\nfps = 30\n{more}"));
    flows(&analyze(&capture(lose_every), &format!("--config {}", config.path().display())))[0]
        .clone()
}

#[test]
fn each_remedy_reaches_the_target_and_asks_for_little_more() {
    for (lose_every, size, target, expected) in [
        (u64::MAX, "720x480", 4.0, ""),
        (100, "720x480", 4.0, "loss_ratio"),
        (u64::MAX, "1920x1080", 4.0, "bitrate_bps"),
        (100, "1920x1080", 4.3, "bitrate_bps+loss_ratio"),
        (100, "720x480", 4.95, ""),
    ] {
        let flow = judged(lose_every, size, &format!("[remedies]\ntarget_mos = {target}"));
        assert_eq!(flow["meets_target"], number(&flow["qoe"]["mos"]) >= target);
        let mut kinds = Vec::new();
        for remedy in flow["remedies"].as_array().unwrap() {
            let changes = remedy["changes"].as_array().unwrap();
            kinds.push(
                changes
                    .iter()
                    .map(|change| change["attribute"].as_str().unwrap())
                    .collect::<Vec<_>>()
                    .join("+"),
            );
            let mos_with = |bitrate_factor: f64, loss_factor: f64| {
                let [bitrate, loss] =
                    [("bitrate_bps", bitrate_factor), ("loss_ratio", loss_factor)].map(
                        |(name, factor)| {
                            let change = changes.iter().find(|change| change["attribute"] == name);
                            change.map_or(number(&flow["qoe"][name]), |change| {
                                number(&change["value"]) * factor
                            })
                        },
                    );
                score(&format!("--bitrate {bitrate} --resolution {size} --fps 30 --loss {loss}"))
            };
            assert!(mos_with(1.0, 1.0) >= target && mos_with(0.85, 1.15) < target, "{remedy}");
        }
        assert_eq!(kinds.join(" "), expected, "{flow}");
    }
    let text = &judged(100, "720x480", "")["remedies"][0]["text"];
    assert!(
        text.as_str().unwrap().starts_with("loss under 0.00")
            && text.as_str().unwrap().ends_with("% reaches 4.0"),
        "{text}"
    );
}

#[test]
fn under_loss_the_remedy_may_be_a_lower_bitrate() {
    let flow = judged(1000, "480x270", "[remedies]\ntarget_mos = 2.0");
    let change = &flow["remedies"][1]["changes"][0];
    assert_eq!(change["attribute"], "bitrate_bps", "{flow}");
    assert!(number(&change["value"]) < number(&flow["qoe"]["bitrate_bps"]));
}

#[test]
fn a_tree_judges_in_place_of_the_score_and_leaves_constants_alone() {
    let (_model, rule) = tree_rule("Screen = 'large', Loss = 'loss_percent'");
    assert_has(
        &judged(u64::MAX, "1920x1080", &rule),
        &json!({"class": "yes", "meets_target": true, "remedies": []}),
    );
    let lossy = judged(100, "720x480", &format!("{rule}costs = {{ Loss = {{ down = 10 }} }}"));
    assert_has(&lossy, &json!({"class": "no", "class_confidence": 0.8, "meets_target": false}));
    let [remedy] = &lossy["remedies"].as_array().unwrap()[..] else { panic!("{lossy}") };
    assert_has(
        remedy,
        &json!({"class": "yes", "changes": [{"attribute": "Loss", "op": "<=", "value": 0.5}]}),
    );
    assert!(
        (number(&remedy["cost"]) - (1000.0 * number(&lossy["qoe"]["loss_ratio"]) - 5.0)).abs()
            < 1e-3
    );
}

#[test]
fn a_mapping_that_does_not_fit_the_model_is_refused() {
    for (attributes, cause) in [
        ("Screen = 'large'", "the model tests \"Loss\""),
        ("Screen = 'huge', Loss = 1", "huge is not a value"),
        ("Screen = 'large', Loss = 'loss'", "one of bitrate_bps"),
        ("Screen = 'large', Los = 1", "no attribute \"Los\""),
    ] {
        let (_model, rule) = tree_rule(attributes);
        let config = temporary_file(rule);
        let output = run(&format!("analyze - --config {}", config.path().display()), &capture(100));
        assert!(!output.status.success() && stderr(&output).contains(cause), "{}", stderr(&output));
    }
}

#[test]
#[ignore = "needs root"]
fn a_flow_on_a_lossy_route_is_told_of_the_clean_one_and_hints_say_what_no_route_can_fix() {
    let network = TwoRoutes::new().unwrap();
    network.wires[0].drop_forwarded(ONE_IN_100).unwrap();
    let [head, _peer] = agents(&network, "[[video]]\ndst_ports = [5006]\nresolution = '1920x1080'");
    let _background = background(&network, &head);
    let mut stream = hints(&network, "");
    let _videos = [5004, 5006]
        .map(|port| network.start(Source::Rtp(VIDEO), port, Duration::from_mins(1)).unwrap());

    // Nothing acts on the hints, so both stay on route 1.
    let flow = head.flow_where(|flow| {
        flow["dst_port"] == 5004 && flow["remedies"][0]["changes"][0]["attribute"] == "route"
    });
    assert_eq!(
        flow["remedies"][0]["text"],
        format!("route2 would give {:.1}", number(&flow["remedies"][0]["mos"]))
    );
    assert!(number(&flow["remedies"][0]["mos"]) > 4.5 && number(&flow["qoe"]["mos"]) < 4.0);
    let hint = stream
        .find(|hint| {
            hint["flow"]["dst_port"] == 5006 && hint["route"] == "route2" && hint["stage"] != 0
        })
        .unwrap();
    assert_eq!(hint["remedies"][0]["changes"][0]["attribute"], "bitrate_bps", "{hint}");
    jsonschema::validate(&head.get_json("/v1/hints/schema"), &hint).unwrap();
    assert!(head.metric("qoe_video_flows_below_target", &[]) >= 2);
}
