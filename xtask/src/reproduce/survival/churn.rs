//! Twenty minutes in which flows, videos, viewers and a link come and go.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use qoe_lab::{TwoRoutes, http};

use crate::agent::{Agent, sleep_until};
use crate::findings::Findings;
use crate::reproduce::testbed::video;

const QUARTER_SECONDS: u32 = 300;
const NEW_FLOWS_A_SECOND: u32 = 2000;
const VIDEO_SECONDS: usize = 10;
/// The last quarter may have this much more than the second. The first is for filling up.
const TOLERANCE: f64 = 1.05;

/// For each quarter of the time, the most of each thing that is watched.
type Peaks = [[f64; 4]; 4];

pub fn measure() -> Result<Peaks> {
    let network = TwoRoutes::new()?;
    let config = format!(
        "idle_timeout = 5\n{}\n[ipfix]\ncollector = '127.0.0.1:4739'\n[mqoe]\nwindow = 2\nlateness = 1",
        TwoRoutes::HEAD_CONFIG.replace("\"lan0\",", "\"lan0\", \"ppp*\",")
    );
    let _peer = Agent::start(&network.edge_b, TwoRoutes::PEER_CONFIG)?;
    let head = Agent::start(&network.edge_a, &config)?;
    network.edge_b.run("ip route add blackhole 198.18.2.128/25")?;
    let socket = network.sender.enter(|| Ok(UdpSocket::bind((TwoRoutes::SENDER, 0))?))?;

    let (started, mut videos, mut peaks) = (Instant::now(), VecDeque::new(), Peaks::default());
    for second in 0..4 * QUARTER_SECONDS {
        for flow in second * NEW_FLOWS_A_SECOND..(second + 1) * NEW_FLOWS_A_SECOND {
            let address = Ipv4Addr::new(198, 18, 2, 128 + (flow / 40_000) as u8);
            socket.send_to(&[0; 20], (address, 20_000 + (flow % 40_000) as u16))?;
        }
        let lifetime = Duration::from_secs(VIDEO_SECONDS as u64);
        videos.push_front(network.start(video(300_000, 30), 10_000 + second as u16, lifetime)?);
        videos.truncate(VIDEO_SECONDS);
        let viewer = format!(r#"{{"client": "{second}", "bitrate_kbps": 800}}"#);
        http::post(&network.edge_a, 9871, "/v1/segments", &viewer)?;
        match (second % 10, second / 10) {
            (0, link) => network
                .edge_a
                .run(&format!("ip link add ppp{link} type veth peer name far{link}"))?,
            (5, link) => network.edge_a.run(&format!("ip link delete ppp{link}"))?,
            _ => head.get("/v1/status")?,
        };
        let metrics = head.metrics()?;
        let now = [
            metrics.sum("qoe_flows"),
            metrics.sum("qoe_process_resident_memory_bytes") / 1e6,
            metrics.sum("qoe_process_open_fds"),
            metrics.series() as f64,
        ];
        for (peak, value) in peaks[(second / QUARTER_SECONDS) as usize].iter_mut().zip(now) {
            *peak = peak.max(value);
        }
        sleep_until(started, (second + 1).into());
    }
    Ok(peaks)
}

pub fn report(peaks: &Peaks, findings: &mut Findings) {
    findings.table("Churn", &["The most in minutes", "0 to 5", "5 to 10", "10 to 15", "15 to 20"]);
    for (index, name) in ["Flows", "Resident MB", "Descriptors", "Series"].into_iter().enumerate() {
        let digits = usize::from(name.ends_with("MB"));
        findings.row(
            &[&[name.into()][..], &peaks.map(|quarter| format!("{:.digits$}", quarter[index]))]
                .concat(),
        );
        let is_flat = peaks[1][index] > 0.0 && peaks[3][index] <= peaks[1][index] * TOLERANCE;
        findings.require(index == 0 || is_flat, &format!("{name} stay flat under churn"));
    }
}
