//! From the flows that a round wants to a request, and from its reply back to readings.

use super::format::{Detail, FlowQuery, PointQuery, Reply, Request, VERSION};
use super::round::{ByFlow, Pass, PointCounters, Query};
use super::topology::ObservationPoint;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Bare counts from the points where hops start.
    Senders,
    Everything,
}

pub fn request(
    points: &[ObservationPoint],
    query: &Query,
    wanted: &[usize],
    scope: Scope,
) -> Request {
    let flow_query = |(&flow, &detail)| FlowQuery {
        flow,
        detail: if scope == Scope::Everything { detail } else { Detail::default() },
    };
    let point = |&index: &usize| PointQuery {
        interface: points[index].location.interface.clone(),
        direction: points[index].side,
        flows: query[index].iter().map(flow_query).collect(),
    };
    Request { version: VERSION, points: wanted.iter().map(point).collect() }
}

pub fn add_reply(pass: &mut Pass, query: &Query, reply: Option<Reply>, points: &[usize]) {
    for (&point, reading) in points.iter().zip(reply.into_iter().flat_map(|reply| reply.points)) {
        pass[point] = reading.map(|reading| {
            let mut flows = ByFlow::default();
            flows.reserve(reading.flows.iter().flatten().count());
            let asked = query[point].keys().zip(reading.flows);
            flows.extend(asked.filter_map(|(flow, reading)| Some((*flow, reading?))));
            PointCounters {
                is_down: reading.is_down,
                rate_bps: reading.rate_bps,
                busiest: reading.busiest,
                flows,
            }
        });
    }
}
