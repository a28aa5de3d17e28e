//! A flow as users see it. Field names are those of the JSON.

use std::borrow::Cow;

use serde::Serialize;

use crate::flow::{FiveTuple, Translated};
use crate::media::{MpegTs, Qoe, Rtp, Srt, Voice};
use crate::remedies::Verdict;
use crate::sessions::names::ServerName;
use crate::sessions::viewing::Tcp;
use crate::tables::Count;
use crate::units::Mos;

#[derive(Debug, Serialize)]
pub struct Flow<'a> {
    pub interface: Option<&'a str>,
    pub direction: Option<&'static str>,
    #[serde(flatten)]
    pub tuple: FiveTuple,
    pub translated: Option<Translated>,
    #[serde(flatten)]
    pub count: Count,
    pub route: Option<&'a str>,
    pub server_name: Option<ServerName>,
    pub tcp: Option<Tcp>,
    pub rtp: Cow<'a, [Rtp]>,
    pub srt: Option<&'a Srt>,
    pub mpegts: Option<&'a MpegTs>,
    pub qoe: Option<Score<'a>>,
    pub no_qoe_reason: Option<&'static str>,
    pub limited_by: Vec<&'static str>,
    #[serde(flatten)]
    pub verdict: &'a Verdict,
}

/// Each model of quality has its own variant, and they share nothing but the scale.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(untagged)]
pub enum Score<'a> {
    /// A video stream's, after G.1071.
    Stream(&'a Qoe),
}

impl Score<'_> {
    pub const fn mos(self) -> Mos {
        match self {
            Self::Stream(score) => score.mos,
        }
    }
}

impl<'a> Flow<'a> {
    pub fn stream_score(&self) -> Option<&'a Qoe> {
        self.qoe.map(|Score::Stream(score)| score)
    }

    pub fn voice(&self) -> Option<&Voice> {
        main_voice(&self.rtp)
    }

    /// The record of the video that has the score.
    pub fn scored_rtp(&self) -> Option<&Rtp> {
        let ssrc = self.stream_score()?.ssrc?;
        self.rtp.iter().find(|rtp| rtp.ssrc == ssrc)
    }
}

/// Of a flow's audio streams, the one with the most packets in its window speaks for it.
pub fn main_voice(streams: &[Rtp]) -> Option<&Voice> {
    let voices = streams.iter().filter_map(|rtp| rtp.voice.as_ref());
    voices.max_by_key(|voice| voice.audio.network_loss.packets)
}
