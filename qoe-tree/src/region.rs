//! Leaves as boxes.

use crate::model::{Model, Prediction, Split, is_at_most};

/// What a box asks of one attribute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Extent {
    /// An end that is open is infinite.
    Interval {
        above: f64,
        at_most: f64,
    },
    Value(usize),
}

/// The points that reach one leaf.
#[derive(Clone, Debug)]
pub struct Region {
    pub prediction: Prediction,
    /// The weight of the training rows in it, if the model has counts.
    pub rows: Option<f64>,
    /// In the order in which the tree first tests the attributes.
    pub(crate) extents: Vec<(usize, Extent)>,
}

impl Extent {
    fn of(split: &Split, branch: usize) -> Self {
        match (split.threshold, branch) {
            (Some(at_most), 0) => Self::Interval { above: f64::NEG_INFINITY, at_most },
            (Some(above), _) => Self::Interval { above, at_most: f64::INFINITY },
            (None, value) => Self::Value(value),
        }
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Interval { above: a, at_most: b }, Self::Interval { above: c, at_most: d }) => {
                let (above, at_most) = (a.max(c), b.min(d));
                (above < at_most).then_some(Self::Interval { above, at_most })
            }
            _ => (self == other).then_some(self),
        }
    }

    pub fn contains(self, value: f64, tolerance: f64) -> bool {
        match self {
            Self::Interval { above, at_most } => {
                !is_at_most(value, above, tolerance) && is_at_most(value, at_most, tolerance)
            }
            Self::Value(index) => crate::attribute::index_of(value) == index,
        }
    }
}

impl Region {
    /// The box as tests, like `32 < Bitrate <= 64`.
    pub fn conditions(&self, model: &Model) -> Vec<String> {
        let describe = |&(attribute, extent): &(usize, Extent)| {
            let attribute = model.attributes.get(attribute)?;
            let name = &attribute.name;
            Some(match extent {
                Extent::Value(index) => format!("{name} = {}", attribute.labels().get(index)?),
                Extent::Interval { above, at_most } => {
                    match (above.is_finite(), at_most.is_finite()) {
                        (true, true) => format!("{above} < {name} <= {at_most}"),
                        (true, false) => format!("{name} > {above}"),
                        (false, _) => format!("{name} <= {at_most}"),
                    }
                }
            })
        };
        self.extents.iter().filter_map(describe).collect()
    }
}

impl Model {
    /// The box of each leaf that a point can reach, in the tree's order.
    pub fn regions(&self) -> Vec<Region> {
        let mut regions = Vec::new();
        let mut pending = vec![(0, 0, Vec::new())];
        while let Some((parent, index, extents)) = pending.pop() {
            let node = &self.nodes[index];
            let Some(split) = &node.split else {
                let rows = self.has_counts.then(|| node.total());
                regions.push(Region {
                    prediction: self.prediction_at(parent, index),
                    rows,
                    extents,
                });
                continue;
            };
            for (branch, &child) in split.children.iter().enumerate().rev() {
                if let Some(extents) =
                    narrowed(&extents, split.attribute, Extent::of(split, branch))
                {
                    pending.push((index, child, extents));
                }
            }
        }
        regions
    }
}

fn narrowed(
    extents: &[(usize, Extent)],
    attribute: usize,
    extent: Extent,
) -> Option<Vec<(usize, Extent)>> {
    let mut extents = extents.to_vec();
    match extents.iter_mut().find(|(other, _)| *other == attribute) {
        Some((_, known)) => *known = known.intersection(extent)?,
        None => extents.push((attribute, extent)),
    }
    Some(extents)
}
