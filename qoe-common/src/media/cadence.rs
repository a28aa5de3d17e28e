//! Follows a stream's timestamps, from which the agent derives its clock rate and frame rate.

use crate::shared::plain_struct;

/// A longer step, three minutes at 90 kHz, is a jump of the clock and not time passing.
pub const MAX_STEP: u32 = 1 << 24;

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Cadence {
        /// How often the timestamp changed.
        pub frames: u64,
        /// The sum of those changes. B-frames step backwards.
        pub ticks: i64,
        /// The time that the changes took.
        pub elapsed_ns: u64,
        pub(super) changed_ns: u64,
        pub timestamp: u32,
        /// The shortest change, which at a constant frame rate is one frame. Zero before any.
        pub shortest_step: u32,
        /// All changes, or-ed together: their trailing zeros give away an audio block size.
        pub step_bits: u32,
        started: u32,
    }
}

impl Cadence {
    #[inline(always)]
    pub(super) const fn step_to(&self, timestamp: u32) -> i32 {
        timestamp.wrapping_sub(self.timestamp).cast_signed()
    }

    #[inline(always)]
    pub(super) fn add(&mut self, timestamp: u32, now_ns: u64) {
        let step = self.step_to(timestamp);
        let size = step.unsigned_abs();
        if self.started != 0 && size <= MAX_STEP {
            if size == 0 {
                return;
            }
            self.frames += 1;
            self.ticks += i64::from(step);
            self.elapsed_ns += now_ns.saturating_sub(self.changed_ns);
            self.note_steps(size, size);
        }
        self.restart(timestamp, now_ns);
    }

    /// Takes several changes at once, with the shortest and the bits of all. The last led to
    /// `timestamp`, at `changed_ns`.
    #[inline(always)]
    pub(super) fn add_frames(
        &mut self,
        frames: u16,
        [shortest_step, step_bits]: [u16; 2],
        timestamp: u32,
        changed_ns: u64,
    ) {
        self.frames += u64::from(frames);
        self.ticks += i64::from(self.step_to(timestamp));
        self.elapsed_ns += changed_ns.wrapping_sub(self.changed_ns);
        self.note_steps(shortest_step.into(), step_bits.into());
        self.restart(timestamp, changed_ns);
    }

    #[inline(always)]
    const fn note_steps(&mut self, shortest: u32, bits: u32) {
        self.step_bits |= bits;
        if self.shortest_step == 0 || shortest < self.shortest_step {
            self.shortest_step = shortest;
        }
    }

    /// Goes on from `timestamp` without counting the way there.
    #[inline(always)]
    pub(super) const fn restart(&mut self, timestamp: u32, now_ns: u64) {
        self.timestamp = timestamp;
        self.changed_ns = now_ns;
        self.started = 1;
    }
}
