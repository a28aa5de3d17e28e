//! Which single change brings the most rows of a table to the target.

use std::collections::BTreeMap;

use serde::Serialize;

use super::movement::{Direction, Movement};
use super::{Advisor, Change};
use crate::attribute::Value;
use crate::region::Extent;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Rescue {
    /// How many rows under the target would meet it, if the change were made to each.
    pub rescued: u64,
    pub change: Change,
    pub text: String,
}

/// Its size depends on the tree, not on the number of rows.
pub struct Rescues<'a> {
    advisor: &'a Advisor,
    ways: BTreeMap<(usize, Direction), Way>,
}

/// The extents that rows can enter by moving one attribute one way, and how many rows can.
type Way = BTreeMap<[u64; 2], (Movement, u64)>;

impl<'a> Rescues<'a> {
    pub fn new(advisor: &'a Advisor) -> Self {
        Self { advisor, ways: BTreeMap::new() }
    }

    pub fn add(&mut self, point: &[Value]) {
        if self.advisor.meets_target(self.advisor.model.classify(point)) {
            return;
        }
        for plan in self.advisor.plans(point) {
            if let [movement] = plan.movements[..]
                && movement.from.is_some()
            {
                let key = match movement.extent {
                    Extent::Interval { above, at_most } => [above.to_bits(), at_most.to_bits()],
                    Extent::Value(index) => [index as u64; 2],
                };
                let extents =
                    self.ways.entry((movement.attribute, movement.direction)).or_default();
                extents.entry(key).or_insert((movement, 0)).1 += 1;
            }
        }
    }

    /// The best change of each attribute in each direction, best first.
    pub fn ranked(&self) -> Vec<Rescue> {
        let mut ranked: Vec<_> = self.ways.values().filter_map(|way| self.best(way)).collect();
        ranked.sort_by_key(|rescue| std::cmp::Reverse(rescue.rescued));
        ranked
    }

    fn best(&self, way: &Way) -> Option<Rescue> {
        let model = &self.advisor.model;
        // One row's extents never overlap, so no row is counted twice.
        let entered = |movement: &Movement| {
            let landing = movement.landing();
            way.values().filter(move |(other, _)| other.extent.contains(landing, model.tolerance))
        };
        let count = |movement| entered(movement).map(|(_, rows)| rows).sum::<u64>();
        let candidates = way.values().map(|(movement, _)| (count(movement), movement));
        let (rescued, movement) = candidates.reduce(|best, next| {
            let is_better = next.0 > best.0 || (next.0 == best.0 && next.1.is_part_of(best.1));
            if is_better { next } else { best }
        })?;
        let shared = entered(movement).map(|(other, _)| other.extent);
        let extent = shared.fold(movement.extent, |a, b| a.intersection(b).unwrap_or(a));
        let change = Change::new(&Movement { from: None, extent, ..*movement }, model);
        Some(Rescue { rescued, text: change.describe(movement.direction), change })
    }
}
