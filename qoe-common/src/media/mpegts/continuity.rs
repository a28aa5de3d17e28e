//! The continuity counter of each PID (ISO/IEC 13818-1, 2.4.3.3).

use super::Header;
use crate::shared::plain_struct;

/// The most PIDs that are followed in one stream.
const SLOTS: usize = 320;
/// With 256 PIDs in the table, one more finds all of these taken less than once in 10^9 times.
const MAX_PROBES: u32 = 96;

const COUNTER: u8 = 0xf;
const REPEATED: u8 = 1 << 4;

pub(super) enum Verdict {
    /// The table has no room for the PID.
    Unfollowed,
    Unchecked,
    Checked {
        is_error: bool,
        lost: u8,
        /// No datagram went missing since the PID's previous packet.
        is_from_source: bool,
    },
}

plain_struct! {
    #[derive(Clone, Copy)]
    struct SlotSet {
        words: [u64; SLOTS / 64],
    }
}

impl SlotSet {
    const EMPTY: Self = Self { words: [0; SLOTS / 64] };

    #[inline(always)]
    const fn contains(&self, slot: usize) -> bool {
        self.words[slot / 64] >> (slot % 64) & 1 != 0
    }

    /// True if the slot was in the set already.
    #[inline(always)]
    const fn insert(&mut self, slot: usize) -> bool {
        let was_there = self.contains(slot);
        self.words[slot / 64] |= 1 << (slot % 64);
        was_there
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub(super) struct Continuity {
        used: SlotSet,
        /// The PIDs that have had a packet since the last missing datagram.
        uninterrupted: SlotSet,
        pids: [u16; SLOTS],
        counters: [u8; SLOTS],
    }
}

/// A PID's search starts with the PID as `hash`.
#[inline(always)]
const fn next_slot(hash: &mut u32) -> usize {
    *hash = hash.wrapping_add(1).wrapping_mul(0x9e37_79b1);
    // The verifier follows the bounds of a product, but not those of a remainder.
    ((*hash >> 16) as usize * SLOTS) >> 16
}

impl Continuity {
    #[inline(always)]
    pub(super) const fn forget(&mut self) {
        (self.used, self.uninterrupted) = (SlotSet::EMPTY, SlotSet::EMPTY);
    }

    /// Notes that a datagram is missing, which explains the next gap in every PID.
    #[inline(always)]
    pub(super) const fn interrupt(&mut self) {
        self.uninterrupted = SlotSet::EMPTY;
    }

    /// Reads from each cache line that the PID is likely to need.
    #[inline(always)]
    pub(super) const fn touch(&self, mut pid: u32) -> u64 {
        let slot = next_slot(&mut pid);
        self.used.words[0] | self.pids[slot] as u64 | self.counters[slot] as u64
    }

    /// The slot that holds the PID, or else a free one for it.
    #[inline(always)]
    fn slot(&self, pid: u16) -> Option<usize> {
        let mut hash = u32::from(pid);
        for _ in 0..MAX_PROBES {
            let slot = next_slot(&mut hash);
            if !self.used.contains(slot) || self.pids[slot] == pid {
                return Some(slot);
            }
        }
        None
    }

    /// Whether a packet with a payload is the next of its PID. `None` if that is not known.
    #[inline(always)]
    pub(super) fn is_next(&self, header: Header) -> Option<bool> {
        let slot = self.slot(header.pid() as u16).filter(|&slot| self.used.contains(slot))?;
        Some((header.counter() as u8).wrapping_sub(self.counters[slot]) & COUNTER == 1)
    }

    /// [`Self::check`] for a usual packet that follows the last of its PID, where that has the first
    /// slot of its search. False for any other, and then nothing has changed.
    #[inline(always)]
    pub(super) const fn take_next(&mut self, header: Header) -> bool {
        let (slot, counter) = (next_slot(&mut header.pid()), header.counter() as u8);
        let is_next = self.pids[slot] == header.pid() as u16
            && counter.wrapping_sub(self.counters[slot]) & COUNTER == 1
            && self.uninterrupted.contains(slot);
        if is_next {
            self.counters[slot] = counter;
        }
        is_next
    }

    #[inline(always)]
    pub(super) fn check(&mut self, header: Header) -> Verdict {
        // Without a payload the counter stands still, and some multiplexers zero it.
        if !header.has_payload() && !header.announces_discontinuity() {
            return Verdict::Unchecked;
        }
        let (pid, counter) = (header.pid() as u16, header.counter() as u8);
        let Some(slot) = self.slot(pid) else { return Verdict::Unfollowed };
        self.pids[slot] = pid;
        let before = core::mem::replace(&mut self.counters[slot], counter);
        let is_from_source = self.uninterrupted.insert(slot);
        if !self.used.insert(slot) || header.announces_discontinuity() {
            return Verdict::Unchecked;
        }
        let step = counter.wrapping_sub(before) & COUNTER;
        if step == 0 {
            // A packet may be sent twice, but not three times.
            self.counters[slot] |= REPEATED;
            return Verdict::Checked { is_error: before & REPEATED != 0, lost: 0, is_from_source };
        }
        Verdict::Checked { is_error: step != 1, lost: step - 1, is_from_source }
    }
}
