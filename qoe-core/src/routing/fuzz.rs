//! The fuzz target for what peers say to each other.

use std::sync::Arc;

use qoe_common::SECOND_NS;
use qoe_common::key::Encapsulation;
use qoe_common::table::Seed;
use serde::Deserialize;

use super::local::{LocalFlow, LocalFlows};
use super::planner::Planner;
use super::{Advice, RoutingPolicy, RoutingSettings};
use crate::flow::{FiveTuple, FlowId};
use crate::media::{MediaSettings, Video, VideoRule};
use crate::paths::Local;
use crate::paths::format::{Reply, Request};
use crate::paths::request::{self, Scope};
use crate::paths::round::{Pass, Round};
use crate::paths::settings::{Nodes, Route};
use crate::paths::topology::Topology;
use crate::report::{Link, Links, Published};
use crate::tables::Tables;
use crate::units::{Bitrate, Name};

/// Four points, which are the points of each reply in this order.
const ROUTES: &str = r#"
    node = "head"
    peer = [{ name = "a", url = "http://a" }]
    [[route]]
    name = "route1"
    destinations = ["198.18.2.0/24"]
    capacity = "100M"
    hops = [{ from = "a:out1", to = "a:in1" }]
    [[route]]
    name = "route2"
    destinations = ["198.18.2.0/24"]
    capacity = "100M"
    hops = [{ from = "a:out2", to = "a:in2" }]
"#;

/// Each line of `input` is a request, which is answered, or a reply. A head with two videos takes
/// each reply as one second's reading, and the one before as the start of its bounds. Returns the
/// loss that the head ends up with for each route.
///
/// # Panics
///
/// On a finding.
#[must_use]
pub fn peer_messages(input: &[u8]) -> Vec<Option<f64>> {
    let tables = Tables::anonymous(16, 1, Seed::default()).expect("small tables fit");
    let (mut planner, videos) = (Planner::new(settings(ROUTES), Arc::default()), videos());
    let mut previous = None;
    for (second, line) in (1..).zip(input.split(|&byte| byte == b'\n')) {
        if let Ok(request) = Request::parse(line) {
            let reply = peer(&tables).answer(&request, true, 0);
            reply.check(&request).expect("an agent's own reply is one that a head takes");
        }
        let Ok(reply) = serde_json::from_slice::<Reply>(line) else { continue };
        let earlier = previous.replace(reply.clone()).filter(|_| second % 4 == 0);
        let round = Round {
            before: pass(&planner, earlier.unwrap_or_else(|| reply.clone())),
            during: pass(&planner, reply.clone()),
            after: pass(&planner, reply),
            ..Round::default()
        };
        planner.process_round(round, &videos, second * SECOND_NS);
        for advice in planner.take_advice() {
            let json = serde_json::to_vec(&advice).expect("a hint can be written");
            serde_json::from_slice::<Advice>(&json).expect("a hint can be read back");
        }
        let scores = planner.routed().into_values().filter_map(|routed| routed.qoe?.ok());
        let routes = planner.route_status().into_iter().filter_map(|route| route.loss_ratio);
        for loss in scores.map(|qoe| qoe.loss_ratio).chain(routes) {
            assert!((0.0..=1.0).contains(&loss.0), "{loss} is no ratio");
        }
    }
    planner.route_status().iter().map(|route| route.loss_ratio.map(|loss| loss.0)).collect()
}

/// The reply is cut or padded to the flows that were asked for, which an input could hardly guess.
fn pass(planner: &Planner, mut reply: Reply) -> Pass {
    let (points, query) = (&planner.topology().points, planner.query());
    let all: Vec<usize> = (0..points.len()).collect();
    for (point, flows) in reply.points.iter_mut().zip(&query) {
        if let Some(point) = point {
            point.flows.resize(flows.len(), None);
        }
    }
    let request = request::request(points, &query, &all, Scope::Everything);
    let mut pass: Pass = points.iter().map(|_| None).collect();
    request::add_reply(&mut pass, &query, reply.check(&request).is_ok().then_some(reply), &all);
    pass
}

fn videos() -> LocalFlows {
    let flow = |(src_port, encapsulation)| {
        let (src, dst) = ([198, 18, 0, 1].into(), [198, 18, 2, 2].into());
        let flow =
            FiveTuple { protocol: 17, src, src_port: Some(src_port), dst, dst_port: Some(5004) };
        let seen = LocalFlow {
            rate_bps: 2.5e6,
            video: Some(Video::typical(encapsulation, Bitrate(2.5e6))),
            ..LocalFlow::default()
        };
        (FlowId::routed_as(flow), seen)
    };
    [(1, Encapsulation::Rtp { ssrc: 1 }), (2, Encapsulation::Datagrams)]
        .into_iter()
        .map(flow)
        .collect()
}

/// An agent that watches `in1`, and has seen nothing.
fn peer(tables: &Tables) -> Local<'_> {
    let link = Link { index: 1, has_carrier: true, hooks: ["tcx"; 2], faults: [None; 2] };
    let links = Links { by_name: [("in1".into(), Some(link))].into(), ..Links::default() };
    Local { tables, published: Published::empty(0).into(), links: links.into(), run_id: 0 }
}

/// From the keys of a configuration that routing reads. The head watches every interface.
pub(super) fn settings(source: &str) -> RoutingSettings {
    #[derive(Deserialize)]
    struct Peer {
        name: Name,
    }
    #[derive(Deserialize)]
    struct Keys {
        node: String,
        #[serde(default)]
        peer: Vec<Peer>,
        route: Vec<Route>,
        #[serde(default)]
        routing: RoutingPolicy,
        #[serde(default)]
        video: Vec<VideoRule>,
    }
    let keys: Keys = toml::from_str(source).expect("the routes are valid");
    let peers: Vec<_> = keys.peer.into_iter().map(|peer| peer.name).collect();
    let nodes = Nodes { own: Some(&keys.node), watches: &|_| true, peers: &peers };
    RoutingSettings {
        policy: keys.routing,
        topology: Topology::new(&keys.route, nodes).expect("the routes are whole"),
        media: MediaSettings { rules: keys.video, ..MediaSettings::default() },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_reach_the_estimators() {
        let losses = peer_messages(include_bytes!("../../../fuzz/peer-seeds/lossy-route.jsonl"));
        assert!(losses[0].is_some_and(|loss| (0.005..0.015).contains(&loss)), "{losses:?}");
        assert_eq!(
            peer_messages(include_bytes!("../../../fuzz/peer-seeds/edges.jsonl")),
            [None; 2]
        );
    }
}
