//! The class of a point.

use super::{EPSILON, Model, heaviest};
use crate::attribute::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    /// An index into [`Model::classes`].
    pub class: usize,
    /// The share of that class among the like training rows, if the model has counts.
    pub confidence: Option<f64>,
}

impl Model {
    /// `point` follows [`Self::attributes`]; values beyond its end are unknown.
    pub fn classify(&self, point: &[Value]) -> Prediction {
        self.classify_with(|attribute| self.encoded(point, attribute))
    }

    pub(crate) fn encoded(&self, point: &[Value], attribute: usize) -> Option<f64> {
        self.attributes[attribute].encode(*point.get(attribute)?)
    }

    pub(crate) fn classify_with(&self, value_of: impl Fn(usize) -> Option<f64>) -> Prediction {
        let (mut parent, mut index) = (0, 0);
        while let Some(split) = &self.nodes[index].split {
            let Some(value) = value_of(split.attribute) else { return self.blend(index, value_of) };
            (parent, index) = (index, split.children[split.branch(value, self.tolerance)]);
        }
        self.prediction_at(parent, index)
    }

    pub(crate) fn prediction_at(&self, parent: usize, leaf: usize) -> Prediction {
        let class = self.nodes[leaf].class;
        Prediction {
            class,
            confidence: self.share(parent, leaf, class).filter(|_| self.has_counts),
        }
    }

    /// A leaf that no training row reached speaks for its parent's rows.
    fn share(&self, parent: usize, leaf: usize, class: usize) -> Option<f64> {
        [leaf, parent].into_iter().find_map(|index| {
            let (node, total) = (&self.nodes[index], self.nodes[index].total());
            (total > EPSILON).then(|| node.weights[class] / total)
        })
    }

    /// An unknown value goes down every branch, in the proportions of the training rows.
    fn blend(&self, start: usize, value_of: impl Fn(usize) -> Option<f64>) -> Prediction {
        let mut shares = vec![0.0; self.classes.len()];
        let mut pending = vec![(start, start, 1.0)];
        while let Some((parent, index, part)) = pending.pop() {
            let node = &self.nodes[index];
            let Some(split) = &node.split else {
                for (class, share) in shares.iter_mut().enumerate() {
                    *share += part * self.share(parent, index, class).unwrap_or(0.0);
                }
                continue;
            };
            if let Some(value) = value_of(split.attribute) {
                pending.push((index, split.children[split.branch(value, self.tolerance)], part));
                continue;
            }
            let total = node.total();
            for &child in &split.children {
                let weight = self.nodes[child].total();
                if weight > EPSILON {
                    pending.push((index, child, part * weight / total));
                }
            }
        }
        let class = heaviest(&shares);
        let is_known = self.has_counts && shares[class] > 0.0;
        Prediction { class, confidence: is_known.then(|| shares[class].min(1.0)) }
    }
}
