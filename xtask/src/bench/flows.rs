//! What the agent itself uses, from no flows to a million.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use qoe_lab::TwoRoutes;

use super::frames::Frame;
use super::generator::{Generator, Traffic};
use super::programs::{Kind, Subject, load_own};
use super::sample::Sample;
use super::usage::{CpuMeter, memory};
use super::{batch, count};
use crate::agent::{Agent, DEFAULT_MAX_FLOWS, sleep_until};
use crate::findings::Findings;

const SCRAPE_SECONDS: u32 = 5;

pub fn load(findings: &mut Findings) -> Result<()> {
    findings.table(
        "The agent, with every flow active",
        &[
            "Flows",
            "Snapshot, ms",
            "Batch read of a hash map, ms",
            "CPU, % of a core",
            "Resident, MB",
            "Peak resident, MB",
            "With all maps, bytes a flow",
            "Scrape, ms",
            "Series",
        ],
    );
    let cases: &[_] = if findings.scale.is_full {
        &[(0, false), (10_000, false), (100_000, false), (1_000_000, false), (1_000_000, true)]
    } else {
        &[(200_000, true)]
    };
    cases.iter().try_for_each(|&(flows, is_head)| measure(flows, is_head, findings))
}

fn measure(flows: u32, is_head: bool, findings: &mut Findings) -> Result<()> {
    let network = TwoRoutes::new()?;
    let _peer =
        is_head.then(|| Agent::start(&network.edge_b, TwoRoutes::PEER_CONFIG)).transpose()?;
    let max_flows =
        if flows > DEFAULT_MAX_FLOWS { flows.next_power_of_two() } else { DEFAULT_MAX_FLOWS };
    let config = if is_head { TwoRoutes::HEAD_CONFIG } else { "interfaces = ['wan1']" };
    let agent = Agent::start(&network.edge_a, &format!("max_flows = {max_flows}\n{config}"))?;
    // At an egress, a head also has to find the busiest flows.
    let mut generator =
        Generator::new(&network.edge_a, &Subject::egress(&network.edge_a, "wan1")?)?;
    let (traffic, mut baseline) = (Traffic::in_turn(Frame::small(), flows), load_own(true)?);
    Generator::new(&network.edge_a, &Subject::load(&mut baseline, "baseline_xdp", Kind::Xdp)?)?
        .send(&traffic, flows)?;
    for _ in 0..2 {
        generator.send(&traffic, flows)?;
        agent.await_snapshot()?;
    }

    let [mut snapshots, mut reads, mut scrapes] = <[Sample; 3]>::default();
    let (cpu, started, mut before) =
        (CpuMeter::start(agent.pid())?, Instant::now(), agent.metrics()?);
    for second in 1..=(findings.scale.seconds as u32 / 2).max(SCRAPE_SECONDS) {
        generator.send(&traffic, flows)?;
        if second % SCRAPE_SECONDS == 0 {
            let after = timed(&mut scrapes, || agent.metrics())?;
            snapshots.add(after.mean_snapshot_ms(&before));
            before = after;
            let (read, _) = timed(&mut reads, || batch::read(&baseline))?;
            ensure!(read == u64::from(flows), "the hash map holds {read} of {flows} flows");
        }
        sleep_until(started, second.into());
    }
    let (cpu, memory) = (cpu.percent()?, memory(agent.pid())?);
    agent.ensure_counted(generator.sent)?;
    let (megabytes, flow_bytes) =
        (memory.resident_bytes as f64 / 1e6, memory.all_bytes.checked_div(flows.into()));
    findings.row(&[
        format!("{}{}", count(flows), if is_head { ", at a route's head" } else { "" }),
        format!("{snapshots:.1}"),
        if flows == 0 { "-".into() } else { format!("{reads:.1}") },
        format!("{cpu:.2}"),
        format!("{megabytes:.1}"),
        format!("{:.1}", memory.peak_resident_bytes as f64 / 1e6),
        flow_bytes.map_or("-".into(), count),
        format!("{scrapes:.1}"),
        before.series().to_string(),
    ]);
    findings.require(before.series() < 1000, "the number of series is bounded");
    if flows == 0 {
        findings
            .goal(megabytes < 30.0 && cpu < 0.5, "idle, it holds under 30 MB and 0.5% of a core");
    } else if flows == 1_000_000 {
        findings.goal(
            snapshots.median() <= reads.median() / 4.0,
            "a snapshot takes a quarter of a batch read",
        );
        findings.goal(
            cpu < 5.0 && flow_bytes < Some(350),
            "a million flows take under 5% of a core and 350 bytes each",
        );
    }
    Ok(())
}

pub fn timed<T>(milliseconds: &mut Sample, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    let outcome = work()?;
    milliseconds.add(started.elapsed().div_duration_f64(Duration::from_millis(1)));
    Ok(outcome)
}
