//! Series for single flows: the worst videos and the heaviest talkers, up to a cap.

use std::collections::HashSet;

use super::families::{Families, Labels};
use super::metrics::point_labels;
use crate::report::{Flow, FlowCount, Report};

pub fn add(out: &mut Families, report: &Report, cap: usize) {
    let chosen = choose(report, cap);
    for flow in &chosen {
        add_flow(out, &report.describe(flow), point_labels(report, flow.key.point()));
    }
    let omitted = (report.flows.len() - chosen.len()) as f64;
    out.gauge(
        "qoe_flows_without_series",
        "Flows left out of the per-flow series by the cap.",
        &Labels::new(),
        omitted,
    );
}

/// Half the cap goes to each list, and what one leaves unused to the other.
fn choose(report: &Report, cap: usize) -> Vec<&FlowCount> {
    let mut videos: Vec<_> = report.videos().collect();
    // Equal scores keep their order from scrape to scrape, so that series do not flicker.
    videos.sort_by_key(|(flow, qoe)| ((qoe.mos.0 * 10.0) as i32, flow.position));
    let (worst, better) = videos.split_at(videos.len().min(cap.div_ceil(2)));
    let talkers = report.heaviest.iter().map(|&index| &report.flows[index]);
    let candidates = worst
        .iter()
        .map(|&(flow, _)| flow)
        .chain(talkers)
        .chain(better.iter().map(|&(flow, _)| flow));
    let mut seen = HashSet::new();
    candidates.filter(|flow| seen.insert(flow.position)).take(cap).collect()
}

fn add_flow(out: &mut Families, flow: &Flow<'_>, mut labels: Labels) {
    let port = |port: Option<u16>| port.map(|port| port.to_string()).unwrap_or_default();
    labels.extend([
        ("protocol", flow.tuple.protocol.to_string()),
        ("src", flow.tuple.src.to_string()),
        ("src_port", port(flow.tuple.src_port)),
        ("dst", flow.tuple.dst.to_string()),
        ("dst_port", port(flow.tuple.dst_port)),
    ]);
    let at = &labels;
    out.counter("qoe_flow_packets_total", "Packets of one flow.", at, flow.count.packets);
    out.counter("qoe_flow_bytes_total", "IP bytes of one flow.", at, flow.count.bytes);

    if let Some(qoe) = flow.qoe {
        let is_extrapolated = u8::from(!qoe.extrapolation.causes().is_empty());
        out.gauge(
            "qoe_flow_mos",
            "The video's score over the last 8 s, from 1 to 5.",
            at,
            qoe.mos.0,
        );
        out.gauge(
            "qoe_flow_mos_extrapolated",
            "1 if the video is outside the model's range.",
            at,
            f64::from(is_extrapolated),
        );
        out.gauge(
            "qoe_flow_loss_ratio",
            "Share of the video's packets lost in the last 8 s.",
            at,
            qoe.loss_ratio.0,
        );
        out.gauge(
            "qoe_flow_loss_burst_packets",
            "Mean run of lost packets in the last 8 s.",
            at,
            qoe.burst_length,
        );
        out.gauge(
            "qoe_flow_video_bytes_per_second",
            "The video's payload rate as sent.",
            at,
            qoe.bitrate_bps.0 / 8.0,
        );
    }
    // One stream stands for the flow, so that a flow with many cannot multiply its series.
    let scored = flow.rtp.iter().find(|rtp| flow.qoe.is_some_and(|qoe| qoe.ssrc == Some(rtp.ssrc)));
    if let Some(rtp) = scored.or_else(|| flow.rtp.iter().max_by_key(|rtp| rtp.packets)) {
        let at = &super::families::with(at, "ssrc", rtp.ssrc.to_string());
        out.gauge(
            "qoe_flow_rtp_lost_packets",
            "Packets missing since the stream began; late ones lower it.",
            at,
            rtp.lost as f64,
        );
        out.counter(
            "qoe_flow_rtp_reordered_packets_total",
            "Packets that came after a later one.",
            at,
            rtp.reordered,
        );
        out.counter(
            "qoe_flow_rtp_duplicate_packets_total",
            "Packets that came again.",
            at,
            rtp.duplicates,
        );
        out.gauge(
            "qoe_flow_rtp_jitter_seconds",
            "Interarrival jitter (RFC 3550).",
            at,
            rtp.jitter_ms.map(|ms| ms / 1e3),
        );
        out.gauge(
            "qoe_flow_rtp_frames_per_second",
            "Frame rate, from timestamps.",
            at,
            rtp.fps.map(|fps| fps.0),
        );
    }
    if let Some(ts) = flow.mpegts {
        if let Some(errors) = ts.continuity_errors {
            out.counter(
                "qoe_flow_mpegts_continuity_errors_total",
                "Continuity counter errors.",
                at,
                errors,
            );
        }
        let delay_factor = ts.delay_factor_ms.map(|ms| ms / 1e3);
        out.gauge(
            "qoe_flow_mdi_delay_factor_seconds",
            "Delay factor (RFC 4445).",
            at,
            delay_factor,
        );
        out.gauge(
            "qoe_flow_mdi_lost_packets_per_second",
            "Media loss rate (RFC 4445).",
            at,
            ts.media_loss_rate_pps,
        );
    }
}
