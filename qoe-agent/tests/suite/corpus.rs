//! Public captures, each beside an `.expected.json` of what tshark finds in it. They are not
//! part of the project: `QOE_CORPUS` names the folder that holds `captures/`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::agent::{Agent, Hook, inject, quiet_link};
use crate::support::{analyze, corpus, eventually_eq, flows, pcap};

fn captures() -> Vec<(PathBuf, Value)> {
    let root = corpus().join("captures");
    let list =
        |folder: &Path| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = list(&root).filter(|path| path.is_dir()).flat_map(|folder| list(&folder));
    let with_expectation = |path: PathBuf| {
        let capture = path.to_str()?.strip_suffix(".expected.json")?.into();
        Some((capture, serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()))
    };
    let captures: Vec<_> = files.filter_map(with_expectation).collect();
    assert!(!captures.is_empty(), "{} holds no capture", root.display());
    captures
}

fn assert_matches(path: &Path, found: &[Value], expected: &Value) {
    let name = path.display();
    let count = |value: &Value| value.as_u64().unwrap();
    let ends =
        |flow: &Value| ["src", "src_port", "dst", "dst_port"].map(|field| flow[field].to_string());
    let total = |field: &str| found.iter().map(|flow| count(&flow[field])).sum::<u64>();
    assert_eq!(
        (total("packets"), total("bytes")),
        (count(&expected["ip_packets"]), count(&expected["ip_bytes"])),
        "{name}"
    );

    let by_tuple = |flows: &[Value]| {
        let mut sums = BTreeMap::<_, (u64, u64)>::new();
        for flow in flows {
            let sum = sums.entry((ends(flow), count(&flow["protocol"]))).or_default();
            *sum = (sum.0 + count(&flow["packets"]), sum.1 + count(&flow["bytes"]));
        }
        sums
    };
    let sums = by_tuple(found);
    for (tuple, sum) in by_tuple(flows(expected)) {
        assert_eq!(sums.get(&tuple), Some(&sum), "{name}: {tuple:?}");
    }
    for stream in expected["rtp"].as_array().unwrap() {
        let candidates = found
            .iter()
            .filter(|flow| ends(flow) == ends(stream))
            .flat_map(|flow| flow["rtp"].as_array().unwrap());
        let same: Vec<_> = candidates
            .filter(|rtp| rtp["ssrc"] == stream["ssrc"])
            .map(|rtp| (&rtp["packets"], &rtp["lost"]))
            .collect();
        assert_eq!(same, [(&stream["packets"], &stream["lost"])], "{name}: {stream}");
    }
}

#[test]
#[ignore = "needs QOE_CORPUS"]
fn corpus_matches_in_analyze() {
    for (path, expected) in captures() {
        let document = analyze(&std::fs::read(&path).unwrap(), "");
        assert_matches(&path, flows(&document), &expected);
        let has_no_video = ["voip", "srt", "http-video", "framing"]
            .iter()
            .any(|kind| path.parent().unwrap().ends_with(kind));
        assert!(
            !has_no_video || flows(&document).iter().all(|flow| flow["qoe"].is_null()),
            "{}",
            path.display()
        );
    }
}

#[test]
#[ignore = "needs root and QOE_CORPUS"]
fn corpus_matches_in_the_kernel() {
    let ethernet: Vec<_> = captures()
        .into_iter()
        .filter_map(|(path, expected)| Some((pcap::read_ethernet(&path)?, path, expected)))
        .collect();
    assert!(!ethernet.is_empty());
    // Each agent mostly waits for its snapshots, so several run at once.
    std::thread::scope(|scope| {
        for share in ethernet.chunks(ethernet.len().div_ceil(4)) {
            scope.spawn(move || {
                for (frames, path, expected) in share {
                    let namespace = quiet_link();
                    let agent = Agent::start(&namespace, "--iface eth0 --idle-timeout 1h");
                    inject(&namespace, Hook::Xdp, frames);
                    eventually_eq(
                        || agent.metric("qoe_packets_total", &[]),
                        &(frames.len() as u64),
                    );
                    agent.await_snapshot();
                    assert_matches(path, &agent.flows(), expected);
                }
            });
        }
    });
}
