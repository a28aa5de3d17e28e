//! The eight seconds over which every loss and score is taken.

use std::collections::VecDeque;

use qoe_common::SECOND_NS;

pub const WINDOW_SECONDS: u64 = 8;
/// Readings come about once a second, and the half makes the count the same whichever way they err.
const MAX_AGE_NS: u64 = WINDOW_SECONDS * SECOND_NS - SECOND_NS / 2;

/// One item for each interval that ended within the window.
#[derive(Debug)]
pub struct Sliding<T> {
    /// With the time when each ended, newest first.
    intervals: VecDeque<(u64, T)>,
}

impl<T> Default for Sliding<T> {
    fn default() -> Self {
        Self { intervals: VecDeque::new() }
    }
}

impl<T> Sliding<T> {
    /// Gives the newest item that leaves the window, if any does.
    pub fn push(&mut self, end_ns: u64, item: T) -> Option<T> {
        let mut left = None;
        self.push_and_drain(end_ns, item, |item| left = Some(item));
        left
    }

    /// Hands over each item that leaves the window, the oldest first.
    pub fn push_and_drain(&mut self, end_ns: u64, item: T, mut take: impl FnMut(T)) {
        let start_ns = end_ns.saturating_sub(MAX_AGE_NS);
        while let Some((_, item)) = self.intervals.pop_back_if(|&mut (end, _)| end <= start_ns) {
            take(item);
        }
        // Doubling would leave nearly half of it unused, for each of many thousand streams.
        if self.len() >= WINDOW_SECONDS as usize {
            self.intervals.reserve_exact(1);
        }
        self.intervals.push_front((end_ns, item));
    }

    /// For an interval that ends a second after the one before.
    pub fn push_second(&mut self, item: T) -> Option<T> {
        self.push(self.intervals.front().map_or(0, |&(end_ns, _)| end_ns) + SECOND_NS, item)
    }

    pub fn pop_newest(&mut self) -> Option<T> {
        self.intervals.pop_front().map(|(_, item)| item)
    }

    /// Newest first.
    pub fn items(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.intervals.iter().map(|(_, item)| item)
    }

    /// Newest first.
    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.intervals.iter_mut().map(|(_, item)| item)
    }

    pub fn len(&self) -> usize {
        self.intervals.len()
    }

    pub fn is_empty(&self) -> bool {
        self.intervals.is_empty()
    }

    pub fn clear(&mut self) {
        self.intervals.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_eight_seconds_however_readings_wander() {
        let (mut steady, mut wandering) = (Sliding::default(), Sliding::default());
        for second in 1..=20u64 {
            let leaving = second.checked_sub(WINDOW_SECONDS).filter(|&old| old > 0);
            assert_eq!(steady.push_second(second), leaving);
            assert_eq!(
                wandering.push(second * SECOND_NS + second % 3 * SECOND_NS / 5, second),
                leaving
            );
        }
        assert!(steady.items().copied().eq((13..=20).rev()));
    }
}
