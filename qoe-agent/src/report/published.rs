//! A report, with what only a live agent knows.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use itertools::Itertools;
use qoe_common::key::{Direction, Point};

use super::{FiveTuple, Report};

/// A snapshot older than this means that the agent is stuck.
const MAX_AGE: Duration = Duration::from_secs(5);
/// The flows of an egress by which a hop's loss is measured.
const BUSIEST_LEN: usize = 32;

pub struct Published {
    pub report: Report,
    pub taken: Instant,
    /// The name of the hook at each point whose interface still exists.
    pub hooks: BTreeMap<Point, &'static str>,
    /// The indexes of the interfaces that can send and receive.
    with_carrier: BTreeSet<u32>,
    /// The time since the snapshot before, and each point's bytes in it.
    interval: Duration,
    new_bytes: BTreeMap<Point, u64>,
    /// Worked out only if a route's head asks.
    busiest: OnceLock<BTreeMap<Point, Vec<FiveTuple>>>,
}

impl Published {
    pub fn new(
        report: Report,
        taken: Instant,
        hooks: BTreeMap<Point, &'static str>,
        with_carrier: BTreeSet<u32>,
        previous: Option<&Self>,
    ) -> Self {
        let new_bytes = report.points.iter().filter_map(|(point, totals)| {
            let before = previous?.report.points.get(point)?.total().bytes;
            Some((*point, totals.total().bytes.saturating_sub(before)))
        });
        let interval = previous.map_or(Duration::ZERO, |previous| taken - previous.taken);
        Self {
            new_bytes: new_bytes.collect(),
            report,
            taken,
            hooks,
            with_carrier,
            interval,
            busiest: OnceLock::new(),
        }
    }

    pub fn is_stale(&self) -> bool {
        self.taken.elapsed() > MAX_AGE
    }

    /// The name of a configured interface that no longer exists.
    pub fn missing_interface(&self) -> Option<&str> {
        self.report.interface_name(
            *self.report.points.keys().find(|point| !self.hooks.contains_key(point))?,
        )
    }

    pub fn point(&self, interface: &str, direction: Direction) -> Option<Point> {
        let is_it = |point: &&Point| {
            point.direction == direction && self.report.interface_name(**point) == Some(interface)
        };
        self.report.points.keys().find(is_it).copied()
    }

    pub fn is_down(&self, point: Point) -> bool {
        !self.with_carrier.contains(&point.interface)
    }

    /// The rate of so many bytes since the snapshot before.
    pub fn rate_bps(&self, new_bytes: u64) -> u64 {
        (u128::from(new_bytes) * 8_000_000).checked_div(self.interval.as_micros()).unwrap_or(0)
            as u64
    }

    pub fn point_rate_bps(&self, point: Point) -> Option<u64> {
        self.new_bytes.get(&point).filter(|_| !self.is_stale()).map(|&bytes| self.rate_bps(bytes))
    }

    pub fn busiest(&self, point: Point) -> &[FiveTuple] {
        let by_point = self.busiest.get_or_init(|| {
            let sending = self.report.flows.iter().filter(|flow| {
                flow.new_bytes != 0 && flow.key.point().direction == Direction::Egress
            });
            let routed = sending.filter(|flow| FiveTuple::from(&flow.key).is_routed_unicast());
            let groups = routed.into_group_map_by(|flow| flow.key.point()).into_iter().map(
                |(point, flows)| {
                    let busiest = flows
                        .into_iter()
                        .k_smallest_by_key(BUSIEST_LEN, |flow| Reverse(flow.new_bytes));
                    (point, busiest.map(|flow| FiveTuple::from(&flow.key)).collect())
                },
            );
            groups.collect()
        });
        by_point.get(&point).map_or(&[], Vec::as_slice)
    }
}
