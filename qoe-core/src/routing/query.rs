//! What the planner needs to have read in the next round.

use super::plan::{Plan, Plans};
use super::remote_nat::RemoteNat;
use crate::flow::FlowId;
use crate::media::LossSource;
use crate::paths::network::Network;
use crate::paths::round::{Path, Query};
use crate::paths::topology::Topology;

pub fn query(network: &Network, plans: &Plans, remote_nat: &RemoteNat) -> Query {
    let (topology, mut query) = (&network.topology, network.query(plans.len()));
    let planned = plans.iter().map(|(id, plan)| (plan.constraint.on_route(id), Some(plan)));
    for (flow, plan) in planned.chain(remote_nat.wanted().map(|flow| (*flow, None))) {
        let detail = plan.and_then(|plan| Some(plan.meter.detail(plan.class.encapsulation()?)));
        for route in topology.routes_to(flow.dst) {
            for point in topology.points_of(route) {
                query[point].entry(flow).or_default();
            }
            if let Some((detail, path)) = detail.zip(topology.routes[route].path_of(flow)) {
                query[path.from].entry(flow).or_default().anchors |= detail.anchors;
                let far = query[path.to].entry(flow).or_default();
                far.anchors |= detail.anchors;
                (far.sequence, far.srt_socket) = (detail.sequence, detail.srt_socket);
                far.video = plan.is_some_and(|plan| plan.class.is_video());
            }
        }
    }
    query
}

/// The flows whose score rests on counters alone, and so on how tightly those are read.
pub fn counted_paths(topology: &Topology, plans: &Plans) -> Vec<Path> {
    let path = |(flow, plan): (&FlowId, &Plan)| {
        plan.meter.latest().filter(|latest| latest.source == LossSource::Counters)?;
        topology.routes[plan.actual?].path_of(plan.constraint.on_route(flow))
    };
    plans.iter().filter_map(path).collect()
}
