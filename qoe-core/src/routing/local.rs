//! What this agent's own snapshot says of the flows that could be routed.

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use itertools::Itertools;
use qoe_common::key::{Direction, ObservationPointId};

use super::RoutingPolicy;
use super::class::FlowClass;
use super::constraint::Constraint;
use super::nat::{Check, Observed};
use super::planner::Planner;
use crate::flow::FlowId;
use crate::media::{Loss, NoQoe, Video, Voice};
use crate::paths::format::Side;
use crate::paths::topology::ObservationPoint;
use crate::report::{Published, main_voice};

pub type LocalFlows = IndexMap<FlowId, LocalFlow, RandomState>;

#[derive(Clone, Debug, Default)]
pub struct LocalFlow {
    /// At the IP layer, over the last second.
    pub rate_bps: f64,
    pub video: Option<Video>,
    pub voice: Option<Voice>,
    /// Large enough for a hint, and not about to turn out as video.
    pub is_large: bool,
    /// What it had lost before it came here and before any repair, where its packets tell.
    pub upstream_loss: Option<Loss>,
    /// Its rate at each of this agent's points where a hop starts.
    pub leaves_by: Vec<(usize, f64)>,
    pub constraint: Constraint,
}

impl LocalFlow {
    /// The stream that its hints go by.
    pub(super) fn stream(&self, policy: &RoutingPolicy) -> Option<FlowClass> {
        let voice = self.voice.filter(|_| policy.voice);
        self.video.map(FlowClass::Video).or(voice.map(FlowClass::Voice))
    }

    pub fn has_upstream_loss(&self) -> bool {
        self.upstream_loss.is_some_and(|loss| loss.ratio.0 > 0.0)
    }
}

/// The index of each of this agent's own observation points.
pub fn own_points(
    points: &[ObservationPoint],
    published: &Published,
    side: Side,
) -> HashMap<ObservationPointId, usize> {
    let own =
        points.iter().enumerate().filter(|(_, point)| point.peer.is_none() && point.side == side);
    own.filter_map(|(index, point)| {
        Some((published.links.point(&point.location.interface, side.into())?, index))
    })
    .collect()
}

/// The flows that sent in the last second and are media, large, or hinted and not yet small. Each is
/// described at the point nearest to its sender.
pub fn flows(planner: &Planner, nat: &mut Check<'_>) -> LocalFlows {
    let (published, large_flow) = (&nat.local.published, planner.policy().large_flow);
    let report = &published.report;
    let [hop_starts, hop_ends] = [Side::Egress, Side::Ingress]
        .map(|side| own_points(&planner.topology().points, published, side));
    // For each of `flows`, the rank of its nearest point so far, and its translation there.
    let (mut flows, mut nearest) = (LocalFlows::default(), Vec::new());
    flows.reserve(planner.hinted_flows());
    let with_media = report.media.entries().iter().map(|entry| entry.index);
    for index in with_media.merge(report.counts.large.iter().copied()).dedup() {
        let flow = &report.counts.flows[index];
        let media = report.media.get(flow);
        let (id, point) = (report.id_of(flow), flow.key.point());
        // What the end of a hop sees has crossed a route already.
        if flow.new_bytes == 0 || !planner.is_routable(&id) || hop_ends.contains_key(&point) {
            continue;
        }
        let rate_bps = published.rate_bps(flow.new_bytes) as f64;
        let is_large = rate_bps >= large_flow.0
            && media.is_none_or(|media| !matches!(media.qoe, Err(NoQoe::TooShort)));
        if media.is_none() && !is_large && !planner.has_plan(&id) {
            continue;
        }
        let entry = flows.entry(id);
        if entry.index() == nearest.len() {
            nearest.push(((false, 0), None));
        }
        let ((best_rank, translation), seen) = (&mut nearest[entry.index()], entry.or_default());
        seen.leaves_by.extend(hop_starts.get(&point).map(|&index| (index, rate_bps)));
        let rank = (point.direction == Direction::Ingress, flow.new_bytes);
        if rank > *best_rank {
            (*best_rank, *translation) = (rank, report.translations.get(flow));
            (seen.rate_bps, seen.is_large, seen.video) =
                (rate_bps, is_large, media.and_then(|media| media.video));
            seen.voice = media.and_then(|media| main_voice(&media.rtp)).copied();
            seen.upstream_loss = match (seen.video, seen.voice) {
                (None, Some(voice)) => Some(voice.audio.network_loss),
                _ => media.and_then(|media| media.qoe.ok()).map(|qoe| Loss {
                    ratio: qoe.raw_loss_ratio.unwrap_or(qoe.loss_ratio),
                    burst_length: qoe.burst_length,
                    packets: qoe.window_packets,
                }),
            };
        }
    }
    for ((&id, seen), ((has_entered, _), translation)) in flows.iter_mut().zip(nearest) {
        if seen.stream(planner.policy()).is_some() || seen.is_large || planner.has_plan(&id) {
            let observed = Observed { id, has_entered, translation: translation.copied() };
            seen.constraint = nat.of_running(planner, &observed);
        }
    }
    flows
}
