//! From the sizes and times of one viewer's responses to what its player did.
//!
//! ```text
//! exchanges -> requests -> segments -> behaviour (is it a player?) -> length -> player
//! ```

mod behaviour;
mod length;
mod player;
mod requests;
mod segments;
#[cfg(test)]
mod tests;

use itertools::Itertools;

use crate::sessions::score::{Playback, SessionModel};
use crate::sessions::wire::{Encoding, rungs_at_step, steps};
use crate::sessions::{BitrateSpan, LengthSource, StallSpan};
use behaviour::Behaviour;
pub use length::Length;
use player::Player;
use segments::{Segment, Segments};

/// With more exchanges than this, the older half is played for good and forgotten.
const MAX_EXCHANGES: usize = 192;
/// The same while the segments' length is unknown, since forgetting then leaves a gap.
const MAX_UNRATED_EXCHANGES: usize = 768;
/// Of a client that is not known to be watching, only the latest are kept.
const MAX_CANDIDATE_EXCHANGES: usize = 96;
/// A viewer has gone when its buffer has been empty for so many seconds without a request.
const PATIENCE_SECONDS: f64 = 60.0;
/// Where the buffer is unknown, it may hold this much.
const UNKNOWN_BUFFER_SECONDS: f64 = 180.0;

/// Scenes differ more over a session than from one segment to the next. It is a logarithm.
const MIN_SIZE_STEP: f64 = 0.3;
/// The price of a switch where no init segment or playlist was asked for, and where one was.
const SWITCH_PENALTIES: [f64; 2] = [10.0, 1.0];

/// A request, and all that the server sent on its connection before the next. Times are seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exchange {
    pub start: f64,
    /// When data last came.
    pub end: f64,
    pub bytes: u32,
    pub request_len: u16,
    pub connection: u16,
    pub is_quic: bool,
    /// The client closed the connection while the response was coming.
    pub is_cut: bool,
}

pub struct Outcome {
    pub start: f64,
    pub seconds: f64,
    pub startup_seconds: Option<f64>,
    /// These two are unknown together.
    pub length: Option<Length>,
    pub playback: Option<Playback>,
    /// The throughput, where that holds the player back.
    pub limiting_kbps: Option<f64>,
    pub has_ladder: bool,
    /// Otherwise `playback` has no stalls, though there may have been some.
    pub knows_stalls: bool,
    /// Without a stall that still lasts.
    pub finished_stall_seconds: f64,
    pub bitrates: Vec<BitrateSpan>,
    pub stalls: Vec<StallSpan>,
}

#[derive(Default)]
pub struct Estimator {
    exchanges: Vec<Exchange>,
    /// Whether the first connection was seen from its first request.
    has_start: bool,
    /// The round trip to the client, by which it asks later than it seems able to.
    pub delay_seconds: f64,
    /// It never goes back.
    behaviour: Behaviour,
    /// The open exchanges as they were when `fetched` was worked out; `None` if it is stale.
    basis: Option<Vec<Exchange>>,
    fetched: Segments,
    bitrates_kbps: Vec<f64>,
    length: Option<Length>,
    /// The session's start, and its start-up if the buffer is known to have begun empty.
    beginning: Option<(f64, Option<f64>)>,
    /// What became of the exchanges that are forgotten.
    settled: Player,
    has_forgotten: bool,
    last_data: f64,
    buffer_end: Option<f64>,
}

impl Estimator {
    pub fn new(has_start: bool) -> Self {
        Self { has_start, ..Self::default() }
    }

    pub fn add(&mut self, exchange: Exchange) {
        self.exchanges.push(exchange);
        self.basis = None;
    }

    pub fn may_be_session(&self) -> bool {
        self.behaviour != Behaviour::Other
    }

    fn is_session(&self) -> bool {
        self.behaviour == Behaviour::Player
    }

    pub fn has_ended(&self, now: f64) -> bool {
        now > self.end_time()
    }

    /// Whether the buffer, as last estimated, lasts until then.
    pub fn plays_until(&self, time: f64) -> bool {
        self.buffer_end.is_some_and(|end| end >= time)
    }

    /// If nothing more comes.
    pub fn end_time(&self) -> f64 {
        let unknown = self.last_data + if self.is_session() { UNKNOWN_BUFFER_SECONDS } else { 0.0 };
        self.buffer_end.unwrap_or(unknown).max(self.last_data) + PATIENCE_SECONDS
    }

    /// `None` unless the client behaves like a player. `is_listed` says that its service is one of video.
    pub fn estimate(
        &mut self,
        open: &[Exchange],
        encoding: &Encoding,
        is_listed: bool,
        model: &SessionModel,
        now: f64,
    ) -> Option<Outcome> {
        if self.basis.as_deref() != Some(open) {
            self.basis = Some(open.into());
            self.revise(open, encoding, is_listed);
            self.forget(model);
        }
        let (start, startup) = self.beginning.filter(|_| self.is_session())?;
        let mut outcome = Outcome {
            start,
            seconds: self.last_data - start,
            startup_seconds: startup,
            length: self.length,
            playback: None,
            limiting_kbps: length::limiting_kbps(&self.fetched),
            has_ladder: encoding.has_ladder,
            knows_stalls: false,
            finished_stall_seconds: 0.0,
            bitrates: Vec::new(),
            stalls: Vec::new(),
        };
        let Some(length) = self.length else { return Some(outcome) };
        let play = |stretch: f64| {
            let mut player = self.settled.clone();
            self.play(&mut player, self.fetched.list.len(), stretch, model, now);
            player
        };
        let mut player = play(1.0);
        // Stalls are known if their presence does not hang on the segments' length being right.
        let stretch = length.source.uncertainty();
        let has_stalls = |player: &Player| player.playback.stalls() > 0;
        outcome.knows_stalls = match stretch.filter(|&stretch| stretch > 1.0) {
            _ if startup.is_none() || self.settled.has_gap || stretch.is_none() => {
                !has_stalls(&player)
            }
            Some(stretch) if has_stalls(&player) => has_stalls(&play(stretch)),
            Some(stretch) => !has_stalls(&play(1.0 / stretch)),
            None => true,
        };
        if !outcome.knows_stalls {
            player.forget_stalls();
        }
        self.buffer_end = Some(player.buffer_end).filter(|_| stretch.is_some());
        outcome.seconds = player.buffer_end.max(self.last_data).min(now) - start;
        outcome.finished_stall_seconds = player.finished_stall_seconds;
        outcome.playback = Some(player.playback);
        (outcome.bitrates, outcome.stalls) = player.timeline(start);
        Some(outcome)
    }

    fn revise(&mut self, open: &[Exchange], encoding: &Encoding, is_listed: bool) {
        self.exchanges.sort_by(|one, other| one.start.total_cmp(&other.start));
        let mut all = self.exchanges.iter().chain(open).copied().collect_vec();
        all.sort_by(|one, other| one.start.total_cmp(&other.start));
        self.last_data = all.iter().map(|exchange| exchange.end).fold(self.last_data, f64::max);
        let requests = requests::for_media(&all);
        self.fetched = segments::of(&requests, encoding, self.delay_seconds);
        let behaviour = behaviour::of(&requests, &self.fetched, self.has_start, is_listed);
        self.behaviour = self.behaviour.max(behaviour);
        if !self.is_session() {
            return;
        }
        if let Some(first) = self.fetched.list.first().filter(|_| !self.has_forgotten) {
            let asked = requests.list.first().map_or(first.start, |request| request.start);
            let start = requests::start_of_session(&all, asked);
            self.beginning = Some((
                start,
                (self.has_start && self.fetched.has_filled()).then_some(first.end - start),
            ));
        }
        self.length = length::of(&self.fetched, encoding, self.length);
        self.bitrates_kbps = self
            .length
            .map_or_else(Vec::new, |length| bitrates_kbps(&mut self.fetched, length, encoding));
    }

    fn play(
        &self,
        player: &mut Player,
        count: usize,
        stretch: f64,
        model: &SessionModel,
        now: f64,
    ) {
        let pending = self.fetched.is_pending(now).then(|| self.fetched.list.len() - 1);
        let segments = self.fetched.list.iter().zip(&self.bitrates_kbps).take(count);
        for (index, (segment, &kbps)) in segments.enumerate() {
            let segment = Segment { seconds: segment.seconds * stretch, ..*segment };
            if pending == Some(index) {
                player.wait(&segment, now);
            } else {
                player.play(&segment, kbps, model, now);
            }
        }
    }

    fn forget(&mut self, model: &SessionModel) {
        let limit = match (self.is_session(), self.length.map(|length| length.source)) {
            (false, _) => MAX_CANDIDATE_EXCHANGES,
            (true, Some(LengthSource::Configuration | LengthSource::Pace)) => MAX_EXCHANGES,
            (true, _) => MAX_UNRATED_EXCHANGES,
        };
        if self.exchanges.len() <= limit {
            return;
        }
        let middle = self.exchanges[self.exchanges.len() - limit / 2].start;
        let older = self.fetched.list.partition_point(|segment| segment.start < middle);
        // What is still in the buffer has not been seen, but it cannot be kept for ever.
        let end = self.fetched.list.get(older).map_or(middle, |segment| segment.start);
        if self.is_session() && self.length.is_some() {
            let mut settled = std::mem::take(&mut self.settled);
            self.play(&mut settled, older, 1.0, model, f64::INFINITY);
            self.settled = settled;
        } else {
            self.settled.has_gap |= self.is_session();
            self.has_start &= self.is_session();
        }
        self.has_forgotten |= self.is_session();
        self.fetched.list.drain(..older);
        self.bitrates_kbps.drain(..older.min(self.bitrates_kbps.len()));
        let count = self.exchanges.partition_point(|exchange| exchange.start < end);
        self.exchanges.drain(..count.max(self.exchanges.len() - limit));
    }
}

/// Gives each segment its length too.
fn bitrates_kbps(fetched: &mut Segments, length: Length, encoding: &Encoding) -> Vec<f64> {
    let audio_bytes = fetched.audio_bytes(length.seconds);
    let kilobits =
        |segment: &Segment| (segment.bytes - audio_bytes).max(segment.bytes / 3.0) * 8e-3;
    if length.source == LengthSource::Average {
        // Segments of different lengths show only their mean rate.
        let mean = fetched.list.iter().map(kilobits).sum::<f64>() / fetched.list.len() as f64;
        let kbps = length.kbps.unwrap_or(mean / length.seconds);
        fetched.list.iter_mut().for_each(|it| it.seconds = it.bytes * 8e-3 / kbps);
        return vec![kbps; fetched.list.len()];
    }
    fetched.list.iter_mut().for_each(|segment| segment.seconds = length.seconds);
    let mut rates =
        fetched.list.iter().map(|it| (kilobits(it) / length.seconds).max(1.0)).collect_vec();
    // The last may not be whole.
    if let [.., before, last] = &mut rates[..] {
        *last = last.max(*before);
    }
    // Responses that share a connection trade bytes, which makes a few steps far too large.
    let step = (median(steps(&rates)).unwrap_or(0.0) * 1.2).max(MIN_SIZE_STEP);
    let penalty = |index: usize| SWITCH_PENALTIES[usize::from(fetched.list[index].may_switch)];
    let rungs = rungs_at_step(&encoding.ladder_kbps, &rates, 0, None, step, penalty);
    if encoding.has_ladder {
        return rungs.iter().map(|&rung| encoding.ladder_kbps[rung]).collect();
    }
    let runs = rungs.iter().zip(&rates).chunk_by(|(rung, _)| **rung);
    let levels = runs.into_iter().flat_map(|(_, run)| {
        let (count, sum) = run.fold((0, 0.0), |(count, sum), (_, rate)| (count + 1, sum + rate));
        std::iter::repeat_n((sum / count as f64).round(), count)
    });
    levels.collect()
}

fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1)
}
