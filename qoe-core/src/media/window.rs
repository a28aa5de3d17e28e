//! The last eight seconds of a stream, as differences between snapshots of its counters.

use qoe_common::SECOND_NS;
use qoe_common::media::StreamState;
use qoe_common::media::cadence::Cadence;
use qoe_common::media::mpegts::TransportCounts;
use qoe_common::media::rtp::flags;
use qoe_common::media::sequence::SequenceCounts;
use qoe_common::shared::zeroed;

use super::Gaps;
use super::rises::{COUNTERS, Rises};

/// A stream that has sent nothing for this long has no score.
pub const SILENCE_NS: u64 = 5 * SECOND_NS;
/// Continuity counters wrap, so they cannot show how long an outage was. A longer gap is a pause.
const MAX_TS_OUTAGE_NS: u64 = 30 * SECOND_NS;
/// A gap among the newest packets may be reordering, unless the stream has stood still this long.
const SETTLING_NS: u64 = SECOND_NS / 4;
const MIN_REORDERING_ALLOWANCE: u16 = 8;

/// A stream's counters as of one packet.
#[derive(Clone, Copy)]
pub struct Sample {
    arrival_ns: u64,
    pub datagrams: u64,
    pub payload_bytes: u64,
    pub skipped: u64,
    pub not_h264: u64,
    pub not_h265: u64,
    pub markers: u64,
    pub late_packets: u64,
    pub sequence: SequenceCounts,
    pub transport: TransportCounts,
    pub cadence: Cadence,
}

impl Sample {
    pub fn of(state: &StreamState, skipped: u64, now_ns: u64) -> Self {
        let tracker = &state.rtp.sequence;
        let is_moving = now_ns.saturating_sub(state.traffic.last_arrival_ns) < SETTLING_NS;
        let allowance = MIN_REORDERING_ALLOWANCE.max(tracker.deepest_reordering.saturating_mul(2));
        let is_transport = state.mpegts.counts.datagrams != 0;
        Self {
            arrival_ns: state.traffic.last_arrival_ns,
            datagrams: state.traffic.datagrams,
            payload_bytes: state.traffic.payload_bytes,
            skipped,
            not_h264: state.rtp.not_h264,
            not_h265: state.rtp.not_h265,
            markers: state.rtp.markers,
            late_packets: state.rtp.delay.late_packets,
            sequence: tracker.settled(if is_moving { allowance } else { 0 }),
            transport: state.mpegts.counts,
            // SRT stamps each packet with the time of its sending, which says nothing of frames.
            cadence: if is_transport || state.rtp.flags & flags::SRT != 0 {
                state.mpegts.content.cadence
            } else {
                state.rtp.cadence
            },
        }
    }

    pub const fn gaps(&self) -> Gaps {
        Gaps::new(&self.sequence, self.skipped)
    }

    fn origin(arrival_ns: u64) -> Self {
        Self { arrival_ns, ..Self::of(&zeroed(), 0, 0) }
    }

    fn counters(mut self) -> [u64; COUNTERS] {
        let mut counters = [0; COUNTERS];
        let mut places = counters.iter_mut();
        self.for_each_counter(|counter| places.next().into_iter().for_each(|it| *it = *counter));
        counters
    }

    /// Visits every counter, always in the same order.
    #[inline]
    fn for_each_counter(&mut self, mut visit: impl FnMut(&mut u64)) {
        let Self { sequence, transport, cadence, .. } = self;
        let mut ticks = cadence.ticks.cast_unsigned();
        let counters: [&mut u64; COUNTERS] = [
            &mut self.arrival_ns,
            &mut self.datagrams,
            &mut self.payload_bytes,
            &mut self.skipped,
            &mut self.not_h264,
            &mut self.not_h265,
            &mut self.markers,
            &mut self.late_packets,
            &mut cadence.frames,
            &mut ticks,
            &mut cadence.elapsed_ns,
            &mut sequence.expected,
            &mut sequence.lost,
            &mut sequence.bursts,
            &mut sequence.reordered,
            &mut sequence.duplicates,
            &mut sequence.strays,
            &mut sequence.restarts,
            &mut transport.datagrams,
            &mut transport.unread_datagrams,
            &mut transport.datagrams_after_gaps,
            &mut transport.datagrams_after_source_gaps,
            &mut transport.duplicate_datagrams,
            &mut transport.packets,
            &mut transport.null_packets,
            &mut transport.scrambled_packets,
            &mut transport.checked_packets,
            &mut transport.continuity_errors,
            &mut transport.lost_packets,
            &mut transport.source_lost_packets,
            &mut transport.errored_packets,
            &mut transport.unfollowed_packets,
        ];
        counters.into_iter().for_each(&mut visit);
        cadence.ticks = ticks.cast_signed();
    }
}

/// Samples are timed by their last packet, not by the snapshot, so a late snapshot or the end of
/// the stream does not dilute a rate.
pub struct Window {
    oldest: Sample,
    newest: Sample,
    /// What lies between the two.
    rises: Rises,
}

impl Window {
    pub fn new(first_arrival_ns: u64) -> Self {
        let origin = Sample::origin(first_arrival_ns);
        Self { oldest: origin, newest: origin, rises: Rises::default() }
    }

    pub fn add(&mut self, state: &StreamState, skipped: u64, now_ns: u64) {
        let sample = Sample::of(state, skipped, now_ns);
        let gap_ns = sample.arrival_ns.saturating_sub(self.newest.arrival_ns);
        if gap_ns > SILENCE_NS && self.newest.datagrams != 0 && !self.is_outage(&sample, gap_ns) {
            // The sender paused. After an outage the window keeps the gap, and with it the loss.
            self.rises.clear();
        } else if sample.datagrams != self.newest.datagrams {
            self.add_interval(self.newest.counters(), &sample);
        } else if let Some(start) = self.rises.pop_newest(self.newest.counters()) {
            // Gaps settle without a packet.
            self.add_interval(start, &sample);
        }
        self.newest = sample;
        if self.rises.is_empty() {
            self.oldest = sample;
        }
    }

    fn add_interval(&mut self, start: [u64; COUNTERS], end: &Sample) {
        let mut oldest = self.oldest.counters();
        self.rises.push(end.arrival_ns, [&start, &end.counters()], &mut oldest);
        let mut oldest = oldest.into_iter();
        self.oldest.for_each_counter(|counter| *counter = oldest.next().unwrap_or(0));
    }

    /// Whether loss explains the gap before `sample`. A lossy stream loses some after a pause too.
    fn is_outage(&self, sample: &Sample, gap_ns: u64) -> bool {
        let rise = |lost: fn(&Sample) -> u64| lost(sample).saturating_sub(lost(&self.newest));
        let lost_ns = rise(|sample| sample.sequence.lost).saturating_mul(self.duration_ns())
            / self.change(|sample| sample.datagrams).max(1);
        lost_ns >= gap_ns / 10
            || rise(|sample| sample.transport.lost_packets) != 0 && gap_ns <= MAX_TS_OUTAGE_NS
    }

    pub fn newest(&self) -> &Sample {
        &self.newest
    }

    pub fn duration_ns(&self) -> u64 {
        self.change(|sample| sample.arrival_ns)
    }

    /// How much a counter rose. Late packets can take back losses from before the window.
    pub fn change(&self, counter: impl Fn(&Sample) -> u64) -> u64 {
        counter(&self.newest).saturating_sub(counter(&self.oldest))
    }

    /// The runs of lost packets.
    pub fn bursts(&self) -> u64 {
        self.newest.gaps().bursts_since(self.oldest.gaps())
    }

    /// A counter's rise for each datagram; zero where there are none.
    pub fn per_datagram(&self, counter: impl Fn(&Sample) -> u64) -> f64 {
        self.change(counter) as f64 / self.change(|sample| sample.datagrams).max(1) as f64
    }

    /// How far the timestamps moved on.
    pub fn ticks(&self) -> u64 {
        (self.newest.cadence.ticks - self.oldest.cadence.ticks).try_into().unwrap_or(0)
    }
}
