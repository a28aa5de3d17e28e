//! A report, with what only a live agent knows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use qoe_common::key::{FlowKey, Point};

use super::{Links, Report};

/// A snapshot older than this means that the agent is stuck.
const MAX_AGE: Duration = Duration::from_secs(5);
const HISTORY_SECONDS: usize = 60;
/// Scores are kept as whole numbers of this many parts, with zero for none.
const SCORE_PARTS: f64 = 50.0;

pub struct Published {
    pub report: Report,
    pub taken: Instant,
    pub links: Arc<Links>,
    /// The time since the snapshot before, and each point's bytes in it.
    pub interval: Duration,
    new_bytes: BTreeMap<Point, u64>,
    /// Each video's latest scores, oldest first.
    scores: HashMap<FlowKey, [u8; HISTORY_SECONDS]>,
}

impl Published {
    #[expect(clippy::cast_sign_loss, reason = "a score is at least 1")]
    pub fn new(report: Report, taken: Instant, links: Arc<Links>, previous: Option<&Self>) -> Self {
        let new_bytes = report.points.iter().filter_map(|(point, totals)| {
            let before = previous?.report.points.get(point)?.total().bytes;
            Some((*point, totals.total().bytes.saturating_sub(before)))
        });
        let scores = report.videos().map(|(flow, qoe)| {
            let before = previous.and_then(|previous| previous.scores.get(&flow.key));
            let mut scores = before.copied().unwrap_or([0; HISTORY_SECONDS]);
            scores.copy_within(1.., 0);
            scores[HISTORY_SECONDS - 1] = (qoe.mos.0 * SCORE_PARTS).round() as u8;
            (flow.key, scores)
        });
        let interval = previous.map_or(Duration::ZERO, |previous| taken - previous.taken);
        Self {
            new_bytes: new_bytes.collect(),
            scores: scores.collect(),
            report,
            taken,
            links,
            interval,
        }
    }

    pub fn is_stale(&self) -> bool {
        self.taken.elapsed() > MAX_AGE
    }

    /// The rate of so many bytes since the snapshot before.
    pub fn rate_bps(&self, new_bytes: u64) -> u64 {
        (u128::from(new_bytes) * 8_000_000).checked_div(self.interval.as_micros()).unwrap_or(0)
            as u64
    }

    pub fn point_rate_bps(&self, point: Point) -> Option<u64> {
        self.new_bytes.get(&point).filter(|_| !self.is_stale()).map(|&bytes| self.rate_bps(bytes))
    }

    /// One a second, oldest first, for as long as the flow has had a score.
    pub fn score_history(&self, flow: &FlowKey) -> Vec<f64> {
        let scores = self.scores.get(flow).into_iter().flatten().skip_while(|&&score| score == 0);
        scores.map(|&score| f64::from(score) / SCORE_PARTS).collect()
    }
}
