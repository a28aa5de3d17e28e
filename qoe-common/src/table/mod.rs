//! A lock-free hash table that packets fill and the agent empties.
//!
//! Open addressing keeps a flow's key and counters in one cache line. Each slot counts the
//! entries whose probe went past it, so a search ends at the first slot that none passed and
//! removal leaves no tombstones. Two CPUs that insert one key at once may each get a slot; the
//! agent adds such duplicate slots together, so neither CPU ever waits or loses a packet.

mod hash;
#[cfg(not(target_arch = "bpf"))]
mod reader;
pub mod recent;

pub use hash::{Key, Seed};
pub(crate) use hash::{reduce, remix, term};
#[cfg(not(target_arch = "bpf"))]
pub use reader::{Reader, set_bits};

use crate::shared::{Word32, Word64, read_after};

/// Probes stay within a group of neighbouring slots, which share a page, before they jump.
const GROUP: u32 = 4;
/// At the highest load, two thirds, about one key in 10^9 finds all of these taken.
const MAX_PROBES: u32 = 64;

// A slot's state word: the key's kind, the probe that found the slot, marks, and the phase.
const KIND: u32 = 0xfff;
const PROBE_SHIFT: u32 = 12;
const MARKS_SHIFT: u32 = 18;
const PHASE: u32 = 3 << 30;
const FREE: u32 = 0;
const CLAIMED: u32 = 1 << 30;
const LIVE: u32 = 2 << 30;

// The metadata: five counters, then one bit for each slot in use.
const OCCUPIED: u32 = 0;
const REFUSED: u32 = 1;
const WARNED: u32 = 2;
/// For a table whose entries each hold an index into a pool: how many have been taken and returned.
pub(crate) const TAKEN: u32 = 3;
#[cfg(not(target_arch = "bpf"))]
pub(crate) const RETURNED: u32 = 4;
const BITMAP: u32 = 8;

#[repr(C, align(64))]
pub struct Slot<const N: usize, V> {
    state: Word32,
    passed: Word32,
    words: [Word64; N],
    pub value: V,
}

impl<const N: usize, V> Slot<N, V> {
    #[inline(always)]
    fn holds(&self, key: &Key<N>) -> bool {
        let state = self.state.get();
        // Words read before the state could be those of the slot's former key.
        state & (PHASE | KIND) == LIVE | key.kind
            && read_after(state, &self.words)
                .iter()
                .zip(&key.words)
                .all(|(held, &word)| held.get() == word)
    }

    /// The value, with all that was written to it before the slot became live.
    #[inline(always)]
    pub fn prepared_value(&self) -> &V {
        read_after(self.state.get(), &self.value)
    }

    /// Twelve bits for the table's user, in the cache line that a lookup has already loaded.
    #[inline(always)]
    pub fn marks(&self) -> u32 {
        self.state.get() >> MARKS_SHIFT & 0xfff
    }

    /// Sets marks on a live slot. True if this call set them: they were not there already, and
    /// the slot did not change meanwhile.
    #[inline(always)]
    pub fn add_mark(&self, marks: u32) -> bool {
        let (state, bits) = (self.state.get(), marks << MARKS_SHIFT);
        state & PHASE == LIVE && state & bits != bits && self.state.replace(state, state | bits)
    }
}

/// The size of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The most entries that the table admits.
    pub capacity: u32,
    pub slots: u32,
}

impl Shape {
    /// Half as many slots again as entries keeps the mean search under two probes.
    pub const fn for_capacity(capacity: u32) -> Self {
        Self { capacity, slots: (capacity + capacity.div_ceil(2)).next_multiple_of(64) }
    }

    /// For small entries, of which most should be found at the first probe.
    pub const fn sparse(capacity: u32) -> Self {
        Self { capacity, slots: (3 * capacity).next_multiple_of(64) }
    }

    pub const fn metadata_words(self) -> u32 {
        BITMAP + self.slots / 64
    }
}

/// The slots that a hash may use, in order.
struct Probes {
    hash: u64,
    slots: u32,
}

impl Probes {
    /// Must be called with 0, 1, 2 and so on.
    #[inline(always)]
    fn index(&mut self, probe: u32) -> u32 {
        let index = hash::reduce(self.hash, self.slots) ^ (probe % GROUP);
        if probe % GROUP == GROUP - 1 {
            self.hash = hash::remix(self.hash);
        }
        index
    }
}

/// A table's memory, and on top of it the operations that packets use.
pub trait Table<const N: usize> {
    type Value;

    fn slots(&self) -> u32;
    fn capacity(&self) -> u32;
    fn slot(&self, index: u32) -> Option<&Slot<N, Self::Value>>;
    fn metadata(&self, index: u32) -> Option<&Word64>;

    /// The first slot that [`Self::find`] tries.
    #[inline(always)]
    fn home(&self, hash: u64) -> u32 {
        Probes { hash, slots: self.slots() }.index(0)
    }

    #[inline(always)]
    fn find_at(&self, index: u32, key: &Key<N>) -> Option<&Slot<N, Self::Value>> {
        self.slot(index).filter(|slot| slot.holds(key))
    }

    /// [`Self::find`] without its loop, for all but a few keys in a hundred.
    #[inline(always)]
    fn find_near(&self, home: u32, key: &Key<N>) -> Option<&Slot<N, Self::Value>> {
        for probe in 0..GROUP {
            if let Some(slot) = self.find_at(home ^ probe, key) {
                return Some(slot);
            }
        }
        None
    }

    /// Brings a slot into the cache.
    #[inline(always)]
    fn touch(&self, index: u32) {
        if let Some(slot) = self.slot(index) {
            slot.state.get();
        }
    }

    /// The same for the slots that a search tries after `home`.
    #[inline(always)]
    fn prefetch_neighbours(&self, home: u32) {
        for probe in 1..GROUP {
            self.touch(home ^ probe);
        }
    }

    #[inline(always)]
    fn find(&self, key: &Key<N>, hash: u64) -> Option<&Slot<N, Self::Value>> {
        let mut probes = Probes { hash, slots: self.slots() };
        for probe in 0..MAX_PROBES {
            let slot = self.slot(probes.index(probe))?;
            if slot.holds(key) {
                return Some(slot);
            }
            if slot.passed.get() == 0 {
                break;
            }
        }
        None
    }

    /// Gives the key a slot with a zeroed value, unless the table is full.
    #[inline(always)]
    fn insert(&self, key: &Key<N>, hash: u64) -> Option<&Slot<N, Self::Value>> {
        self.insert_with(key, hash, |_| {})
    }

    /// The same, and `prepare` sees the value before any other packet can.
    #[inline(always)]
    fn insert_with(
        &self,
        key: &Key<N>,
        hash: u64,
        prepare: impl FnOnce(&Self::Value),
    ) -> Option<&Slot<N, Self::Value>> {
        let occupied = self.metadata(OCCUPIED)?;
        let capacity = u64::from(self.capacity());
        // Looking first keeps a flood against a full table from fighting over the counter.
        if occupied.get() >= capacity {
            return None;
        }
        if occupied.fetch_add(1) < capacity {
            let mut probes = Probes { hash, slots: self.slots() };
            for probe in 0..MAX_PROBES {
                let index = probes.index(probe);
                let slot = self.slot(index)?;
                if slot.state.get() == FREE && slot.state.replace(FREE, CLAIMED) {
                    for (held, &word) in slot.words.iter().zip(&key.words) {
                        held.set(word);
                    }
                    prepare(&slot.value);
                    self.metadata(BITMAP + index / 64)?.add(1 << (index % 64));
                    slot.state.replace(CLAIMED, LIVE | probe << PROBE_SHIFT | key.kind);
                    return Some(slot);
                }
                slot.passed.add(1);
            }
            undo_probes(self, hash, MAX_PROBES);
        }
        occupied.add(1u64.wrapping_neg());
        None
    }

    /// Counts a packet that `insert` turned away. True once each time the table fills up.
    #[inline(always)]
    fn note_refusal(&self) -> bool {
        if let Some(refused) = self.metadata(REFUSED) {
            refused.add(1);
        }
        self.metadata(WARNED).is_some_and(|warned| warned.get() == 0 && warned.replace(0, 1))
    }
}

/// Takes back the `passed` counts of a hash's first `length` probes.
#[inline(always)]
fn undo_probes<const N: usize, T: Table<N> + ?Sized>(table: &T, hash: u64, length: u32) {
    let mut probes = Probes { hash, slots: table.slots() };
    for probe in 0..length {
        if let Some(slot) = table.slot(probes.index(probe)) {
            slot.passed.add(1u32.wrapping_neg());
        }
    }
}
