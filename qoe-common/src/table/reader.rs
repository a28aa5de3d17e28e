//! The agent's side of a table: walking it, and taking entries out.
//!
//! Removal has two steps. [`Reader::retire`] hides an entry from packets. Once every packet
//! that may have found it has finished, its value is final and [`Reader::release`] frees the slot.

use super::{
    BITMAP, FREE, KIND, Key, LIVE, MARKS_SHIFT, MAX_PROBES, OCCUPIED, PHASE, PROBE_SHIFT, Probes,
    REFUSED, Slot, Table, WARNED, undo_probes,
};
use crate::shared::Word64;

const RETIRED: u32 = 3 << 30;

impl<const N: usize, V> Slot<N, V> {
    pub fn key(&self) -> Key<N> {
        Key { kind: self.state.get() & KIND, words: self.words.each_ref().map(Word64::get) }
    }

    /// Clears marks. True if this call cleared any.
    pub fn unmark(&self, marks: u32) -> bool {
        let (state, bits) = (self.state.get(), marks << MARKS_SHIFT);
        state & bits != 0 && self.state.replace(state, state & !bits)
    }

    pub fn is_live(&self) -> bool {
        self.state.get() & PHASE == LIVE
    }

    pub fn is_retired(&self) -> bool {
        self.state.get() & PHASE == RETIRED
    }
}

/// Only one thread may use these on a table.
pub trait Reader<const N: usize>: Table<N> {
    /// The slots in use, by ascending index. Some may still be being filled in.
    fn entries<'a>(&'a self) -> impl Iterator<Item = (u32, &'a Slot<N, Self::Value>)>
    where
        Self::Value: 'a,
    {
        (0..self.slots() / 64)
            .flat_map(move |word| {
                let bits = self.metadata(BITMAP + word).map_or(0, Word64::get);
                set_bits(bits).map(move |bit| word * 64 + bit)
            })
            .filter_map(move |index| Some((index, self.slot(index)?)))
    }

    /// Every live slot that holds `key`: more than one if CPUs raced to insert it.
    fn matching_slots(&self, key: Key<N>, hash: u64) -> impl Iterator<Item = u32> {
        let mut probes = Probes { hash, slots: self.slots() };
        let mut goes_on = true;
        (0..MAX_PROBES)
            .map_while(move |probe| {
                let index = probes.index(probe);
                let slot = self.slot(index).filter(|_| goes_on)?;
                goes_on = slot.passed.get() != 0;
                Some(slot.holds(&key).then_some(index))
            })
            .flatten()
    }

    fn retire(&self, slot: &Slot<N, Self::Value>) {
        debug_assert!(slot.is_live());
        slot.state.fetch_add(RETIRED - LIVE);
    }

    /// Frees a retired slot, whose value the caller has zeroed. `hash` is that of its key.
    fn release(&self, index: u32, hash: u64) {
        let (Some(slot), Some(bitmap), Some(occupied)) =
            (self.slot(index), self.metadata(BITMAP + index / 64), self.metadata(OCCUPIED))
        else {
            return;
        };
        debug_assert!(slot.is_retired());
        undo_probes(self, hash, (slot.state.get() >> PROBE_SHIFT) % MAX_PROBES);
        bitmap.fetch_add((1u64 << (index % 64)).wrapping_neg());
        slot.state.set(FREE);
        let remaining = occupied.fetch_add(1u64.wrapping_neg()) - 1;
        // A table that hovers at its limit warns once, not at every release.
        if remaining <= u64::from(self.capacity()) / 2
            && let Some(warned) = self.metadata(WARNED)
        {
            warned.set(0);
        }
    }

    /// Slots in use, retired ones included.
    fn occupied(&self) -> u64 {
        self.metadata(OCCUPIED).map_or(0, Word64::get).min(self.capacity().into())
    }

    /// How often the table was too full to take a key.
    fn refusals(&self) -> u64 {
        self.metadata(REFUSED).map_or(0, Word64::get)
    }
}

impl<const N: usize, T: Table<N>> Reader<N> for T {}

/// From the lowest.
pub fn set_bits(mut bits: u64) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(lowest)
    })
}
