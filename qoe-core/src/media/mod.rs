//! From the stream table to each video's loss, bitrate and score.

mod audio;
mod classify;
mod control;
pub mod e_model;
pub mod first_stage;
pub mod g1071;
mod inbox;
mod measure;
mod parameter_set;
mod path_change;
mod picture;
mod record;
mod repair;
mod rises;
mod rule;
mod skipped;
mod sliding;
mod stream;
mod streams;
mod video;
mod window;

use qoe_common::key::Encapsulation;

use crate::units::seconds;
pub use audio::Audio;
pub use classify::Kind;
pub use measure::Loss;
pub use picture::{Picture, Source};
pub use record::{
    Extrapolation, Frames, Limits, LossSource, Media, MpegTs, NoQoe, Qoe, Rtp, Srt, Voice,
};
pub use rule::{MediaSettings, SourceChoice, VideoRule};
pub use skipped::Gaps;
pub use sliding::{Sliding, WINDOW_SECONDS};
pub use stream::{Assessment, StreamEstimator};
pub use streams::{Ended, StreamReader};
pub use video::{Measurement, Repair, Scorer, Video};
pub use window::{SILENCE_NS, Sample};

/// Below it, a payload type is static and names a codec.
const FIRST_DYNAMIC_TYPE: u8 = 35;
/// A video has ended once another in its flow has gone on without it for two frames and this long.
const HANDOVER_SECONDS: f64 = 0.5;

/// Joins the streams of one flow. Of the videos that have not ended, the one that delivers the most
/// speaks for the flow.
pub fn combine(streams: &[&Assessment]) -> Media {
    // Beside RTP or MPEG-TS, a flow's plain datagrams are the same packets or their signalling.
    let streams = || {
        streams
            .iter()
            .filter(|stream| stream.encapsulation != Encapsulation::Datagrams || streams.len() == 1)
    };
    let videos = streams().filter(|stream| stream.video.is_some());
    let latest_ns = videos.map(|stream| stream.last_arrival_ns).max().unwrap_or(0);
    let live_video = |stream: &Assessment| {
        let silence = seconds(latest_ns.saturating_sub(stream.last_arrival_ns));
        stream.video.filter(|video| silence <= HANDOVER_SECONDS + 2.0 / video.picture.fps.0)
    };
    let delivered_bps = |stream: &Assessment| {
        let loss = stream.qoe.map_or(0.0, |qoe| qoe.loss_ratio.0);
        live_video(stream).map_or(-1.0, |video| video.bitrate.0 * (1.0 - loss))
    };
    let main = streams().max_by(|one, other| {
        delivered_bps(one)
            .total_cmp(&delivered_bps(other))
            .then(one.qoe.err().cmp(&other.qoe.err()))
    });
    let mut media = Media {
        rtp: Vec::with_capacity(streams().filter(|stream| stream.rtp.is_some()).count()),
        srt: main.into_iter().chain(streams()).find_map(|stream| stream.srt.clone()),
        mpegts: main.into_iter().chain(streams()).find_map(|stream| stream.mpegts.clone()),
        video: main.and_then(|main| main.video),
        qoe: main.map_or(Err(NoQoe::NotMedia), |main| main.qoe),
        limits: streams().map(|stream| stream.limits).fold(Limits::default(), Limits::or),
    };
    media.rtp.extend(streams().filter_map(|stream| stream.rtp));
    if let Some(video) = &mut media.video {
        video.has_several |= streams().filter_map(|stream| live_video(stream)).count() > 1;
        if let Ok(qoe) = &mut media.qoe {
            qoe.extrapolation.several_videos = video.has_several;
        }
    }
    media
}
