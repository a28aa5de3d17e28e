//! What it costs to change an attribute, and how far it can go.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::attribute::Attribute;

/// Rules by the name of their attribute. One without a rule costs 1 a unit either way.
pub type Costs = BTreeMap<String, Rule>;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    /// Per unit of change, or per change of a nominal value. Infinity forbids the change.
    pub cost: Option<f64>,
    /// Replaces `cost` for an increase.
    pub up: Option<f64>,
    /// Replaces `cost` for a decrease.
    pub down: Option<f64>,
    pub fixed: bool,
    pub min: Option<f64>,
    pub max: Option<f64>,
    /// The only values that the attribute can be set to.
    pub steps: Option<Vec<Setting>>,
}

/// A value as people write it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a number or a string")]
pub enum Setting {
    Number(f64),
    Label(String),
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Label(label) => label.fmt(f),
        }
    }
}

/// A rule that has been checked against its attribute.
#[derive(Clone, Debug)]
pub(super) struct Freedom {
    pub up: f64,
    pub down: f64,
    pub min: f64,
    pub max: f64,
    /// Encoded, ascending and within the bounds.
    pub steps: Option<Vec<f64>>,
}

impl Rule {
    pub(super) fn freedom(&self, attribute: &Attribute) -> Result<Freedom> {
        let mut costs = [self.cost, self.up, self.down].into_iter().flatten();
        ensure!(costs.all(|cost| cost >= 0.0), "a cost must be 0 or more");
        ensure!(
            attribute.values.is_none() || self.up.or(self.down).or(self.min).or(self.max).is_none(),
            "it is nominal, so it takes only `cost`, `fixed` and `steps`"
        );
        let (min, max) = (self.min.unwrap_or(f64::MIN), self.max.unwrap_or(f64::MAX));
        ensure!(min <= max, "`min` must be a number no greater than `max`");
        let steps = self.steps.as_ref().map(|steps| {
            let steps = steps.iter().map(|step| encode(step, attribute));
            let mut steps = steps.collect::<Result<Vec<_>>>()?;
            steps.retain(|step| (min..=max).contains(step));
            steps.sort_by(f64::total_cmp);
            anyhow::Ok(steps)
        });
        let cost = |one_way: Option<f64>| {
            if self.fixed { f64::INFINITY } else { one_way.or(self.cost).unwrap_or(1.0) }
        };
        Ok(Freedom {
            up: cost(self.up),
            down: cost(self.down),
            min,
            max,
            steps: steps.transpose()?,
        })
    }
}

fn encode(step: &Setting, attribute: &Attribute) -> Result<f64> {
    let text = step.to_string();
    if let Some(values) = &attribute.values {
        let value = attribute.value_named(&text).and_then(|value| attribute.encode(value));
        return value.with_context(|| format!("the step {text:?} is not one of {values:?}"));
    }
    let number = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    number.with_context(|| format!("the step {text:?} is not a number"))
}
