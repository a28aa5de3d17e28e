//! The rows at a node, and how a split deals them out.

use super::Learner;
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

/// The branch of each case; one past the last where its value is unknown.
fn route(learner: &Learner, split: &Split, cases: &[Case]) -> Vec<u16> {
    let rows = cases.iter().map(|case| case.row as usize);
    if split.threshold.is_none() {
        let codes = &learner.codes[split.attribute];
        return rows.map(|row| codes[row]).collect();
    }
    let column = &learner.data.columns[split.attribute];
    let branch = |value: f64| if value.is_nan() { 2 } else { split.branch(value, EPSILON) as u16 };
    rows.map(|row| branch(column[row])).collect()
}

pub fn partition(learner: &Learner, split: &Split, cases: &[Case]) -> Partition {
    let (count, routes) = (split.children.len(), route(learner, split, cases));
    let mut sizes = vec![0; count + 1];
    for &branch in &routes {
        sizes[usize::from(branch)] += 1;
    }
    let mut branches: Vec<Vec<Case>> = sizes.into_iter().map(Vec::with_capacity).collect();
    for (&case, branch) in cases.iter().zip(routes) {
        branches[usize::from(branch)].push(case);
    }
    let (unknown, mut sharing) = (branches.pop().unwrap_or_default(), Vec::new());
    if unknown.is_empty() {
        return Partition { branches, unknown, sharing };
    }
    let weigh = |cases: &Vec<Case>| cases.iter().map(|case| case.weight).sum();
    let weights: Vec<f64> = branches.iter().map(weigh).collect();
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
