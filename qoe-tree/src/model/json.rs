//! The model file.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::{Model, Node, Origin, Split};
use crate::attribute::Attribute;

const FORMAT: &str = "qoe-tree";
const VERSION: u64 = 1;

/// What every version starts with.
#[derive(Deserialize)]
struct Envelope {
    format: Option<String>,
    version: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: String,
    version: u64,
    origin: Origin,
    class_name: String,
    classes: Vec<String>,
    order: Option<Vec<String>>,
    tolerance: f64,
    attributes: Vec<Attribute>,
    nodes: Vec<StoredNode>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredNode {
    #[serde(skip_serializing_if = "Option::is_none")]
    attribute: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    threshold: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    children: Option<Vec<usize>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    class: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    weights: Option<Vec<f64>>,
}

impl Model {
    pub fn from_json(text: &str) -> Result<Self> {
        let envelope: Envelope =
            serde_json::from_str(text).context("it is not a model's JSON, or is damaged")?;
        ensure!(envelope.format.as_deref() == Some(FORMAT), "its \"format\" is not {FORMAT:?}");
        match envelope.version {
            Some(VERSION) => {}
            Some(newer) if newer > VERSION => {
                bail!("the model has version {newer} and this release reads {VERSION}; upgrade it")
            }
            _ => bail!("the model has no valid \"version\""),
        }
        let file: File = serde_json::from_str(text).context("the model is damaged")?;
        file.into_model().context("the model is inconsistent")
    }

    pub fn to_json(&self) -> Result<String> {
        let store = |node: &Node| match &node.split {
            Some(split) => StoredNode {
                attribute: Some(split.attribute),
                threshold: split.threshold,
                children: Some(split.children.clone()),
                ..StoredNode::default()
            },
            None => StoredNode {
                class: Some(node.class),
                weights: self.has_counts.then(|| node.weights.clone()),
                ..StoredNode::default()
            },
        };
        let file = File {
            format: FORMAT.to_owned(),
            version: VERSION,
            origin: self.origin,
            class_name: self.class_name.clone(),
            classes: self.classes.clone(),
            order: self.order().map(|order| order.into_iter().map(str::to_owned).collect()),
            tolerance: self.tolerance,
            attributes: self.attributes.clone(),
            nodes: self.nodes.iter().map(store).collect(),
        };
        Ok(serde_json::to_string(&file)? + "\n")
    }
}

impl File {
    fn into_model(self) -> Result<Model> {
        super::check_size(self.nodes.len(), self.classes.len())?;
        let has_counts = self.nodes.iter().any(|node| node.weights.is_some());
        let restore = |(index, stored): (usize, StoredNode)| {
            Ok(match (stored.attribute, stored.children, stored.class, stored.weights) {
                (Some(attribute), Some(children), None, None) => {
                    let split = Split { attribute, threshold: stored.threshold, children };
                    Node { split: Some(split), ..Node::default() }
                }
                (None, None, Some(class), Some(weights)) => Node { class, weights, split: None },
                (None, None, Some(class), None) if !has_counts => {
                    let weights = (0..self.classes.len()).map(|i| f64::from(i == class)).collect();
                    Node { class, weights, split: None }
                }
                _ => bail!("node {index} is neither a whole split nor a whole leaf"),
            })
        };
        let nodes = self.nodes.into_iter().enumerate().map(restore).collect::<Result<_>>()?;
        let mut model = Model {
            origin: self.origin,
            attributes: self.attributes,
            class_name: self.class_name,
            classes: self.classes,
            order: None,
            tolerance: self.tolerance,
            has_counts,
            nodes,
        }
        .checked()?;
        if let Some(order) = self.order {
            model.set_order(&order)?;
        }
        Ok(model)
    }
}
