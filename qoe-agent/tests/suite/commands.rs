//! `score`, `demo`, and configuration files.

use std::process::Command;

use itertools::Itertools;
use qoe_lab::Namespace;
use serde_json::json;

use crate::support::{PROGRAM, assert_near, json, run, score, stderr, temporary_file};

const STANDARD: &str = "--bitrate 2.5M --resolution 720x480 --fps 30";

#[test]
fn score_is_the_calculator() {
    assert_near(&json!(score(&format!("{STANDARD} --loss 0.1%"))), 2.018, 0.0005);
    assert_eq!(run(&format!("score {STANDARD} --loss 0.001"), &[]).stdout, b"MOS 2.02\n");
    // Computed separately from the formulas in docs/models.md.
    assert_near(&json!(score(&format!("{STANDARD} --loss 0.1% --plc freezing"))), 2.037, 0.0005);
    assert_near(
        &json!(score(&format!("{STANDARD} --loss 0.1% --plc multi-slice --burst 2"))),
        2.618,
        0.0005,
    );
}

#[test]
fn score_names_a_bad_value() {
    for (flags, cause) in [
        ("--loss 5", "is not a loss"),
        ("--loss -1%", "-1"),
        ("--burst 0", "a burst is from 1"),
        ("--plc none", "single-slice"),
    ] {
        let output = run(&format!("score {STANDARD} {flags}"), &[]);
        assert!(!output.status.success() && stderr(&output).contains(cause), "{}", stderr(&output));
    }
}

#[test]
fn the_example_configuration_changes_nothing_and_is_valid_uncommented() {
    let example = include_str!("../../../deploy/qoe-agent.toml");
    let with = |config: &str| {
        let file = temporary_file(config);
        score(&format!("{STANDARD} --loss 0.1% --config {}", file.path().display()))
    };
    let uncommented: Vec<_> = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line))
        .collect();
    for config in [example, &uncommented.join("\n")] {
        assert_near(&json!(with(config)), 2.018, 0.0005);
    }
}

/// Files of every released format must go on opening. Add fixtures; never edit one.
#[test]
fn a_version_1_configuration_opens() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/config-v1.toml");
    assert_near(&json!(score(&format!("{STANDARD} --loss 0.1% --config {path}"))), 2.037, 0.0005);
}

#[test]
fn run_refuses_to_guess_an_interface_or_to_listen_openly() {
    for (flags, cause) in [
        ("", "give --iface NAME"),
        ("--iface none0 --listen 192.0.2.1:1", "--token-file"),
        ("--iface none0 --max-flows 0", "max_flows is 0"),
    ] {
        let output = run(&format!("run {flags}"), &[]);
        assert!(
            output.status.code() == Some(1) && stderr(&output).contains(cause),
            "{}",
            stderr(&output)
        );
    }
}

#[test]
fn an_incomplete_route_is_refused_with_what_it_lacks() {
    for (good, bad, cause) in [
        (
            "edge-b:wan1",
            "edge-c:wan1",
            "route route1: \"edge-c\" is neither this agent's `node` nor a [[peer]]",
        ),
        ("edge-a:wan2", "edge-a:wan3", "route route2: \"wan3\" is not among"),
        ("edge-a:wan2", "wan2", "line 17: \"wan2\" is not a node and interface"),
        ("capacity = \"100M\"", "", "needs a `capacity`"),
        ("\"route2\"", "\"route1\"", "two routes are named route1"),
        ("\"route2\"", "\"a; b\"", "is not a name"),
        ("http://", "http://user:secret@", "may not hold a password"),
    ] {
        let file = temporary_file(qoe_lab::TwoRoutes::HEAD_CONFIG.replace(good, bad));
        let output = run(&format!("run --config {}", file.path().display()), &[]);
        assert!(
            stderr(&output).contains(cause) && !stderr(&output).contains("secret"),
            "{}",
            stderr(&output)
        );
    }
}

#[test]
#[ignore = "needs root"]
fn the_demo_shows_the_score_fall_and_recover() {
    let outside = Namespace::new().unwrap();
    let document = json(
        &outside
            .enter(|| Ok(Command::new(PROGRAM).args(["demo", "--format", "json"]).output()?))
            .unwrap(),
    );
    let seconds = document["seconds"].as_array().unwrap();
    let routes: Vec<_> =
        seconds.iter().filter_map(|second| second["hint"]["route"].as_str()).dedup().collect();
    assert_eq!(routes, ["route1", "route2"]);
    let scores: Vec<_> =
        seconds.iter().filter_map(|second| second["viewer_mos"].as_f64()).collect();
    assert!(scores.iter().any(|&mos| mos < 2.5) && *scores.last().unwrap() > 4.6, "{scores:?}");
    assert_eq!(outside.run("ip -oneline link").unwrap().lines().count(), 1);
}
