//! Repeated measurements of one thing.

use std::fmt;

#[derive(Clone, Default)]
pub struct Sample(Vec<f64>);

impl Sample {
    pub fn add(&mut self, value: f64) {
        self.0.insert(self.0.partition_point(|&other| other < value), value);
    }

    /// NaN, which meets no target, if there are no values.
    #[expect(clippy::cast_sign_loss, reason = "the share is from 0 to 1")]
    pub fn quantile(&self, share: f64) -> f64 {
        let rank = ((self.0.len() as f64 * share) as usize).min(self.0.len().saturating_sub(1));
        self.0.get(rank).copied().unwrap_or(f64::NAN)
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub const fn len(&self) -> usize {
        self.0.len()
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

/// The median, then the least and the most.
impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (digits, [median, least, most]) =
            (f.precision().unwrap_or(0), [0.5, 0.0, 1.0].map(|share| self.quantile(share)));
        write!(f, "{median:.digits$} ({least:.digits$}-{most:.digits$})")
    }
}
