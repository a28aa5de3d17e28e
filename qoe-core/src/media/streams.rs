//! Reads the stream table, and keeps an estimator for each stream in it.

use foldhash::HashMap;
use qoe_common::SECOND_NS;
use qoe_common::key::{Encapsulation, FlowKey, StreamKey};
use qoe_common::media::notice::MediaNotice;
use qoe_common::media::{StreamRef, StreamSlot, StreamState, marks};
use qoe_common::shared::zeroed;
use qoe_common::table::{Reader, Table};

use super::control::Controls;
use super::inbox::{Inbox, Member};
use super::path_change::{self, Progress};
use super::{Assessment, Media, MediaSettings, NoQoe, StreamEstimator};
use crate::flow::FiveTuple;
use crate::tables::{MustEnd, Tables};

/// Anchors cost each packet a hash, so their recording stops when no head has asked for this long.
const ANCHOR_LEASE_NS: u64 = 10 * SECOND_NS;

struct Tracked {
    key: StreamKey,
    estimator: StreamEstimator,
    assessment: Option<Assessment>,
    progress: Progress,
    skipped: u64,
    untold: u32,
    /// The lock's version at the last reading.
    version: u64,
}

impl Tracked {
    fn read_controls(&mut self, controls: &mut Controls, now_ns: u64) {
        let rtt_ms = match self.key.encapsulation {
            Encapsulation::Srt { .. } => {
                let (connection, repairs) =
                    (controls.srt(&self.key.flow, now_ns), self.estimator.repairs());
                (repairs.is_repaired, repairs.latency_ms) =
                    (true, repairs.latency_ms.or(connection.latency_ms));
                connection.rtt_ms
            }
            Encapsulation::Rtp { ssrc } if self.estimator.is_audio() => {
                controls.rtt_ms(&self.key.flow, ssrc)
            }
            _ => None,
        };
        self.estimator.rtt_ms = rtt_ms.or(self.estimator.rtt_ms);
    }

    fn assess(
        &mut self,
        state: &mut StreamState,
        now_ns: u64,
        settings: &MediaSettings,
        ended: Ended,
    ) {
        self.progress.discount_path_changes(state);
        let rule = settings.rule_for(&FiveTuple::from(&self.key.flow));
        let mut assessment =
            self.estimator.update(state, self.skipped, now_ns, &settings.model, rule);
        if let (Ended::Stays, Some(new), Some(old)) = (ended, &mut assessment, &self.assessment)
            && matches!(new.qoe, Err(NoQoe::TooShort | NoQoe::NoPackets))
            && (old.qoe.is_ok() || matches!(new.qoe, Err(NoQoe::NoPackets)))
        {
            // Neither the stream's end nor a late packet after it undoes what the capture showed.
            (new.video, new.qoe, new.last_arrival_ns) = (old.video, old.qoe, old.last_arrival_ns);
        }
        let rtp = assessment.as_mut().and_then(|new| new.rtp.as_mut());
        if let (Ended::Stays, Some(new), Some(old)) = (ended, rtp, &self.assessment) {
            new.voice = new.voice.or(old.rtp.and_then(|old| old.voice));
        }
        self.assessment = assessment;
    }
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
    /// By index in the pool.
    tracked: Vec<Option<Box<Tracked>>>,
    retired: Vec<u32>,
    pub ended: Ended,
    skipped: u64,
    inbox: Inbox,
}

impl StreamReader {
    pub fn new(ended: Ended) -> Self {
        Self {
            tracked: Vec::new(),
            retired: Vec::new(),
            ended,
            skipped: 0,
            inbox: Inbox::default(),
        }
    }

    /// Takes the notices that have come since the last reading.
    pub fn add_notice(&mut self, notice: &MediaNotice) {
        self.inbox.add(notice);
    }

    pub const fn refused_notices(&self) -> u64 {
        self.inbox.controls.refusals
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    pub fn skipped_packets(&self) -> u64 {
        self.skipped
    }

    /// Every packet that was running during the previous call must have finished.
    pub fn read(
        &mut self,
        tables: &Tables,
        now_ns: u64,
        settings: &MediaSettings,
        must_end: MustEnd<'_>,
    ) {
        self.release_retired(tables);
        let (ended, mut with_gaps, mut ending) = (self.ended, Vec::new(), Vec::new());
        let assess = |tracked: &mut Tracked, stream: StreamRef<'_>, state: &mut StreamState| {
            tracked.assess(state, now_ns, settings, ended);
            stream.configure(tracked.estimator.clock_hz().unwrap_or(0), tracked.estimator.muted());
            let wanted_ns = stream.stream.asked_ns.get().max(state.traffic.first_arrival_ns);
            if tracked.key.encapsulation == Encapsulation::Datagrams
                && now_ns.saturating_sub(wanted_ns) > ANCHOR_LEASE_NS
                && let Some((_, flow)) = tables.flow(&tracked.key.flow)
            {
                tables.unmark(flow, marks::ANCHORED);
            }
        };
        let mut state = zeroed();
        for (position, slot, stream) in live_streams(tables) {
            if self.take_state(slot, stream, &mut state, now_ns).is_none() {
                continue;
            }
            let Some(tracked) = &mut self.tracked[stream.index()] else { continue };
            let idle_ns = now_ns.saturating_sub(state.traffic.last_arrival_ns);
            if matches!(ended, Ended::Expires { after_ns } if idle_ns >= after_ns)
                || must_end.is_some_and(|must_end| must_end(&tracked.key.flow))
            {
                ending.push((position, slot, stream.index()));
            }
            tracked.read_controls(&mut self.inbox.controls, now_ns);
            // A state is large, so it is kept only where other streams may explain or fill its gaps.
            if tracked.progress.newly_lost() == 0 && !self.inbox.concerns(&tracked.key.flow) {
                assess(tracked, stream, &mut state);
            } else {
                with_gaps.push((stream, state));
            }
        }
        let tracked = self.tracked.iter_mut().flatten();
        path_change::detect(tracked.map(|stream| (&stream.key, &mut stream.progress)), tables);
        self.deliver(
            &with_gaps.iter().map(|(stream, state)| (stream.index(), state)).collect(),
            now_ns,
        );
        for (stream, state) in &mut with_gaps {
            if let Some(tracked) = &mut self.tracked[stream.index()] {
                assess(tracked, *stream, state);
            }
        }
        for (position, slot, index) in ending {
            tables.streams.retire(slot);
            self.tracked[index] = None;
            self.retired.push(position);
        }
    }

    /// Hands the notices to the streams whose states are given, by their indexes.
    fn deliver(&mut self, states: &HashMap<usize, &StreamState>, now_ns: u64) {
        let members = self.tracked.iter_mut().enumerate().filter_map(|(index, tracked)| {
            let (state, Tracked { key, estimator, .. }) =
                (states.get(&index)?, &mut **tracked.as_mut()?);
            key.encapsulation.is_numbered().then_some(Member { key: *key, state, estimator })
        });
        let mut members: Vec<_> = members.collect();
        members.sort_unstable_by_key(|member| member.key);
        for flow in members.chunk_by_mut(|one, other| one.key.flow == other.key.flow) {
            self.inbox.deliver(&{ flow[0].key.flow }, flow, now_ns);
        }
        self.inbox.clear(now_ns);
    }

    fn release_retired(&mut self, tables: &Tables) {
        let table = &tables.streams;
        for position in self.retired.drain(..) {
            if let Some(slot) = table.slot(position)
                && let Some(stream) = tables.stream_in(slot)
            {
                stream.recycle(table, &tables.stream_pool);
                table.release(position, table.hash(&slot.key()));
            }
        }
    }

    /// Reads the stream's state, unless it has none yet or there is nothing to learn from it.
    fn take_state(
        &mut self,
        slot: &StreamSlot,
        stream: StreamRef<'_>,
        state: &mut StreamState,
        now_ns: u64,
    ) -> Option<()> {
        if self.tracked.len() <= stream.index() {
            self.tracked.resize_with(stream.index() + 1, || None);
        }
        let (tracked, version) = (&mut self.tracked[stream.index()], stream.version());
        // The first reading after the last packet settles its gaps, and a few more show a change of path.
        let is_finished =
            |tracked: &Tracked| tracked.version == version && tracked.progress.has_long_stopped();
        if self.ended == Ended::Stays && tracked.as_deref().is_some_and(is_finished) {
            return None;
        }
        // Every skipped packet whose gap the state shows must be in the count, so read that last.
        if stream.read(state).is_none() {
            // Its notices are cleared with the others'.
            let tracked = tracked.as_mut().filter(|it| self.inbox.concerns(&it.key.flow))?;
            tracked.estimator.untold_ns = Some(now_ns);
            return None;
        } else if state.traffic.datagrams == 0 {
            return None;
        }
        let (skipped, untold) = (stream.stream.skipped.get(), stream.stream.untold.get());
        let tracked = tracked.get_or_insert_with(|| {
            let key = StreamKey::from_table_key(&slot.key());
            Box::new(Tracked {
                key,
                estimator: StreamEstimator::new(key.encapsulation, state),
                assessment: None,
                progress: Progress::default(),
                skipped: 0,
                untold: 0,
                version,
            })
        });
        self.skipped += skipped - tracked.skipped;
        (tracked.version, tracked.skipped) = (version, skipped);
        if std::mem::replace(&mut tracked.untold, untold) != untold {
            tracked.estimator.untold_ns = Some(now_ns);
        }
        tracked.progress.add(state);
        Some(())
    }

    /// Each flow's streams together, by the order that `rank` gives their flows. A flow without a
    /// rank is left out.
    pub fn media<R: Copy + Ord>(
        &self,
        rank: impl Fn(&FlowKey) -> Option<R>,
    ) -> impl ExactSizeIterator<Item = (R, Media)> {
        let assessed = self.tracked.iter().flatten().filter_map(|stream| {
            let assessment = stream.assessment.as_ref()?;
            Some((rank(&stream.key.flow)?, stream.key.encapsulation, assessment))
        });
        let mut streams: Vec<_> = assessed.collect();
        streams.sort_unstable_by_key(|&(rank, encapsulation, _)| (rank, encapsulation));
        let flows = streams.chunk_by(|one, other| one.0 == other.0);
        let flows: Vec<_> = flows.map(|flow| (flow[0].0, flow.len())).collect();
        let assessments: Vec<_> = streams.into_iter().map(|(.., it)| it).collect();
        let mut end = 0;
        flows.into_iter().map(move |(rank, len)| {
            end += len;
            (rank, super::combine(&assessments[end - len..end]))
        })
    }
}

/// With their positions in the table. In the pool's order, their memory is read ahead.
fn live_streams(tables: &Tables) -> Vec<(u32, &StreamSlot, StreamRef<'_>)> {
    let live = tables.streams.entries().filter(|(_, slot)| slot.is_live());
    let mut streams: Vec<_> = live
        .filter_map(|(position, slot)| Some((position, slot, tables.stream_in(slot)?)))
        .collect();
    streams.sort_by_cached_key(|(.., stream)| stream.index());
    streams
}
