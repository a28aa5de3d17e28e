//! What one pass over the flow table finds.

use std::collections::BTreeMap;
use std::sync::Arc;

use qoe_common::count::{Unaccounted, UnaccountedCounts};
use qoe_common::key::{FlowKey, ObservationPointId};
use serde::Serialize;

use crate::flow::FiveTuple;

#[derive(Debug, Default)]
pub struct Counts {
    /// By ascending `position`.
    pub flows: Arc<Vec<FlowCount>>,
    pub positions: super::Positions,
    /// Only for IPFIX: the flows that left the table, or the late packets of such flows.
    pub ended: Vec<FlowCount>,
    /// The flows with a stream that the stream table had no room for.
    pub unfollowed: super::SideTable<()>,
    /// The flows that carried the most bytes lately, as indexes into `flows`, heaviest first.
    pub heaviest: Vec<usize>,
    /// Flows that may be large enough for a hint, as ascending indexes into `flows`.
    pub large: Vec<usize>,
    /// At each egress, the unicast flows that sent the most since the snapshot before.
    pub busiest: BTreeMap<ObservationPointId, Vec<FiveTuple>>,
    pub points: BTreeMap<ObservationPointId, PointTotals>,
}

impl Counts {
    /// The flow at a position of the table, as of this pass.
    pub fn flow_at(&self, position: u32) -> Option<(usize, &FlowCount)> {
        let index = self.positions.index_of(position)?;
        Some((index, &self.flows[index]))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FlowCount {
    pub key: FlowKey,
    pub count: Count,
    /// Bytes since the snapshot before.
    pub new_bytes: u64,
    /// The flow's place in the table, which it keeps for life. Pages are cut by it.
    pub position: u32,
    // What the snapshots remember of it.
    pub point_index: u32,
    pub idle_ms: u32,
    pub recent_bytes: f32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

/// Every packet that an observation point saw is in exactly one of these.
#[derive(Clone, Copy, Debug, Default)]
pub struct PointTotals {
    pub in_live_flows: Count,
    pub in_ended_flows: Count,
    pub unaccounted: UnaccountedCounts,
    pub live_flows: u64,
    pub ended_flows: u64,
}

impl std::ops::AddAssign for PointTotals {
    fn add_assign(&mut self, other: Self) {
        self.in_live_flows += other.in_live_flows;
        self.in_ended_flows += other.in_ended_flows;
        for (sum, count) in
            self.unaccounted.as_flattened_mut().iter_mut().zip(other.unaccounted.as_flattened())
        {
            *sum += count;
        }
        self.live_flows += other.live_flows;
        self.ended_flows += other.ended_flows;
    }
}

impl PointTotals {
    pub fn unaccounted(&self) -> impl Iterator<Item = (&'static str, Count)> {
        Unaccounted::ALL.into_iter().zip(self.unaccounted).map(|(reason, [packets, bytes])| {
            let name = match reason {
                Unaccounted::NotIp => "not_ip",
                Unaccounted::Malformed => "malformed",
                Unaccounted::TableFull => "table_full",
                Unaccounted::Filtered => "filtered",
            };
            (name, Count { packets, bytes })
        })
    }

    pub fn total(&self) -> Count {
        let mut total = self.in_live_flows;
        total += self.in_ended_flows;
        self.unaccounted().for_each(|(_, count)| total += count);
        total
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TableUse {
    pub occupied: u64,
    pub capacity: u32,
    pub refusals: u64,
}
