//! Thousands of videos scored across a peer, and hints in a flood of new flows.

use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::Value;

use super::agent_pair::{AgentPair, FPS};
use super::count;
use super::flows::timed;
use super::sample::Sample;
use super::usage::{CpuMeter, memory};
use crate::agent::sleep_until;
use crate::findings::Findings;

const NEW_FLOWS_PER_SECOND: u32 = 100_000;

pub fn load(findings: &mut Findings) -> Result<()> {
    findings.table(
        "Videos scored across a peer",
        &[
            "Videos",
            "Scored",
            "Snapshot, ms",
            "Late ticks",
            "First-stage hint: median and 99%, ms",
            "CPU of head and peer, %",
            "Head resident, MB",
            "Scrape, ms",
        ],
    );
    let sizes: &[u32] = if findings.scale.is_full { &[1000, 10_000] } else { &[100] };
    sizes.iter().try_for_each(|&videos| many(videos, findings))?;
    findings.table(
        "A hundred videos in a flood of new flows",
        &[
            "New flows a second",
            "Packets, all counted",
            "Late ticks",
            "First-stage hint: median and worst, ms",
            "Hint to leave a lossy route: median and worst, ms",
        ],
    );
    let floods: &[u32] = if findings.scale.is_full {
        &[0, NEW_FLOWS_PER_SECOND]
    } else {
        &[NEW_FLOWS_PER_SECOND / 10]
    };
    floods.iter().try_for_each(|&new_flows| flood(new_flows, findings))
}

/// Nine tenths of the videos start in the first third of the time, and the rest in the last.
fn many(videos: u32, findings: &mut Findings) -> Result<()> {
    let mut agents = AgentPair::new(&format!("max_streams = {}", videos * 5 / 2))?;
    let third = (findings.scale.seconds as u32 / 5).max(2) * FPS;
    for tick in 1..=2 * third {
        agents.tick(videos * 9 / 10 * tick.min(third) / third, false, 0)?;
    }
    let (meters, before) = (
        [CpuMeter::start(agents.head.pid())?, CpuMeter::start(agents.peer.pid())?],
        agents.head.metrics()?,
    );
    let scraper = agents.head.client()?;
    let (mut scrapes, seconds) = (Sample::default(), third / FPS + 4);
    let (after, cpu, page) = std::thread::scope(|scope| -> Result<_> {
        let watching = scope.spawn(|| -> Result<_> {
            let started = Instant::now();
            for second in (1..seconds).step_by(3) {
                sleep_until(started, second.into());
                timed(&mut scrapes, || scraper.metrics())?;
            }
            sleep_until(started, seconds.into());
            Ok((
                scraper.metrics()?,
                [meters[0].percent()?, meters[1].percent()?],
                scraper.get("/v1/flows?media=true&limit=1000000")?,
            ))
        });
        for tick in (1..).take_while(|_| !watching.is_finished()) {
            agents.tick(videos * 9 / 10 + videos / 10 * tick.min(third) / third, false, 0)?;
        }
        watching.join().ok().context("the scraper panicked")?
    })?;
    findings.require_timing(agents.is_on_schedule(), "the videos are sent at their frame rate");
    let resident = memory(agents.head.pid())?.resident_bytes as f64 / 1e6;
    let page: Value = serde_json::from_str(&page)?;
    let is_scored = |flow: &&Value| {
        flow["interface"] == "wan1"
            && flow["route"] == "route1"
            && flow["qoe"]["stage"] == 2
            && flow["qoe"]["loss_ratio"] == 0.0
    };
    let scored =
        page["flows"].as_array().map_or(0, |flows| flows.iter().filter(is_scored).count()) as u32;
    let (delays, late) =
        (agents.first_stage_ms(&agents.first_hints()?), after.sum("qoe_snapshots_late_total"));
    agents.ensure_counted()?;
    findings.row(&[
        count(videos),
        count(scored),
        format!("{:.1}", after.mean_snapshot_ms(&before)),
        late.to_string(),
        format!("{:.0}, {:.0}", delays.median(), delays.quantile(0.99)),
        format!("{:.1}, {:.1}", cpu[0], cpu[1]),
        format!("{resident:.0}"),
        format!("{scrapes:.1}"),
    ]);
    findings.target("The head's CPU, %", cpu[0], 12.0);
    findings.target("The head's memory, MB", resident, 150.0);
    findings.require(scored > 0, "videos are scored");
    findings.require_timing(scored == videos, "every video is scored, without false loss");
    findings.goal(
        late == 0.0 && delays.quantile(0.99) <= 1100.0,
        "the tick is kept, and 99% of first-stage hints come within 1.1 s",
    );
    Ok(())
}

/// Videos start during the first half. For the last sixth, route 1 loses a tenth of their packets.
fn flood(new_flows: u32, findings: &mut Findings) -> Result<()> {
    const VIDEOS: u32 = 100;
    // A flow keeps its slot for up to three seconds after its timeout, at each of two hooks.
    let mut agents = AgentPair::new(&format!(
        "idle_timeout = 2\nmax_flows = {}",
        NEW_FLOWS_PER_SECOND * 2 * (2 + 3)
    ))?;
    let ticks = (findings.scale.seconds as u32).max(12) * FPS;
    let mut loss_began = None;
    for tick in 0..ticks {
        let is_lost = tick >= ticks * 5 / 6 && tick % 10 == 0;
        agents.tick((1 + VIDEOS * tick * 2 / ticks).min(VIDEOS), is_lost, new_flows / FPS)?;
        loss_began = loss_began.or(is_lost.then(Instant::now));
    }
    findings.require_timing(agents.is_on_schedule(), "the flood is sent at its rate");
    let (hints, late) =
        (agents.first_hints()?, agents.head.metrics()?.sum("qoe_snapshots_late_total"));
    let delay = |video| {
        Some(hints.get(&(video, 2, 2))?.checked_duration_since(loss_began?)?.as_secs_f64() * 1e3)
    };
    let moves: Sample =
        (0..VIDEOS as usize).map(|video| delay(video).unwrap_or(f64::INFINITY)).collect();
    let starts = agents.first_stage_ms(&hints);
    agents.ensure_counted()?;
    let [starts_cell, moves_cell] = [&starts, &moves]
        .map(|delays| format!("{:.0}, {:.0}", delays.median(), delays.quantile(1.0)));
    findings.row(&[
        count(new_flows),
        count(agents.path.iter().map(|generator| generator.sent).sum::<u64>()),
        late.to_string(),
        starts_cell,
        moves_cell,
    ]);
    findings.goal(
        starts.quantile(1.0) <= 1100.0 && moves.quantile(1.0) <= 3000.0,
        "in a flood of new flows, hints come within 1.1 s and 3 s",
    );
    Ok(())
}
