//! What is known of each route: its loss, and the bandwidth that is left on it.

use qoe_common::SECOND_NS;

use super::assessment::outranking;
use super::hop::{Health, HopMonitor, MIN_PACKETS};
use super::loss::{Evidence, RETENTION, Tally};
use super::round::{ByFlow, Query, Round};
use super::topology::Topology;
use super::uplink::{Uplink, UplinkReading};
use super::{RouteSource, RouteState, RouteStatus};
use crate::flow::FiveTuple;
use crate::report::Published;
use crate::units::LossRatio;

/// No flow can use a route that loses this much.
pub const BROKEN_LOSS: f64 = 0.2;
/// A route that loses more delivers next to nothing.
pub const BLACKHOLE_LOSS: f64 = 0.9;
/// A mobile link may pause for less, and then go on.
const BLACKHOLE_SILENCE_NS: u64 = 4 * SECOND_NS;

/// A route's loss, or why it is unknown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RouteLoss {
    Measured(Tally),
    /// Some hop has too little traffic to judge by.
    Idle,
    /// Some agent along it does not answer.
    Unreachable,
    /// Some interface along it has no carrier, or no probe is answered.
    Down,
}

impl RouteLoss {
    pub fn ratio(self) -> Option<LossRatio> {
        if let Self::Measured(tally) = self { Some(tally.loss_ratio()) } else { None }
    }
}

/// The bandwidth that a hinted flow is expected to take on its route.
#[derive(Clone, Copy, Debug)]
pub struct Reservation {
    pub route: usize,
    pub rate_bps: f64,
}

pub struct Network {
    pub topology: Topology,
    hops: Vec<HopMonitor>,
    /// For each point, the rate of traffic that no reservation stands for.
    unreserved_bps: Vec<Option<f64>>,
    reserved_bps: Vec<f64>,
    /// For each route, what the last flow to flee it had seen, which may be all that is known.
    end_to_end: Vec<Tally>,
    uplinks: Vec<Uplink>,
    /// For each route, the source that says more of it than its hops do.
    outranking: Vec<Option<(RouteSource, Evidence)>>,
    /// For each route. Every flow asks for it several times in each round.
    losses_by_hops: Vec<RouteLoss>,
}

impl Network {
    pub fn new(topology: Topology) -> Self {
        let hops = topology.hops.iter().map(|_| HopMonitor::default()).collect();
        let mut network = Self {
            hops,
            unreserved_bps: vec![None; topology.points.len()],
            reserved_bps: vec![0.0; topology.points.len()],
            end_to_end: vec![Tally::default(); topology.routes.len()],
            uplinks: topology.routes.iter().map(|_| Uplink::default()).collect(),
            outranking: vec![None; topology.routes.len()],
            losses_by_hops: Vec::new(),
            topology,
        };
        network.sum_hops();
        network
    }

    /// Asks for the flows by which hops are measured, and leaves room for so many more.
    pub fn query(&self, more_flows: usize) -> Query {
        let mut query: Query = vec![ByFlow::default(); self.topology.points.len()];
        for flows in &mut query {
            flows.reserve(more_flows);
        }
        for (index, (hop, monitor)) in self.topology.hops.iter().zip(&self.hops).enumerate() {
            for (flow, wants_anchors) in monitor.wanted() {
                for point in hop.ends() {
                    query[point].entry(flow).or_default().anchors |= wants_anchors;
                }
                for point in self.topology.forks(index) {
                    query[point].entry(flow).or_default();
                }
            }
        }
        query
    }

    /// `reserved` are the flows whose measured rate their reservation replaces.
    pub fn add(&mut self, rounds: [&Round; 2], reserved: &[FiveTuple], delay_jitter_seconds: f64) {
        for (hop, monitor) in self.hops.iter_mut().enumerate() {
            monitor.add(&self.topology, hop, rounds, delay_jitter_seconds);
        }
        self.sum_hops();
        for tally in &mut self.end_to_end {
            *tally = tally.scaled(RETENTION);
        }
        for (point, unreserved_bps) in self.unreserved_bps.iter_mut().enumerate() {
            *unreserved_bps = rounds[1].point(point).and_then(|reading| {
                let of_reserved = reserved
                    .iter()
                    .filter_map(|flow| reading.flows.get(flow))
                    .map(|flow| flow.rate_bps as f64);
                Some((reading.rate_bps? as f64 - of_reserved.sum::<f64>()).max(0.0))
            });
        }
        for route in 0..self.uplinks.len() {
            // What the route takes is no more than what any point along it sees.
            let rate_bps = |point| Some(rounds[1].point(point)?.rate_bps? as f64);
            let sent_bps = self.topology.points_of(route).filter_map(rate_bps).reduce(f64::min);
            let has_carrier = self.health(route) != Health::Down;
            let has_delivered = self.monitors(route).all(|hop| hop.has_just_delivered);
            self.uplinks[route].add(sent_bps, has_carrier, has_delivered);
        }
        self.choose_sources();
    }

    /// Takes the latest from the probes and the queues, which come more often than rounds.
    pub fn observe(&mut self, readings: &[UplinkReading]) {
        for (route, uplink) in self.topology.routes.iter().zip(&mut self.uplinks) {
            uplink.observe(readings.iter().find(|reading| reading.route == route.name));
        }
        self.choose_sources();
    }

    /// Takes the report that goes with the next round.
    pub fn read_ingress(&mut self, published: &Published) {
        for (index, uplink) in self.uplinks.iter_mut().enumerate() {
            if let Some(interface) = self.topology.own_start(index) {
                let has_peer = self.topology.routes[index].last_point.is_some();
                uplink.read_ingress(published, interface, has_peer);
            }
        }
    }

    fn choose_sources(&mut self) {
        for route in 0..self.uplinks.len() {
            let by_hops = match self.losses_by_hops[route] {
                RouteLoss::Measured(tally) => Some(tally),
                _ => None,
            };
            let has_peer = self.topology.routes[route].last_point.is_some();
            self.outranking[route] = outranking(by_hops, has_peer, &self.uplinks[route]);
        }
    }

    /// Takes a flow that is about to get a reservation out of the measured use of these points.
    pub fn exclude(&mut self, rates_bps: &[(usize, f64)]) {
        for &(point, rate_bps) in rates_bps {
            self.unreserved_bps[point] =
                self.unreserved_bps[point].map(|unreserved| (unreserved - rate_bps).max(0.0));
        }
    }

    pub fn reserve(&mut self, reservation: Reservation) {
        for &hop in &self.topology.routes[reservation.route].hops {
            self.reserved_bps[self.topology.hops[hop].from] += reservation.rate_bps;
        }
    }

    pub fn cancel(&mut self, reservation: Reservation) {
        self.reserve(Reservation { rate_bps: -reservation.rate_bps, ..reservation });
    }

    pub(super) fn hop_residual_bps(&self, hop: usize) -> Option<f64> {
        let hop = &self.topology.hops[hop];
        Some(hop.capacity_bps - self.unreserved_bps[hop.from]? - self.reserved_bps[hop.from])
    }

    /// Capacity less use and reservations, at the tightest hop. Negative when overloaded.
    pub fn residual_bps(&self, route: usize) -> Option<f64> {
        let mut hops = self.topology.routes[route].hops.iter();
        hops.try_fold(self.most_residual_bps(route), |least, &hop| {
            Some(least.min(self.hop_residual_bps(hop)?))
        })
    }

    /// The residual bandwidth, with a hop whose use is not known taken as empty. It lets the first
    /// flows spread out before the first readings, and is never reported.
    pub fn presumed_residual_bps(&self, route: usize) -> f64 {
        let presumed = |&index: &usize| {
            let hop = &self.topology.hops[index];
            self.hop_residual_bps(index).unwrap_or(hop.capacity_bps - self.reserved_bps[hop.from])
        };
        self.topology.routes[route]
            .hops
            .iter()
            .map(presumed)
            .fold(self.most_residual_bps(route), f64::min)
    }

    fn most_residual_bps(&self, route: usize) -> f64 {
        if self.is_full(route) { 0.0 } else { f64::INFINITY }
    }

    fn monitors(&self, route: usize) -> impl Iterator<Item = &HopMonitor> {
        self.topology.routes[route].hops.iter().map(|&hop| &self.hops[hop])
    }

    pub(super) fn hop(&self, hop: usize) -> &HopMonitor {
        &self.hops[hop]
    }

    pub(super) fn uplink(&self, route: usize) -> &Uplink {
        &self.uplinks[route]
    }

    fn health(&self, route: usize) -> Health {
        self.monitors(route).map(|hop| hop.health).min().unwrap_or_default()
    }

    pub fn loss(&self, route: usize) -> RouteLoss {
        if self.health(route) == Health::Down || self.uplinks[route].silence_ns().is_some() {
            return RouteLoss::Down;
        }
        match &self.outranking[route] {
            Some((_, evidence)) => RouteLoss::Measured(evidence.recent),
            None => self.losses_by_hops[route],
        }
    }

    pub fn loss_source(&self, route: usize) -> Option<RouteSource> {
        self.loss(route).ratio()?;
        Some(match self.outranking[route] {
            Some((source, _)) => source,
            None if self.monitors(route).all(HopMonitor::trusts_anchors) => RouteSource::Anchored,
            None => RouteSource::Counters,
        })
    }

    pub fn rtt_ms(&self, route: usize) -> Option<f64> {
        self.uplinks[route].probes.as_ref()?.nearest()?.rtt_ms
    }

    pub fn state(&self, route: usize) -> RouteState {
        match self.loss(route) {
            RouteLoss::Measured(tally) if tally.ratio() > BROKEN_LOSS => RouteState::Failing,
            RouteLoss::Measured(_) => RouteState::Up,
            RouteLoss::Idle => RouteState::Unknown,
            RouteLoss::Unreachable => RouteState::Unreachable,
            RouteLoss::Down if self.health(route) == Health::Down => RouteState::Down,
            RouteLoss::Down => RouteState::Silent,
        }
    }

    pub fn is_blackhole(&self, route: usize) -> bool {
        self.health(route) == Health::Down
            || self.uplinks[route].silence_ns() >= Some(BLACKHOLE_SILENCE_NS)
            || self.loss(route).ratio().is_some_and(|ratio| ratio.0 > BLACKHOLE_LOSS)
    }

    /// Whether the route has only probes to go by, and too few so far to send a flow there.
    pub fn awaits_probes(&self, route: usize) -> bool {
        let probes = self.uplinks[route].probes.as_ref();
        self.topology.routes[route].probe.is_some()
            && self.loss(route) != RouteLoss::Down
            && matches!(self.loss_source(route), None | Some(RouteSource::Probes))
            && probes.is_none_or(|probes| probes.is_opening)
    }

    /// Whether the route has probes, of which none has been answered so far.
    pub fn awaits_first_answer(&self, route: usize) -> bool {
        let probes = self.uplinks[route].probes.as_ref();
        self.awaits_probes(route) && probes.is_none_or(|probes| probes.nearest().is_none())
    }

    pub fn is_full(&self, route: usize) -> bool {
        self.uplinks[route].saturation.is_full()
    }

    fn sum_hops(&mut self) {
        let routes = 0..self.topology.routes.len();
        self.losses_by_hops = routes.map(|route| self.loss_by_hops(route)).collect();
    }

    fn loss_by_hops(&self, route: usize) -> RouteLoss {
        match self.health(route) {
            Health::Up => {}
            Health::Down => return RouteLoss::Down,
            Health::Unreachable => return RouteLoss::Unreachable,
        }
        let hops: Option<Vec<Tally>> = self.monitors(route).map(HopMonitor::recent).collect();
        // Doubt about one hop does not hide the loss on another.
        let is_known = |tally: &Tally| {
            tally.losses > 0.0 || !self.monitors(route).any(HopMonitor::is_recovering)
        };
        hops.map(|hops| in_series(&hops))
            .filter(is_known)
            .map_or(RouteLoss::Idle, RouteLoss::Measured)
    }

    /// The route's last few minutes, if every hop has had traffic in them.
    pub fn record(&self, route: usize) -> Option<Tally> {
        let hops: Vec<Tally> = self.monitors(route).map(HopMonitor::record).collect();
        let by_others = self.outranking[route].iter().map(|(_, evidence)| evidence.record);
        by_others
            .chain([in_series(&hops), self.end_to_end[route]])
            .find(|record| record.packets >= MIN_PACKETS)
    }

    pub fn note_end_to_end(&mut self, route: usize, tally: Tally) {
        self.end_to_end[route] = tally;
        // Unless some hop has shown the loss too, it may have been on any.
        if tally.losses > 0.0 && !self.monitors(route).any(HopMonitor::has_lost_lately) {
            for &hop in &self.topology.routes[route].hops {
                self.hops[hop].note_loss();
            }
            self.sum_hops();
        }
    }

    pub fn clean_packets(&self, route: usize) -> f64 {
        if let Some((_, evidence)) = &self.outranking[route] {
            return evidence.clean_packets;
        }
        self.monitors(route).map(HopMonitor::clean_packets).fold(f64::INFINITY, f64::min)
    }

    pub fn evidence(&self, route: usize) -> Vec<Tally> {
        match &self.outranking[route] {
            Some((_, evidence)) => evidence.windows.clone(),
            None => self.monitors(route).flat_map(HopMonitor::evidence).collect(),
        }
    }

    /// Without what a busy route's own queue drops, or what a far sender may have lost itself.
    pub fn evidence_of_fault(&self, route: usize) -> Vec<Tally> {
        match (self.loss_source(route), &self.uplinks[route].probes) {
            (Some(RouteSource::Qdisc | RouteSource::Sequence), Some(probes)) => {
                probes.evidence.iter().flat_map(|evidence| evidence.windows.clone()).collect()
            }
            (Some(RouteSource::Qdisc), None) => Vec::new(),
            _ => self.evidence(route),
        }
    }

    pub fn status(&self) -> Vec<RouteStatus> {
        (0..self.topology.routes.len()).map(|route| RouteStatus::of(self, route)).collect()
    }
}

/// An overloaded route has nothing left, rather than less than nothing.
pub fn reported_bps(residual_bps: f64) -> i64 {
    residual_bps.max(0.0).round() as i64
}

/// A packet must survive every hop. The least busy hop limits how much is known.
fn in_series(hops: &[Tally]) -> Tally {
    let packets = hops.iter().map(|hop| hop.packets).fold(f64::INFINITY, f64::min);
    let survival: f64 = hops.iter().map(|hop| 1.0 - hop.ratio()).product();
    Tally { packets, losses: packets * (1.0 - survival) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hop_losses_compound() {
        let route = in_series(&[
            Tally { packets: 1000.0, losses: 100.0 },
            Tally { packets: 500.0, losses: 100.0 },
        ]);
        assert!((route.ratio() - 0.28).abs() < 1e-12);
    }
}
