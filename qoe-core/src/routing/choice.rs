//! Ranks the routes for one flow, and judges whether a flow has reason to move.

use super::Candidate;
use super::class::FlowClass;
use crate::media::g1071::Model;
use crate::paths::loss::{Tally, chance};
use crate::paths::network::{BROKEN_LOSS, Network, RouteLoss, reported_bps};
use crate::units::{Bitrate, LossRatio, Mos};

/// Above this loss a video's score no longer falls, but the picture does.
const HEAVY_LOSS: f64 = 0.05;
/// Moving to a route that has never been measured takes so many losses at the least.
const MIN_LOSSES_FOR_UNKNOWN: f64 = 3.0;

/// What it takes to show that one route is worse than another.
#[derive(Clone, Copy)]
pub struct Significance {
    pub min_losses: f64,
    /// The chance of seeing such a difference between equal routes. It is tested every second, so
    /// the bar is high, except for a route that has lost nothing at all.
    pub beside_lossy: f64,
    pub beside_lossless: f64,
}

/// One lost packet is an accident.
pub const TO_MOVE: Significance =
    Significance { min_losses: 2.0, beside_lossy: 1e-7, beside_lossless: 0.05 };

/// From worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    /// It is down, or loses more than [`BROKEN_LOSS`].
    Broken,
    Unreachable,
    /// For voice, also a route with much more delay than another.
    Lossy,
    Unknown,
    Clean,
}

/// How one flow compares the routes that are open to it.
pub struct Criteria<'a> {
    pub class: &'a FlowClass,
    pub model: &'a Model,
    pub margin: f64,
    /// The shortest and the longest round trip among those routes.
    pub rtt_range_ms: Option<(f64, f64)>,
}

/// One route as it would be for one flow, whose own reservation has been cancelled.
#[derive(Clone, Copy, Debug)]
pub struct RouteOption {
    pub route: usize,
    pub loss: RouteLoss,
    /// The measured loss, or else the remembered one, or else none.
    pub expected_loss: f64,
    /// The measured round trip, or else the longest of the others, so that ignorance wins nothing.
    pub expected_rtt_ms: Option<f64>,
    pub expected_mos: f64,
    pub condition: Condition,
    pub residual_bps: f64,
    pub has_room: bool,
    mos: Option<Mos>,
    is_for_video: bool,
}

impl RouteOption {
    pub fn new(network: &Network, route: usize, rate_bps: f64, criteria: &Criteria<'_>) -> Self {
        let Criteria { class, model, margin, rtt_range_ms } = *criteria;
        let loss = network.loss(route);
        let expected_loss = loss
            .ratio()
            .map(|ratio| ratio.0)
            .or_else(|| network.record(route).map(Tally::ratio))
            .unwrap_or(0.0);
        let (shortest_ms, longest_ms) = rtt_range_ms.unzip();
        let expected_rtt_ms = network.rtt_ms(route).or(longest_ms);
        let mos_at = |loss: f64, rtt_ms| class.mos(model, LossRatio(loss), 1.0, rtt_ms);
        let expected = mos_at(expected_loss, expected_rtt_ms);
        // On most routes, all three scores are one.
        let mos_at = |loss, rtt_ms| {
            let is_expected = (loss, rtt_ms) == (expected_loss, expected_rtt_ms);
            if is_expected { expected } else { mos_at(loss, rtt_ms) }
        };
        let [expected_mos, best_mos] =
            [expected, mos_at(0.0, shortest_ms)].map(|mos| mos.map_or(0.0, |mos| mos.0));
        let condition = match loss {
            RouteLoss::Down => Condition::Broken,
            RouteLoss::Measured(_) | RouteLoss::Idle if expected_loss > BROKEN_LOSS => {
                Condition::Broken
            }
            RouteLoss::Unreachable => Condition::Unreachable,
            _ if expected_mos < best_mos - margin || expected_loss > 0.01 && class.is_video() => {
                Condition::Lossy
            }
            RouteLoss::Measured(_) if class.is_scored() => Condition::Clean,
            // Flows without a score go by bandwidth alone.
            _ => Condition::Unknown,
        };
        let residual_bps = network.presumed_residual_bps(route);
        let mos = loss.ratio().and_then(|ratio| mos_at(ratio.0, network.rtt_ms(route)));
        let expected_loss = if class.is_scored() { expected_loss } else { 0.0 };
        Self {
            route,
            loss,
            expected_loss,
            expected_rtt_ms,
            expected_mos,
            condition,
            residual_bps,
            has_room: residual_bps >= rate_bps,
            mos,
            is_for_video: class.is_video(),
        }
    }

    /// Whether it is worth leaving a route for, where the loss and the score are these.
    pub fn improves_on(&self, loss: f64, mos: f64, margin: f64) -> bool {
        self.expected_mos >= mos + margin
            || self.is_for_video && loss > HEAVY_LOSS && self.expected_loss < loss / 2.0
    }

    /// Greater is better. The score saturates under loss, so loss itself breaks ties.
    fn quality(&self) -> impl PartialOrd + use<> {
        (
            self.condition != Condition::Broken,
            self.has_room,
            self.condition,
            (self.expected_mos * 100.0).round(),
            -self.expected_loss,
        )
    }

    /// Why it is the best for a new hint.
    pub fn reason_for(&self, class: &FlowClass) -> String {
        let reason = match (class, self.loss.ratio()) {
            (FlowClass::Tentative, _) => "new video: the most residual bandwidth".into(),
            (FlowClass::Bulk, _) => "large flow: the most residual bandwidth".into(),
            (_, Some(loss)) => format!("the best score, at {loss} loss"),
            (_, None) => "its loss is unknown, and no route with room is measured clean".into(),
        };
        if self.has_room {
            return reason;
        }
        let left = Bitrate(self.residual_bps.max(0.0));
        format!("{reason}; no route has room, and this has {left}bit/s")
    }

    pub fn candidate(&self, network: &Network) -> Candidate {
        Candidate {
            route: network.topology.routes[self.route].name.clone(),
            mos: self.mos,
            loss_ratio: self.loss.ratio(),
            residual_bps: network.residual_bps(self.route).map(reported_bps),
        }
    }
}

/// The best option, and among equals the one with the most residual bandwidth. The route that
/// the flow is `settled` on keeps it unless another has more than `slack_bps` more.
pub fn best<'a>(
    options: impl Iterator<Item = &'a RouteOption>,
    settled: Option<usize>,
    slack_bps: f64,
) -> Option<&'a RouteOption> {
    let rank = |option: &RouteOption| {
        (
            option.quality(),
            option.residual_bps + if Some(option.route) == settled { slack_bps } else { 0.0 },
        )
    };
    options.reduce(|best, other| if rank(other) > rank(best) { other } else { best })
}

impl Significance {
    /// Whether the `evidence` from the present route shows it to be worse than `route`, beyond
    /// what chance would do to two equal routes.
    pub fn is_surely_worse(self, evidence: &[Tally], network: &Network, route: usize) -> bool {
        let mut lossy = evidence.iter().filter(|here| here.losses >= self.min_losses);
        let Some(record) = network.record(route) else {
            return lossy.any(|here| here.losses >= MIN_LOSSES_FOR_UNKNOWN);
        };
        let bar = if record.losses < 0.5 { self.beside_lossless } else { self.beside_lossy };
        // A route that has mended is judged by its time since.
        let since_last_loss = Tally { packets: network.clean_packets(route), losses: 0.0 };
        lossy.any(|&here| {
            chance(here, record) < bar || chance(here, since_last_loss) < self.beside_lossy
        })
    }
}
