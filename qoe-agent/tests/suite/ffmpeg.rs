//! Real video across a router, against what the viewer received and nftables' drop counter.

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use qoe_lab::Line;
use serde_json::{Value, json};

use crate::support::agent::Agent;
use crate::support::{assert_has, assert_near, number, score, temporary_file};

/// Twelve seconds of 720x480 at 30 fps and 2.5 Mbit/s, encoded once.
pub static CLIP: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("clip.mp4");
    let arguments = "-v error -y -f lavfi -i testsrc2=size=720x480:rate=30,noise=alls=20:allf=t -t 12 \
                     -c:v libx264 -preset veryfast -g 30 -b:v 2500k -maxrate 2500k -bufsize 1250k";
    assert!(
        Command::new("ffmpeg")
            .args(arguments.split_whitespace())
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    path
});

/// Plays the clip in real time, and returns the time and bytes of each datagram that arrived.
pub fn play(line: &Line, format: &str, scheme: &str) -> Vec<(Instant, Vec<u8>)> {
    let player = line.viewer.enter(|| Ok(UdpSocket::bind((Line::VIEWER, 5004))?)).unwrap();
    nix::sys::socket::setsockopt(&player, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))
        .unwrap();
    player.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg.args(["-v", "error", "-nostdin", "-re", "-i"]).arg(&*CLIP).args([
        "-c",
        "copy",
        "-bsf:v",
        "h264_mp4toannexb",
        "-f",
        format,
    ]);
    let mut ffmpeg = line
        .sender
        .spawn(ffmpeg.arg(format!("{scheme}://{}:5004", Line::VIEWER)).stdout(Stdio::null()))
        .unwrap();
    let has_ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let receiver = scope.spawn(|| {
            let (mut arrivals, mut buffer) = (Vec::new(), [0; 2000]);
            loop {
                match player.recv(&mut buffer) {
                    Ok(len) => arrivals.push((Instant::now(), buffer[..len].to_vec())),
                    Err(_) if has_ended.load(Ordering::Relaxed) => return arrivals,
                    Err(_) => {}
                }
            }
        });
        let status = ffmpeg.0.wait().unwrap();
        has_ended.store(true, Ordering::Relaxed);
        assert!(status.success());
        receiver.join().unwrap()
    })
}

/// Streams the clip while the router drops one datagram in `period`, if any, and checks the score.
fn stream(format: &str, scheme: &str, period: Option<u32>) -> (Value, u64) {
    let line = Line::new().unwrap();
    // A loss after the last packet that arrives leaves no gap, so the last ones are spared.
    let rule = period.map(|period| {
        format!("udp dport 5004 quota until 3600000 bytes numgen inc mod {period} == 50")
    });
    line.router.drop_forwarded(rule.as_deref()).unwrap();
    let config = temporary_file("[[video]]\nresolution = '720x480'");
    let agent =
        Agent::start(&line.viewer, &format!("--iface eth0 --config {}", config.path().display()));
    let arrivals = play(&line, format, scheme);
    let dropped = line.router.dropped().unwrap();
    agent.await_snapshot();
    let flow =
        agent.flow(&json!({"direction": "ingress", "dst_port": 5004, "packets": arrivals.len()}));

    let end = arrivals.last().unwrap().0;
    let header_len = if scheme == "rtp" { 12 } else { 0 };
    let last_eight_seconds =
        arrivals.iter().filter(|(time, _)| end - *time < Duration::from_secs(8));
    let loss = period.map_or(0.0, |period| 1.0 / f64::from(period));
    let bitrate = last_eight_seconds.map(|(_, bytes)| bytes.len() - header_len).sum::<usize>()
        as f64
        / (1.0 - loss);
    let qoe = &flow["qoe"];
    assert_has(qoe, &json!({"fps": 30.0, "fps_source": "measured", "extrapolated": false}));
    assert_near(&qoe["bitrate_bps"], bitrate, bitrate * 0.03);
    assert_near(
        &qoe["mos"],
        score(&format!("--bitrate {bitrate} --resolution 720x480 --fps 30 --loss {loss}")),
        0.05,
    );
    assert_eq!(dropped == 0, period.is_none());
    (flow, dropped)
}

/// Runs a clean and a lossy stream side by side.
fn clean_and_lossy(format: &str, scheme: &str) -> [(Value, u64); 2] {
    std::thread::scope(|scope| {
        [None, Some(100)]
            .map(|period| scope.spawn(move || stream(format, scheme, period)))
            .map(|run| run.join().unwrap())
    })
}

#[test]
#[ignore = "needs root and ffmpeg"]
fn h264_over_rtp() {
    for (flow, dropped) in clean_and_lossy("rtp", "rtp") {
        assert_has(
            &flow["rtp"][0],
            &json!({"packets": flow["packets"], "lost": dropped, "kind": "video"}),
        );
    }
}

#[test]
#[ignore = "needs root and ffmpeg"]
fn mpegts_over_rtp() {
    for (flow, dropped) in clean_and_lossy("rtp_mpegts", "rtp") {
        assert_has(
            &flow["rtp"][0],
            &json!({"packets": flow["packets"], "lost": dropped, "payload_type": 33}),
        );
        assert_eq!(flow["mpegts"]["continuity_errors"] == 0, dropped == 0);
    }
}

#[test]
#[ignore = "needs root and ffmpeg"]
fn mpegts_over_udp() {
    for (flow, dropped) in clean_and_lossy("mpegts", "udp") {
        assert_eq!(flow["mpegts"]["continuity_errors"] == 0, dropped == 0);
        assert!(number(&flow["mpegts"]["lost_packets"]) <= dropped as f64 * 8.0);
        assert!(number(&flow["mpegts"]["delay_factor_ms"]) > 0.0);
    }
}
