//! Reads the stream table, and keeps an estimator for each stream in it.

use std::collections::HashMap;

use qoe_common::key::{FlowKey, StreamKey};
use qoe_common::media::{Stream, StreamSlot};
use qoe_common::shared::zeroed;
use qoe_common::table::{Reader, Table};

use super::tables::MappedTable;
use crate::config::{Config, VideoRule};
use crate::estimate::{self, Assessment, StreamEstimator};
use crate::report::{FiveTuple, Media};

type StreamTable = MappedTable<6, Stream>;

struct Tracked {
    flow: FlowKey,
    estimator: StreamEstimator,
    assessment: Option<Assessment>,
    last_arrival_ns: u64,
    skipped: u64,
    /// The lock's version at the last reading, and how many readings have found it the same.
    version: u64,
    unchanged_readings: u32,
}

/// What becomes of a stream that has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ended {
    /// It loses its score, and after this long its slot.
    Expires { after_ns: u64 },
    /// It keeps the score that it ended with.
    Stays,
}

pub struct StreamReader {
    tracked: HashMap<u32, Tracked>,
    retired: Vec<u32>,
    ended: Ended,
    skipped: u64,
}

impl StreamReader {
    pub fn new(ended: Ended) -> Self {
        Self { tracked: HashMap::new(), retired: Vec::new(), ended, skipped: 0 }
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    pub fn skipped_packets(&self) -> u64 {
        self.skipped
    }

    /// Every packet that was running during the previous call must have finished.
    pub fn read(&mut self, table: &StreamTable, now_ns: u64, config: &Config) {
        for position in self.retired.drain(..) {
            if let Some(slot) = table.slot(position) {
                slot.value.state.try_update(|state| *state = zeroed());
                slot.value.clock_hz.set(0);
                slot.value.skipped.set(0);
                table.release(position, table.hash(&slot.key()));
            }
        }
        for (position, slot) in table.entries().filter(|(_, slot)| slot.is_live()) {
            let last_arrival_ns = self.read_stream(position, slot, now_ns, config);
            if let (Ended::Expires { after_ns }, Some(last_arrival_ns)) =
                (self.ended, last_arrival_ns)
                && now_ns.saturating_sub(last_arrival_ns) >= after_ns
            {
                table.retire(slot);
                self.tracked.remove(&position);
                self.retired.push(position);
            }
        }
    }

    /// Returns when the stream's last packet came, if that is known.
    fn read_stream(
        &mut self,
        position: u32,
        slot: &StreamSlot,
        now_ns: u64,
        config: &Config,
    ) -> Option<u64> {
        let stream = &slot.value;
        let version = stream.state.version();
        if let Some(tracked) = self.tracked.get_mut(&position) {
            tracked.unchanged_readings =
                if tracked.version == version { tracked.unchanged_readings + 1 } else { 0 };
            // The first reading after the last packet settles its gaps. Later ones add nothing.
            if self.ended == Ended::Stays && tracked.unchanged_readings > 1 {
                return Some(tracked.last_arrival_ns);
            }
        }
        // Every skipped packet whose gap the state shows must be in the count, so read that last.
        let state = stream.state.try_read().filter(|state| state.traffic.datagrams != 0)?;
        let skipped = stream.skipped.get();
        let tracked = self.tracked.entry(position).or_insert_with(|| {
            let key = StreamKey::from_table_key(&slot.key());
            let estimator = StreamEstimator::new(key.ssrc, &state);
            Tracked {
                flow: key.flow,
                estimator,
                assessment: None,
                last_arrival_ns: 0,
                skipped: 0,
                version,
                unchanged_readings: 0,
            }
        });
        self.skipped += skipped - tracked.skipped;
        (tracked.version, tracked.skipped, tracked.last_arrival_ns) =
            (version, skipped, state.traffic.last_arrival_ns);
        let rule = VideoRule::first_match(&config.video, &FiveTuple::from(&tracked.flow));
        tracked.assessment = tracked.estimator.update(&state, skipped, now_ns, &config.model, rule);
        stream.clock_hz.set(tracked.estimator.clock_hz().unwrap_or(0));
        Some(tracked.last_arrival_ns)
    }

    pub fn media(&self) -> HashMap<FlowKey, Media> {
        let assessed = self
            .tracked
            .values()
            .filter_map(|stream| Some((&stream.flow, stream.assessment.as_ref()?)));
        let mut streams: Vec<_> = assessed.collect();
        streams
            .sort_unstable_by_key(|&(flow, assessment)| (flow, assessment.rtp.map(|rtp| rtp.ssrc)));
        let flows = streams.chunk_by(|one, other| one.0 == other.0);
        flows
            .map(|flow| {
                (*flow[0].0, estimate::combine(flow.iter().map(|&(_, assessment)| assessment)))
            })
            .collect()
    }
}
