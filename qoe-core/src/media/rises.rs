//! How a stream's counters rose in each interval of its window, without the zeros.
//!
//! Most counters stand still and the others rise by little, so this takes an eighth of the memory
//! of a copy for each interval.

use std::collections::VecDeque;

use qoe_common::table::set_bits;

use super::Sliding;

/// Each has two bits in a word.
pub const COUNTERS: usize = 32;
type Counters = [u64; COUNTERS];

#[derive(Default)]
pub struct Rises {
    /// For each interval, which halves of its rises are not zero.
    intervals: Sliding<u64>,
    /// Those halves, oldest first. A counter that fell has wrapped around.
    halves: VecDeque<u32>,
}

impl Rises {
    /// Adds an interval. `oldest` moves on by those that leave the window.
    pub fn push(&mut self, end_ns: u64, [start, end]: [&Counters; 2], oldest: &mut Counters) {
        let rises: Counters = std::array::from_fn(|index| end[index].wrapping_sub(start[index]));
        let half = |bit: u32| (rises[bit as usize / 2] >> (bit % 2 * 32)) as u32;
        let mask = (0..u64::BITS).fold(0, |mask, bit| mask | u64::from(half(bit) != 0) << bit);
        self.intervals.push_and_drain(end_ns, mask, |left| {
            let len = left.count_ones() as usize;
            apply(left, self.halves.drain(..len), oldest, u64::wrapping_add);
        });
        self.halves.reserve_exact(mask.count_ones() as usize);
        self.halves.extend(set_bits(mask).map(half));
    }

    /// Takes the newest interval out. From the counters at its end, gives those at its start.
    pub fn pop_newest(&mut self, mut counters: Counters) -> Option<Counters> {
        let mask = self.intervals.pop_newest()?;
        let first = self.halves.len() - mask.count_ones() as usize;
        apply(mask, self.halves.drain(first..), &mut counters, u64::wrapping_sub);
        Some(counters)
    }

    pub fn is_empty(&self) -> bool {
        self.intervals.is_empty()
    }

    pub fn clear(&mut self) {
        self.intervals.clear();
        self.halves.clear();
    }
}

fn apply(
    mask: u64,
    halves: impl Iterator<Item = u32>,
    counters: &mut Counters,
    operation: impl Fn(u64, u64) -> u64,
) {
    for (bit, half) in set_bits(mask).zip(halves) {
        let counter = &mut counters[bit as usize / 2];
        *counter = operation(*counter, u64::from(half) << (bit % 2 * 32));
    }
}

#[cfg(test)]
mod tests {
    use qoe_common::SECOND_NS;

    use super::*;

    #[test]
    fn the_oldest_counters_are_exact_whether_they_rose_by_much_or_fell() {
        let at = |second: u64| -> Counters {
            std::array::from_fn(|index| match index % 4 {
                0 => 7,
                1 => second * 25,
                2 => second << 33 | second,
                _ => 100 - second % 3,
            })
        };
        let (mut rises, mut oldest) = (Rises::default(), at(0));
        for second in 1..30 {
            rises.push(second * SECOND_NS, [&at(second - 1), &at(second)], &mut oldest);
            assert_eq!(oldest, at(second.saturating_sub(8)));
        }
        assert_eq!(rises.pop_newest(at(29)), Some(at(28)));
        assert_eq!(rises.pop_newest(at(28)), Some(at(27)));
    }
}
