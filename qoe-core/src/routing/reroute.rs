//! Decides whether a running flow should leave its route.

use std::cell::LazyCell;

use qoe_common::SECOND_NS;

use super::RoutingPolicy;
use super::choice::{self, Condition, RouteOption, TO_MOVE};
use super::plan::Plan;
use super::trial::Trial;
use crate::media::g1071::Model;
use crate::paths::loss::Tally;
use crate::paths::network::{BROKEN_LOSS, Network, RouteLoss};
use crate::remedies::OtherRoute;
use crate::units::LossRatio;

/// The reason of a hint that has no other route to choose.
pub const BEHIND_NAT: &str = "its source address could change on another route";
/// A busy second is not yet an overload.
const OVERLOAD_SECONDS: u32 = 3;
/// Nor is a passing queue a long route.
const DELAY_SECONDS: u32 = 5;
/// An agent that is silent for less may only be restarting. For longer, its link may be the cause.
const UNREACHABLE_SECONDS: u32 = 15;
const MAX_HOLD_DOWN_NS: u64 = 3600 * SECOND_NS;
/// A flow that has stayed for so many hold-downs starts again from the shortest.
const STABLE_HOLD_DOWNS: u64 = 30;

/// One flow's options, this second.
pub struct Review<'a> {
    pub network: &'a Network,
    pub model: &'a Model,
    pub policy: &'a RoutingPolicy,
    pub options: &'a [RouteOption],
    pub has_upstream_loss: bool,
    /// Whether only a metered route is good enough for the flow's destination.
    pub needs_backup: bool,
    /// One bit for each route that another flow is trying out.
    pub on_trial: u64,
}

/// Why a flow has been given another route.
pub struct Rerouted {
    pub reason: String,
    /// The route that it has left and its loss there, for other flows to go by.
    pub lesson: Option<(usize, Tally)>,
}

/// A route to go to, and what is wrong with the present one.
type Move = (usize, String);

impl Review<'_> {
    /// Changes the plan's route if it should change, and says why.
    pub fn reroute(&self, plan: &mut Plan, now_ns: u64) -> Option<Rerouted> {
        let Some(here) = self.options.iter().find(|here| here.route == plan.reservation.route)
        else {
            return self.revoke(plan, now_ns);
        };
        plan.trial = plan.trial.filter(|trial| !trial.has_ended(now_ns));
        let count = |seconds: u32, holds: bool| if holds { seconds.saturating_add(1) } else { 0 };
        plan.overloaded_seconds = count(plan.overloaded_seconds, !here.has_room);
        plan.unreachable_seconds =
            count(plan.unreachable_seconds, here.loss == RouteLoss::Unreachable);

        let shorter = self.for_delay(plan, here);
        plan.delayed_seconds = count(plan.delayed_seconds, shorter.is_some());

        // Nothing is gained by holding a flow on a route that does not deliver it.
        let is_free = plan.active_ns == now_ns && now_ns >= plan.held_until_ns;
        let improvement = || {
            self.for_loss(plan, here)
                .or(shorter.filter(|_| plan.delayed_seconds >= DELAY_SECONDS))
                .or_else(|| self.for_overload(plan, here))
                .or_else(|| self.for_silence(plan, here))
                .or_else(|| self.for_cost(here))
        };
        let failed_trial = self.failed_trial(plan, here);
        let (route, fault) = match failed_trial {
            Some((from, lost)) => {
                (from, format!("has proved worse: it loses {}", lost.loss_ratio()))
            }
            None => self.for_failure(plan, here).or_else(|| is_free.then(improvement).flatten())?,
        };
        let own = plan.meter.evidence().pop().filter(|_| !self.has_upstream_loss);
        let lesson = failed_trial.map(|(_, lost)| (here.route, lost));
        let lesson = lesson.or(plan.actual.filter(|&left| left != route).zip(own));
        let own = own.filter(|_| plan.actual == Some(here.route));
        plan.trial = Trial::of_move(self.network, [here.route, route], own, now_ns)
            .filter(|_| failed_trial.is_none() && plan.class.is_scored());

        let is_repeat = now_ns < plan.held_until_ns + STABLE_HOLD_DOWNS * plan.hold_down_ns;
        plan.hold_down_ns = if is_repeat {
            MAX_HOLD_DOWN_NS.min(plan.hold_down_ns * 2)
        } else {
            self.policy.hold_down.as_ns()
        };
        plan.held_until_ns = now_ns + plan.hold_down_ns;
        (plan.overloaded_seconds, plan.unreachable_seconds, plan.delayed_seconds) = (0, 0, 0);
        plan.choose(route, now_ns);
        let reason = format!("{} {fault}", self.network.topology.routes[here.route].name);
        Some(Rerouted { reason, lesson })
    }

    /// The route to return to, and the loss that shows the present one to be worse.
    fn failed_trial(&self, plan: &Plan, here: &RouteOption) -> Option<(usize, Tally)> {
        let trial = plan.trial?;
        let is_open = |old: &&RouteOption| old.route == trial.from && old.loss != RouteLoss::Down;
        self.options.iter().find(is_open)?;
        let mut evidence = self.network.evidence(here.route);
        if !self.has_upstream_loss {
            evidence.extend(plan.trial_loss);
            evidence.extend(
                plan.meter.evidence().into_iter().filter(|_| plan.actual == Some(here.route)),
            );
        }
        Some((trial.from, trial.failure(evidence.into_iter())?))
    }

    /// The flow has not followed a hint which NAT forbids by now, and no controller may act on it.
    fn revoke(&self, plan: &mut Plan, now_ns: u64) -> Option<Rerouted> {
        let is_barred =
            !plan.constraint.permits(plan.reservation.route) && plan.active_ns == now_ns;
        let is_present = |other: &&RouteOption| Some(other.route) == plan.constraint.present;
        let present = self.options.iter().find(is_present).filter(|_| is_barred)?;
        plan.choose(present.route, now_ns);
        plan.trial = None;
        Some(Rerouted { reason: BEHIND_NAT.into(), lesson: None })
    }

    /// Where else the flow could go, unless its loss would follow it there.
    pub fn other_route(&self, plan: &Plan) -> Option<OtherRoute> {
        let here = self.options.iter().find(|option| Some(option.route) == plan.actual)?;
        let is_known = |other: &RouteOption| other.has_room && other.loss.ratio().is_some();
        let route = self.best_other(here, is_known).filter(|_| !self.has_upstream_loss)?;
        let name = self.network.topology.routes[route].name.clone();
        Some(OtherRoute { name, loss: self.network.loss(route).ratio()? })
    }

    /// The best of the other working routes that `suits`.
    fn best_other(
        &self,
        here: &RouteOption,
        suits: impl Fn(&RouteOption) -> bool,
    ) -> Option<usize> {
        let others = self
            .options
            .iter()
            .filter(|other| other.route != here.route && other.condition > Condition::Unreachable);
        choice::best(others.filter(|other| suits(other)), None, 0.0).map(|best| best.route)
    }

    fn for_failure(&self, plan: &Plan, here: &RouteOption) -> Option<Move> {
        let own = || {
            let is_telling = plan.actual == Some(here.route) && !self.has_upstream_loss;
            plan.meter.evidence().first().copied().filter(|_| is_telling)
        };
        let fault = match here.loss {
            RouteLoss::Down => "is down",
            RouteLoss::Measured(tally)
                if tally.ratio() > BROKEN_LOSS
                    && own().is_none_or(|own| own.ratio() > BROKEN_LOSS) =>
            {
                "is failing"
            }
            _ => return None,
        };
        Some((self.best_other(here, |_| true)?, fault.into()))
    }

    fn for_loss(&self, plan: &Plan, here: &RouteOption) -> Option<Move> {
        // Loss from before the head would follow the flow anywhere, so there the hops must show it.
        let own = plan
            .meter
            .latest()
            .filter(|_| plan.actual == Some(here.route) && !self.has_upstream_loss);
        let (loss, burst_length) = match own {
            Some(own) => (own.loss.ratio, own.loss.burst_length),
            None => (here.loss.ratio().unwrap_or(LossRatio(0.0)), 1.0),
        };
        // Other traffic on the route can confirm a slow flow's first loss sooner than its second would.
        let evidence = LazyCell::new(|| {
            let mut evidence = self.network.evidence(here.route);
            evidence.extend(own.map(|_| plan.meter.evidence()).unwrap_or_default());
            evidence
        });
        let mos = plan.class.mos(self.model, loss, burst_length, here.expected_rtt_ms)?;
        // A flow may go to a full route only if no route has room, its own included.
        let none_has_room = self.options.iter().all(|option| !option.has_room);
        let reduces_loss = |other: &RouteOption| {
            (other.has_room || none_has_room)
                && other.improves_on(loss.0, mos.0, self.policy.margin_for(&plan.class))
                && self.on_trial & 1 << other.route == 0
                && TO_MOVE.is_surely_worse(&evidence, self.network, other.route)
        };
        Some((self.best_other(here, reduces_loss)?, format!("loses {loss} and scores {mos}")))
    }

    /// The other route gets no credit for less loss, which only `for_loss` can tell from chance.
    fn for_delay(&self, plan: &Plan, here: &RouteOption) -> Option<Move> {
        let rtt_ms = self.network.rtt_ms(here.route).filter(|_| plan.class.is_voice())?;
        let reduces_delay = |other: &RouteOption| {
            let loss = LossRatio(here.expected_loss.min(other.expected_loss));
            let mos = plan.class.mos(self.model, loss, 1.0, Some(rtt_ms));
            other.has_room
                && mos.is_some_and(|mos| other.expected_mos > mos.0 + self.policy.voice_margin)
        };
        Some((self.best_other(here, reduces_delay)?, format!("has a round trip of {rtt_ms:.0} ms")))
    }

    /// Only flows with a score move: a bulk transfer would fill the next route too.
    fn for_overload(&self, plan: &Plan, here: &RouteOption) -> Option<Move> {
        (plan.class.is_scored() && plan.overloaded_seconds >= OVERLOAD_SECONDS).then_some(())?;
        let relieves_congestion = |other: &RouteOption| {
            other.has_room && other.condition >= here.condition.min(Condition::Unknown)
        };
        Some((self.best_other(here, relieves_congestion)?, "is overloaded".into()))
    }

    fn for_cost(&self, here: &RouteOption) -> Option<Move> {
        let is_metered =
            |option: &RouteOption| self.network.topology.routes[option.route].is_metered;
        if !is_metered(here) || self.needs_backup {
            return None;
        }
        let is_free = |other: &RouteOption| other.has_room && !is_metered(other);
        Some((self.best_other(here, is_free)?, "is metered".into()))
    }

    fn for_silence(&self, plan: &Plan, here: &RouteOption) -> Option<Move> {
        (plan.class.is_scored() && plan.unreachable_seconds >= UNREACHABLE_SECONDS).then_some(())?;
        let is_clean = |other: &RouteOption| other.has_room && other.condition == Condition::Clean;
        Some((self.best_other(here, is_clean)?, "cannot be measured".into()))
    }
}
