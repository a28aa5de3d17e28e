//! Reads the stream table, and keeps an estimator for each stream in it.

use std::collections::{HashMap, HashSet};

use qoe_common::key::{FlowKey, StreamKey};
use qoe_common::media::{Stream, StreamSlot};
use qoe_common::shared::zeroed;
use qoe_common::table::{Reader, Table};

use super::tables::MappedTable;
use crate::config::{Config, VideoRule};
use crate::estimate::{self, Assessment, StreamEstimator};
use crate::report::{FiveTuple, Media, NoQoe};

type StreamTable = MappedTable<6, Stream>;

struct Tracked {
    key: StreamKey,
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
                slot.value.diverted.set(0);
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
        self.note_diversions(table);
    }

    /// Finds the streams that have stopped at one interface and go on at another.
    fn note_diversions(&self, table: &StreamTable) {
        let identity = |key: &StreamKey| {
            (FiveTuple::from(&key.flow), key.flow.point().direction, key.carriage)
        };
        let mut stopped = self
            .tracked
            .iter()
            .filter(|(_, stream)| matches!(stream.unchanged_readings, 1..=3))
            .peekable();
        if stopped.peek().is_none() {
            return;
        }
        let moving = self.tracked.values().filter(|stream| stream.unchanged_readings == 0);
        let moving: HashSet<_> = moving.map(|stream| identity(&stream.key)).collect();
        for (&position, stream) in stopped {
            // Multicast may arrive twice on purpose, and one copy stopping is an outage.
            let identity = identity(&stream.key);
            if identity.0.is_routed_unicast()
                && moving.contains(&identity)
                && let Some(slot) = table.slot(position)
            {
                slot.value.diverted.set(1);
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
            let estimator = StreamEstimator::new(key.carriage, &state);
            Tracked {
                key,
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
        let rule = VideoRule::first_match(&config.video, &FiveTuple::from(&tracked.key.flow));
        let mut assessment = tracked.estimator.update(&state, skipped, now_ns, &config.model, rule);
        if let (Ended::Stays, Some(new), Some(old)) =
            (self.ended, &mut assessment, &tracked.assessment)
            && matches!(new.qoe, Err(NoQoe::TooShort | NoQoe::NoPackets))
            && old.qoe.is_ok()
        {
            // A straggler after a pause does not undo what the capture showed before it.
            (new.video, new.qoe) = (old.video, old.qoe);
        }
        tracked.assessment = assessment;
        stream.clock_hz.set(tracked.estimator.clock_hz().unwrap_or(0));
        Some(tracked.last_arrival_ns)
    }

    pub fn media(&self) -> HashMap<FlowKey, Media> {
        let assessed = self
            .tracked
            .values()
            .filter_map(|stream| Some((&stream.key, stream.assessment.as_ref()?)));
        let mut streams: Vec<_> = assessed.collect();
        streams.sort_unstable_by_key(|&(key, _)| key);
        let combine = |flow: &[(&StreamKey, &Assessment)]| {
            let assessments: Vec<_> = flow.iter().map(|&(_, assessment)| assessment).collect();
            (flow[0].0.flow, estimate::combine(&assessments))
        };
        streams.chunk_by(|one, other| one.0.flow == other.0.flow).map(combine).collect()
    }
}
