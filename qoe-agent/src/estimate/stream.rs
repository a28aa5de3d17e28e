//! One stream's history, and what it says of the stream now.

use qoe_common::SECOND_NS;
use qoe_common::media::StreamState;

use super::classify::{self, Class, Kind};
use super::g1071::{Conditions, Model};
use super::measure;
use super::picture::Picture;
use super::window::{SILENCE_NS, Window};
use crate::config::VideoRule;
use crate::report::{Extrapolation, LossSource, MpegTs, NoQoe, Qoe, Rtp};
use crate::units::{Mos, seconds};

/// Chance makes two packets look like a stream now and then, but not this many.
const MIN_RTP_PACKETS: u64 = 4;
/// Scores start at the snapshot one second in, whose last packet may be a frame older.
const MIN_WINDOW_NS: u64 = SECOND_NS * 9 / 10;

/// One stream, as a report shows it.
#[derive(Clone, Debug)]
pub struct Assessment {
    pub rtp: Option<Rtp>,
    pub mpegts: Option<MpegTs>,
    pub qoe: Result<Qoe, NoQoe>,
}

pub struct StreamEstimator {
    ssrc: Option<u32>,
    window: Window,
    class: Option<Class>,
    lowest_mos: Option<Mos>,
}

impl StreamEstimator {
    pub fn new(ssrc: Option<u32>, state: &StreamState) -> Self {
        Self {
            ssrc,
            window: Window::new(state.traffic.first_arrival_ns),
            class: None,
            lowest_mos: None,
        }
    }

    pub fn clock_hz(&self) -> Option<u32> {
        self.class.map(|class| class.clock_hz)
    }

    /// Takes a snapshot of the stream. `None` if its packets only happen to resemble media.
    pub fn update(
        &mut self,
        state: &StreamState,
        skipped: u64,
        now_ns: u64,
        model: &Model,
        rule: Option<&VideoRule>,
    ) -> Option<Assessment> {
        self.window.add(state, skipped, now_ns);
        if !self.is_media(state) {
            return None;
        }
        self.class = classify::classify(state, &self.window).or(self.class);
        let is_silent = now_ns.saturating_sub(state.traffic.last_arrival_ns) > SILENCE_NS;
        Some(Assessment {
            rtp: self.ssrc.map(|ssrc| self.rtp(ssrc, state, skipped)),
            mpegts: self.mpegts(state, is_silent),
            qoe: if is_silent { Err(NoQoe::NoPackets) } else { self.score(state, model, rule) },
        })
    }

    fn is_media(&self, state: &StreamState) -> bool {
        let (sequence, transport) = (&state.rtp.sequence.counts, &state.mpegts.counts);
        if self.ssrc.is_some() {
            let numbered = state.traffic.datagrams - sequence.duplicates;
            // Random sequence numbers are nearly all strays.
            numbered >= MIN_RTP_PACKETS && sequence.strays * 4 <= numbered
        } else {
            transport.packets >= 4
                || transport.unread_datagrams >= 4 && state.mpegts.packet_len == 0
        }
    }

    fn rtp(&self, ssrc: u32, state: &StreamState, skipped: u64) -> Rtp {
        let counts = state.rtp.sequence.counts;
        let lost = counts.lost.saturating_sub(skipped);
        let bursts = counts.bursts.saturating_sub(skipped).max(1);
        let kind = self.class.map(|class| class.kind);
        Rtp {
            ssrc,
            payload_type: state.rtp.payload_type,
            kind,
            packets: state.traffic.datagrams + skipped,
            lost,
            burst_length: (lost != 0).then(|| lost as f64 / bursts as f64),
            reordered: counts.reordered,
            duplicates: counts.duplicates,
            restarts: counts.restarts,
            clock_hz: self.clock_hz(),
            jitter_ms: state.rtp.jitter_ns().map(|jitter_ns| jitter_ns as f64 / 1e6),
            fps: classify::frame_rate(&self.window).filter(|_| kind == Some(Kind::Video)),
        }
    }

    fn mpegts(&self, state: &StreamState, is_silent: bool) -> Option<MpegTs> {
        let (stream, counts) = (&state.mpegts, &state.mpegts.counts);
        let if_checked = |count: u64| (counts.checked_packets != 0).then_some(count);
        let delay_factor_ns = stream.buffer.delay_factor_ns().filter(|_| !is_silent);
        (counts.packets != 0).then(|| MpegTs {
            packet_bytes: stream.packet_len,
            packets: counts.packets,
            null_packets: counts.null_packets,
            unread_datagrams: counts.unread_datagrams,
            continuity_errors: if_checked(counts.continuity_errors),
            lost_packets: if_checked(counts.lost_packets),
            delay_factor_ms: delay_factor_ns.map(|delay_ns| delay_ns as f64 / 1e6),
            media_loss_rate_pps: measure::media_loss_rate(&self.window, self.ssrc.is_some())
                .filter(|_| !is_silent),
        })
    }

    fn score(
        &mut self,
        state: &StreamState,
        model: &Model,
        rule: Option<&VideoRule>,
    ) -> Result<Qoe, NoQoe> {
        let window = &self.window;
        let kind = self.class.map(|class| class.kind);
        if kind == Some(Kind::Audio) {
            return Err(NoQoe::Audio);
        }
        if window.duration_ns() < MIN_WINDOW_NS {
            return Err(NoQoe::TooShort);
        }
        if kind.is_none() {
            return Err(NoQoe::NotVideo);
        }
        let loss = if self.ssrc.is_some() {
            measure::sequence_loss(window)
        } else {
            measure::continuity_loss(window)
        };
        let loss = loss.ok_or(NoQoe::LossUnknown)?;
        let bitrate = measure::bitrate(window, loss, state.mpegts.packet_len);
        if bitrate.0 < 1.0 {
            return Err(NoQoe::NoPackets);
        }
        let picture = Picture::choose(rule, classify::frame_rate(window), bitrate);
        let conditions = Conditions {
            bitrate,
            resolution: picture.resolution,
            frame_rate: picture.fps,
            loss: loss.ratio,
            burst_length: loss.burst_length,
        };
        let mos = VideoRule::adapt(rule, model).score(&conditions).ok_or(NoQoe::ModelUndefined)?;
        let lowest_mos = self.lowest_mos.filter(|lowest| *lowest < mos).unwrap_or(mos);
        self.lowest_mos = Some(lowest_mos);
        Ok(Qoe {
            stage: 2,
            mos,
            lowest_mos,
            bitrate_bps: bitrate,
            loss_ratio: loss.ratio,
            loss_source: LossSource::Sequence,
            burst_length: loss.burst_length,
            picture,
            window_seconds: seconds(window.duration_ns()),
            ssrc: self.ssrc,
            extrapolation: Extrapolation::of(
                &conditions,
                self.is_h264(state),
                state.mpegts.content.has_several_videos(),
            ),
        })
    }

    fn is_h264(&self, state: &StreamState) -> bool {
        if state.mpegts.counts.datagrams != 0 {
            return state.mpegts.content.is_h264();
        }
        let has_dynamic_type = state.rtp.payload_type >= 35;
        has_dynamic_type
            && self.window.change(|sample| sample.not_h264) * 100
                <= self.window.change(|sample| sample.datagrams)
    }
}
