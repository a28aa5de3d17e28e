//! Which test a node should make.

use super::cases::Case;
use super::{Entry, Learner};
use crate::model::EPSILON;

/// At least two branches must get this much weight.
const MIN_LEAF_WEIGHT: f64 = 2.0;
/// A numeric split asks for more in large nodes, up to this.
const MAX_MIN_SIDE_WEIGHT: f64 = 25.0;
/// Numbers closer than this are not told apart.
const MIN_GAP: f64 = 1e-5;
/// How far a test's gain may lie under the average.
const GAIN_SLACK: f64 = 1e-3;
/// An attribute with this many values per training row is left out of the average gain.
const MANY_VALUES_PER_ROW: f64 = 0.3;

pub struct Test {
    pub attribute: usize,
    /// Halfway between the two values that a numeric test parts.
    pub midpoint: Option<f64>,
    gain: f64,
    gain_ratio: f64,
}

/// One node's rows.
pub struct Sample<'a> {
    pub learner: &'a Learner<'a>,
    pub cases: &'a [Case],
    pub sorted: &'a [Vec<Entry>],
    /// The cases' weights, by row.
    pub row_weights: &'a [f64],
    pub total: f64,
}

fn reaches(weight: f64, least: f64) -> bool {
    least - weight < EPSILON
}

pub fn is_worth_splitting(class_weights: &[f64]) -> bool {
    let total: f64 = class_weights.iter().sum();
    reaches(total, 2.0 * MIN_LEAF_WEIGHT)
        && class_weights.iter().all(|&weight| !reaches(weight, total))
}

impl Sample<'_> {
    /// The best gain ratio among the tests of at least average gain.
    pub fn best_test(&self, training_rows: usize) -> Option<Test> {
        let attributes = &self.learner.data.attributes;
        let has_many_values = |attribute: usize| {
            let values = attributes[attribute].values.as_ref();
            let many = MANY_VALUES_PER_ROW * training_rows as f64;
            values.is_some_and(|values| reaches(values.len() as f64, many))
        };
        let tests: Vec<Test> = (0..attributes.len())
            .filter_map(|attribute| match &attributes[attribute].values {
                Some(values) => self.nominal_test(attribute, values.len()),
                None => self.numeric_test(attribute),
            })
            .collect();
        let all_have_many = (0..attributes.len()).all(has_many_values);
        let counted = tests.iter().filter(|test| all_have_many || !has_many_values(test.attribute));
        let gains: Vec<f64> = counted.map(|test| test.gain).collect();
        if gains.is_empty() {
            return None;
        }
        let average = gains.iter().sum::<f64>() / gains.len() as f64;
        let mut best = None::<Test>;
        for test in tests.into_iter().filter(|test| test.gain >= average - GAIN_SLACK) {
            if test.gain_ratio - best.as_ref().map_or(0.0, |best| best.gain_ratio) > EPSILON {
                best = Some(test);
            }
        }
        best
    }

    fn nominal_test(&self, attribute: usize, values: usize) -> Option<Test> {
        let (data, entropy) = (self.learner.data, &self.learner.entropy);
        let classes = data.classes.len();
        let codes = &self.learner.codes[attribute];
        let mut table = vec![0.0; (values + 1) * classes];
        for case in self.cases {
            let code = usize::from(codes[case.row as usize]);
            table[code * classes + usize::from(case.class)] += case.weight;
        }
        table.truncate(values * classes);
        let branches: Vec<f64> = table.chunks(classes).map(|branch| branch.iter().sum()).collect();
        branches.iter().filter(|&&weight| reaches(weight, MIN_LEAF_WEIGHT)).nth(1)?;
        let of_class = |class| table.iter().skip(class).step_by(classes).sum();
        let by_class: Vec<f64> = (0..classes).map(of_class).collect();
        let after: f64 = table.chunks(classes).map(|branch| entropy.of(branch)).sum();
        let gain = self.gain(entropy.of(&by_class) - after, branches.iter().sum());
        Some(Test { attribute, midpoint: None, gain, gain_ratio: self.ratio(gain, branches) })
    }

    fn numeric_test(&self, attribute: usize) -> Option<Test> {
        let (entries, entropy) = (&self.sorted[attribute], &self.learner.entropy);
        let classes = self.learner.data.classes.len();
        let mut by_class = vec![0.0; classes];
        for entry in entries {
            by_class[usize::from(entry.class)] += self.row_weights[entry.row as usize];
        }
        let known: f64 = by_class.iter().sum();
        let least = (0.1 * known / classes as f64).clamp(MIN_LEAF_WEIGHT, MAX_MIN_SIDE_WEIGHT);
        // J48 counts rows here, not their weight.
        if !reaches(entries.len() as f64, 2.0 * least) {
            return None;
        }
        let before = entropy.of(&by_class);
        let mut sides = Sides::new(&by_class, self.learner);
        let (mut cuts, mut best_gain, mut best) = (0, 0.0, None);
        for pair in entries.windows(2) {
            let (low, high) = (pair[0], pair[1]);
            sides.move_left(low.class, self.row_weights[low.row as usize]);
            let (left, right) = (sides.left, known - sides.left);
            if low.value + MIN_GAP < high.value && reaches(left, least) && reaches(right, least) {
                cuts += 1;
                let after = entropy.term(left) + entropy.term(right) - sides.terms();
                let gain = self.gain(before - after, known);
                if gain - best_gain > EPSILON {
                    (best_gain, best) = (gain, Some((low.value, high.value, left)));
                }
            }
        }
        let (low, high, left) = best?;
        // Release 8 charges for having had a choice of cuts.
        let gain = best_gain - f64::from(cuts).log2() / self.total;
        let midpoint = Some(low.midpoint(high)).filter(|&middle| middle < high).unwrap_or(low);
        (gain >= EPSILON).then(|| Test {
            attribute,
            midpoint: Some(midpoint),
            gain,
            gain_ratio: self.ratio(gain, vec![left, known - left]),
        })
    }

    /// Bits per case. Cases whose value is unknown gain nothing.
    fn gain(&self, saved: f64, known: f64) -> f64 {
        if saved.abs() * known < EPSILON * self.total { 0.0 } else { saved / self.total }
    }

    /// The unknown cases count as one more branch.
    fn ratio(&self, gain: f64, mut branches: Vec<f64>) -> f64 {
        branches.push(self.total - branches.iter().sum::<f64>());
        let information = self.learner.entropy.of(&branches);
        if information.abs() < EPSILON { 0.0 } else { gain * self.total / information }
    }
}

/// The classes on either side of a cut that moves up. Only those that moved are worked out again.
struct Sides<'a> {
    learner: &'a Learner<'a>,
    left: f64,
    classes: Vec<ClassSides>,
}

struct ClassSides {
    left: f64,
    total: f64,
    terms: Option<f64>,
}

impl<'a> Sides<'a> {
    fn new(by_class: &[f64], learner: &'a Learner) -> Self {
        let classes = by_class.iter().map(|&total| ClassSides { left: 0.0, total, terms: None });
        Self { learner, left: 0.0, classes: classes.collect() }
    }

    fn move_left(&mut self, class: u8, weight: f64) {
        let class = &mut self.classes[usize::from(class)];
        class.left += weight;
        class.terms = None;
        self.left += weight;
    }

    fn terms(&mut self) -> f64 {
        let entropy = &self.learner.entropy;
        let terms = |class: &mut ClassSides| {
            let (left, right) = (class.left, class.total - class.left);
            *class.terms.get_or_insert_with(|| entropy.term(left) + entropy.term(right))
        };
        self.classes.iter_mut().map(terms).sum()
    }
}
