//! The least change of one attribute that enters a box.

use super::change::Operator;
use super::rule::Freedom;
use crate::region::Extent;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Direction {
    Up,
    Down,
    /// To another nominal value, or from an unknown one.
    Set,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Movement {
    pub attribute: usize,
    pub direction: Direction,
    pub operator: Operator,
    /// Encoded, like `from`.
    pub value: f64,
    pub from: Option<f64>,
    /// Unknown where the present number is.
    pub cost: Option<f64>,
    pub extent: Extent,
}

impl Movement {
    /// `from` lies outside the extent or is unknown. `None` if the rules bar the way.
    pub fn entering(
        (attribute, extent): (usize, Extent),
        from: Option<f64>,
        freedom: &Freedom,
        tolerance: f64,
    ) -> Option<Self> {
        let direction = match (extent, from) {
            (Extent::Interval { at_most, .. }, Some(from)) if from > at_most => Direction::Down,
            (Extent::Interval { .. }, Some(_)) => Direction::Up,
            _ => Direction::Set,
        };
        let unit_cost = match direction {
            Direction::Up => freedom.up,
            Direction::Down => freedom.down,
            Direction::Set => freedom.up.max(freedom.down),
        };
        if unit_cost.is_infinite() {
            return None;
        }
        let (operator, value) = destination(extent, direction, freedom, tolerance)?;
        let cost = match extent {
            Extent::Value(_) => Some(unit_cost),
            Extent::Interval { .. } if unit_cost == 0.0 => Some(0.0),
            Extent::Interval { .. } => from.map(|from| unit_cost * (value - from).abs()),
        };
        Some(Self { attribute, direction, operator, value, from, cost, extent })
    }

    /// The nearest number that makes the change.
    pub fn landing(&self) -> f64 {
        if self.operator == Operator::Above { self.value.next_up() } else { self.value }
    }

    /// Whether `other` changes the same attribute the same way, at least as far.
    pub fn is_part_of(&self, other: &Self) -> bool {
        (self.attribute, self.direction) == (other.attribute, other.direction)
            && match self.direction {
                Direction::Up => self.landing() <= other.landing(),
                Direction::Down => self.landing() >= other.landing(),
                Direction::Set => self.extent == other.extent,
            }
    }
}

fn destination(
    extent: Extent,
    direction: Direction,
    freedom: &Freedom,
    tolerance: f64,
) -> Option<(Operator, f64)> {
    if let Some(steps) = &freedom.steps {
        let mut inside = steps.iter().filter(|&&step| extent.contains(step, tolerance));
        let step = if direction == Direction::Down { inside.next_back() } else { inside.next() };
        return Some((Operator::Equals, *step?));
    }
    let (above, at_most) = match extent {
        Extent::Value(index) => return Some((Operator::Equals, index as f64)),
        Extent::Interval { above, at_most } => {
            (clear_of(above, tolerance), at_most.min(freedom.max))
        }
    };
    if at_most <= above || at_most < freedom.min {
        None
    } else if direction == Direction::Down || above.is_infinite() {
        Some((Operator::AtMost, at_most))
    } else if freedom.min > above {
        Some((Operator::Equals, freedom.min))
    } else {
        Some((Operator::Above, above))
    }
}

/// A short number above which the model no longer takes a value to equal the threshold.
pub(super) fn clear_of(threshold: f64, tolerance: f64) -> f64 {
    if tolerance == 0.0 {
        return threshold;
    }
    let least = threshold + tolerance;
    Some((least * 1e6).ceil() / 1e6).filter(|short| short.is_finite()).unwrap_or(least).max(least)
}
