//! The tree as J48 prints it.

use crate::model::{EPSILON, Model, Node, Split};

fn rounded(number: f64, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals);
    // Adding zero turns -0 into 0.
    Some((number * scale).round() / scale + 0.0).filter(|x| x.is_finite()).unwrap_or(number)
}

impl Model {
    /// One line for each branch, with thresholds to six decimals. Names are not escaped.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let root = &self.nodes[0];
        let only_leaf = root.split.is_none().then(|| format!(": {}", self.leaf_label(root)));
        let mut pending: Vec<_> = branches(root, 0).collect();
        only_leaf.into_iter().chain(std::iter::from_fn(move || {
            let (split, branch, depth) = pending.pop()?;
            let child = &self.nodes[split.children[branch]];
            pending.extend(branches(child, depth + 1));
            let name = &self.attributes[split.attribute].name;
            let test = format!("{}{name} {}", "|   ".repeat(depth), self.outcome(split, branch));
            Some(match child.split {
                Some(_) => test,
                None => format!("{test}: {}", self.leaf_label(child)),
            })
        }))
    }

    pub(super) fn outcome(&self, split: &Split, branch: usize) -> String {
        match split.threshold {
            Some(threshold) => format!("{} {}", ["<=", ">"][branch], rounded(threshold, 6)),
            None => format!("= {}", self.attributes[split.attribute].labels()[branch]),
        }
    }

    /// The class, then the weight of the leaf's rows and of those among them of another class.
    pub(super) fn leaf_label(&self, leaf: &Node) -> String {
        let (class, total) = (&self.classes[leaf.class], leaf.total());
        let errors = total - leaf.weights[leaf.class];
        match (self.has_counts, errors > EPSILON) {
            (false, _) => class.clone(),
            (true, false) => format!("{class} ({:?})", rounded(total, 2)),
            (true, true) => format!("{class} ({:?}/{:?})", rounded(total, 2), rounded(errors, 2)),
        }
    }
}

/// Last first, for a stack.
fn branches(node: &Node, depth: usize) -> impl Iterator<Item = (&Split, usize, usize)> {
    let splits = node.split.iter();
    splits.flat_map(move |split| (0..split.children.len()).rev().map(move |i| (split, i, depth)))
}
