//! Traffic like that of a real link, sent at its own pace, so that the agent's process has its real
//! work to do.

mod connection;
mod datagrams;
mod hello;
mod loads;
mod replay;
mod run;
mod schedule;
mod trace;

use anyhow::Result;

use super::count;
use super::programs::peer_headings;
use super::sample::Sample;
use crate::findings::Findings;
use run::{Measured, measure};

/// A short run has so many times less of everything.
const fn divisor(findings: &Findings) -> u32 {
    if findings.scale.is_full { 1 } else { 20 }
}

fn table(title: &str, peers: &[String], findings: &mut Findings) {
    let columns = [
        "Traffic",
        "Thousand packets a second",
        "Flows",
        "Kernel, ns",
        "Process, ns",
        "Baseline, ns",
        "Ratio in the kernel",
        "Ratio in all",
        "Target",
    ];
    let peers = peer_headings(peers);
    findings.table(
        title,
        &columns.into_iter().chain(peers.iter().map(String::as_str)).collect::<Vec<_>>(),
    );
}

fn row(name: &str, measured: &Measured, target: Option<f64>, findings: &mut Findings) {
    let Measured { kernel_ns, process_ns, total_ns, .. } = measured;
    let [kernel, total] = [&kernel_ns[0], total_ns].map(|ns| ns.median() / kernel_ns[1].median());
    let target = target.map_or(String::new(), |most| findings.target(name, total, most));
    let cells = [
        name.into(),
        format!("{:.0}", measured.packets_per_second / 1e3),
        count(measured.flows),
        kernel_ns[0].to_string(),
        process_ns.to_string(),
        kernel_ns[1].to_string(),
        format!("{kernel:.2}"),
        format!("{total:.2}"),
        target,
    ];
    findings.row(
        &cells.into_iter().chain(kernel_ns[2..].iter().map(Sample::to_string)).collect::<Vec<_>>(),
    );
}

pub fn mix(peers: &[String], findings: &mut Findings) -> Result<()> {
    table("The mix", peers, findings);
    let divisor = divisor(findings);
    let measured = measure(|link| loads::mix(link, divisor), peers, findings)?;
    row("An access network", &measured, Some(0.4), findings);
    let [tcp, quic, media, other] = measured.shares.map(|share| share * 100.0);
    findings.line(&format!(
        "\nBy packets it was {tcp:.0}% TCP, {quic:.0}% QUIC, {media:.0}% media and {other:.0}% other. \
         The mean IP packet had {:.0} bytes, and the process took {:.1}% of a core.",
        measured.mean_ip_bytes,
        measured.cpu_percent.median()
    ));
    Ok(())
}

pub fn connections(peers: &[String], findings: &mut Findings) -> Result<()> {
    table("Connections", peers, findings);
    let (downloads, rate) = (1000 / divisor(findings), 2500 / divisor(findings));
    let measured = measure(|link| loads::timed_downloads(link, downloads), peers, findings)?;
    row("TCP with round trips measured", &measured, None, findings);
    for (name, is_quic) in [("TLS", false), ("QUIC", true)] {
        let measured =
            measure(|link| loads::new_connections(link, rate, is_quic), peers, findings)?;
        row(&format!("{} new {name} a second", count(rate)), &measured, None, findings);
    }
    Ok(())
}

pub fn sessions(findings: &mut Findings) -> Result<()> {
    findings.table(
        "Streaming sessions and new TLS connections",
        &[
            "Sessions",
            "New connections a second",
            "Flows",
            "CPU, % of a core",
            "Target",
            "Resident, MB",
            "Turned away a second",
        ],
    );
    let divisor = divisor(findings);
    for (sessions, rate) in [(10_000 / divisor, 5000 / divisor), (0, 15_000 / divisor)] {
        let is_flood = sessions == 0;
        let start = |link: &mut _| {
            if is_flood { loads::flood(link, rate) } else { loads::sessions(link, sessions, rate) }
        };
        let measured = measure(start, &[], findings)?;
        let cpu = &measured.cpu_percent;
        let target =
            if is_flood { String::new() } else { findings.target("Sessions", cpu.median(), 20.0) };
        findings.row(&[
            count(sessions),
            count(rate),
            count(measured.flows),
            format!("{cpu:.1}"),
            target,
            format!("{:.0}", measured.resident_bytes as f64 / 1e6),
            count(measured.refusals),
        ]);
    }
    Ok(())
}
