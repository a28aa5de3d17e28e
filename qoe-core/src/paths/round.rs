//! One second's readings from every point.
//!
//! Two counters on two machines cannot be read at one instant. So senders are read before and
//! after the receivers, and their difference is known to lie between two bounds, with no clock.

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::format::{AnchorReading, Detail, FlowReading};
use crate::flow::FiveTuple;

/// In the order of the plans, which then find their readings one after the other in memory.
pub type ByFlow<T> = IndexMap<FiveTuple, T, RandomState>;

/// For each point, the flows to read there.
pub type Query = Vec<ByFlow<Detail>>;

/// A flow between two points.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub flow: FiveTuple,
    pub from: usize,
    pub to: usize,
}

#[derive(Debug, Default)]
pub struct PointCounters {
    pub is_down: bool,
    pub rate_bps: Option<u64>,
    pub busiest: Vec<FiveTuple>,
    pub flows: ByFlow<FlowReading>,
}

impl PointCounters {
    /// The rate of all traffic but the flows that were read.
    pub fn unlisted_bps(&self) -> Option<f64> {
        let listed = self.flows.values().map(|flow| flow.rate_bps as f64);
        Some(self.rate_bps? as f64 - listed.sum::<f64>())
    }
}

/// For each point, what it answered if it did.
pub type Pass = Vec<Option<PointCounters>>;

#[derive(Debug, Default)]
pub struct Round {
    /// Egress points only.
    pub before: Pass,
    pub during: Pass,
    /// Egress points only.
    pub after: Pass,
    /// Tighter readings of whole routes, taken again for flows that have only counters.
    pub reread: HashMap<Path, Transit>,
}

/// A flow's counters at the two ends of a hop or route.
#[derive(Clone, Copy, Debug)]
pub struct Transit {
    pub incarnations: [u32; 2],
    pub sent: u64,
    /// Bounds on sent less received, at the instant when the receiver was read.
    pub least_missing: i64,
    pub most_missing: i64,
}

impl Transit {
    /// The packets that were sent while the counters were being read.
    pub const fn uncertainty(&self) -> i64 {
        self.most_missing - self.least_missing
    }
}

fn flow_in<'a>(pass: &'a Pass, point: usize, flow: &FiveTuple) -> Option<&'a FlowReading> {
    pass.get(point)?.as_ref()?.flows.get(flow)
}

impl Round {
    pub fn point(&self, point: usize) -> Option<&PointCounters> {
        self.during.get(point)?.as_ref()
    }

    pub fn flow(&self, point: usize, flow: &FiveTuple) -> Option<&FlowReading> {
        flow_in(&self.during, point, flow)
    }

    pub fn anchors(&self, from: usize, to: usize, flow: &FiveTuple) -> Option<[&AnchorReading; 2]> {
        Some([self.flow(from, flow)?.anchors.as_deref()?, self.flow(to, flow)?.anchors.as_deref()?])
    }

    /// `must_arrive` says that the flow has nowhere else to go. Then it counts as lost even if the
    /// far end has never seen it, unless enough arrives there that it may have another tuple: behind
    /// NAT, or turned away by a full table.
    pub fn transit(
        &self,
        from: usize,
        to: usize,
        flow: &FiveTuple,
        must_arrive: bool,
    ) -> Option<Transit> {
        let (before, after) =
            (flow_in(&self.before, from, flow)?, flow_in(&self.after, from, flow)?);
        let (far, nothing) = (self.point(to)?, FlowReading::default());
        let is_missing =
            must_arrive && far.rate_bps.is_some_and(|rate_bps| rate_bps < before.rate_bps / 4);
        let received = far.flows.get(flow).or(is_missing.then_some(&nothing))?;
        (before.incarnation == after.incarnation && before.packets <= after.packets).then(|| {
            Transit {
                incarnations: [before.incarnation, received.incarnation],
                sent: before.packets,
                least_missing: before.packets.cast_signed() - received.packets.cast_signed(),
                most_missing: after.packets.cast_signed() - received.packets.cast_signed(),
            }
        })
    }

    /// The tightest reading of a path that the flow must follow to its end.
    pub fn along(&self, path: &Path) -> Option<Transit> {
        self.reread
            .get(path)
            .copied()
            .or_else(|| self.transit(path.from, path.to, &path.flow, true))
    }

    /// Whether the far end has never seen the flow, though enough arrives there to hide it.
    pub fn may_be_translated(&self, path: &Path) -> bool {
        let sent_bps = self.flow(path.from, &path.flow).map(|near| near.rate_bps);
        let far = self.point(path.to).filter(|far| !far.flows.contains_key(&path.flow));
        sent_bps.zip(far).is_some_and(|(sent_bps, far)| {
            sent_bps > 0 && far.rate_bps.is_some_and(|rate_bps| rate_bps >= sent_bps / 4)
        })
    }

    /// Whether the flow has passed the point since the previous round; `None` if it did not answer.
    pub fn has_moved(&self, previous: &Self, point: usize, flow: &FiveTuple) -> Option<bool> {
        let count = |reading: &FlowReading| (reading.incarnation, reading.packets);
        let now = self.point(point)?.flows.get(flow).map(count);
        Some(now.is_some() && now != previous.flow(point, flow).map(count))
    }
}
