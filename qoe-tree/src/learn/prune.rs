//! Error-based pruning with subtree raising.

use super::Learner;
use super::cases::{self, Case};
use crate::model::{EPSILON, Node, heaviest};

const CONFIDENCE: f64 = 0.25;
/// The normal deviate that is exceeded with probability `CONFIDENCE`.
const DEVIATE: f64 = 0.674_489_750_196_081_7;
/// The simpler tree wins unless it is expected to make this many more errors.
const SIMPLICITY_BONUS: f64 = 0.1 + EPSILON;
/// A subtree must save this many training errors to be considered at all.
const MIN_SAVING: f64 = 1e-3;

/// A split whose branches are being pruned. Cases travel down and are handed back, so that a deep
/// tree does not hold a copy of them at each level.
struct Visit {
    node: usize,
    attribute: usize,
    /// Such cases start out in `returned`, and the branches' fractions of them are dropped.
    has_unknown: bool,
    waiting: Vec<(usize, Vec<Case>)>,
    returned: Vec<Case>,
    errors: f64,
}

enum Step {
    Enter(usize, Vec<Case>),
    Leave { node: usize, errors: f64, cases: Vec<Case> },
}

pub fn prune(learner: &Learner, nodes: &mut [Node], cases: Vec<Case>) {
    collapse(nodes);
    let mut path: Vec<Visit> = Vec::new();
    // The errors to expect of each subtree that has been pruned.
    let mut estimates = vec![0.0; nodes.len()];
    let mut step = Step::Enter(0, cases);
    loop {
        match step {
            Step::Enter(node, cases) => {
                nodes[node].weights = cases::class_weights(learner.data, &cases);
                let Some(split) = &nodes[node].split else {
                    step =
                        Step::Leave { node, errors: expected_errors(&nodes[node].weights), cases };
                    continue;
                };
                let parts = cases::partition(learner, split, &cases);
                let waiting = split.children.iter().copied().zip(parts.branches).collect();
                let (attribute, has_unknown) = (split.attribute, !parts.unknown.is_empty());
                path.push(Visit {
                    node,
                    attribute,
                    has_unknown,
                    waiting,
                    returned: parts.unknown,
                    errors: 0.0,
                });
            }
            Step::Leave { node, errors, cases } => {
                estimates[node] = errors;
                let Some(visit) = path.last_mut() else { return };
                let column = &learner.data.columns[visit.attribute];
                let is_known =
                    |case: &Case| !visit.has_unknown || !column[case.row as usize].is_nan();
                visit.returned.extend(cases.into_iter().filter(is_known));
                visit.errors += errors;
            }
        }
        let next = path.last_mut().and_then(|visit| visit.waiting.pop());
        step = if let Some((child, cases)) = next {
            Step::Enter(child, cases)
        } else {
            let Some(visit) = path.pop() else { return };
            simplify(learner, nodes, &estimates, visit)
        };
    }
}

/// Cuts the subtrees that do no better on the training rows than a leaf.
fn collapse(nodes: &mut [Node]) {
    let mut errors = vec![0.0; nodes.len()];
    for (index, node) in nodes.iter_mut().enumerate().rev() {
        let as_leaf = training_errors(&node.weights);
        let below: f64 = node.children().iter().map(|&child| errors[child]).sum();
        errors[index] = if node.split.is_some() { below } else { as_leaf };
        if below >= as_leaf - MIN_SAVING {
            node.split = None;
        }
    }
}

/// Keeps the split, or puts a leaf or its largest branch in its place.
fn simplify(learner: &Learner, nodes: &mut [Node], estimates: &[f64], visit: Visit) -> Step {
    let Visit { node, returned: cases, errors: as_tree, .. } = visit;
    let later_of_equals =
        |a: usize, b: usize| if nodes[a].total() - nodes[b].total() < EPSILON { b } else { a };
    let largest = nodes[node].children().iter().copied().reduce(later_of_equals).unwrap_or(node);
    let limit = as_tree + SIMPLICITY_BONUS;
    let as_branch = errors_if_raised(learner, nodes, estimates, largest, &cases, limit);
    let as_leaf = expected_errors(&nodes[node].weights);
    if as_leaf < limit && as_leaf < as_branch + SIMPLICITY_BONUS {
        nodes[node].split = None;
        Step::Leave { node, errors: as_leaf, cases }
    } else if as_branch < limit {
        nodes[node].split = nodes[largest].split.take();
        Step::Enter(node, cases)
    } else {
        Step::Leave { node, errors: as_tree, cases }
    }
}

/// The errors to expect if `branch` took all the cases. Counting stops at `limit`.
fn errors_if_raised(
    learner: &Learner,
    nodes: &[Node],
    estimates: &[f64],
    branch: usize,
    cases: &[Case],
    limit: f64,
) -> f64 {
    let mut errors = 0.0;
    // Until unknown values are shared out anew, a node gets all its own cases and maybe more.
    let mut pending = vec![(branch, cases.to_vec(), true)];
    while let Some((node, cases, has_its_own)) = pending.pop().filter(|_| errors < limit) {
        let total: f64 = cases.iter().map(|case| case.weight).sum();
        if has_its_own && total - nodes[node].total() < EPSILON * EPSILON {
            errors += estimates[node];
        } else if let Some(split) = &nodes[node].split {
            let parts = cases::partition(learner, split, &cases);
            let has_its_own = has_its_own && parts.unknown.is_empty();
            let children = split.children.iter().zip(parts.branches);
            pending.extend(children.map(|(&child, cases)| (child, cases, has_its_own)));
        } else {
            errors += expected_errors(&cases::class_weights(learner.data, &cases));
        }
    }
    errors
}

fn training_errors(weights: &[f64]) -> f64 {
    weights.iter().sum::<f64>() - weights[heaviest(weights)]
}

/// The errors that a leaf would make on as many new rows, taking a pessimistic view.
fn expected_errors(weights: &[f64]) -> f64 {
    let total: f64 = weights.iter().sum();
    if total < EPSILON { 0.0 } else { upper_limit(total, training_errors(weights)) }
}

/// The upper confidence limit of a binomial count.
fn upper_limit(total: f64, errors: f64) -> f64 {
    if errors < 1.0 {
        // The limit for no error is exact, and the normal approximation is poor under one.
        let for_none = total * (1.0 - CONFIDENCE.powf(1.0 / total));
        return for_none + errors * (upper_limit(total, 1.0) - for_none);
    }
    if errors + 0.5 >= total {
        return total.max(errors);
    }
    // Wilson's score interval, with a correction for continuity.
    let (rate, square) = ((errors + 0.5) / total, DEVIATE * DEVIATE);
    let spread = DEVIATE * (rate * (1.0 - rate) / total + square / (4.0 * total * total)).sqrt();
    total * (rate + square / (2.0 * total) + spread) / (1.0 + square / total)
}
