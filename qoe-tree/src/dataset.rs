//! Rated rows, kept by column.

use anyhow::{Result, ensure};

use crate::attribute::{self, Attribute, Value};

/// The most rows times columns, the class among them.
pub const MAX_CELLS: usize = 50_000_000;
pub const MAX_CLASSES: usize = 256;
const MAX_ROW_WEIGHT: f64 = 1e9;

pub struct Dataset {
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) class_name: String,
    pub(crate) classes: Vec<String>,
    /// Encoded values; NaN is unknown.
    pub(crate) columns: Vec<Vec<f64>>,
    pub(crate) labels: Vec<Option<u8>>,
    pub(crate) weights: Vec<f64>,
}

impl Dataset {
    /// Where counts tie, the earlier attribute and the earlier class win.
    pub fn new(attributes: Vec<Attribute>, class_name: &str, classes: Vec<String>) -> Result<Self> {
        attribute::check_all(&attributes)?;
        check_classes(&classes)?;
        Ok(Self {
            columns: vec![Vec::new(); attributes.len()],
            attributes,
            class_name: class_name.to_owned(),
            classes,
            labels: Vec::new(),
            weights: Vec::new(),
        })
    }

    /// Adds a row. One without a class teaches nothing, but its numbers can become thresholds.
    pub fn push(&mut self, point: &[Value], class: Option<usize>, weight: f64) -> Result<()> {
        ensure!(point.len() == self.attributes.len(), "the row has the wrong number of values");
        ensure!(class.is_none_or(|class| class < self.classes.len()), "the class is undeclared");
        ensure!((0.0..=MAX_ROW_WEIGHT).contains(&weight), "a weight is from 0 to {MAX_ROW_WEIGHT}");
        ensure!(
            (self.rows() + 1) * (point.len() + 1) <= MAX_CELLS,
            "the table has more than {MAX_CELLS} cells"
        );
        for ((column, attribute), &value) in
            self.columns.iter_mut().zip(&self.attributes).zip(point)
        {
            column.push(attribute.encode(value).unwrap_or(f64::NAN));
        }
        self.labels.push(class.map(|class| class as u8));
        self.weights.push(weight);
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.labels.len()
    }

    pub fn rated_rows(&self) -> usize {
        self.labels.iter().flatten().count()
    }

    pub fn classes(&self) -> &[String] {
        &self.classes
    }

    pub(crate) fn value(&self, row: usize, attribute: usize) -> Option<f64> {
        Some(self.columns[attribute][row]).filter(|value| !value.is_nan())
    }
}

pub(crate) fn check_classes(classes: &[String]) -> Result<()> {
    ensure!(!classes.is_empty(), "there is no class");
    ensure!(classes.len() <= MAX_CLASSES, "there are more than {MAX_CLASSES} classes");
    attribute::check_distinct("class", classes)
}
