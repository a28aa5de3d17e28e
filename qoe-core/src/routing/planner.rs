//! Decides which route each flow should take.

use std::sync::Arc;

use foldhash::fast::RandomState;
use itertools::Itertools;
use qoe_common::SECOND_NS;

use super::choice::{self, Condition, RouteOption};
use super::class::FlowClass;
use super::constraint::Constraint;
use super::end_to_end::EndToEnd;
use super::local::{LocalFlow, LocalFlows};
use super::options::Routes;
use super::plan::{Plan, Plans};
use super::preference::{Preference, Preferences};
use super::remote_nat::RemoteNat;
use super::reroute::{BEHIND_NAT, Rerouted, Review};
use super::trial::Trial;
use super::{Action, Advice, Reason, RoutingPolicy, RoutingSettings, query};
use crate::flow::FlowId;
use crate::media::{MediaSettings, SILENCE_NS, Video};
use crate::paths::network::{Network, Reservation};
use crate::paths::round::{Path, Query, Round};
use crate::paths::topology::Topology;
use crate::paths::{RouteStatus, UplinkReading};
use crate::remedies::Adviser;
use crate::report::{Published, Routed, RoutedFlows};
use crate::units::Bitrate;

/// The most flows that have a hint at once. Further ones get none.
pub const MAX_PLANS: usize = 16_384;

/// Long enough for snapshots to recognise every video that is running.
const DISCOVERY_NS: u64 = 5 * SECOND_NS;

pub struct Planner {
    policy: RoutingPolicy,
    media: MediaSettings,
    adviser: Arc<Adviser>,

    network: Network,
    remote_nat: RemoteNat,
    preferences: Preferences,
    plans: Plans,
    /// One bit for each route that a flow is trying out.
    on_trial: u64,
    previous: Round,
    advice: Vec<Advice>,
    /// Until then, a video without a plan was running before the planner was.
    keeps_routes_until_ns: u64,
    /// How often a flow got no hint because of [`MAX_PLANS`].
    pub refusals: u64,
}

impl Planner {
    pub fn new(settings: RoutingSettings, adviser: Arc<Adviser>) -> Self {
        let RoutingSettings { policy, topology, media } = settings;
        Self {
            policy,
            media,
            adviser,
            remote_nat: RemoteNat::new(&topology),
            preferences: Preferences::new(&topology, &Preferences::default()),
            network: Network::new(topology),
            plans: Plans::default(),
            on_trial: 0,
            previous: Round::default(),
            advice: Vec::new(),
            keeps_routes_until_ns: 0,
            refusals: 0,
        }
    }

    /// Nothing is known of the routes yet, so such videos are hinted to stay where they are.
    pub const fn expect_running_videos(&mut self, now_ns: u64) {
        self.keeps_routes_until_ns = now_ns + DISCOVERY_NS;
    }

    /// Keeps its hints and measurements unless the routes have changed their names or hops.
    pub fn reconfigure(&mut self, settings: RoutingSettings, adviser: Arc<Adviser>, now_ns: u64) {
        let RoutingSettings { policy, topology, media } = settings;
        if self.topology().has_shape_of(&topology) {
            self.network.topology = topology;
        } else {
            for flow in self.plans.keys().copied().collect::<Vec<_>>() {
                self.withdraw(&flow, "the routes have changed");
            }
            self.remote_nat = RemoteNat::new(&topology);
            (self.network, self.previous) = (Network::new(topology), Round::default());
            self.preferences = Preferences::default();
            self.expect_running_videos(now_ns);
        }
        let voices = self.plans.iter().filter(|(_, plan)| plan.class.is_voice() && !policy.voice);
        for flow in voices.map(|(flow, _)| *flow).collect_vec() {
            self.withdraw(&flow, "voice no longer gets hints");
        }
        self.preferences = Preferences::new(self.topology(), &self.preferences);
        (self.policy, self.media, self.adviser) = (policy, media, adviser);
    }

    pub const fn has_read(&self) -> bool {
        !self.previous.during.is_empty()
    }

    pub const fn topology(&self) -> &Topology {
        &self.network.topology
    }

    pub const fn policy(&self) -> &RoutingPolicy {
        &self.policy
    }

    pub(super) const fn media(&self) -> &MediaSettings {
        &self.media
    }

    pub fn is_routable(&self, flow: &FlowId) -> bool {
        self.topology().routes_to(flow.tuple().dst).next().is_some()
            && flow.tuple().is_routed_unicast()
            && !self.topology().is_probe(flow.tuple())
    }

    pub fn hinted_flows(&self) -> usize {
        self.plans.len()
    }

    pub fn has_plan(&self, flow: &FlowId) -> bool {
        self.plans.contains_key(flow)
    }

    /// Whether the flow has had its first-stage hint.
    pub fn has_first_stage_hint(&self, flow: &FlowId) -> bool {
        self.plans.get(flow).is_some_and(|plan| plan.video().is_some())
    }

    /// Whether the flow has a hint, and was last found to keep its addresses.
    pub fn is_free(&self, flow: &FlowId) -> bool {
        self.plans.get(flow).is_some_and(|plan| !plan.constraint.is_pinned())
    }

    /// The hints given since the last call.
    pub fn take_advice(&mut self) -> Vec<Advice> {
        std::mem::take(&mut self.advice)
    }

    /// Stage 0: a probable video has just arrived.
    pub fn arrive(&mut self, flow: FlowId, constraint: Constraint, now_ns: u64) {
        if !self.has_plan(&flow) {
            self.assign(
                flow,
                FlowClass::Tentative,
                self.policy.assumed_bitrate.0,
                None,
                constraint,
                now_ns,
            );
        }
    }

    /// Replaces the assumed rate of a flow that awaits its first stage.
    pub fn revise_rate(&mut self, flow: &FlowId, rate_bps: f64) {
        if let Some(plan) =
            self.plans.get_mut(flow).filter(|plan| matches!(plan.class, FlowClass::Tentative))
        {
            self.network.cancel(plan.reservation);
            plan.reservation.rate_bps = rate_bps;
            self.network.reserve(plan.reservation);
        }
    }

    /// Stage 1. `rate_bps` is what the video takes at the IP layer.
    pub fn first_stage(
        &mut self,
        flow: FlowId,
        video: Video,
        rate_bps: f64,
        constraint: Constraint,
        now_ns: u64,
    ) {
        if !self.has_first_stage_hint(&flow) {
            self.assign(flow, FlowClass::Video(video), rate_bps, None, constraint, now_ns);
        }
    }

    /// A flow with a tentative hint has turned out not to be video.
    pub fn dismiss(&mut self, flow: &FlowId) {
        if self.plans.get(flow).is_some_and(|plan| matches!(plan.class, FlowClass::Tentative)) {
            self.withdraw(flow, "the flow is not video");
        }
    }

    /// On the best route, or on the `present` one unless that is broken.
    fn assign(
        &mut self,
        flow: FlowId,
        class: FlowClass,
        rate_bps: f64,
        present: Option<usize>,
        mut constraint: Constraint,
        now_ns: u64,
    ) {
        let mut earlier = self.plans.swap_remove(&flow);
        if let Some(earlier) = &mut earlier {
            earlier.constrain(constraint, now_ns);
            constraint = earlier.constraint;
            self.network.cancel(earlier.reservation);
        } else if self.plans.len() >= MAX_PLANS {
            self.refusals += 1;
            return;
        }
        let choice = self.media.rule_for(flow.tuple()).and_then(|rule| rule.loss_source);
        let mut plan = Plan::new(
            class,
            Reservation { route: 0, rate_bps },
            choice.unwrap_or(self.policy.loss_source),
            now_ns,
        );
        plan.constraint = self.narrow(&flow, constraint);
        let hinted = earlier.as_ref().map(|earlier| earlier.reservation.route);
        let options = self.routes().options(&flow, &plan, hinted);
        let kept = options
            .iter()
            .find(|option| Some(option.route) == present && option.condition != Condition::Broken);
        let Some(best) = kept.or_else(|| choice::best(options.iter(), hinted, rate_bps)) else {
            return;
        };
        plan.reservation.route = best.route;
        // A tentative hint may have begun the trial already.
        let origin = earlier.and_then(|it| it.trial).map(|it| it.from).or(plan.constraint.present);
        plan.trial = origin
            .and_then(|from| Trial::of_move(&self.network, [from, best.route], None, now_ns))
            .filter(|_| !matches!(class, FlowClass::Bulk));
        plan.score(&self.network, &self.media.model, None, now_ns);
        let stage = u8::from(!matches!(class, FlowClass::Tentative));
        let is_barred = |route| !plan.constraint.permits(route);
        let reason =
            if options.len() == 1 && self.topology().routes_to(flow.tuple().dst).any(is_barred) {
                BEHIND_NAT.into()
            } else if kept.is_some() {
                "it was running on this route already".into()
            } else {
                best.reason_for(&class)
            };
        self.advise(&flow, &mut plan, stage, &options, Reason::Change(reason), now_ns);
        self.network.reserve(plan.reservation);
        self.plans.insert(flow, plan);
    }

    /// What to read in the next round.
    pub fn query(&self) -> Query {
        query::query(&self.network, &self.plans, &self.remote_nat)
    }

    pub fn counted_paths(&self) -> Vec<Path> {
        query::counted_paths(self.topology(), &self.plans)
    }

    /// Whether some flow is trying out a route, so that the next round should not be late.
    pub const fn has_trials(&self) -> bool {
        self.on_trial != 0
    }

    /// Takes the latest from the probes and the queues.
    pub fn observe(&mut self, readings: &[UplinkReading], now_ns: u64) {
        self.network.observe(readings);
        self.revise_preferences(now_ns);
    }

    /// Takes the report that goes with the next round.
    pub fn read_ingress(&mut self, published: &Published) {
        self.network.read_ingress(published);
    }

    fn revise_preferences(&mut self, now_ns: u64) {
        if self.has_read() {
            let options = self.routes().for_reference();
            self.preferences.revise(&self.network, &self.policy, &options, now_ns);
        }
    }

    pub fn preferences(&self) -> Vec<Preference> {
        self.preferences.list(&self.network, &self.routes().for_reference())
    }

    /// Stage 2: takes in one second's readings, and the routable flows that this agent sees.
    pub fn process_round(&mut self, round: Round, local: &LocalFlows, now_ns: u64) {
        let (rounds, jitter) =
            ([&self.previous, &round], self.policy.in_flight().delay_jitter_seconds);
        for (flow, plan) in &mut self.plans {
            plan.measure(&self.network.topology, flow, rounds, &self.policy);
        }
        let reserved: Vec<_> = self
            .plans
            .iter()
            .filter(|(_, plan)| !plan.ignores_hint(now_ns))
            .map(|(flow, plan)| plan.constraint.on_route(flow))
            .collect();
        self.network.add(rounds, &reserved, jitter);
        self.remote_nat.add(&self.network.topology, &round);
        self.previous = round;
        self.revise_preferences(now_ns);
        self.on_trial = self.plans.values().fold(0, |all, plan| all | plan.route_on_trial());

        let mut plans = std::mem::take(&mut self.plans);
        plans.retain(|flow, plan| self.review(*flow, plan, local.get(flow), now_ns));
        self.plans = plans;
        let mut found: Vec<_> = local
            .iter()
            .filter(|(flow, seen)| seen.rate_bps > 0.0 && self.may_assign(flow, seen))
            .collect();
        found.sort_by_key(|(flow, _)| **flow);
        for (&flow, seen) in found {
            let class = seen.stream(&self.policy).unwrap_or(FlowClass::Bulk);
            let is_kept = class.is_video() && now_ns < self.keeps_routes_until_ns;
            if !self.has_plan(&flow) {
                let (topology, round) = (&self.network.topology, &self.previous);
                if !is_kept
                    && self.remote_nat.holds_back(topology, round, flow.tuple(), seen.constraint)
                {
                    continue;
                }
                // The flow's own traffic is in this round's use, and its reservation is about to replace it.
                self.network.exclude(&seen.leaves_by);
            }
            // A call is under way by now, so it too moves only for a proven fault.
            let present = self.present_route(&flow, seen).filter(|_| is_kept || class.is_voice());
            let rate_bps = seen.rate_bps.max(class.bitrate().map_or(0.0, |rate| rate.0));
            self.assign(flow, class, rate_bps, present, seen.constraint, now_ns);
        }
    }

    /// Unknown where routes start alike.
    fn present_route(&self, flow: &FlowId, seen: &LocalFlow) -> Option<usize> {
        let is_taken = |&route: &usize| {
            seen.leaves_by
                .iter()
                .any(|&(point, _)| point == self.topology().routes[route].first_point)
        };
        self.topology().routes_to(flow.tuple().dst).filter(is_taken).exactly_one().ok()
    }

    /// Videos whose arrival was missed or that were recognised late, voice, and large flows.
    fn may_assign(&self, flow: &FlowId, seen: &LocalFlow) -> bool {
        let stream = seen.stream(&self.policy);
        match self.plans.get(flow).map(|plan| plan.class) {
            None => {
                let open = || self.routes().open_to(flow, self.narrow(flow, seen.constraint), None);
                (stream.is_some() || seen.is_large) && open().next().is_some()
            }
            Some(FlowClass::Bulk) => stream.is_some(),
            Some(FlowClass::Voice(_)) => seen.video.is_some(),
            Some(FlowClass::Tentative | FlowClass::Video(_)) => false,
        }
    }

    /// False if the flow's hint is withdrawn.
    fn review(
        &mut self,
        flow: FlowId,
        plan: &mut Plan,
        seen: Option<&LocalFlow>,
        now_ns: u64,
    ) -> bool {
        self.network.cancel(plan.reservation);
        let is_bulk = matches!(plan.class, FlowClass::Bulk);
        let least_bps = if is_bulk { self.policy.large_flow.0 / 10.0 } else { 0.0 };
        if let Some(seen) = seen.filter(|seen| seen.rate_bps > least_bps) {
            plan.active_ns = now_ns;
            // A flow's first snapshot covers only part of a second.
            if now_ns - plan.arrived_ns > 2 * SECOND_NS {
                plan.reservation.rate_bps += (seen.rate_bps - plan.reservation.rate_bps) / 4.0;
            }
            if let Some(newer) = seen.stream(&self.policy) {
                plan.update_stream(newer);
            }
        }
        if let Some(seen) = seen {
            plan.constrain(seen.constraint, now_ns);
            plan.constraint = self.narrow(&flow, plan.constraint);
        }
        let upstream_loss = seen.and_then(|seen| seen.upstream_loss);
        plan.score(&self.network, &self.media.model, upstream_loss, now_ns);

        let options = self.routes().options(&flow, plan, Some(plan.reservation.route));
        let review = Review {
            network: &self.network,
            model: &self.media.model,
            policy: &self.policy,
            options: &options,
            has_upstream_loss: seen.is_some_and(LocalFlow::has_upstream_loss),
            needs_backup: self.routes().needs_backup(&flow),
            on_trial: self.on_trial,
        };
        plan.other_route = review.other_route(plan);
        if let Some(Rerouted { reason, lesson }) = review.reroute(plan, now_ns) {
            if let Some((left, seen)) = lesson {
                self.network.note_end_to_end(left, seen);
            }
            self.on_trial |= plan.route_on_trial();
            self.advise(&flow, plan, 2, &options, Reason::Change(reason), now_ns);
        } else if now_ns - plan.hinted_ns >= self.policy.hint_ttl.as_ns() / 3
            && plan.active_ns == now_ns
        {
            let stage = if plan.class.is_scored() { 2 } else { 1 };
            self.advise(&flow, plan, stage, &options, Reason::Renewal, now_ns);
        }
        let has_ended = now_ns - plan.active_ns > SILENCE_NS - SECOND_NS / 2;
        if has_ended {
            let reason = if is_bulk {
                "the flow has ended or is no longer large"
            } else {
                "the flow has ended"
            };
            self.advise_withdrawal(&flow, plan, reason);
        } else {
            self.network.reserve(plan.reservation);
        }
        !has_ended
    }

    fn narrow(&self, flow: &FlowId, constraint: Constraint) -> Constraint {
        self.remote_nat.narrow(self.topology(), &self.previous, flow.tuple(), constraint)
    }

    const fn routes(&self) -> Routes<'_> {
        let Self { network, preferences, policy, media, .. } = self;
        Routes { network, preferences, policy, model: &media.model }
    }

    fn advise(
        &mut self,
        flow: &FlowId,
        plan: &mut Plan,
        stage: u8,
        options: &[RouteOption],
        reason: Reason,
        now_ns: u64,
    ) {
        let route = plan.reservation.route;
        let candidates: Vec<_> =
            options.iter().map(|option| option.candidate(&self.network)).collect();
        let name = self.topology().routes[route].name.clone();
        let expected = candidates
            .iter()
            .find(|candidate| candidate.route == name)
            .and_then(|candidate| candidate.mos);
        let (mos, case) = plan.outlook(&self.network, expected);
        let remedies = case.map(|case| self.adviser.judge(&case).remedies).unwrap_or_default();
        plan.hinted_ns = now_ns;
        self.advice.push(Advice {
            action: Action::Route,
            stage,
            route: name,
            route_number: route + 1,
            mos,
            bitrate_bps: match plan.class {
                FlowClass::Bulk => Some(Bitrate(plan.reservation.rate_bps.max(1.0))),
                class => class.bitrate().map(|rate| Bitrate(rate.0.max(1.0))),
            },
            reason,
            flow: *flow.tuple(),
            fragmented: false,
            pinned: plan.constraint.is_pinned() && plan.constraint.present == Some(route),
            candidates,
            remedies,
        });
    }

    fn withdraw(&mut self, flow: &FlowId, reason: &str) {
        let Some(plan) = self.plans.swap_remove(flow) else { return };
        self.network.cancel(plan.reservation);
        self.advise_withdrawal(flow, &plan, reason);
    }

    fn advise_withdrawal(&mut self, flow: &FlowId, plan: &Plan, reason: &str) {
        self.advice.push(Advice {
            action: Action::Withdraw,
            stage: match plan.class {
                FlowClass::Tentative | FlowClass::Bulk => 1,
                FlowClass::Video(_) | FlowClass::Voice(_) => 2,
            },
            route: self.topology().routes[plan.reservation.route].name.clone(),
            route_number: plan.reservation.route + 1,
            mos: None,
            bitrate_bps: None,
            reason: Reason::Change(reason.into()),
            flow: *flow.tuple(),
            fragmented: false,
            pinned: false,
            candidates: Vec::new(),
            remedies: Vec::new(),
        });
    }

    pub fn route_status(&self) -> Vec<RouteStatus> {
        self.network.status()
    }

    /// The flows that have been seen on a route, with their scores from end to end.
    pub fn routed(&self) -> RoutedFlows {
        let routed = |(flow, plan): (&FlowId, &Plan)| {
            // A first-stage score is that of the hinted route.
            let EndToEnd { qoe, voice, .. } = plan.end_to_end;
            let is_estimate = qoe.is_some_and(|qoe| qoe.is_ok_and(|qoe| qoe.stage == 1));
            let route = plan.actual.or(is_estimate.then_some(plan.reservation.route))?;
            Some((
                *flow,
                Routed {
                    route: self.topology().routes[route].name.0.clone(),
                    qoe,
                    voice,
                    other_route: plan.other_route.clone(),
                },
            ))
        };
        let mut flows =
            RoutedFlows::with_capacity_and_hasher(self.plans.len(), RandomState::default());
        flows.extend(self.plans.iter().filter_map(routed));
        flows
    }
}
