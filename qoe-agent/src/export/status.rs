//! `/v1/status`: the little that the status page and `top` show, however many flows there are.

use std::sync::Arc;

use itertools::Itertools;
use qoe_common::key::Direction;
use serde::Serialize;
use serde_json::{Value, json};

use super::routes::Api;
use crate::config::Name;
use crate::report::{FiveTuple, Flow, FlowCount};
use crate::snapshot::SHOWN_FLOWS;

const WORST_LEN: usize = 50;

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    flow: Flow<'a>,
    rate_bps: u64,
    hinted_route: Option<Name>,
    mos_history: Vec<f64>,
}

pub fn document(api: &Api) -> Value {
    let (published, setup) = (api.local.latest(), api.setup());
    let report = &published.report;
    let row = |flow: &FlowCount| Row {
        flow: report.describe(flow),
        rate_bps: published.rate_bps(flow.new_bytes),
        hinted_route: api
            .hints
            .in_force_for(&(&flow.key).into())
            .map(|hint| hint.advice.route.clone()),
        mos_history: published.score_history(&flow.key),
    };
    // A video that passes two interfaces is one stream to its viewer. Equal scores keep their order.
    let mut videos = report.videos().collect_vec();
    videos.sort_by_key(|(flow, qoe)| ((qoe.mos.0 * 10.0) as i32, flow.position));
    let streams = videos.iter().unique_by(|(flow, _)| FiveTuple::from(&flow.key)).collect_vec();
    let interfaces = published.links.by_name.iter().map(|(name, link)| {
        let rate = |direction| published.point_rate_bps(published.links.point(name, direction)?);
        json!({
            "name": name,
            "up": link.is_some_and(|link| link.has_carrier),
            "ingress_bps": rate(Direction::Ingress),
            "egress_bps": rate(Direction::Egress),
        })
    });
    let closed = api.audiences.summary().latest.as_ref().map(Arc::clone);
    json!({
        "node": setup.config.node,
        "version": env!("CARGO_PKG_VERSION"),
        "snapshot_age_seconds": published.taken.elapsed().as_secs_f64(),
        "flows": report.flows.len(),
        "videos": streams.len(),
        "interfaces": interfaces.collect_vec(),
        "worst": streams.iter().take(WORST_LEN).map(|(flow, _)| row(flow)).collect_vec(),
        "heaviest": report.heaviest.iter().take(SHOWN_FLOWS).map(|&index| row(&report.flows[index])).collect_vec(),
        "routes": api.view().routes,
        "hints": api.hints.latest_changes(),
        "windows": closed.as_ref().map_or(&[][..], |closed| &closed.groups),
    })
}
