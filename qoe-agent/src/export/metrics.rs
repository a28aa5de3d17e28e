//! `/metrics`. `docs/metrics.md` lists every name.

use prometheus::TextEncoder;
use qoe_common::key::Point;

use super::families::{Families, Labels, with};
use super::flow_series;
use super::routes::Api;
use crate::agent::Published;
use crate::report::{Report, direction_name};

pub fn render(api: &Api, published: &Published) -> prometheus::Result<String> {
    let mut families = Families::default();
    add_interfaces(&mut families, published);
    add_health(&mut families, published, api.node.as_deref());
    flow_series::add(&mut families, &published.report, api.max_flow_series);
    TextEncoder::new().encode_to_string(&[families.into_vec(), api.instruments.gather()].concat())
}

pub(super) fn point_labels(report: &Report, point: Point) -> Labels {
    vec![
        ("interface", report.interface_name(point).unwrap_or_default().into()),
        ("direction", direction_name(point.direction).unwrap_or_default().into()),
    ]
}

fn add_interfaces(out: &mut Families, published: &Published) {
    let report = &published.report;
    for (&point, totals) in &report.points {
        let at = &point_labels(report, point);
        out.counter("qoe_packets_total", "Packets that the hook saw.", at, totals.total().packets);
        out.counter("qoe_bytes_total", "IP bytes that the hook saw.", at, totals.total().bytes);
        for (reason, count) in totals.unaccounted() {
            let at = &with(at, "reason", reason);
            out.counter(
                "qoe_unaccounted_packets_total",
                "Packets that went into no flow.",
                at,
                count.packets,
            );
            out.counter(
                "qoe_unaccounted_bytes_total",
                "IP bytes that went into no flow.",
                at,
                count.bytes,
            );
        }
        let ended = totals.in_ended_flows;
        out.counter(
            "qoe_expired_flows_total",
            "Flows that ended by being idle.",
            at,
            totals.ended_flows,
        );
        out.counter(
            "qoe_expired_packets_total",
            "Packets of flows that have ended.",
            at,
            ended.packets,
        );
        out.counter(
            "qoe_expired_bytes_total",
            "IP bytes of flows that have ended.",
            at,
            ended.bytes,
        );
        out.gauge("qoe_flows", "Flows in the table.", at, totals.live_flows as f64);
        let videos = report.videos().filter(|(flow, _)| flow.key.point() == point).count();
        out.gauge("qoe_video_flows", "Flows that have a score.", at, videos as f64);
    }
    for (&point, hook) in &published.hooks {
        let at = &with(&point_labels(report, point), "hook", hook.name());
        out.gauge("qoe_hook_info", "The hook that counts at this point.", at, 1.0);
    }
}

fn add_health(out: &mut Families, published: &Published, node: Option<&str>) {
    let (report, none) = (&published.report, &Labels::new());
    let identity = &vec![
        ("version", env!("CARGO_PKG_VERSION").into()),
        ("node", node.unwrap_or_default().into()),
    ];
    out.gauge("qoe_agent_info", "The agent's version and configured name.", identity, 1.0);
    let age = published.taken.elapsed().as_secs_f64();
    out.gauge(
        "qoe_snapshot_age_seconds",
        "Age of the snapshot that these metrics come from.",
        none,
        age,
    );
    for (name, table) in [("flows", report.flow_table), ("streams", report.stream_table)] {
        let at = &with(none, "table", name);
        out.gauge("qoe_table_entries", "Entries in use.", at, table.occupied as f64);
        out.gauge(
            "qoe_table_capacity_entries",
            "The most entries that the table takes.",
            at,
            f64::from(table.capacity),
        );
        out.counter(
            "qoe_table_refusals_total",
            "Times that the table was too full for a new entry.",
            at,
            table.refusals,
        );
    }
    let help =
        "Media packets that were counted but not tracked, because another CPU held their stream.";
    out.counter("qoe_media_skipped_packets_total", help, none, report.skipped_media_packets);
}
