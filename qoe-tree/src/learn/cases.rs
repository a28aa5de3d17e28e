//! The rows at a node, and how a split deals them out.

use crate::dataset::Dataset;
use crate::model::{EPSILON, Split};

/// A row, or the fraction of it that came down a branch when its value was unknown.
#[derive(Clone, Copy)]
pub struct Case {
    pub row: u32,
    pub class: u8,
    pub weight: f64,
}

pub struct Partition {
    pub branches: Vec<Vec<Case>>,
    /// The cases whose value is unknown, with the weight that they came with.
    pub unknown: Vec<Case>,
    /// The branches that hold a fraction of each of those.
    pub sharing: Vec<usize>,
}

pub fn class_weights(data: &Dataset, cases: &[Case]) -> Vec<f64> {
    let mut weights = vec![0.0; data.classes.len()];
    for case in cases {
        weights[usize::from(case.class)] += case.weight;
    }
    weights
}

pub fn partition(data: &Dataset, split: &Split, cases: &[Case]) -> Partition {
    let count = split.children.len();
    let mut branches: Vec<Vec<Case>> = vec![Vec::new(); count];
    let mut weights = vec![0.0; count];
    let (mut unknown, mut sharing) = (Vec::new(), Vec::new());
    let column = &data.columns[split.attribute];
    for &case in cases {
        let value = column[case.row as usize];
        if value.is_nan() {
            unknown.push(case);
        } else {
            let branch = split.branch(value, EPSILON);
            branches[branch].push(case);
            weights[branch] += case.weight;
        }
    }
    let known: f64 = weights.iter().sum();
    for (branch, weight) in weights.into_iter().enumerate() {
        let share = if known < EPSILON { 1.0 / count as f64 } else { weight / known };
        if share > EPSILON {
            let fraction = |case: &Case| Case { weight: case.weight * share, ..*case };
            branches[branch].extend(unknown.iter().map(fraction));
            sharing.push(branch);
        }
    }
    Partition { branches, unknown, sharing }
}
