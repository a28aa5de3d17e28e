//! A hop's loss, from the traffic that is already on it.
//!
//! The busiest flows that leave one end are looked up at the other. Whole-port counters would
//! also hold link-local packets and traffic for hosts in between, which never arrive by design.

use std::collections::HashMap;

use super::loss::{Difference, Ledger, Tally};
use super::round::Round;
use super::topology::Topology;
use crate::report::FiveTuple;

/// Fewer packets in the window say nothing of a hop.
pub const MIN_PACKETS: f64 = 50.0;
/// The long-run record fades with a time constant of five minutes.
const RETENTION: f64 = 1.0 - 1.0 / 300.0;

#[derive(Debug, Default)]
pub struct HopMonitor {
    /// The flows to read in the next round.
    pub samples: Vec<FiveTuple>,
    differences: HashMap<FiveTuple, Difference>,
    ledger: Ledger,
    allowance: u64,
    /// Of the seconds that have left the window.
    earlier: Tally,
    earlier_clean_packets: f64,
    pub is_reachable: bool,
}

impl HopMonitor {
    pub fn add(
        &mut self,
        topology: &Topology,
        hop: usize,
        rounds: [&Round; 2],
        delay_jitter_seconds: f64,
    ) {
        let ([previous, round], from, to) =
            (rounds, topology.hops[hop].from, topology.hops[hop].to);
        let mut differences = std::mem::take(&mut self.differences);
        let (mut sent, mut missing) = (0, 0);
        for flow in &self.samples {
            let is_only_here = topology
                .forks(hop)
                .all(|place| round.has_moved(previous, place, flow) == Some(false));
            let Some(transit) = round.transit(from, to, flow).filter(|_| is_only_here) else {
                continue;
            };
            let known = differences.remove(flow);
            let mut difference = known.unwrap_or(Difference::new(transit));
            let (more_sent, more_missing) = difference.advance(transit).unwrap_or_default();
            (sent, missing) = (sent + more_sent, missing + more_missing);
            self.differences.insert(*flow, difference);
        }
        if let Some(reading) = round.place(from) {
            self.samples.clone_from(&reading.busiest);
        }

        self.is_reachable = round.place(from).is_some() && round.place(to).is_some();
        self.allowance = self.ledger.allowance(sent, delay_jitter_seconds);
        // A hop is judged only by whether its missing packets outgrow the allowance, so all stay pending.
        let left = if self.is_reachable {
            self.ledger.add(sent, missing, u64::MAX)
        } else {
            Some(std::mem::take(&mut self.ledger).outstanding())
        };
        let left = left.unwrap_or_default();
        self.earlier = self.earlier.scaled(RETENTION) + left;
        self.earlier_clean_packets = if left.losses > 0.0 {
            0.0
        } else {
            self.earlier_clean_packets * RETENTION + left.packets
        };
    }

    /// The last eight seconds. `None` without traffic or without an answer from both ends.
    pub fn recent(&self) -> Option<Tally> {
        self.evidence().last().filter(|window| window.packets >= MIN_PACKETS)
    }

    pub fn evidence(&self) -> impl Iterator<Item = Tally> {
        self.ledger.evidence(self.allowance)
    }

    /// The last few minutes, every missing packet counted.
    pub fn record(&self) -> Tally {
        self.earlier + self.ledger.outstanding()
    }

    /// The packets since the last one went missing.
    pub fn clean_packets(&self) -> f64 {
        let window = self.ledger.outstanding();
        if window.losses > 0.0 { 0.0 } else { self.earlier_clean_packets + window.packets }
    }
}
