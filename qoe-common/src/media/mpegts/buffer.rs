//! The virtual buffer behind the delay factor of the Media Delivery Index (RFC 4445, 3.1).

use crate::SECOND_NS;
use crate::shared::plain_struct;

plain_struct! {
    /// Fills with each datagram and drains at the mean rate of the second before.
    #[derive(Clone, Copy)]
    pub struct VirtualBuffer {
        interval_start_ns: u64,
        last_arrival_ns: u64,
        interval_bytes: u64,
        drain_bytes_per_second: u64,
        lowest: i64,
        highest: i64,
        /// Of the last whole interval; zero before there is one.
        delay_factor_ns: u64,
    }
}

impl VirtualBuffer {
    /// `now_ns` must not run backwards.
    #[inline(always)]
    pub(in crate::media) fn add(&mut self, len: u32, now_ns: u64) {
        if self.interval_bytes == 0 {
            self.interval_start_ns = now_ns;
        }
        self.last_arrival_ns = now_ns;
        let elapsed_ns = now_ns.wrapping_sub(self.interval_start_ns);
        let drained = self.drain_bytes_per_second.wrapping_mul(elapsed_ns / 1000) / 1_000_000;
        let mut level = self.interval_bytes.wrapping_sub(drained).cast_signed();
        self.lowest = self.lowest.min(level);

        if elapsed_ns >= SECOND_NS {
            let span = self.highest.abs_diff(self.lowest);
            self.delay_factor_ns =
                span.wrapping_mul(SECOND_NS).checked_div(self.drain_bytes_per_second).unwrap_or(0);
            // An interval that a gap has stretched says nothing of the media rate.
            if elapsed_ns < SECOND_NS * 5 / 4 {
                self.drain_bytes_per_second =
                    self.interval_bytes.wrapping_mul(SECOND_NS) / elapsed_ns;
            }
            self.interval_start_ns = now_ns;
            (self.interval_bytes, self.lowest, self.highest, level) = (0, 0, 0, 0);
        }
        self.interval_bytes += u64::from(len);
        self.highest = self.highest.max(level.wrapping_add(len.into()));
    }

    #[inline(always)]
    pub(in crate::media) const fn last_arrival_ns(&self) -> u64 {
        self.last_arrival_ns
    }

    /// Unknown for the first two seconds: one gives the rate, the next the span.
    pub const fn delay_factor_ns(&self) -> Option<u64> {
        if self.delay_factor_ns == 0 { None } else { Some(self.delay_factor_ns) }
    }
}
