//! Grows the full tree.

use anyhow::Result;

use super::cases::{self, Case, Partition};
use super::choice::{self, Sample};
use super::{Entry, Learner};
use crate::model::{self, EPSILON, Node, Split, is_at_most};

/// Marks a row that goes down every branch.
const UNKNOWN: u16 = u16::MAX;

/// A node that may yet be split.
struct Bud {
    node: usize,
    cases: Vec<Case>,
    sorted: Vec<Vec<Entry>>,
}

pub fn grow(learner: &Learner, is_member: &[bool], cases: Vec<Case>) -> Result<Vec<Node>> {
    let data = learner.data;
    let leaf =
        |cases: &[Case]| Node { weights: cases::class_weights(data, cases), ..Node::default() };
    let training_rows = is_member.iter().filter(|&&is_member| is_member).count();
    let mut nodes = vec![leaf(&cases)];
    let mut buds = Vec::new();
    if choice::is_worth_splitting(&nodes[0].weights) {
        let is_case = |row: usize| is_member[row] && data.labels[row].is_some();
        let of_cases = |entries: &Vec<Entry>| {
            entries.iter().filter(|entry| is_case(entry.row as usize)).copied().collect()
        };
        buds.push(Bud { node: 0, cases, sorted: learner.sorted.iter().map(of_cases).collect() });
    }
    let mut row_weights = vec![0.0; data.rows()];
    let mut row_branches = vec![UNKNOWN; data.rows()];
    while let Some(Bud { node, cases, sorted }) = buds.pop() {
        for case in &cases {
            row_weights[case.row as usize] = case.weight;
        }
        let total = nodes[node].total();
        let sample =
            Sample { learner, cases: &cases, sorted: &sorted, row_weights: &row_weights, total };
        let Some(test) = sample.best_test(training_rows) else { continue };

        let (attribute, first) = (test.attribute, nodes.len());
        let count = data.attributes[attribute].values.as_ref().map_or(2, Vec::len);
        model::check_size(first + count, data.classes.len())?;
        let threshold = test
            .midpoint
            .map(|midpoint| seen_value(&learner.sorted[attribute], is_member, midpoint));
        let split = Split { attribute, threshold, children: (first..first + count).collect() };
        let parts = cases::partition(learner, &split, &cases);
        nodes[node].split = Some(split);
        nodes.extend(parts.branches.iter().map(|cases| leaf(cases)));

        let goes_on = nodes[first..].iter().map(|child| choice::is_worth_splitting(&child.weights));
        let goes_on: Vec<bool> = goes_on.collect();
        let dealt = deal(sorted, &parts, &goes_on, &mut row_branches);
        for (branch, (cases, sorted)) in parts.branches.into_iter().zip(dealt).enumerate() {
            if goes_on[branch] {
                buds.push(Bud { node: first + branch, cases, sorted });
            }
        }
    }
    Ok(nodes)
}

/// Each branch's part of each sorted column, still in order.
fn deal(
    sorted: Vec<Vec<Entry>>,
    parts: &Partition,
    goes_on: &[bool],
    row_branches: &mut [u16],
) -> Vec<Vec<Vec<Entry>>> {
    for (branch, cases) in parts.branches.iter().enumerate() {
        for case in cases {
            row_branches[case.row as usize] = branch as u16;
        }
    }
    for case in &parts.unknown {
        row_branches[case.row as usize] = UNKNOWN;
    }
    let mut dealt = vec![Vec::new(); goes_on.len()];
    for entries in sorted {
        let room = |cases: &Vec<Case>| Vec::with_capacity(cases.len().min(entries.len()));
        let mut columns: Vec<Vec<Entry>> = parts.branches.iter().map(room).collect();
        for entry in entries {
            match row_branches[entry.row as usize] {
                UNKNOWN => parts.sharing.iter().for_each(|&branch| columns[branch].push(entry)),
                branch => columns[usize::from(branch)].push(entry),
            }
        }
        for (branch, column) in columns.into_iter().enumerate() {
            if goes_on[branch] {
                dealt[branch].push(column);
            }
        }
    }
    dealt
}

/// A threshold is the greatest value of the whole training set up to the midpoint.
fn seen_value(entries: &[Entry], is_member: &[bool], midpoint: f64) -> f64 {
    let end = entries.partition_point(|entry| is_at_most(entry.value, midpoint, EPSILON));
    let mut near: Vec<Entry> = Vec::new();
    for &entry in entries[..end].iter().rev().filter(|entry| is_member[entry.row as usize]) {
        if near.last().is_some_and(|last| last.value - entry.value > EPSILON) {
            break;
        }
        near.push(entry);
    }
    // Of values that count as equal, J48 keeps the one that it meets first.
    if near.first().zip(near.last()).is_some_and(|(high, low)| high.value > low.value) {
        near.sort_unstable_by_key(|entry| entry.row);
    }
    let values = near.iter().map(|entry| entry.value);
    values
        .reduce(|best, value| if value - best > EPSILON { value } else { best })
        .unwrap_or(midpoint)
}
