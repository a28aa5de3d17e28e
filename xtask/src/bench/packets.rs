//! The cost of one packet, beside a conventional counter and any peer.

use anyhow::{Context, Result, ensure};
use qoe_lab::Namespace;

use super::frames::{Frame, Payload};
use super::generator::{Generator, Traffic};
use super::programs::{Kind, Subject, idle_link, load_own, peer_headings};
use super::sample::Sample;
use super::{batch, count, mpegts};
use crate::agent::{Agent, DEFAULT_MAX_FLOWS};
use crate::findings::Findings;

/// New flows in each round of churn, so that all rounds fit the baseline's map.
const NEW_FLOWS: u32 = 125_000;
const H263: u8 = 34;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Ipv4,
    Ipv6,
    Encrypted,
    Rtp,
    MpegTs(Payload),
    Egress,
    Churn,
    TwoCpus,
}

/// With the goal: the most that the agent should cost, as a share of the baseline.
const CASES: [(Case, u32, Option<f64>); 19] = [
    (Case::Ipv4, 1, None),
    (Case::Ipv4, 1000, Some(0.3)),
    (Case::Ipv4, 100_000, Some(0.3)),
    (Case::Ipv4, 1_000_000, Some(0.3)),
    (Case::Ipv6, 1000, None),
    (Case::Ipv6, 100_000, None),
    (Case::Encrypted, 1000, Some(0.35)),
    (Case::Encrypted, 100_000, Some(0.25)),
    (Case::Rtp, 1, None),
    (Case::Rtp, 1000, Some(1.0)),
    (Case::Rtp, 10_000, Some(1.0)),
    (Case::MpegTs(Payload::MpegTs), 1000, Some(1.5)),
    (Case::MpegTs(Payload::MpegTsInRtp), 1000, Some(1.5)),
    (Case::MpegTs(Payload::MpegTsInSrt), 1000, None),
    (Case::Egress, 1000, None),
    (Case::Egress, 100_000, None),
    (Case::Churn, 1_000_000, None),
    (Case::TwoCpus, 1, None),
    (Case::TwoCpus, 100_000, None),
];

impl Case {
    const fn name(self) -> &'static str {
        match self {
            Self::Ipv4 => "IPv4",
            Self::Ipv6 => "IPv6",
            Self::Encrypted => "Random payloads",
            Self::Rtp => "RTP video",
            Self::MpegTs(Payload::MpegTsInRtp) => "MPEG-TS in RTP",
            Self::MpegTs(Payload::MpegTsInSrt) => "MPEG-TS in SRT",
            Self::MpegTs(_) => "MPEG-TS",
            Self::Egress => "IPv4, egress",
            Self::Churn => "Each packet a new flow",
            Self::TwoCpus => "Two CPUs at once",
        }
    }
}

/// A program, and an empty one under the same driver. There is one pair for each CPU.
struct TimedProgram {
    per_cpu: Vec<[Generator; 2]>,
    net_ns: Sample,
}

impl TimedProgram {
    fn new(namespace: &Namespace, subject: &Subject, cpus: usize) -> Result<Self> {
        let empty = format!("empty_{}", subject.kind.name());
        let pair = |_| {
            Ok([
                Generator::new(namespace, subject)?,
                Generator::own(namespace, subject.kind, subject.interface, &empty)?,
            ])
        };
        Ok(Self { per_cpu: (0..cpus).map(pair).collect::<Result<_>>()?, net_ns: Sample::default() })
    }

    fn net_ns(&mut self, traffic: &Traffic, packets: u32) -> Result<f64> {
        let mut time = |side: usize| {
            std::thread::scope(|scope| {
                let runs: Vec<_> = self
                    .per_cpu
                    .iter_mut()
                    .map(|pair| scope.spawn(move || pair[side].send(traffic, packets)))
                    .collect();
                let cpus = runs.len() as f64;
                runs.into_iter()
                    .map(|run| {
                        Ok(run.join().ok().context("a run panicked")??.as_secs_f64() * 1e9 / cpus)
                    })
                    .sum::<Result<f64>>()
            })
        };
        Ok((time(0)? - time(1)?) / f64::from(packets))
    }

    fn sent(&self) -> u64 {
        self.per_cpu.iter().map(|pair| pair[0].sent).sum()
    }
}

pub fn cost(peers: &[String], findings: &mut Findings) -> Result<()> {
    let columns = ["Packets", "Flows", "qoe-agent, ns", "Baseline, ns", "Ratio", "Target"];
    let headings = peer_headings(peers);
    let columns: Vec<_> = columns.into_iter().chain(headings.iter().map(String::as_str)).collect();
    findings.table("Cost per packet", &columns);
    let mut sized = Vec::new();
    for (case, flows, target) in CASES {
        if !findings.scale.is_full && (10_000..=100_000).contains(&flows) {
            continue;
        }
        let costs = measure(case, flows, peers, findings)?;
        let ratio = costs[0].median() / costs[1].median();
        let flows_cell = if case == Case::Churn { "-".into() } else { count(flows) };
        let mut row = vec![
            case.name().into(),
            flows_cell,
            costs[0].to_string(),
            costs[1].to_string(),
            format!("{ratio:.2}"),
        ];
        let name = format!("{}, {} flows", case.name(), count(flows));
        row.push(target.map_or(String::new(), |most| findings.target(&name, ratio, most)));
        row.extend(costs[2..].iter().map(Sample::to_string));
        findings.row(&row);
        sized.extend((case == Case::Ipv4 && flows > 1).then(|| (flows, costs[0].median())));
    }
    sizing(&sized, findings);
    Ok(())
}

/// The agent's, the baseline's and the peers'.
fn measure(case: Case, flows: u32, peers: &[String], findings: &Findings) -> Result<Vec<Sample>> {
    let (namespace, is_media) = (idle_link()?, matches!(case, Case::Rtp | Case::MpegTs(_)));
    let max_flows = if flows > DEFAULT_MAX_FLOWS { 1 << 20 } else { DEFAULT_MAX_FLOWS };
    let agent = Agent::start(
        &namespace,
        &format!(
            "interfaces = ['eth0']\nmax_flows = {max_flows}\nmax_streams = {}\nidle_timeout = '10m'",
            if is_media { flows.max(2048) } else { 2048 }
        ),
    )?;
    let mut baseline = load_own(true)?;
    let mut subjects = if case == Case::Egress {
        vec![
            Subject::egress(&namespace, "eth0")?,
            Subject::load(&mut baseline, "baseline_tc", Kind::Xdp)?,
        ]
    } else {
        vec![
            Subject::ingress(&namespace, "eth0")?,
            Subject::load(&mut baseline, "baseline_xdp", Kind::Xdp)?,
        ]
    };
    for peer in peers {
        subjects.push(Subject::peer(peer)?);
    }
    let cpus = if case == Case::TwoCpus { 2 } else { 1 };
    let mut programs = subjects
        .iter()
        .map(|subject| TimedProgram::new(&namespace, subject, cpus))
        .collect::<Result<Vec<_>>>()?;

    let frame = match case {
        Case::Ipv6 => Frame::ipv6(),
        Case::Encrypted => Frame::encrypted(),
        Case::Rtp => Frame::video(H263),
        Case::MpegTs(payload) => Frame::mpegts(payload),
        _ => Frame::small(),
    };
    // Streams take two turns: a snapshot sets their clock, and only then is their jitter measured.
    let warm_ups = if case == Case::Churn { 0 } else { 1 + u32::from(is_media) };
    if frame.payload == Payload::MpegTsInSrt {
        programs[0].per_cpu[0][0].send(&Traffic::in_turn(Frame::srt_control(), flows), flows)?;
    }
    for _ in 0..warm_ups {
        for program in &mut programs {
            program.per_cpu[0][0].send(
                &Traffic::in_turn(frame.clone(), flows),
                flows * if is_media { 100 } else { 1 },
            )?;
        }
        agent.await_snapshot()?;
    }
    let unfollowed_packets = || if is_media { unfollowed(&agent, case, flows) } else { Ok(0) };
    let unfollowed = unfollowed_packets()?;
    for round in 0..u32::from(findings.scale.runs) {
        let (traffic, packets) = match case {
            Case::Churn => (
                Traffic { first: round * NEW_FLOWS, ..Traffic::in_turn(frame.clone(), NEW_FLOWS) },
                NEW_FLOWS,
            ),
            _ => (
                Traffic::random(frame.clone(), flows),
                if findings.scale.is_full { 2_000_000 } else { 100_000 },
            ),
        };
        for program in &mut programs {
            let net_ns = program.net_ns(&traffic, packets)?;
            program.net_ns.add(net_ns);
        }
    }

    agent.ensure_counted(programs[0].sent())?;
    let (_, counted) = batch::read(&baseline)?;
    ensure!(
        counted == programs[1].sent(),
        "the baseline counted {counted} of {} packets",
        programs[1].sent()
    );
    ensure!(unfollowed_packets()? == unfollowed, "not every packet of media was followed");
    Ok(programs.into_iter().map(|program| program.net_ns).collect())
}

/// Packets that are in a flow and not in its stream. Of thousands of streams that start at once,
/// some lose their first.
fn unfollowed(agent: &Agent, case: Case, flows: u32) -> Result<u64> {
    agent.await_snapshot()?;
    let page = agent.get_json(&format!("/v1/flows?limit={flows}"))?;
    let missing = |flow: &serde_json::Value| {
        let (rtp, ts) = (&flow["rtp"][0], &flow["mpegts"]);
        let followed = match case {
            Case::Rtp if rtp["lost"] == 0 && rtp["jitter_ms"].is_number() => {
                rtp["packets"].as_u64()?
            }
            Case::MpegTs(_) if ts["lost_packets"] == 0 => {
                ts["packets"].as_u64()? / mpegts::PACKETS as u64
            }
            _ => return None,
        };
        flow["packets"].as_u64()?.checked_sub(followed)
    };
    let all = page["flows"].as_array().filter(|all| all.len() == flows as usize);
    all.and_then(|all| all.iter().map(missing).sum()).context("not every stream was followed")
}

/// Cores for one hook on a full link.
fn sizing(costs_ns: &[(u32, f64)], findings: &mut Findings) {
    /// The preamble and the gap between frames.
    const OVERHEAD_BYTES: f64 = 20.0;
    let headings: Vec<_> =
        costs_ns.iter().map(|&(flows, _)| format!("Cores at {} flows", count(flows))).collect();
    let columns: Vec<_> = ["Link", "Frames, bytes", "Mpps"]
        .into_iter()
        .chain(headings.iter().map(String::as_str))
        .collect();
    findings.table("Sizing for each hook that a packet passes: calculated, not measured", &columns);
    for gigabits in [10.0, 25.0, 100.0] {
        for frame_bytes in [64.0, 354.0, 1518.0] {
            let mpps = gigabits * 1e3 / 8.0 / (frame_bytes + OVERHEAD_BYTES);
            let cores = costs_ns.iter().map(|(_, ns)| format!("{:.2}", mpps * ns / 1e3));
            let row = [format!("{gigabits} GbE"), frame_bytes.to_string(), format!("{mpps:.1}")];
            findings.row(&row.into_iter().chain(cores).collect::<Vec<_>>());
        }
    }
}
