//! C4.5 (Quinlan, 1993, and its release 8 of 1996), with the defaults and tolerances of Weka's J48.

mod cases;
mod choice;
mod entropy;
mod grow;
mod prune;

use anyhow::{Result, ensure};

use self::cases::Case;
use self::entropy::Entropy;
use crate::attribute::{Attribute, index_of};
use crate::dataset::Dataset;
use crate::model::{EPSILON, Model, Node, Origin, heaviest};

/// A known value of a numeric attribute.
#[derive(Clone, Copy)]
struct Entry {
    value: f64,
    row: u32,
    class: u8,
}

/// Sorts each numeric column once, for all nodes of all trees that are learnt from the data.
pub struct Learner<'a> {
    pub(crate) data: &'a Dataset,
    /// By attribute; empty for a nominal one.
    sorted: Vec<Vec<Entry>>,
    /// By attribute and row; empty for a numeric one. Unknown is one past the last value. Counting
    /// waits on memory, and these take a quarter of the data's own columns.
    codes: Vec<Vec<u16>>,
    entropy: Entropy,
}

impl<'a> Learner<'a> {
    pub fn new(data: &'a Dataset) -> Result<Self> {
        let mut rows = data.labels.iter().zip(&data.weights);
        ensure!(rows.any(|(class, &weight)| class.is_some() && weight > 0.0), "no row has a class");
        let sort = |attribute: usize| {
            if data.attributes[attribute].values.is_some() {
                return Vec::new();
            }
            let entry = |row: usize| {
                let (value, class) = (data.value(row, attribute)?, data.labels[row].unwrap_or(0));
                Some(Entry { value, row: row as u32, class })
            };
            let mut entries: Vec<_> = (0..data.rows()).filter_map(entry).collect();
            entries.sort_unstable_by(|a, b| a.value.total_cmp(&b.value));
            entries
        };
        let sorted = (0..data.attributes.len()).map(sort).collect();
        let encode = |(attribute, column): (&Attribute, &Vec<f64>)| {
            let Some(values) = &attribute.values else { return Vec::new() };
            let code = |&value: &f64| if value.is_nan() { values.len() } else { index_of(value) };
            column.iter().map(|value| code(value) as u16).collect()
        };
        let codes = data.attributes.iter().zip(&data.columns).map(encode).collect();
        Ok(Self { data, sorted, codes, entropy: Entropy::new(data.rows()) })
    }

    pub fn train(&self) -> Result<Model> {
        self.train_on(&vec![true; self.data.rows()])
    }

    pub(crate) fn train_on(&self, is_member: &[bool]) -> Result<Model> {
        let data = self.data;
        let case = |row: usize| {
            let class = data.labels[row].filter(|_| is_member[row])?;
            Some(Case { row: row as u32, class, weight: data.weights[row] })
        };
        let cases: Vec<_> = (0..data.rows()).filter_map(case).collect();
        let mut nodes = grow::grow(self, is_member, cases.clone())?;
        prune::prune(self, &mut nodes, cases);
        let nodes = reachable(nodes);
        Model {
            origin: Origin::Trained,
            attributes: data.attributes.clone(),
            class_name: data.class_name.clone(),
            classes: data.classes.clone(),
            order: None,
            tolerance: if self.has_near_ties(&nodes) { EPSILON } else { 0.0 },
            has_counts: true,
            nodes,
        }
        .checked()
    }

    /// Training takes a value just over a threshold to be equal to it. Where the data has none,
    /// the model can compare exactly, and its remedies name the thresholds themselves.
    fn has_near_ties(&self, nodes: &[Node]) -> bool {
        let mut splits = nodes.iter().flat_map(|node| &node.split);
        splits.any(|split| {
            split.threshold.is_some_and(|threshold| {
                let entries = &self.sorted[split.attribute];
                let next = entries.get(entries.partition_point(|entry| entry.value <= threshold));
                next.is_some_and(|next| next.value - threshold < EPSILON)
            })
        })
    }
}

/// Drops what pruning cut off, and gives each node its class.
fn reachable(mut grown: Vec<Node>) -> Vec<Node> {
    let mut kept: Vec<Node> = Vec::new();
    let mut pending = vec![(0, None::<usize>)];
    while let Some((old, parent)) = pending.pop() {
        let (mut node, index) = (std::mem::take(&mut grown[old]), kept.len());
        node.class = match parent {
            Some(parent) if node.total() <= EPSILON => kept[parent].class,
            _ => heaviest(&node.weights),
        };
        if let Some(split) = parent.and_then(|parent| kept[parent].split.as_mut()) {
            split.children.push(index);
        }
        if let Some(split) = &mut node.split {
            pending.extend(split.children.drain(..).rev().map(|child| (child, Some(index))));
        }
        kept.push(node);
    }
    kept
}
