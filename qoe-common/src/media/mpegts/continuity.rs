//! The continuity counter of each PID (ISO/IEC 13818-1, 2.4.3.3).

use super::Header;
use crate::shared::plain_struct;

/// The most PIDs that are checked in one stream. Others count as packets but not as checked.
const PIDS: usize = 64;
const MAX_PROBES: usize = 8;

// An entry: the last counter, two flags, the PID, and the epoch in which it was written.
const COUNTER: u32 = 0xf;
const REPEATED: u32 = 1 << 4;
const USED: u32 = 1 << 5;
const PID_SHIFT: u32 = 6;
const EPOCH_SHIFT: u32 = 19;

pub(super) enum Verdict {
    Unchecked,
    Checked { is_error: bool, lost: u32 },
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub(super) struct Continuity {
        epoch: u32,
        entries: [u32; PIDS],
    }
}

impl Continuity {
    /// Empties every entry, by leaving it in an old epoch.
    #[inline(always)]
    pub(super) const fn forget(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
    }

    #[inline(always)]
    pub(super) fn check(&mut self, header: Header) -> Verdict {
        let current = self.epoch << EPOCH_SHIFT | USED;
        let identity = current | header.pid() << PID_SHIFT;
        let home = (header.pid().wrapping_mul(0x9e37_79b1) >> 26) as usize;
        for probe in 0..MAX_PROBES {
            let entry = &mut self.entries[(home + probe) % PIDS];
            let is_known = *entry & !(COUNTER | REPEATED) == identity;
            if !is_known && *entry & (u32::MAX << EPOCH_SHIFT | USED) == current {
                continue;
            }
            // Without a payload the counter stands still, and some multiplexers zero it.
            if !header.has_payload() && !header.announces_discontinuity() {
                break;
            }
            let before = core::mem::replace(entry, identity | header.counter());
            if !is_known || header.announces_discontinuity() {
                break;
            }
            let step = header.counter().wrapping_sub(before) & COUNTER;
            if step == 0 {
                // A packet may be sent twice, but not three times.
                *entry |= REPEATED;
                return Verdict::Checked { is_error: before & REPEATED != 0, lost: 0 };
            }
            return Verdict::Checked { is_error: step != 1, lost: step - 1 };
        }
        Verdict::Unchecked
    }
}
