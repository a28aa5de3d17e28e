//! What a flow's record says of the media in it. Field names are those of the JSON.

use serde::Serialize;
use serde::ser::SerializeStruct;

use super::g1071::Conditions;
use super::{Audio, Kind, Picture, Video};
use crate::units::{Bitrate, FrameRate, LossRatio, Mos};

#[derive(Clone, Debug)]
pub struct Media {
    pub rtp: Vec<Rtp>,
    pub srt: Option<Box<Srt>>,
    pub mpegts: Option<Box<MpegTs>>,
    pub video: Option<Video>,
    pub qoe: Result<Qoe, NoQoe>,
    pub limits: Limits,
}

/// What has cut a flow's measurement short since it began.
#[derive(Clone, Copy, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
pub struct Limits {
    pub stream_table: bool,
    pub pids: bool,
    pub unread_datagrams: bool,
    pub sequence_history: bool,
    pub contention: bool,
    pub notices: bool,
}

impl Limits {
    pub fn or(self, other: Self) -> Self {
        Self {
            stream_table: self.stream_table || other.stream_table,
            pids: self.pids || other.pids,
            unread_datagrams: self.unread_datagrams || other.unread_datagrams,
            sequence_history: self.sequence_history || other.sequence_history,
            contention: self.contention || other.contention,
            notices: self.notices || other.notices,
        }
    }

    pub fn names(self) -> Vec<&'static str> {
        let all = [
            (self.stream_table, "stream_table"),
            (self.pids, "pids"),
            (self.unread_datagrams, "unread_datagrams"),
            (self.sequence_history, "sequence_history"),
            (self.contention, "contention"),
            (self.notices, "notices"),
        ];
        all.into_iter().filter_map(|(applies, name)| applies.then_some(name)).collect()
    }
}

/// One RTP source, counted from its first packet.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Rtp {
    pub ssrc: u32,
    pub payload_type: u8,
    pub kind: Option<Kind>,
    pub packets: u64,
    pub lost: u64,
    pub burst_length: Option<f64>,
    pub reordered: u64,
    pub duplicates: u64,
    pub restarts: u64,
    pub clock_hz: Option<u32>,
    pub jitter_ms: Option<f64>,
    pub fps: Option<FrameRate>,
    /// Of `lost`. Known where the stream has retransmissions or FEC.
    pub repaired: Option<u64>,
    pub video: Option<Frames>,
    pub voice: Option<Voice>,
}

/// A video's frames, counted from its first packet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Frames {
    pub frames: u64,
    pub freezes: u64,
    pub freeze_seconds: f64,
}

/// An audio stream's score over its window, by the E-model.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Voice {
    pub codec: Option<&'static str>,
    pub r_factor: f64,
    pub mos: Mos,
    pub lowest_mos: Mos,
    /// The model has no values for the codec.
    pub extrapolated: bool,
    /// With the packets that came too late to be played.
    pub loss_ratio: LossRatio,
    /// Counted from the first packet.
    pub late_packets: u64,
    /// Between the two ends, from RTCP.
    pub rtt_ms: Option<f64>,
    #[serde(skip)]
    pub audio: Audio,
}

/// The direction of an SRT connection that carries the data, counted from its first packet.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Srt {
    pub packets: u64,
    pub lost: u64,
    pub retransmitted: u64,
    /// Of `lost`, those that came after the latency.
    pub late: Option<u64>,
    /// Of `lost`, those that never came.
    pub unrecovered: Option<u64>,
    pub rtt_ms: Option<f64>,
    pub latency_ms: Option<u32>,
    pub encrypted: bool,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct MpegTs {
    pub packet_bytes: u32,
    pub packets: u64,
    pub null_packets: u64,
    pub errored_packets: u64,
    pub unfollowed_packets: u64,
    pub unread_datagrams: u64,
    pub duplicate_datagrams: u64,
    pub continuity_errors: Option<u64>,
    pub lost_packets: Option<u64>,
    pub delay_factor_ms: Option<f64>,
    pub media_loss_rate_pps: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Qoe {
    pub stage: u8,
    pub mos: Mos,
    pub lowest_mos: Mos,
    pub bitrate_bps: Bitrate,
    pub loss_ratio: LossRatio,
    pub source_loss_ratio: Option<LossRatio>,
    /// For a repaired stream: the loss before repair, and the share of the window that was frozen.
    pub raw_loss_ratio: Option<LossRatio>,
    pub frozen_ratio: Option<f64>,
    pub loss_source: LossSource,
    pub burst_length: f64,
    #[serde(flatten)]
    pub picture: Picture,
    pub window_seconds: f64,
    pub window_packets: u64,
    pub window_end_packet: Option<u64>,
    pub ssrc: Option<u32>,
    pub call: bool,
    #[serde(flatten)]
    pub extrapolation: Extrapolation,
    #[serde(skip)]
    pub video: Video,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LossSource {
    Sequence,
    Anchored,
    Counters,
    /// The first stage: the loss of other traffic on the route.
    Route,
}

/// The ways in which a stream lies outside what the model was made for.
#[derive(Clone, Copy, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
pub struct Extrapolation {
    codec: bool,
    resolution: bool,
    pub bitrate: bool,
    pub several_videos: bool,
    pub repair: bool,
}

impl Extrapolation {
    pub fn of(conditions: &Conditions, is_h264: bool, several_videos: bool) -> Self {
        Self {
            codec: !is_h264,
            resolution: !(480..=1088).contains(&conditions.resolution.shorter_side()),
            bitrate: !(0.5e6..=30e6).contains(&conditions.bitrate.0),
            several_videos,
            repair: false,
        }
    }

    pub fn causes(self) -> Vec<&'static str> {
        let all = [
            (self.codec, "codec"),
            (self.resolution, "resolution"),
            (self.bitrate, "bitrate"),
            (self.several_videos, "several_videos"),
            (self.repair, "repair"),
        ];
        all.into_iter().filter_map(|(applies, name)| applies.then_some(name)).collect()
    }
}

impl Serialize for Extrapolation {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let causes = self.causes();
        let mut fields = serializer.serialize_struct("Extrapolation", 2)?;
        fields.serialize_field("extrapolated", &!causes.is_empty())?;
        fields.serialize_field("extrapolated_in", &causes)?;
        fields.end()
    }
}

/// Why a flow has no score. Of a flow's streams, the one that came closest gives the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NoQoe {
    NotUdp,
    NotMedia,
    StreamTableFull,
    NoPackets,
    NotVideo,
    ContentUnknown,
    Audio,
    TooShort,
    LossUnknown,
    ModelUndefined,
}

impl NoQoe {
    pub const fn name(self) -> &'static str {
        match self {
            Self::NotUdp => "not_udp",
            Self::NotMedia => "not_rtp_or_mpegts",
            Self::StreamTableFull => "stream_table_full",
            Self::NoPackets => "no_packets",
            Self::NotVideo => "not_video",
            Self::ContentUnknown => "content_unknown",
            Self::Audio => "audio",
            Self::TooShort => "too_short",
            Self::LossUnknown => "loss_unknown",
            Self::ModelUndefined => "model_undefined",
        }
    }
}
