//! Information, in bits times weight.

use std::f64::consts::LN_2;

use crate::model::EPSILON;

/// Logarithms are most of the work of training, and most weights are whole numbers.
pub struct Entropy {
    whole: Vec<f64>,
}

fn term(weight: f64) -> f64 {
    if weight < EPSILON { 0.0 } else { weight * weight.ln() / LN_2 }
}

impl Entropy {
    pub fn new(rows: usize) -> Self {
        Self { whole: (0..=rows).map(|count| term(count as f64)).collect() }
    }

    /// `weight * log2(weight)`
    #[inline]
    #[allow(clippy::cast_sign_loss, clippy::float_cmp, reason = "it tests for a whole number")]
    pub fn term(&self, weight: f64) -> f64 {
        let count = weight as u32;
        match self.whole.get(count as usize) {
            Some(&known) if f64::from(count) == weight => known,
            _ => term(weight),
        }
    }

    /// What it takes to name the part of every case.
    pub fn of(&self, parts: &[f64]) -> f64 {
        self.term(parts.iter().sum()) - parts.iter().map(|&part| self.term(part)).sum::<f64>()
    }
}
