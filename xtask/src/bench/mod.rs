//! Benchmarks. `docs/performance.md` describes them.

mod agent_pair;
mod batch;
mod files;
mod flows;
mod forwarding;
mod frames;
mod generator;
mod limits;
#[path = "../../../qoe-ebpf/bench/mpegts.rs"]
mod mpegts;
mod nat;
mod paced;
mod packets;
mod programs;
mod sample;
mod usage;
mod videos;

use anyhow::Result;
use clap::ValueEnum;

use crate::findings::{Findings, Scale};
use crate::process::{is_root, rerun_as_root};
use crate::{agent, ebpf, install};

const PAGE: &str = "docs/performance.md";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Mix,
    Packets,
    Connections,
    Sessions,
    Forwarding,
    Flows,
    Videos,
    Nat,
    Files,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Only these parts
    parts: Vec<Part>,
    /// Also time this XDP or TC program, from any BPF object; may be repeated
    #[arg(long, value_name = "OBJECT:PROGRAM")]
    peer: Vec<String>,
    /// Small runs of the test build, which check the counts and not the times
    #[arg(long)]
    short: bool,
    /// Write the figures into `docs/performance.md`, so that later runs are compared with them
    #[arg(long, conflicts_with = "short")]
    publish: bool,
    /// Set when this task has started itself again as root
    #[arg(long, hide = true)]
    built: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let parts = if arguments.parts.is_empty() { Part::value_variants() } else { &arguments.parts };
    if !arguments.built {
        install::network_tools()?;
        if parts.contains(&Part::Forwarding) || parts.contains(&Part::Files) {
            install::bench_peers()?;
        }
        ebpf::build_bench()?;
        agent::build(arguments.short)?;
        if !is_root() {
            return rerun_as_root();
        }
    }
    agent::use_build(if arguments.short { "debug" } else { "release" });
    let scale = if arguments.short {
        Scale { runs: 1, seconds: 4, is_full: false }
    } else {
        Scale { runs: 7, seconds: 60, is_full: true }
    };
    let mut findings = Findings::new(scale);
    for part in parts {
        match part {
            Part::Mix => paced::mix(&arguments.peer, &mut findings)?,
            Part::Packets => packets::cost(&arguments.peer, &mut findings)?,
            Part::Connections => paced::connections(&arguments.peer, &mut findings)?,
            Part::Sessions => paced::sessions(&mut findings)?,
            Part::Forwarding => forwarding::rates(&mut findings)?,
            Part::Flows => flows::load(&mut findings)?,
            Part::Videos => videos::load(&mut findings)?,
            Part::Nat => nat::cost(&mut findings)?,
            Part::Files => files::speed(&mut findings)?,
        }
    }
    if scale.is_full {
        findings.compare_with(PAGE, &limits::CHECKS)?;
    }
    // The times of a run that miscounted or fell behind its schedule mean nothing.
    if arguments.publish && findings.meets_requirements() {
        findings.publish(PAGE, !arguments.parts.is_empty())?;
    }
    findings.verdict()
}

/// With commas between the thousands.
fn count(number: impl Into<u64>) -> String {
    let digits = number.into().to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}
