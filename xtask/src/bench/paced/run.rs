//! Sends one load at its own pace, and measures the agent and the programs beside it.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::loads::Load;
use super::replay::Replay;
use super::schedule::{Link, SECOND_US, Schedule};
use crate::agent::{Agent, Metrics, sleep_until};
use crate::bench::batch;
use crate::bench::programs::{Kind, MOST_ENTRIES, Subject, idle_link, load_own};
use crate::bench::sample::Sample;
use crate::bench::usage::{CpuMeter, memory};
use crate::findings::Findings;

const TICKS_PER_SECOND: u64 = 25;
/// The metrics are scraped once in each round.
const ROUND_SECONDS: u64 = 4;

/// Each sample has one value for each round.
#[derive(Default)]
pub struct Measured {
    /// For a packet: the agent's programs, the baseline and the peers.
    pub kernel_ns: Vec<Sample>,
    /// The agent's process, for a packet and in all.
    pub process_ns: Sample,
    pub cpu_percent: Sample,
    /// The agent's programs and its process.
    pub total_ns: Sample,
    pub packets_per_second: f64,
    /// By class.
    pub shares: [f64; 4],
    pub mean_ip_bytes: f64,
    pub flows: u64,
    pub resident_bytes: u64,
    /// What the ring and the tables for names turned away, each second.
    pub refusals: u64,
}

struct Rig {
    schedule: Schedule,
    replay: Replay,
    subjects: usize,
    started: Instant,
    ticks: u64,
    sent: u64,
}

impl Rig {
    /// Gives each subject's time for a packet, beyond the empty one's, and the number of packets.
    fn send_for(&mut self, seconds: u64) -> Result<(Vec<f64>, f64)> {
        let (mut spent_ns, before) = (vec![0.0; 1 + self.subjects], self.sent);
        for _ in 0..seconds * TICKS_PER_SECOND {
            self.schedule.advance((self.ticks + 1) * SECOND_US / TICKS_PER_SECOND);
            let trace = &self.schedule.link.trace;
            self.replay.load(trace)?;
            sleep_until(self.started, self.ticks as f64 / TICKS_PER_SECOND as f64);
            // Whoever goes first finds the trace in no cache, so that run is not timed.
            self.replay.run(0, trace.packets)?;
            for (subject, spent_ns) in spent_ns.iter_mut().enumerate() {
                *spent_ns += self.replay.run(subject, trace.packets)?;
            }
            self.sent += u64::from(trace.packets);
            self.ticks += 1;
        }
        let packets = (self.sent - before) as f64;
        Ok((spent_ns[1..].iter().map(|ns| (ns - spent_ns[0]) / packets).collect(), packets))
    }
}

pub fn measure(
    start: impl FnOnce(&mut Link) -> Load,
    peers: &[String],
    findings: &mut Findings,
) -> Result<Measured> {
    let (namespace, mut schedule) = (idle_link()?, Schedule::new());
    let load = start(&mut schedule.link);
    let config = format!("interfaces = ['eth0']\nmode = 'tc'\n{}", load.config);
    let agent = Agent::start(&namespace, &config)?;
    let hooks = [Subject::tc_ingress(&namespace, "eth0")?, Subject::egress(&namespace, "eth0")?];
    let mut baseline = load_own(true)?;
    let mut others = vec![Subject::load(&mut baseline, "baseline_tc", Kind::Tc)?];
    for peer in peers {
        others.push(Subject::peer(peer)?);
    }
    let subjects: Vec<_> =
        [hooks.each_ref()].into_iter().chain(others.iter().map(|it| [it; 2])).collect();
    let replay = Replay::new(&namespace, hooks[0].interface, &subjects)?;
    let (subjects, started) = (subjects.len(), Instant::now());
    let mut rig = Rig { schedule, replay, subjects, started, ticks: 0, sent: 0 };

    rig.send_for(load.warm_up_seconds.min(findings.scale.seconds * 4))?;
    let trace = &mut rig.schedule.link.trace;
    (trace.class_packets, trace.ip_bytes) = Default::default();
    let mut measured =
        Measured { kernel_ns: vec![Sample::default(); subjects], ..Measured::default() };
    let (client, rounds) = (agent.client()?, findings.scale.runs.min(5));
    let (before, mut metrics) = (agent.metrics()?, None);
    for _ in 0..rounds {
        let meter = CpuMeter::start(agent.pid())?;
        let (sent, scraped) = std::thread::scope(|scope| {
            let scrape = scope.spawn(|| client.metrics());
            (rig.send_for(ROUND_SECONDS), scrape.join())
        });
        let (kernel_ns, packets) = sent?;
        let process_ns = meter.seconds()? * 1e9 / packets;
        measured.cpu_percent.add(meter.percent()?);
        measured.process_ns.add(process_ns);
        measured.total_ns.add(process_ns + kernel_ns[0]);
        measured.kernel_ns.iter_mut().zip(kernel_ns).for_each(|(sample, ns)| sample.add(ns));
        metrics = Some(scraped.ok().context("the scraper panicked")??);
    }
    let is_on_schedule =
        rig.started.elapsed().as_secs_f64() <= rig.ticks as f64 / TICKS_PER_SECOND as f64 * 1.02;
    findings
        .require_timing(is_on_schedule, &format!("{} packets are sent at their pace", rig.sent));
    measured.resident_bytes = memory(agent.pid())?.resident_bytes;

    let metrics = metrics.context("there was no round")?;
    check(&load, &agent, &metrics, findings)?;
    let after = agent.await_snapshot()?;
    let refusals = |table| {
        let series = format!("qoe_session_refusals_total{{table=\"{table}\"}}");
        after.sum(&series) - before.sum(&series)
    };
    let seconds = (u64::from(rounds) * ROUND_SECONDS) as f64;
    findings.require_timing(
        load.is_flood
            || ["request_ring", "viewer_table", "session_table"]
                .into_iter()
                .all(|it| refusals(it) == 0.0),
        "no request or session is turned away",
    );
    let names = ["handshake_ring", "handshake_table", "connection_table"].map(refusals);
    findings.require_timing(
        (names.iter().sum::<f64>() > 0.0) == load.is_flood,
        &format!("names are turned away beyond the limits, and only there: {names:?}"),
    );
    agent.ensure_counted(rig.sent)?;
    let (flows, counted) = batch::read(&baseline)?;
    ensure!(
        counted == rig.sent || flows == u64::from(MOST_ENTRIES),
        "the baseline counted {counted} of {} packets",
        rig.sent
    );
    let trace = &rig.schedule.link.trace;
    let packets = trace.class_packets.iter().sum::<u64>() as f64;
    #[expect(clippy::cast_sign_loss, reason = "they are counts")]
    Ok(Measured {
        packets_per_second: packets / seconds,
        shares: trace.class_packets.map(|class| class as f64 / packets),
        mean_ip_bytes: trace.ip_bytes as f64 / packets,
        flows: metrics.sum("qoe_flows") as u64,
        refusals: (names.iter().sum::<f64>() / seconds) as u64,
        ..measured
    })
}

/// A cost counts only if the agent has done the work.
fn check(load: &Load, agent: &Agent, metrics: &Metrics, findings: &mut Findings) -> Result<()> {
    let flows = |query: &str| -> Result<Vec<Value>> {
        Ok(serde_json::from_value(agent.get_json(&format!("/v1/flows?{query}"))?["flows"].take())?)
    };
    let videos = flows("media=true&limit=100000")?;
    let is_whole = |flow: &&Value| flow["qoe"]["loss_ratio"] == 0.0;
    let videos = videos.iter().filter(is_whole).count();
    findings.require_timing(
        videos == load.videos as usize,
        &format!("{} videos are scored without loss, and not {videos}", load.videos),
    );
    let sessions = metrics.sum("qoe_sessions").max(0.0);
    findings.require_timing(
        sessions >= f64::from(load.sessions) * 0.99,
        &format!("{} sessions are found, and not {sessions}", load.sessions),
    );
    if let Some(field) = load.field {
        let mut flows = flows("limit=5000")?;
        flows.retain(|flow| flow["dst_port"] == 443);
        let found = flows.iter().filter(|flow| flow.pointer(field).is_some_and(|it| !it.is_null()));
        let share = found.count() as f64 / flows.len() as f64;
        findings.require_timing(share > 0.6, &format!("most flows have {field}: {share:.2}"));
    }
    Ok(())
}
