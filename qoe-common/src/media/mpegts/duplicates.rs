//! Finds datagrams that arrive again, as on a mirror port, in a stream without RTP. A duplicate's
//! counters step back, which in four bits cannot be told from a gap.
//!
//! In most streams no two datagrams are alike, so one that matches a recent datagram is its
//! duplicate. Stuffing and test patterns do come again, each time that their counters have gone
//! round. Once a PID has shown such a period, only a much nearer match counts for the datagrams
//! that start with it, or one that goes on with a series of duplicates.

use crate::shared::plain_struct;

/// How many datagrams may come between an original and its duplicate.
pub const HISTORY: usize = 128;
pub type Fingerprints = [u32; HISTORY];

/// A bit of each fingerprint, which is cleared in the history when a duplicate has come.
pub(super) const UNCOPIED: u32 = 2;

/// With four bits for each fingerprint, about one new datagram in 200 is searched for.
const FILTER_WORDS: usize = 32;

/// That of one PID in datagrams of seven packets.
const USUAL_PERIOD: u64 = 16;
/// A period is forgotten when it has not shown for so many datagrams.
const PERIOD_LIFETIME: u64 = 1024;
/// How many datagrams further than the one before a duplicate may lag in a series.
const LAG_ALLOWANCE: u64 = 2;
/// In a stream with a period, matches in a row from further back are what a long gap looks like.
const MAX_BATCH: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    New,
    /// The previous datagram was a duplicate after all, so the counters are off.
    NewAfterDuplicate,
    Duplicate,
    /// The first of a stream that was joined midway. Earlier ones, whose originals were never
    /// seen, have passed for gaps.
    FirstDuplicate,
}

plain_struct! {
    /// Datagrams that are no duplicates are numbered from one. The newest is at distance one.
    #[derive(Clone, Copy)]
    pub(super) struct Duplicates {
        newest: u64,
        /// The original of the last duplicate, and its distance at that time.
        original: u64,
        lag: u64,
        /// How many duplicates in a row had originals that follow each other.
        series: u64,
        /// The least distance at which the stream repeats itself, and until when that holds.
        period: u64,
        period_end: u64,
        /// The PIDs that have shown a period, one bit for each hash.
        periodic_pids: u64,
        /// The distance of the newest datagram's match, if its counter was in order all the same.
        unexplained: u64,
        /// What [`Self::search`] looks for, and the distance that it found; zero for none.
        fingerprint: u32,
        distance: u32,
        /// Set if the payload of that datagram starts with one byte over and over.
        pub(super) is_filler: u32,
        /// The hashes of the first PID of that datagram, and of the newest.
        pid_hash: u8,
        newest_pid_hash: u8,
        longest_lag: u8,
        /// How many duplicates there have been, up to 255.
        found: u8,
        /// Two Bloom filters, which spare most datagrams the search. Each takes the fingerprints of
        /// every other round through the history.
        filters: [[u64; 2]; FILTER_WORDS],
    }
}

impl Duplicates {
    #[inline(always)]
    pub(super) const fn set_pid(&mut self, pid: u32) {
        self.pid_hash = (pid.wrapping_mul(0x9e37_79b1) >> 26) as u8;
    }

    #[inline(always)]
    pub(super) const fn set_fingerprint(&mut self, fingerprint: u32) {
        (self.fingerprint, self.distance) = (fingerprint, 0);
    }

    /// Reads from each cache line of the filters.
    #[inline(always)]
    pub(super) fn touch(&self) -> u64 {
        (0..FILTER_WORDS / 4).fold(self.newest, |all, line| all | self.filters[4 * line][0])
    }

    /// The fingerprint's word in each filter, and its bits there.
    #[inline(always)]
    const fn filter_bits(&self) -> (usize, u64) {
        let bits = self.fingerprint;
        let mask = 1 << (bits >> 2 & 63)
            | 1 << (bits >> 8 & 63)
            | 1 << (bits >> 14 & 63)
            | 1 << (bits >> 20 & 63);
        ((bits >> 26) as usize % FILTER_WORDS, mask)
    }

    /// False only if [`Self::search`] would find nothing.
    #[inline(always)]
    pub(super) const fn may_have_seen(&self) -> bool {
        let (word, mask) = self.filter_bits();
        self.filters[word][0] & mask == mask || self.filters[word][1] & mask == mask
    }

    #[inline(always)]
    pub(super) fn search(&mut self, history: &Fingerprints) {
        for back in 0..HISTORY {
            let held = history[(self.newest as usize).wrapping_sub(back) % HISTORY];
            if held | UNCOPIED == self.fingerprint {
                self.distance = back as u32 + 1;
                break;
            }
        }
    }

    /// Judges the datagram that was searched for. `is_next` is whether its counter is in order.
    #[inline(always)]
    pub(super) fn judge(&mut self, history: &mut Fingerprints, is_next: Option<bool>) -> Verdict {
        if self.newest >= self.period_end {
            (self.period, self.periodic_pids) = (0, 0);
        }
        let Some(distance) = self.distance_of_original(history, is_next) else {
            return self.add(history, is_next);
        };
        let (original, is_first) = (self.newest + 1 - distance, self.original == 0);
        if original == self.original + 1 || original > self.original && self.is_in_series() {
            self.series += 1;
        } else if original != self.original {
            self.series = 1;
        }
        (self.original, self.lag) = (original, distance);
        history[original as usize % HISTORY] &= !UNCOPIED;
        self.longest_lag = self.longest_lag.max(distance as u8);
        self.found = self.found.saturating_add(1);
        if is_first && distance > 1 && original <= distance {
            Verdict::FirstDuplicate
        } else {
            Verdict::Duplicate
        }
    }

    /// The distance of the datagram after the last original.
    #[inline(always)]
    const fn pending(&self) -> u64 {
        self.newest - self.original
    }

    #[inline(always)]
    const fn is_in_series(&self) -> bool {
        self.series >= 2 && self.pending() <= self.lag + LAG_ALLOWANCE
    }

    #[inline(always)]
    fn distance_of_original(&self, history: &Fingerprints, is_next: Option<bool>) -> Option<u64> {
        let (distance, pending) = (u64::from(self.distance), self.pending());
        if distance == 0 {
            return None;
        }
        let is_due = self.original != 0
            && pending != 0
            && pending <= HISTORY as u64
            && history[(self.original + 1) as usize % HISTORY] | UNCOPIED == self.fingerprint;
        // One duplicate in sixteen has the very counter that is expected, but then its lag tells.
        let is_suspect = is_next != Some(true) || distance == self.lag && pending >= self.lag;
        if self.periodic_pids >> (self.pid_hash % 64) & 1 == 0 {
            if is_due && (self.series >= 2 || pending <= self.lag + LAG_ALLOWANCE) {
                return Some(pending);
            }
            // Filler is likely to have a period that it has not had the time to show.
            let may_be_period = self.is_filler != 0
                && distance > self.lag + LAG_ALLOWANCE
                && self.newest < 2 * HISTORY as u64
                && (USUAL_PERIOD / 2 + 1..self.newest).contains(&distance);
            // Where the delay varies, the lag tells nothing, but the stream's past duplicates do.
            let is_usual = self.found >= 2
                && distance <= u64::from(self.longest_lag) + LAG_ALLOWANCE
                && history[(self.newest + 1 - distance) as usize % HISTORY] & UNCOPIED != 0;
            return ((is_suspect || is_usual) && !may_be_period).then_some(distance);
        }
        if is_due && self.is_in_series() {
            return Some(pending);
        }
        let follows_gap = is_due && pending + 1 == self.lag && pending >= MAX_BATCH;
        let is_near = distance <= (self.period / 2).max(1) && !follows_gap
            || self.is_in_series() && distance <= pending + 1;
        (is_near && is_suspect).then_some(distance)
    }

    #[inline(always)]
    fn add(&mut self, history: &mut Fingerprints, is_next: Option<bool>) -> Verdict {
        self.newest += 1;
        history[self.newest as usize % HISTORY] = self.fingerprint;
        let (filter, (word, mask)) = (self.newest as usize / HISTORY % 2, self.filter_bits());
        if (self.newest as usize).is_multiple_of(HISTORY) {
            self.filters.iter_mut().for_each(|pair| pair[filter] = 0);
        }
        self.filters[word][filter] |= mask;
        let unexplained = self.unexplained;
        self.unexplained = if is_next == Some(true) { self.distance.into() } else { 0 };
        let pid_hash = core::mem::replace(&mut self.newest_pid_hash, self.pid_hash);
        // Among duplicates, a lone match may be one that was missed, so a first period takes two.
        let shows_period = self.distance != 0 || self.period != 0 || self.found == 0;
        match is_next {
            _ if unexplained == 0 => {}
            Some(true) if shows_period => {
                self.periodic_pids |= 1 << (pid_hash % 64);
                if self.period == 0 || unexplained <= self.period {
                    (self.period, self.period_end) = (unexplained, self.newest + PERIOD_LIFETIME);
                }
            }
            Some(false) if self.period == 0 || unexplained <= self.period / 2 => {
                return Verdict::NewAfterDuplicate;
            }
            _ => {}
        }
        Verdict::New
    }
}
