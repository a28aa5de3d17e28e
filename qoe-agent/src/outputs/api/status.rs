//! `/v1/status`: the little that the status page and `top` show, however many flows there are.

use std::sync::Arc;

use itertools::Itertools;
use qoe_common::key::Direction;
use qoe_core::media::Voice;
use qoe_core::report::{Flow, Score, rank};
use qoe_core::tables::FlowCount;
use qoe_core::units::Name;
use serde::Serialize;
use serde_json::{Value, json};

use super::Api;
use crate::clock;
use crate::outputs::state::State;
use crate::outputs::{SHOWN_FLOWS, is_playing};

const WORST_LEN: usize = 50;

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    flow: Flow<'a>,
    rate_bps: u64,
    hinted_route: Option<Name>,
    mos_history: Vec<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    voice: Option<Voice>,
}

pub fn document(api: &Api) -> Value {
    let (State { published, view, overview, history }, now_ns) = (&*api.state(), clock::now_ns());
    let report = &published.report;
    let row = |flow: &FlowCount| Row {
        flow: overview.describe(flow),
        rate_bps: published.rate_bps(flow.new_bytes),
        hinted_route: api
            .hints
            .in_force_for(&report.id_of(flow))
            .map(|hint| hint.advice.route.clone()),
        mos_history: history.videos.of(flow),
        voice: None,
    };
    // A video that passes two interfaces is one stream to its viewer.
    let mut videos = overview.videos().collect_vec();
    videos.sort_by_key(|&(flow, score)| overview.rank(flow, score));
    let streams = videos.iter().unique_by(|(flow, _)| report.id_of(flow)).collect_vec();
    let voices = overview.voices().sorted_by_key(|(flow, voice)| rank(flow, voice.mos));
    let voices = voices.unique_by(|(flow, _)| report.id_of(flow)).collect_vec();
    let voice_row = |&(flow, voice): &(&FlowCount, Voice)| Row {
        voice: Some(voice),
        mos_history: history.voices.of(flow),
        ..row(flow)
    };
    let interfaces = published.links.by_name.iter().map(|(name, link)| {
        let rate =
            |direction| published.point_rate_bps(published.links.point(name, direction)?, now_ns);
        json!({
            "name": name,
            "up": link.is_some_and(|link| link.has_carrier),
            "ingress_bps": rate(Direction::Ingress),
            "egress_bps": rate(Direction::Egress),
        })
    });
    // However bad they were, sessions that have ended must not hide those that play now.
    let (playing, ended): (Vec<_>, Vec<_>) =
        overview.viewing.sessions.iter().partition(|session| is_playing(session));
    let closed = api.audiences.summary().latest.as_ref().map(Arc::clone);
    json!({
        "node": api.settings().node,
        "version": env!("CARGO_PKG_VERSION"),
        "snapshot_age_seconds": published.age(now_ns).as_secs_f64(),
        "flows": report.counts.flows.len(),
        "videos": streams.len(),
        "calls": streams.iter().filter(|(_, Score::Stream(qoe))| qoe.call).count(),
        "voices": voices.len(),
        "worst_voices": voices.iter().take(WORST_LEN).map(voice_row).collect_vec(),
        "sessions": playing.len(),
        "worst_sessions": playing.iter().chain(&ended).take(WORST_LEN).collect_vec(),
        "interfaces": interfaces.collect_vec(),
        "worst": streams.iter().take(WORST_LEN).map(|(flow, _)| row(flow)).collect_vec(),
        "heaviest": report.counts.heaviest.iter().take(SHOWN_FLOWS).map(|&index| row(&report.counts.flows[index])).collect_vec(),
        "routes": view.routes,
        "preferences": api.preferences(),
        "hints": api.hints.latest_changes(),
        "windows": closed.as_ref().map_or(&[][..], |closed| &closed.groups),
    })
}
