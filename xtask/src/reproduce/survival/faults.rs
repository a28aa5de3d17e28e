//! Each fault lasts a while under steady traffic, and the time to recover from it is taken.

use std::io::{BufRead, BufReader, Write};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use qoe_lab::{TwoRoutes, http};

use super::scene::{Scene, list, webhook};
use crate::agent::{Agent, number, sleep_until, wait_for};
use crate::findings::{Findings, median_and_worst};
use crate::reproduce::side_by_side;
use crate::reproduce::testbed::video;

const FAULT_SECONDS: f64 = 5.0;
/// A whole window, in which a false loss would still show.
const AFTERMATH_SECONDS: f64 = 9.0;
const RECOVERY_SECONDS: f64 = 3.0;

/// Brings about a fault, and gives the moment at which it ended.
type Fault = fn(&mut Scene) -> Result<Instant>;

const FAULTS: [(&str, Fault); 8] = [
    ("The head is killed and restarted", kill_head),
    ("The peer is killed and restarted", kill_peer),
    ("A link is deleted and made again", delete_link),
    ("The peer is cut off and restored", cut_off_peer),
    ("The wall clock jumps ahead, then back", jump_clock),
    ("A subscriber stalls", stall_subscriber),
    ("The webhook is dead", revive_webhook),
    ("Oversized and slow requests", flood_with_requests),
];

pub fn run(findings: &mut Findings) -> Result<()> {
    findings.table(
        "Faults",
        &[
            "Fault",
            "Runs",
            "Packets dropped",
            "False losses",
            "False hints",
            "Recovery, median",
            "Worst",
        ],
    );
    let trial = |&(name, fault): &(&str, Fault), delay: f64| {
        let outcome = Scene::new()?.witness(|scene| {
            sleep_until(Instant::now(), delay);
            let ended = fault(scene)?;
            wait_for("recovery", || Ok(scene.is_well()?.then_some(())))?;
            let seconds = ended.elapsed().as_secs_f64();
            sleep_until(ended, AFTERMATH_SECONDS);
            ensure!(scene.is_well()?, "the recovery did not last");
            Ok(seconds)
        });
        outcome.context(name.to_owned())
    };
    let mut rounds = Vec::new();
    for run in 0..findings.scale.runs.min(4) {
        // Each run meets the agents at another point of their second.
        let trial = |fault: &_| trial(fault, f64::from(run) / 4.0);
        rounds.push(if findings.scale.is_full {
            FAULTS.iter().map(trial).collect::<Result<_>>()?
        } else {
            side_by_side(&FAULTS, trial)?
        });
    }
    for (index, (name, _)) in FAULTS.into_iter().enumerate() {
        let runs = rounds.iter().map(|round| &round[index]);
        let (median, worst) = median_and_worst(runs.clone().map(|&(seconds, _)| seconds));
        let harm = runs.fold([0; 3], |[dropped, losses, hints], (_, harm)| {
            [dropped + harm.dropped_packets, losses + harm.false_losses, hints + harm.false_hints]
        });
        let seconds = [median, worst].map(|seconds| format!("{seconds:.1} s"));
        findings.row(
            &[
                &[name.into(), rounds.len().to_string()][..],
                &harm.map(|count| count.to_string()),
                &seconds,
            ]
            .concat(),
        );
        findings.require(harm == [0; 3], &format!("{name}: no drop, false loss or false hint"));
        findings.require_timing(worst <= RECOVERY_SECONDS, &format!("{name}: recovery within 3 s"));
    }
    Ok(())
}

fn last_a_while() -> Instant {
    sleep_until(Instant::now(), FAULT_SECONDS);
    Instant::now()
}

/// The head must say that it does not know.
fn be_noticed(scene: &Scene) -> Result<()> {
    last_a_while();
    ensure!(!scene.is_well()?, "the head did not notice");
    Ok(())
}

fn kill_head(scene: &mut Scene) -> Result<Instant> {
    scene.head = None;
    let ended = last_a_while();
    scene.restart_head().map(|()| ended)
}

fn kill_peer(scene: &mut Scene) -> Result<Instant> {
    scene.peer = None;
    be_noticed(scene)?;
    let ended = Instant::now();
    scene.peer = Some(Agent::start(&scene.network.edge_b, TwoRoutes::PEER_CONFIG)?);
    Ok(ended)
}

/// The second route's link at the head. Its traffic takes the first route meanwhile.
fn delete_link(scene: &mut Scene) -> Result<Instant> {
    scene.network.edge_a.run("ip link delete wan2")?;
    be_noticed(scene)?;
    scene.excuse_second_route();
    scene.network.connect_head(2)?;
    Ok(Instant::now())
}

fn cut_off_peer(scene: &mut Scene) -> Result<Instant> {
    let peer = &scene.network.edge_b;
    peer.run("nft add chain inet lab cut { type filter hook input priority 0 ; policy drop ; }")?;
    be_noticed(scene)?;
    peer.run("nft delete chain inet lab cut")?;
    Ok(Instant::now())
}

/// Moving QoE runs on the wall clock, so it shows that the jump took effect, and must follow it.
fn jump_clock(scene: &mut Scene) -> Result<Instant> {
    let jump = |seconds: i32| {
        scene.set_clock(seconds)?;
        let (jumped, now) =
            (Instant::now(), SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64() + f64::from(seconds));
        wait_for("a window at the new time", || {
            http::post(
                &scene.network.edge_a,
                9871,
                "/v1/segments",
                r#"{"client": "a", "bitrate_kbps": 1}"#,
            )?;
            let windows = scene.head()?.get_json("/v1/mqoe")?;
            let start = number(&windows["windows"][0]["start_unix_seconds"])?;
            Ok(((start - now).abs() < 120.0).then_some(jumped))
        })
    };
    jump(3600)?;
    last_a_while();
    jump(-3600)
}

/// With the smallest socket buffers, the hints of a few dozen short videos fill them.
fn stall_subscriber(scene: &mut Scene) -> Result<Instant> {
    const PORTS: std::ops::Range<u16> = 6000..6040;
    let network = &scene.network;
    for buffer in ["net/ipv4/tcp_rmem", "net/ipv4/tcp_wmem"] {
        network.edge_a.sysctl(buffer, "4096 4096 4096")?;
    }
    let mut subscriber = http::hint_stream(&network.edge_a, "")?;
    let start = |port| network.start(video(300_000, 30), port, Duration::from_secs(4));
    let _videos = PORTS.map(start).collect::<Result<Vec<_>>>()?;
    let ended = last_a_while();
    let hints = scene.head()?.get_json("/v1/hints")?;
    let newest = format!("\"id\":{}", list(&hints, "hints").last().context("no hint")?["id"]);
    subscriber.find(|hint| hint.contains(&newest)).context("the subscriber did not catch up")?;
    Ok(ended)
}

/// It has been dead since the start, in every scene.
fn revive_webhook(scene: &mut Scene) -> Result<Instant> {
    let ended = last_a_while();
    scene.webhook = None;
    let listener = webhook(&scene.network)?;
    listener.set_nonblocking(true)?;
    wait_for("the webhook to have the hint in force", || {
        let (mut stream, _) = listener.accept()?;
        stream.set_read_timeout(Some(Duration::from_secs(1)))?;
        // The head ends at the first line that is empty, and the body is one JSON value.
        let mut request = BufReader::new(&stream);
        (&mut request).lines().map_while(Result::ok).find(String::is_empty);
        let hint: serde_json::Value = serde_json::Deserializer::from_reader(request)
            .into_iter()
            .next()
            .context("no hint came")??;
        stream.write_all(b"HTTP/1.0 204 No Content\r\n\r\n")?;
        Ok((scene.head()?.get_json("/v1/hints")?["hints"][0] == hint).then_some(ended))
    })
}

/// Each millisecond, one request that never ends and one that is far too long.
fn flood_with_requests(scene: &mut Scene) -> Result<Instant> {
    let (started, before) = (Instant::now(), scene.head()?.metrics()?);
    let mut slow = std::collections::VecDeque::new();
    while started.elapsed().as_secs_f64() < FAULT_SECONDS {
        let mut stream =
            scene.network.edge_a.enter(|| Ok(std::net::TcpStream::connect("127.0.0.1:9871")?))?;
        stream.write_all(b"GET /metrics HTTP/1.1\r\n")?;
        slow.push_front(stream);
        slow.truncate(200);
        let oversized = "POST /v1/segments HTTP/1.0\r\nContent-Length: 1000000000\r\n\r\n";
        let (asked, (status, _)) =
            (Instant::now(), http::open(&scene.network.edge_a, 9871, oversized)?);
        ensure!(status == 413, "an oversized request was answered with {status}");
        sleep_until(asked, 0.001);
    }
    let late = scene.head()?.metrics()?.sum("qoe_snapshots_late_total")
        - before.sum("qoe_snapshots_late_total");
    ensure!(late == 0.0, "{late} snapshots were late");
    Ok(Instant::now())
}
