//! How often a tree is right.

use std::num::NonZero;
use std::thread;

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;

use crate::folds;
use crate::learn::Learner;
use crate::model::Model;

/// Each thread holds its own copy of the sorted columns.
const MAX_THREADS: usize = 4;

/// The weight of rows, by their actual class and then by the predicted one.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Confusion(pub Vec<Vec<f64>>);

impl Confusion {
    pub fn accuracy(&self) -> f64 {
        self.0.iter().enumerate().map(|(class, row)| row[class]).sum::<f64>() / self.total()
    }

    /// The accuracy of always naming the commonest class.
    pub fn majority_share(&self) -> f64 {
        self.0.iter().map(|row| row.iter().sum()).fold(0.0, f64::max) / self.total()
    }

    fn total(&self) -> f64 {
        self.0.iter().flatten().sum()
    }
}

impl Learner<'_> {
    /// How a model from [`Self::train`] does on the rows that it learnt from.
    pub fn training_confusion(&self, model: &Model) -> Confusion {
        self.confusion(self.predictions(model, 0..self.data.rows()))
    }

    /// Predicts each row with a tree that was learnt without the row's fold.
    pub fn cross_validate(&self, folds: usize, seed: u32) -> Result<Confusion> {
        let rows = self.data.rows();
        ensure!((2..=rows).contains(&folds), "{rows} rows cannot make {folds} folds");
        let fold_of = &folds::assign(&self.data.labels, folds, seed);
        let threads = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
        let work = |first: usize| -> Result<Vec<(usize, usize)>> {
            let mut predicted = Vec::new();
            for fold in (first..folds).step_by(threads) {
                let is_member: Vec<bool> = fold_of.iter().map(|&other| other != fold).collect();
                let model = self.train_on(&is_member)?;
                predicted
                    .extend(self.predictions(&model, (0..rows).filter(|&row| !is_member[row])));
            }
            Ok(predicted)
        };
        let parts = thread::scope(|scope| {
            let start = |first| thread::Builder::new().spawn_scoped(scope, move || work(first));
            let workers: Vec<_> = (0..threads).map(start).collect();
            let results = workers.into_iter().map(|worker| {
                worker?.join().map_err(|_| anyhow!("a cross-validation thread failed"))?
            });
            results.collect::<Result<Vec<_>>>()
        })?;
        // In row order, so that the sums do not depend on the number of threads.
        let mut predicted = parts.concat();
        predicted.sort_unstable();
        Ok(self.confusion(predicted))
    }

    fn predictions(&self, model: &Model, rows: impl Iterator<Item = usize>) -> Vec<(usize, usize)> {
        let class = |row| model.classify_with(|attribute| self.data.value(row, attribute)).class;
        rows.map(|row| (row, class(row))).collect()
    }

    fn confusion(&self, predicted: Vec<(usize, usize)>) -> Confusion {
        let classes = self.data.classes.len();
        let mut matrix = vec![vec![0.0; classes]; classes];
        for (row, class) in predicted {
            if let Some(actual) = self.data.labels[row] {
                matrix[usize::from(actual)][class] += self.data.weights[row];
            }
        }
        Confusion(matrix)
    }
}
