//! A cache of things seen lately, where the newest pushes out the oldest.
//!
//! It holds what any sender can make up without end (first fragments, packets that merely look
//! like RTP) so that these never take a place in a table.

use super::hash::reduce;
use crate::shared::{Plain, SeqLock};

/// Sets in a cache. A hash picks one.
pub const SETS: u32 = 4096;
const WAYS: usize = 4;
const CROWDED_NS: u64 = crate::SECOND_NS / 4;

pub type RecentSet<T> = SeqLock<Ways<T>>;

#[inline(always)]
pub const fn set_index(hash: u64) -> u32 {
    reduce(hash, SETS)
}

#[repr(C)]
pub struct Ways<T> {
    hashes: [u64; WAYS],
    /// When each entry stops being valid; zero for an empty way.
    deadlines_ns: [u64; WAYS],
    values: [T; WAYS],
}

impl<T: Plain> Ways<T> {
    #[inline(always)]
    pub fn get(&mut self, hash: u64, now_ns: u64) -> Option<&mut T> {
        (self.hashes.iter().zip(&self.deadlines_ns).zip(&mut self.values))
            .find(|&((&held, &deadline_ns), _)| held == hash && now_ns < deadline_ns)
            .map(|(_, value)| value)
    }

    /// The same without a look at the clock, so the value may have expired.
    #[inline(always)]
    pub fn get_any(&mut self, hash: u64) -> Option<&mut T> {
        self.get(hash, 0)
    }

    /// Gives a value that is still valid a new deadline.
    #[inline(always)]
    pub fn renew(&mut self, hash: u64, now_ns: u64, deadline_ns: u64) -> Option<&mut T> {
        let ((_, held_until_ns), value) =
            (self.hashes.iter().zip(&mut self.deadlines_ns).zip(&mut self.values))
                .find(|((held, held_until_ns), _)| **held == hash && now_ns < **held_until_ns)?;
        *held_until_ns = deadline_ns;
        Some(value)
    }

    /// The place for `hash`'s value: its own if it has one, or else the oldest, or any if all are new.
    #[inline(always)]
    pub fn put(&mut self, hash: u64, deadline_ns: u64) -> &mut T {
        let (mut chosen, mut earliest) = (0, u64::MAX);
        for way in 0..WAYS {
            let rank = if self.hashes[way] == hash { 0 } else { self.deadlines_ns[way] | 1 };
            if rank < earliest {
                (chosen, earliest) = (way, rank);
            }
        }
        // Five senders that take turns would push each other out for ever.
        if deadline_ns.wrapping_sub(earliest) < CROWDED_NS {
            chosen = ((hash ^ deadline_ns).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 62) as usize;
        }
        self.hashes[chosen] = hash;
        self.deadlines_ns[chosen] = deadline_ns;
        &mut self.values[chosen]
    }

    #[inline(always)]
    pub fn all_outlast(&self, time_ns: u64) -> bool {
        self.deadlines_ns.iter().all(|&deadline_ns| deadline_ns > time_ns)
    }

    #[inline(always)]
    pub fn forget(&mut self, hash: u64) {
        for (held, deadline_ns) in self.hashes.iter().zip(&mut self.deadlines_ns) {
            if *held == hash {
                *deadline_ns = 0;
            }
        }
    }
}
