//! How much longer a stream's packets take than its fastest, and which of them come too late for
//! a jitter buffer.

use super::rtp::Transit;
use crate::SECOND_NS;
use crate::shared::plain_struct;

/// The buffer holds six times the jitter, within these bounds.
const BUFFER_NS: [u64; 2] = [SECOND_NS * 6 / 100, SECOND_NS * 24 / 100];
/// A receiver adapts to a delay that stays for this long. The packets after a spike come faster.
const ADAPTATION_NS: u64 = SECOND_NS / 5;
/// The delay sinks by one part in 2^12 of the time, which outruns any drift between two clocks.
const DRIFT_SHIFT: u32 = 12;
/// A jitter buffer follows a slow change, with a time constant of 2^30 ns.
const FOLLOWING_SHIFT: u32 = 30;

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Delay {
        excess_ns: u64,
        /// When the present run of late packets began; zero if there is none.
        late_since_ns: u64,
        /// Until then, the clock rate may be that of another codec.
        unsure_until_ns: u64,
        pub late_packets: u64,
    }
}

impl Delay {
    /// A receiver sets its buffer anew for each talkspurt, and when the sender's clock jumps.
    #[inline(always)]
    pub(super) fn add_voice(
        &mut self,
        transit: &Transit,
        starts_anew: bool,
        is_played: bool,
        now_ns: u64,
    ) {
        self.follow(transit.silence_ns);
        self.add(transit.silence_ns, transit.change_ns);
        if starts_anew || transit.silence_ns >= SECOND_NS {
            self.reset();
        } else if is_played {
            self.play(transit.earlier_jitter_ns, now_ns);
        }
    }

    /// Lets a jitter buffer catch up for this long.
    #[inline(always)]
    fn follow(&mut self, silence_ns: u64) {
        let share = silence_ns.min(1 << FOLLOWING_SHIFT) >> (FOLLOWING_SHIFT - 10);
        self.excess_ns -= (self.excess_ns >> 10) * share;
    }

    /// Takes the time since the previous packet, and how much longer than that one this took.
    #[inline(always)]
    pub(super) const fn add(&mut self, silence_ns: u64, change_ns: i64) {
        let excess_ns = self.excess_ns.saturating_add_signed(change_ns);
        self.excess_ns = excess_ns.saturating_sub(silence_ns >> DRIFT_SHIFT);
    }

    #[inline(always)]
    pub(super) const fn excess_us(&self) -> u32 {
        (self.excess_ns / 1000) as u32
    }

    #[inline(always)]
    const fn reset(&mut self) {
        (self.excess_ns, self.late_since_ns) = (0, 0);
    }

    /// The agent finds the new clock rate at its next snapshots.
    #[inline(always)]
    pub(super) const fn change_codec(&mut self, now_ns: u64) {
        self.unsure_until_ns = now_ns + 2 * SECOND_NS;
    }

    /// Counts the packet that was added last, if it has missed its turn.
    #[inline(always)]
    fn play(&mut self, jitter_ns: u64, now_ns: u64) {
        if now_ns < self.unsure_until_ns {
            self.reset();
        }
        if self.excess_ns <= (jitter_ns.min(SECOND_NS) * 6).clamp(BUFFER_NS[0], BUFFER_NS[1]) {
            self.late_since_ns = 0;
            return;
        }
        self.late_packets += 1;
        if self.late_since_ns == 0 {
            self.late_since_ns = now_ns;
        } else if now_ns.saturating_sub(self.late_since_ns) >= ADAPTATION_NS {
            self.reset();
        }
    }
}
