//! Each video's and each voice's scores over the last minute.

use qoe_common::key::FlowKey;

use super::Overview;
use crate::tables::{FlowCount, Positions};
use crate::units::Mos;

const SECONDS: usize = 60;
/// Scores are kept as whole numbers of this many parts, with zero for none.
const SCORE_PARTS: f64 = 50.0;

#[derive(Default)]
pub struct ScoreHistory {
    pub videos: Scores,
    pub voices: Scores,
}

impl ScoreHistory {
    /// The history one snapshot later.
    #[must_use]
    pub fn followed_by(&self, overview: &Overview) -> Self {
        let videos = overview.videos().map(|(flow, score)| (flow, score.mos()));
        let voices = overview.voices().map(|(flow, voice)| (flow, voice.mos));
        Self { videos: self.videos.followed_by(videos), voices: self.voices.followed_by(voices) }
    }
}

/// Oldest first. A position's next flow has another key.
#[derive(Default)]
pub struct Scores {
    positions: Positions,
    flows: Vec<(FlowKey, [u8; SECONDS])>,
}

impl Scores {
    /// `latest` comes by ascending position.
    #[expect(clippy::cast_sign_loss, reason = "a score is at least 1")]
    fn followed_by<'a>(&self, latest: impl Iterator<Item = (&'a FlowCount, Mos)>) -> Self {
        let mut next = Self { flows: Vec::with_capacity(self.flows.len()), ..Self::default() };
        for (flow, mos) in latest {
            let mut scores = self.get(flow).copied().unwrap_or([0; SECONDS]);
            scores.copy_within(1.., 0);
            scores[SECONDS - 1] = (mos.0 * SCORE_PARTS).round() as u8;
            next.positions.push(flow.position);
            next.flows.push((flow.key, scores));
        }
        next
    }

    fn get(&self, flow: &FlowCount) -> Option<&[u8; SECONDS]> {
        let (key, scores) = &self.flows[self.positions.index_of(flow.position)?];
        (*key == flow.key).then_some(scores)
    }

    /// One a second, oldest first, for as long as the flow has had a score.
    pub fn of(&self, flow: &FlowCount) -> Vec<f64> {
        let scores = self.get(flow).into_iter().flatten().skip_while(|&&score| score == 0);
        scores.map(|&score| f64::from(score) / SCORE_PARTS).collect()
    }
}
