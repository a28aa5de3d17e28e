//! What the head remembers of one hinted flow, and how it measures it.

use indexmap::IndexMap;
use qoe_common::SECOND_NS;

use super::RoutingPolicy;
use super::class::FlowClass;
use super::constraint::Constraint;
use super::end_to_end::{EndToEnd, FarEnd, Sources};
use super::trial::{self, Trial};
use crate::flow::FlowId;
use crate::media::g1071::Model;
use crate::media::{Loss, SourceChoice, Video};
use crate::paths::loss::Tally;
use crate::paths::meter::Meter;
use crate::paths::network::{Network, Reservation};
use crate::paths::round::Round;
use crate::paths::topology::Topology;
use crate::remedies::{Case, OtherRoute};
use crate::units::Mos;

/// A controller has this long to act on a hint.
const GRACE_NS: u64 = 3 * SECOND_NS;

/// Its order does not depend on the hash, so equal readings give equal hints.
pub type Plans = IndexMap<FlowId, Plan, foldhash::fast::RandomState>;

#[derive(Debug)]
pub struct Plan {
    pub class: FlowClass,
    pub reservation: Reservation,
    /// The route that the flow was last seen on.
    pub actual: Option<usize>,
    pub constraint: Constraint,
    /// The route that the flow was last seen to leave by, once it had had time to follow its hint.
    stayed_on: Option<usize>,
    pub meter: Meter,
    far_end: FarEnd,
    pub end_to_end: EndToEnd,
    pub other_route: Option<OtherRoute>,
    pub arrived_ns: u64,
    pub active_ns: u64,
    pub hinted_ns: u64,
    /// When the hinted route was last chosen, rather than renewed.
    chosen_ns: u64,
    /// Before this time the flow is not moved again. Each move doubles the wait.
    pub held_until_ns: u64,
    pub hold_down_ns: u64,
    pub overloaded_seconds: u32,
    pub unreachable_seconds: u32,
    pub delayed_seconds: u32,
    pub trial: Option<Trial>,
    /// What the flow has lost since its trial began.
    pub trial_loss: Option<Tally>,
}

impl Plan {
    pub fn new(
        class: FlowClass,
        reservation: Reservation,
        choice: SourceChoice,
        now_ns: u64,
    ) -> Self {
        Self {
            class,
            reservation,
            actual: None,
            constraint: Constraint::default(),
            stayed_on: None,
            meter: Meter::new(choice),
            far_end: FarEnd::Unknown,
            end_to_end: EndToEnd::default(),
            other_route: None,
            arrived_ns: now_ns,
            active_ns: now_ns,
            hinted_ns: now_ns,
            chosen_ns: now_ns,
            held_until_ns: 0,
            hold_down_ns: 0,
            overloaded_seconds: 0,
            unreachable_seconds: 0,
            delayed_seconds: 0,
            trial: None,
            trial_loss: None,
        }
    }

    pub const fn video(&self) -> Option<&Video> {
        if let FlowClass::Video(video) = &self.class { Some(video) } else { None }
    }

    /// Takes the latest snapshot's word for the flow's stream. A call may turn its camera off.
    pub fn update_stream(&mut self, newer: FlowClass) {
        if self.class.is_video() || self.class.is_voice() && newer.is_voice() {
            if self.class.encapsulation() != newer.encapsulation() {
                self.meter.change_stream();
            }
            self.class = newer;
        }
    }

    /// As one bit of a set of routes.
    pub fn route_on_trial(&self) -> u64 {
        u64::from(self.trial.is_some()) << self.reservation.route
    }

    pub const fn choose(&mut self, route: usize, now_ns: u64) {
        (self.reservation.route, self.chosen_ns, self.stayed_on) = (route, now_ns, None);
    }

    /// A flow that NAT has begun to hide is taken to be where it was last seen, or else where it
    /// was hinted. Ending its hint instead would move it, and change its address once more.
    pub fn constrain(&mut self, constraint: Constraint, now_ns: u64) {
        if now_ns - self.chosen_ns > GRACE_NS {
            self.stayed_on = constraint.present.or(self.stayed_on);
        }
        self.constraint = constraint.or_on(self.stayed_on.or(Some(self.reservation.route)));
    }

    /// A flow that stays elsewhere takes up room there as well as where it is hinted.
    pub fn ignores_hint(&self, now_ns: u64) -> bool {
        self.actual.is_some_and(|actual| actual != self.reservation.route)
            && now_ns - self.chosen_ns > GRACE_NS
    }

    /// Finds the route that the flow is on, and measures it there.
    pub fn measure(
        &mut self,
        topology: &Topology,
        id: &FlowId,
        rounds: [&Round; 2],
        policy: &RoutingPolicy,
    ) {
        let ([previous, round], flow) = (rounds, &self.constraint.on_route(id));
        let has_moved = |point| round.has_moved(previous, point, flow);
        let left_by = |route: usize| has_moved(topology.routes[route].first_point) == Some(true);
        let mut carriers: Vec<usize> =
            topology.routes_to(flow.dst).filter(|&route| left_by(route)).collect();
        if carriers.len() > 1 {
            // Routes that start alike are told apart by where the flow did not go.
            carriers.retain(|&route| {
                topology.points_of(route).all(|point| has_moved(point) != Some(false))
            });
        }
        match carriers[..] {
            [route] if self.actual == Some(route) => {}
            // A pause, or a route that delivers nothing: the counters will show which.
            [] => {}
            [route] => {
                self.actual = Some(route);
                self.meter.interrupt();
            }
            // A second that is split between routes is measured on neither.
            _ => {
                self.meter.interrupt();
                let rate_bps = |&route: &usize| {
                    let route = &topology.routes[route];
                    let end = route.last_point.unwrap_or(route.first_point);
                    round.flow(end, flow).map(|end| end.rate_bps)
                };
                self.actual = carriers.iter().copied().max_by_key(rate_bps);
            }
        }
        if let Some(route) = self.actual.filter(|_| self.class.is_scored()) {
            self.meter.add(round, &topology.routes[route], flow, policy.in_flight());
            self.far_end = match topology.routes[route].last_point {
                // Its score would be that of the last packets that got through.
                Some(end) if left_by(route) && has_moved(end) == Some(false) => FarEnd::CutOff,
                end => (end.and_then(|end| round.flow(end, flow)?.video.as_deref().copied()))
                    .map_or(FarEnd::Unknown, FarEnd::Scored),
            };
        }
        // Where both routes start alike, the first point does not tell which the flow took.
        let route = &topology.routes[self.reservation.route];
        let trial =
            self.trial.filter(|it| topology.routes[it.from].first_point != route.first_point);
        let path = trial.and_then(|_| route.path_of(*flow));
        self.trial_loss =
            path.and_then(|path| trial::first_loss(rounds, &path, policy.in_flight()));
    }

    pub fn score(&mut self, network: &Network, model: &Model, upstream: Option<Loss>, now_ns: u64) {
        let sources = Sources {
            network,
            model,
            route: self.actual.unwrap_or(self.reservation.route),
            measured: self.meter.latest(),
            far_end: self.far_end,
            upstream,
            age_ns: now_ns - self.arrived_ns,
        };
        self.end_to_end.revise(&self.class, &sources);
    }

    /// The score on the hinted route, and the video as it is there. `expected` is the route's
    /// score as a candidate, which stands in until the flow has been measured on it.
    pub fn outlook(
        &self,
        network: &Network,
        expected: Option<Mos>,
    ) -> (Option<Mos>, Option<Case<'_>>) {
        // Just after a move, the flow's own score is still that of the route which it left.
        let is_there = self.actual == Some(self.reservation.route);
        let Some(video) = self.video() else {
            let own = self.end_to_end.voice.and_then(|voice| voice.score).filter(|_| is_there);
            return (own.map(|voice| voice.mos).or(expected), None);
        };
        if let Some(Ok(qoe)) = &self.end_to_end.qoe
            && qoe.stage == 2
            && is_there
        {
            let case = Case { other_route: self.other_route.as_ref(), ..qoe.into() };
            return (Some(qoe.mos), Some(case));
        }
        // Nothing tells what repair would leave of a loss.
        let loss = network.loss(self.reservation.route).ratio();
        let loss = loss.filter(|loss| video.repair.is_none() || loss.0 == 0.0);
        (loss.and(expected), loss.map(|loss| Case::new(video, loss)))
    }
}
