//! What agents say to each other. It holds no time of day, so their clocks need not agree.
//!
//! Readers ignore fields that they do not know. Any other change needs a new version.

use qoe_common::key::{Direction, Encapsulation};
use qoe_common::media::anchor::Anchors;
use serde::{Deserialize, Serialize};

use crate::flow::FiveTuple;
use crate::media::{Loss, Repair, Video};
use crate::units::LossRatio;

pub const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub version: u32,
    pub points: Vec<PointQuery>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PointQuery {
    pub interface: String,
    pub direction: Side,
    pub flows: Vec<FlowQuery>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    Ingress,
    Egress,
}

impl From<Side> for Direction {
    fn from(side: Side) -> Self {
        match side {
            Side::Ingress => Self::Ingress,
            Side::Egress => Self::Egress,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FlowQuery {
    pub flow: FiveTuple,
    #[serde(flatten)]
    pub detail: Detail,
}

/// What is wanted of a flow beyond its packet count.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Detail {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<Numbered>,
    /// Asking starts the recording of anchors, so the first answer has none.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub anchors: bool,
    /// Asks for an SRT stream's `sequence`. Earlier agents would refuse another kind of [`Numbered`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub srt_socket: Option<u32>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub video: bool,
}

impl Detail {
    /// The stream whose `sequence` is wanted.
    pub fn numbered(self) -> Option<Encapsulation> {
        match self.sequence {
            Some(Numbered::Ssrc(ssrc)) => Some(Encapsulation::Rtp { ssrc }),
            Some(Numbered::Mpegts) => Some(Encapsulation::MpegTs),
            None => self.srt_socket.map(|socket| Encapsulation::Srt { socket }),
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Numbered {
    Ssrc(u32),
    Mpegts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub version: u32,
    /// In the order asked; `None` for an interface that is not watched.
    pub points: Vec<Option<PointReading>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PointReading {
    /// The interface has no carrier, is switched off or is gone.
    pub is_down: bool,
    /// All traffic, over the second before the latest snapshot.
    pub rate_bps: Option<u64>,
    /// At an egress, the unicast flows that sent the most in that second.
    pub busiest: Vec<FiveTuple>,
    /// In the order asked; `None` for a flow that is not in the table.
    pub flows: Vec<Option<FlowReading>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FlowReading {
    /// Changes when the counts start again from zero, as after a restart.
    pub incarnation: u32,
    /// As of the request, not of a snapshot.
    pub packets: u64,
    /// Over the same second as the point's rate.
    pub rate_bps: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<SequenceReading>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub anchors: Option<Box<AnchorReading>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub video: Option<Box<VideoReading>>,
}

/// The flow's video as of the latest snapshot, if it is a call or is repaired.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct VideoReading {
    pub is_call: bool,
    pub repair: Option<RepairReading>,
}

impl VideoReading {
    pub fn of(video: &Video) -> Option<Self> {
        let repair = video.repair.map(|Repair { residual, frozen_ratio }| RepairReading {
            loss_ratio: residual.ratio,
            burst_length: residual.burst_length,
            packets: residual.packets,
            frozen_ratio,
        });
        (video.is_call || repair.is_some()).then_some(Self { is_call: video.is_call, repair })
    }
}

/// What repair has left of the window's losses.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RepairReading {
    pub loss_ratio: LossRatio,
    pub burst_length: f64,
    pub packets: u64,
    pub frozen_ratio: Option<f64>,
}

impl From<RepairReading> for Repair {
    fn from(reading: RepairReading) -> Self {
        let RepairReading { loss_ratio: ratio, burst_length, packets, frozen_ratio } = reading;
        Self { residual: Loss { ratio, burst_length, packets }, frozen_ratio }
    }
}

/// Counted from the stream's first packet: in RTP or SRT packets, or else in TS packets.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SequenceReading {
    pub expected: u64,
    pub lost: u64,
    pub bursts: u64,
    pub datagrams: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AnchorReading {
    /// Since the recording began.
    pub datagrams: u64,
    pub recent: Vec<Anchor>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Anchor {
    pub hash: u64,
    /// How many datagrams have come since.
    pub followers: u32,
    pub age_ms: u32,
}

impl AnchorReading {
    pub fn of(anchors: &Anchors, datagrams: u64, now_ns: u64) -> Self {
        let recent = anchors.recent(datagrams, now_ns).map(|anchor| Anchor {
            hash: anchor.hash,
            followers: anchor.followers,
            age_ms: (anchor.age_ns / 1_000_000) as u32,
        });
        Self { datagrams, recent: recent.collect() }
    }
}
