//! Takes each new stream from its arrival to its first stage, reading the tables directly.

use std::collections::BTreeSet;

use qoe_common::SECOND_NS;
use qoe_common::key::{Direction, Encapsulation, StreamKey};
use qoe_common::media::StreamState;

use super::nat::{Check, Observed};
use super::planner::{MAX_PLANS, Planner};
use crate::flow::{FiveTuple, FlowId};
use crate::media::{StreamEstimator, VideoRule, first_stage};
use crate::tables::Tables;
use crate::units::seconds;

/// A flow is announced at each of its points, and perhaps for several sources.
const MAX_WAITING: usize = 4 * MAX_PLANS;
/// How often the rates of waiting flows are read again, and how old a flow must be to have one.
const REVISION_NS: u64 = SECOND_NS / 10;

#[derive(Default)]
pub struct NewFlows {
    /// By the time of their first stage.
    waiting: BTreeSet<(u64, StreamKey, FlowId)>,
    /// The same streams by flow.
    by_flow: BTreeSet<(FlowId, StreamKey)>,
    revised_ns: u64,
}

impl NewFlows {
    pub fn next_due_ns(&self) -> Option<u64> {
        self.waiting.first().map(|&(due_ns, ..)| due_ns)
    }

    pub fn arrive(
        &mut self,
        planner: &mut Planner,
        nat: &mut Check<'_>,
        key: StreamKey,
        now_ns: u64,
    ) {
        let seen = FiveTuple::from(&key.flow);
        let translation = nat.look_up(&seen);
        let flow = FlowId::of(seen, translation.as_ref());
        // A route's head also starts such streams to get anchors, of flows that it knows already.
        let is_named =
            || planner.media().rule_for(flow.tuple()).is_some_and(VideoRule::names_flows);
        if !planner.is_routable(&flow)
            || planner.has_first_stage_hint(&flow)
            || key.encapsulation == Encapsulation::Datagrams && !is_named()
        {
            return;
        }
        let Some((state, _)) = nat
            .local
            .tables
            .read_stream(&key.flow, key.encapsulation)
            .filter(|_| self.waiting.len() < MAX_WAITING)
        else {
            return;
        };
        // The kernel announces a stream a moment before it adds the first packet.
        let started_ns =
            if state.traffic.datagrams == 0 { now_ns } else { state.traffic.first_arrival_ns };
        self.waiting.insert((started_ns + first_stage::AGE_NS, key, flow));
        self.by_flow.insert((flow, key));
        if first_stage::looks_like_video(key.encapsulation, &state) && !planner.has_plan(&flow) {
            let observed = Observed { id: flow, has_entered: self.has_entered(&flow), translation };
            let constraint = nat.of_new(planner, &observed);
            planner.arrive(flow, constraint, now_ns);
        }
    }

    /// Gives the first stage to every stream that is old enough.
    pub fn advance(&mut self, planner: &mut Planner, nat: &mut Check<'_>, now_ns: u64) {
        if now_ns - self.revised_ns >= REVISION_NS {
            self.revised_ns = now_ns;
            self.revise_rates(planner, nat.local.tables, now_ns);
        }
        while let Some(&(_, key, flow)) = self.waiting.first().filter(|first| first.0 <= now_ns) {
            self.waiting.pop_first();
            self.judge(planner, nat, &flow, now_ns);
            self.by_flow.remove(&(flow, key));
            if self.streams_of(&flow).next().is_none() {
                planner.dismiss(&flow);
            }
        }
    }

    /// Flows that arrive together must be placed by each other's real rates, not assumed ones.
    fn revise_rates(&self, planner: &mut Planner, tables: &Tables, now_ns: u64) {
        // Newest first, so that of a flow's points the one that saw it longest has the last word.
        for (due_ns, key, flow) in self.waiting.iter().rev() {
            let age_ns = (now_ns + first_stage::AGE_NS).saturating_sub(*due_ns);
            if let Some((_, slot)) = tables.flow(&key.flow).filter(|_| age_ns >= REVISION_NS) {
                planner.revise_rate(flow, slot.value.bytes.get() as f64 * 8.0 / seconds(age_ns));
            }
        }
    }

    fn streams_of(&self, flow: &FlowId) -> impl Iterator<Item = &StreamKey> {
        self.by_flow
            .range((*flow, StreamKey::LOWEST)..)
            .take_while(move |(other, _)| other == flow)
            .map(|(_, key)| key)
    }

    fn has_entered(&self, flow: &FlowId) -> bool {
        self.streams_of(flow).any(|key| key.flow.point().direction == Direction::Ingress)
    }

    /// The flow's fastest video speaks for it. Plain datagrams do so only where it has no media.
    fn judge(&self, planner: &mut Planner, nat: &mut Check<'_>, flow: &FlowId, now_ns: u64) {
        if planner.has_first_stage_hint(flow) {
            return;
        }
        let rule = planner.media().rule_for(flow.tuple());
        let (method, tables) = (planner.policy().first_stage_bitrate, nat.local.tables);
        let streams: Vec<_> = self
            .streams_of(flow)
            .filter_map(|key| Some((key, tables.read_stream(&key.flow, key.encapsulation)?.0)))
            .collect();
        let is_old_enough = |state: &StreamState| {
            now_ns + REVISION_NS >= state.traffic.first_arrival_ns + first_stage::AGE_NS
        };
        let videos = streams.iter().filter(|(_, state)| is_old_enough(state)).filter_map(
            |&(key, mut state)| {
                // A flow that followed its tentative hint has sent the rest through another interface.
                let side = |key: &StreamKey| (key.encapsulation, key.flow.point().direction);
                for (_, rerouted_part) in streams
                    .iter()
                    .filter(|(other, state)| side(other) == side(key) && !is_old_enough(state))
                {
                    state.traffic.early_bytes[2] += rerouted_part.traffic.payload_bytes;
                }
                let count = &tables.flow(&key.flow)?.1.value;
                let is_most_of_flow = state.traffic.payload_bytes * 2 > count.bytes.get();
                if key.encapsulation == Encapsulation::Datagrams && !is_most_of_flow {
                    return None;
                }
                let video =
                    StreamEstimator::first_stage(key.encapsulation, &state, now_ns, rule, method)?;
                let payload_bps =
                    method.estimate(state.traffic.early_bytes.map(|bytes| bytes as f64))?.0;
                let overhead =
                    (count.bytes.get() as f64 / state.traffic.payload_bytes as f64).clamp(1.0, 1.5);
                Some((video, payload_bps * overhead, key))
            },
        );
        if let Some((video, rate_bps, key)) = videos.max_by(|one, other| one.1.total_cmp(&other.1))
        {
            let translation = nat.look_up(&(&key.flow).into());
            let observed = Observed { id: *flow, has_entered: self.has_entered(flow), translation };
            let constraint = nat.of_new(planner, &observed);
            planner.first_stage(*flow, video, rate_bps, constraint, now_ns);
        }
    }
}
