//! Loss, reordering and duplicates from RTP sequence numbers.
//!
//! This extends RFC 3550, A.1 with a bitmap of what arrived. A duplicate therefore never hides
//! a loss, and a late packet takes back exactly the loss and the burst that its gap caused.

use super::cadence::MAX_STEP;
use crate::SECOND_NS;
use crate::shared::plain_struct;

/// RFC 3550's bounds on a believable step back and forward.
pub const MAX_MISORDER: u16 = 100;
pub(super) const MAX_DROPOUT: u16 = 3000;

/// B-frames stamp a packet up to half a second, at 90 kHz, before the packets sent ahead of it.
const MAX_PRESENTATION_LEAD: i32 = 45_000;

/// Packets that are closer than this say nothing of their stream's rate, only of a coarse clock.
const MIN_SPACING_NS: u64 = 100;
/// The shortest outage of a stream whose rate is unknown.
const MIN_SILENCE_NS: u64 = SECOND_NS / 100;
const MAX_PICTURE_NS: u64 = SECOND_NS / 20;

const WORDS: usize = 16;
/// How far back a packet is still told from a duplicate. One word of the ring is being refilled.
pub const HISTORY: u16 = (WORDS as u16 - 1) * 64;

/// So many out-of-window packets in a row mean that the sender has restarted its numbers.
const RESTART_RUN: u16 = 2;
/// The same where their timestamps are just behind, as those of a batch of resent packets are.
const REPLAY_RUN: u16 = 32;

/// Where a packet stands among those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The newest so far, with or without a gap before it.
    Ahead = 1,
    Late,
    Duplicate,
    /// Too far off to belong; it changes no loss figure.
    Stray,
    /// The first packet, or the one that confirms new numbering.
    Restart,
}

/// What tells an outage from a restart when the numbers jump.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// From the newest packet's timestamp to this one's.
    pub timestamp_step: i32,
    /// The time since the previous packet.
    pub silence_ns: u64,
    /// The time from the stream's first packet to the previous one.
    pub age_ns: u64,
}

plain_struct! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct SequenceCounts {
        /// Packets that the sender numbered, whether they arrived or not.
        pub expected: u64,
        pub lost: u64,
        /// Runs of consecutive lost packets.
        pub bursts: u64,
        pub reordered: u64,
        pub duplicates: u64,
        pub strays: u64,
        pub restarts: u64,
    }
}

impl SequenceCounts {
    /// As if so many lost packets, in so many bursts, had never been expected.
    #[must_use]
    pub fn without(self, lost: u64, bursts: u64) -> Self {
        let lost = lost.min(self.lost);
        Self {
            expected: self.expected - lost,
            lost: self.lost - lost,
            bursts: self.bursts.saturating_sub(bursts),
            ..self
        }
    }
}

plain_struct! {
    #[derive(Clone, Copy, Default)]
    pub struct SequenceTracker {
        pub counts: SequenceCounts,
        pub highest: u16,
        /// How many numbers up to `highest` the bitmap speaks for; zero before the first packet.
        known: u16,
        /// The furthest that a late packet was behind.
        pub deepest_reordering: u16,
        last_stray: u16,
        stray_run: u16,
        /// `highest` before the last restart, with bit 16 set once there has been one.
        abandoned: u32,
        arrived: [u64; WORDS],
    }
}

impl SequenceTracker {
    #[inline(always)]
    pub fn add(&mut self, sequence: u16, evidence: &Evidence) -> Arrival {
        if self.known == 0 {
            return self.restart(sequence, 1);
        }
        let ahead = sequence.wrapping_sub(self.highest);
        if ahead == 1 {
            return self.advance(sequence, 1);
        }
        let behind = ahead.wrapping_neg();
        let past_abandoned = sequence.wrapping_sub(self.abandoned as u16);
        if ahead > MAX_MISORDER
            && behind > MAX_MISORDER
            && self.abandoned != 0
            && matches!(past_abandoned, 1..=MAX_MISORDER)
        {
            // What looked like a restart was a long run of old packets, and the stream goes on.
            self.abandoned = 0;
            self.counts.restarts -= 1;
            return self.restart(sequence, 1);
        }
        if ahead != 0 && (ahead <= MAX_MISORDER || self.is_outage(ahead, evidence)) {
            return self.advance(sequence, ahead);
        }
        let is_recent = evidence.timestamp_step <= MAX_PRESENTATION_LEAD
            && evidence.timestamp_step.unsigned_abs() <= MAX_STEP;
        if behind <= MAX_MISORDER || behind < HISTORY && is_recent {
            return self.fill(sequence, behind);
        }
        self.out_of_window(sequence, if is_recent { REPLAY_RUN } else { RESTART_RUN })
    }

    /// Takes so many packets that each follow the one before.
    #[inline(always)]
    pub fn add_in_order(&mut self, packets: u16) {
        let (first_word, first_bit) = (usize::from(self.highest / 64), self.highest % 64);
        let words_entered = (usize::from(first_bit) + usize::from(packets)) / 64;
        self.arrived[first_word % WORDS] |= u64::MAX << first_bit;
        for word in 1..=WORDS {
            if word > words_entered {
                break;
            }
            self.arrived[(first_word + word) % WORDS] = u64::MAX;
        }
        self.highest = self.highest.wrapping_add(packets);
        self.arrived[usize::from(self.highest / 64) % WORDS] &=
            u64::MAX >> (63 - self.highest % 64);
        self.counts.expected += u64::from(packets);
        self.known = self.known.saturating_add(packets);
        self.stray_run = 0;
    }

    /// Takes the next packet as it comes, without a gap before it.
    #[inline(always)]
    pub(super) const fn forget(&mut self) {
        self.known = 0;
    }

    /// A sender that restarts draws a new timestamp as well; one behind an outage does not.
    /// Beyond the RFC's limit, the silence must also be long enough to hold the gap.
    #[inline(always)]
    fn is_outage(&self, ahead: u16, evidence: &Evidence) -> bool {
        if ahead >= HISTORY.wrapping_neg() || evidence.timestamp_step.unsigned_abs() > MAX_STEP {
            return false;
        }
        if ahead <= MAX_DROPOUT {
            return true;
        }
        let Ok(step) = u64::try_from(evidence.timestamp_step) else { return false };
        let Evidence { silence_ns, age_ns, .. } = *evidence;
        let spacing_ns = age_ns.checked_div(self.counts.expected).unwrap_or(0);
        // Within one picture, a sender may run well above its mean rate.
        let least_spacing_ns = if step == 0 { spacing_ns / 8 } else { spacing_ns / 2 };
        let holds_gap = silence_ns / u64::from(ahead) >= least_spacing_ns
            && (spacing_ns >= MIN_SPACING_NS || silence_ns >= MIN_SILENCE_NS);
        // Timestamps move once a picture, so they may be one picture off the time that has passed.
        let follows_video_clock =
            (step * (SECOND_NS / 90_000)).abs_diff(silence_ns) <= silence_ns / 2 + MAX_PICTURE_NS;
        holds_gap && (follows_video_clock || step != 0 && age_ns >= SECOND_NS)
    }

    #[inline(always)]
    fn advance(&mut self, sequence: u16, ahead: u16) -> Arrival {
        let words_entered = (self.highest % 64).saturating_add(ahead) / 64;
        for word in 1..=WORDS as u16 {
            if word > words_entered {
                break;
            }
            self.arrived[usize::from(self.highest / 64 + word) % WORDS] = 0;
        }
        self.counts.expected += u64::from(ahead);
        if ahead > 1 {
            self.counts.lost += u64::from(ahead - 1);
            self.counts.bursts += 1;
        }
        self.highest = sequence;
        self.known = self.known.saturating_add(ahead);
        self.stray_run = 0;
        self.set_arrived(sequence);
        Arrival::Ahead
    }

    #[inline(always)]
    fn fill(&mut self, sequence: u16, behind: u16) -> Arrival {
        // A packet from before the first one was never expected, so it was never lost.
        if behind < self.known {
            if self.has_arrived(sequence) {
                self.counts.duplicates += 1;
                return Arrival::Duplicate;
            }
            self.set_arrived(sequence);
            self.counts.lost -= 1;
            // Between two gaps the packet splits a burst; between two packets it ends one.
            let neighbours = u64::from(self.has_arrived(sequence.wrapping_sub(1)))
                + u64::from(self.has_arrived(sequence.wrapping_add(1)));
            self.counts.bursts = self.counts.bursts + 1 - neighbours;
        }
        self.counts.reordered += 1;
        self.deepest_reordering = self.deepest_reordering.max(behind);
        Arrival::Late
    }

    #[inline(always)]
    fn out_of_window(&mut self, sequence: u16, run_needed: u16) -> Arrival {
        let step = sequence.wrapping_sub(self.last_stray);
        self.last_stray = sequence;
        self.stray_run = match step {
            0 => self.stray_run.max(1),
            1..=MAX_MISORDER => self.stray_run + 1,
            _ => 1,
        };
        if self.stray_run < run_needed {
            self.counts.strays += 1;
            return Arrival::Stray;
        }
        self.counts.strays -= u64::from(self.stray_run - 1);
        self.counts.restarts += 1;
        self.abandoned =
            if run_needed == REPLAY_RUN { 1 << 16 | u32::from(self.highest) } else { 0 };
        self.restart(sequence, self.stray_run)
    }

    #[inline(always)]
    fn restart(&mut self, sequence: u16, packets: u16) -> Arrival {
        self.counts.expected += u64::from(packets);
        self.highest = sequence;
        self.known = 1;
        self.stray_run = 0;
        // Bits behind `known` are never asked for, and later words are cleared on entry.
        self.arrived[usize::from(sequence / 64) % WORDS] = 1 << (sequence % 64);
        Arrival::Restart
    }

    #[inline(always)]
    fn has_arrived(&self, sequence: u16) -> bool {
        self.arrived[usize::from(sequence / 64) % WORDS] >> (sequence % 64) & 1 != 0
    }

    #[inline(always)]
    fn set_arrived(&mut self, sequence: u16) {
        self.arrived[usize::from(sequence / 64) % WORDS] |= 1 << (sequence % 64);
    }

    /// The counts as of `depth` numbers ago, since gaps among the newest may yet be filled.
    pub fn settled(&self, depth: u16) -> SequenceCounts {
        let mut counts = self.counts;
        for behind in 0..depth.min(self.known.saturating_sub(1)).min(HISTORY) {
            let sequence = self.highest.wrapping_sub(behind);
            if self.has_arrived(sequence) {
                counts.expected = counts.expected.saturating_sub(1).max(counts.lost);
            } else {
                let starts_burst = self.has_arrived(sequence.wrapping_sub(1));
                counts = counts.without(1, starts_burst.into());
            }
        }
        counts
    }
}
