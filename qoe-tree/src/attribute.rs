//! What is measured of a stream.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// The most values of one nominal attribute.
pub const MAX_VALUES: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attribute {
    pub name: String,
    /// The values of a nominal attribute. A numeric one has `None`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub values: Option<Vec<String>>,
}

/// One attribute of one point. A value of the wrong kind for its attribute counts as unknown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Unknown,
    Number(f64),
    /// An index into the attribute's values.
    Nominal(usize),
}

impl Attribute {
    pub fn numeric(name: impl Into<String>) -> Self {
        Self { name: name.into(), values: None }
    }

    pub fn nominal(name: impl Into<String>, values: Vec<String>) -> Self {
        Self { name: name.into(), values: Some(values) }
    }

    /// The nominal value that is spelled like this.
    pub fn value_named(&self, text: &str) -> Option<Value> {
        self.labels().iter().position(|value| value == text).map(Value::Nominal)
    }

    pub(crate) fn labels(&self) -> &[String] {
        self.values.as_deref().unwrap_or_default()
    }

    /// The number, or the nominal index as a number.
    pub(crate) fn encode(&self, value: Value) -> Option<f64> {
        match (value, &self.values) {
            (Value::Number(number), None) if number.is_finite() => Some(number),
            (Value::Nominal(index), Some(values)) if index < values.len() => Some(index as f64),
            _ => None,
        }
    }
}

/// The inverse of [`Attribute::encode`] for a nominal value.
#[allow(clippy::cast_sign_loss, reason = "the number was made from an index")]
pub(crate) fn index_of(encoded: f64) -> usize {
    encoded as usize
}

pub(crate) fn check_all(attributes: &[Attribute]) -> Result<()> {
    check_distinct("attribute", attributes.iter().map(|attribute| &attribute.name))?;
    for attribute in attributes {
        let (name, values) = (&attribute.name, attribute.labels());
        ensure!(values.len() <= MAX_VALUES, "{name:?} has more than {MAX_VALUES} values");
        check_distinct(&format!("{name:?} value"), values)?;
    }
    Ok(())
}

pub(crate) fn check_distinct<'a>(
    kind: &str,
    names: impl IntoIterator<Item = &'a String>,
) -> Result<()> {
    let mut seen = HashSet::new();
    for name in names {
        ensure!(seen.insert(name), "the {kind} {name:?} appears twice");
    }
    Ok(())
}
