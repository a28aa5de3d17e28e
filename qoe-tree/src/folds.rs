//! Deals rows into stratified folds. A seed gives the folds that Weka makes from it, so that
//! accuracies can be compared to the row.

/// The generator that the Java platform specifies for `java.util.Random`.
struct JavaRandom(u64);

impl JavaRandom {
    const MULTIPLIER: u64 = 0x5_DEEC_E66D;
    const MASK: u64 = (1 << 48) - 1;

    fn new(seed: u32) -> Self {
        Self(u64::from(seed) ^ Self::MULTIPLIER)
    }

    fn below(&mut self, bound: u64) -> u64 {
        loop {
            self.0 = self.0.wrapping_mul(Self::MULTIPLIER).wrapping_add(11) & Self::MASK;
            let bits = self.0 >> 17;
            if bound.is_power_of_two() {
                return (bits * bound) >> 31;
            }
            if bits - bits % bound + bound <= 1 << 31 {
                return bits % bound;
            }
        }
    }
}

/// The fold of each row.
pub fn assign(labels: &[Option<u8>], folds: usize, seed: u32) -> Vec<usize> {
    let mut rows: Vec<usize> = (0..labels.len()).collect();
    let mut random = JavaRandom::new(seed);
    for last in (1..rows.len()).rev() {
        rows.swap(last, random.below(last as u64 + 1) as usize);
    }
    let mut grouped = 0;
    while let Some(&first) = rows.get(grouped) {
        let rest = grouped..rows.len();
        for place in rest {
            if labels[rows[place]] == labels[first] {
                rows.swap(grouped, place);
                grouped += 1;
            }
        }
    }
    let mut fold_of = vec![0; rows.len()];
    for (place, row) in rows.into_iter().enumerate() {
        fold_of[row] = place % folds;
    }
    fold_of
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_fold_has_its_share_of_each_class() {
        let labels: Vec<_> = (0..100).map(|row| Some(u8::from(row % 5 == 0))).collect();
        let folds = assign(&labels, 10, 1);
        for fold in 0..10 {
            let count = |class| {
                folds.iter().zip(&labels).filter(|&row| row == (&fold, &Some(class))).count()
            };
            assert_eq!((count(0), count(1)), (8, 2));
        }
        assert_eq!(folds, assign(&labels, 10, 1));
        assert_ne!(folds, assign(&labels, 10, 2));
    }
}
