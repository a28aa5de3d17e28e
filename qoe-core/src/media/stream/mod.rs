//! One stream's history, and what it says of the stream now.

mod records;

use std::time::Duration;

use qoe_common::SECOND_NS;
use qoe_common::key::Encapsulation;
use qoe_common::media::StreamState;
use qoe_common::media::notice::{Reception, topics};
use qoe_common::media::rtp::flags;

use super::classify::{self, Class, Codec, Kind};
use super::first_stage::BitrateMethod;
use super::g1071::Model;
use super::measure::{self, Loss};
use super::picture::Picture;
use super::repair::Repairs;
use super::repair::pairing::Scheme;
use super::video::{Measurement, Scorer, Video};
use super::window::{SILENCE_NS, Window};
use super::{
    FIRST_DYNAMIC_TYPE, Limits, LossSource, MpegTs, NoQoe, Qoe, Rtp, Srt, VideoRule,
    WINDOW_SECONDS, parameter_set,
};
use crate::units::{Bitrate, Mos, Resolution, seconds};

/// Chance makes two packets look like a stream now and then, but not this many.
const MIN_RTP_PACKETS: u64 = 4;
/// Scores start at the snapshot one second in, whose last packet may be a frame older.
const MIN_WINDOW_NS: u64 = SECOND_NS * 9 / 10;

/// Faster video is a broadcast, whatever its headers.
const MAX_CALL_BPS: f64 = 20e6;

/// One stream, as a report shows it.
#[derive(Clone, Debug)]
pub struct Assessment {
    pub encapsulation: Encapsulation,
    pub last_arrival_ns: u64,
    pub rtp: Option<Rtp>,
    pub srt: Option<Box<Srt>>,
    pub mpegts: Option<Box<MpegTs>>,
    /// Known even where loss is not, so that a route's head can supply that.
    pub video: Option<Video>,
    pub qoe: Result<Qoe, NoQoe>,
    pub limits: Limits,
}

/// What an RTP source is to the others in its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Unknown,
    Original,
    /// It resends the packets of that SSRC.
    Copy {
        of: u32,
        scheme: Scheme,
        /// Until it is, the source is judged anew at each reading.
        is_sure: bool,
    },
}

pub struct StreamEstimator {
    encapsulation: Encapsulation,
    window: Window,
    class: Option<Class>,
    resolution: Option<Resolution>,
    /// When the parameter set was kept that `resolution` last came from.
    decoded_ns: u64,
    scorer: Scorer,
    pub(super) role: Role,
    /// Only a stream that has had a gap, or a means of repair, pays for this.
    repairs: Option<Box<Repairs>>,
    /// When a notice that concerns it was last found to be lost.
    pub(super) untold_ns: Option<u64>,
    pub(super) rtt_ms: Option<f64>,
    lowest_voice_mos: Option<Mos>,
}

impl StreamEstimator {
    pub fn new(encapsulation: Encapsulation, state: &StreamState) -> Self {
        let window = Window::new(state.traffic.first_arrival_ns);
        Self {
            encapsulation,
            window,
            class: None,
            resolution: None,
            decoded_ns: 0,
            scorer: Scorer::default(),
            role: Role::Unknown,
            repairs: None,
            untold_ns: None,
            rtt_ms: None,
            lowest_voice_mos: None,
        }
    }

    pub fn clock_hz(&self) -> Option<u32> {
        self.class.map(|class| class.clock_hz)
    }

    pub(super) fn is_audio(&self) -> bool {
        self.class.is_some_and(|class| class.kind == Kind::Audio)
    }

    /// The topics of which it needs no notices.
    pub fn muted(&self) -> u32 {
        match (self.role, self.class.map(|class| class.kind)) {
            (Role::Copy { .. }, _) => topics::ALL & !topics::EVERY_PACKET,
            (Role::Unknown, _) if !self.has_repair() => 0,
            (_, Some(Kind::Audio)) if self.encapsulation.ssrc().is_some() && !self.has_repair() => {
                topics::ALL
            }
            _ => topics::EVERY_PACKET,
        }
    }

    pub(super) fn set_role(&mut self, role: Role) {
        if matches!(self.role, Role::Copy { .. }) {
            self.class = None;
        }
        self.role = role;
    }

    pub(super) fn repairs(&mut self) -> &mut Repairs {
        self.repairs.get_or_insert_default()
    }

    pub(super) fn has_repair(&self) -> bool {
        self.repairs.as_ref().is_some_and(|repairs| repairs.is_repaired)
    }

    pub(super) fn add_notice(&mut self, packet: &Reception) {
        if self.repairs.is_some() || Repairs::is_opened_by(packet) {
            self.repairs().add(packet);
        }
    }

    pub(super) fn add_copy(&mut self, copy: &Reception, scheme: Scheme) -> bool {
        self.repairs.as_mut().is_some_and(|repairs| repairs.add_copy(copy, scheme))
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
        self.observe(state, skipped, now_ns, rule)?;
        let is_silent = now_ns.saturating_sub(state.traffic.last_arrival_ns) > SILENCE_NS;
        let loss = match self.encapsulation {
            Encapsulation::Rtp { .. } | Encapsulation::Srt { .. } => {
                measure::sequence_loss(&self.window)
            }
            Encapsulation::MpegTs => measure::continuity_loss(&self.window),
            Encapsulation::Datagrams => None,
        };
        let frame_ns = self.repairs.as_ref().and_then(|_| self.frame_ns(state));
        if let Some(repairs) = &mut self.repairs {
            repairs.update(state, frame_ns, now_ns);
            if std::mem::take(&mut repairs.has_overflowed) && repairs.is_repaired {
                self.untold_ns = Some(now_ns);
            }
        }
        let video = if is_silent { Err(NoQoe::NoPackets) } else { self.video(state, loss, rule) };
        let voice = loss.filter(|_| !is_silent).and_then(|loss| self.voice(state, loss));
        if let Some(voice) = voice {
            self.lowest_voice_mos = Some(voice.lowest_mos);
        }
        // With a notice missing, neither the raw loss nor what seems to remain of it is the viewer's.
        let is_unsure = self.has_repair()
            && self.untold_ns.is_some_and(|it| now_ns < it + WINDOW_SECONDS * SECOND_NS);
        Some(Assessment {
            encapsulation: self.encapsulation,
            last_arrival_ns: state.traffic.last_arrival_ns,
            rtp: self
                .encapsulation
                .ssrc()
                .map(|ssrc| Rtp { voice, ..self.rtp(ssrc, state, skipped) }),
            srt: self.srt(state, skipped).map(Box::new),
            mpegts: self.mpegts(state, is_silent, video.ok()).map(Box::new),
            video: video.ok(),
            qoe: video.and_then(|video| self.score(&video, loss.filter(|_| !is_unsure), model)),
            limits: Limits { notices: self.untold_ns.is_some(), ..limits(state, skipped) },
        })
    }

    /// The video in a stream that is 0.9 s old, if it is one.
    pub fn first_stage(
        encapsulation: Encapsulation,
        state: &StreamState,
        now_ns: u64,
        rule: Option<&VideoRule>,
        method: BitrateMethod,
    ) -> Option<Video> {
        let mut estimator = Self::new(encapsulation, state);
        estimator.observe(state, 0, now_ns, rule)?;
        let share = measure::content_share(&estimator.window, state.mpegts.packet_len);
        let bitrate =
            method.estimate(state.traffic.early_bytes.map(|bytes| bytes as f64 * share))?;
        (estimator.class?.kind == Kind::Video).then(|| estimator.describe(state, bitrate, rule))
    }

    fn observe(
        &mut self,
        state: &StreamState,
        skipped: u64,
        now_ns: u64,
        rule: Option<&VideoRule>,
    ) -> Option<()> {
        self.window.add(state, skipped, now_ns);
        let is_named = rule.is_some_and(VideoRule::names_flows);
        self.is_media(state, is_named).then_some(())?;
        let shown = (self.encapsulation != Encapsulation::Datagrams)
            .then(|| classify::classify(self.encapsulation, state, &self.window));
        // RTP gets time to show that it is audio.
        let has_had_time = shown.is_none() || self.window.duration_ns() >= SECOND_NS / 2;
        self.class =
            shown.flatten().or(self.class).or((is_named && has_had_time).then_some(Class::VIDEO));
        if matches!(self.role, Role::Copy { .. }) {
            self.class = Some(Class::REPAIR);
        }
        if state.parameter_set.kept_ns != self.decoded_ns {
            self.decoded_ns = state.parameter_set.kept_ns;
            self.resolution = parameter_set::resolution(&state.parameter_set, self.codec(state))
                .or(self.resolution);
        }
        Some(())
    }

    fn is_media(&self, state: &StreamState, is_named: bool) -> bool {
        let (sequence, transport) = (&state.rtp.sequence.counts, &state.mpegts.counts);
        match self.encapsulation {
            Encapsulation::Rtp { .. } | Encapsulation::Srt { .. } => {
                // Random sequence numbers are nearly all strays, and leave wide gaps between the rest.
                let in_sequence = sequence.expected - sequence.lost;
                let is_established = in_sequence >= 100 && sequence.lost <= in_sequence;
                in_sequence >= MIN_RTP_PACKETS
                    && (sequence.strays * 3 <= in_sequence || is_established)
            }
            Encapsulation::MpegTs => {
                transport.packets >= 4
                    || transport.unread_datagrams >= 4 && state.mpegts.packet_len == 0
            }
            Encapsulation::Datagrams => is_named,
        }
    }

    /// Whether it is a video whose packets have shown frames.
    fn has_frames(&self, state: &StreamState) -> bool {
        self.encapsulation.ssrc().is_some()
            && state.mpegts.counts.datagrams == 0
            && self.class.is_some_and(|class| class.kind == Kind::Video)
            && self.window.newest().cadence.frames != 0
    }

    /// The mean time from one frame to the next.
    fn frame_ns(&self, state: &StreamState) -> Option<u64> {
        self.has_frames(state).then(|| {
            let cadence = &self.window.newest().cadence;
            // The window's mean would include the very freeze that is to be judged.
            let mean_ns = cadence.elapsed_ns / cadence.frames;
            let recent_ns = classify::frame_rate(&self.window)
                .map(|rate| Duration::from_secs_f64(rate.0.recip()).as_nanos() as u64);
            recent_ns.map_or(mean_ns, |it| it.min(mean_ns))
        })
    }

    fn video(
        &self,
        state: &StreamState,
        loss: Option<Loss>,
        rule: Option<&VideoRule>,
    ) -> Result<Video, NoQoe> {
        match self.class.map(|class| class.kind) {
            Some(Kind::Audio) => return Err(NoQoe::Audio),
            _ if self.window.duration_ns() < MIN_WINDOW_NS => return Err(NoQoe::TooShort),
            None if matches!(self.encapsulation, Encapsulation::Srt { .. }) => {
                return Err(NoQoe::ContentUnknown);
            }
            Some(Kind::Repair | Kind::Data) | None => return Err(NoQoe::NotVideo),
            Some(Kind::Video) => {}
        }
        // The model wants the rate as sent.
        let delivered = 1.0 - loss.map_or(0.0, |loss| loss.after(self.source_loss()).ratio.0);
        let bitrate = measure::received_bps(&self.window, state.mpegts.packet_len) / delivered;
        if bitrate.is_finite() && bitrate >= 1.0 {
            let duration_ns = self.has_frames(state).then(|| self.window.duration_ns());
            let repairs = self.repairs.as_ref().filter(|repairs| repairs.is_repaired);
            let repair =
                repairs.zip(loss).and_then(|(repairs, loss)| repairs.window(loss, duration_ns));
            Ok(Video { repair, ..self.describe(state, Bitrate(bitrate), rule) })
        } else {
            Err(NoQoe::NoPackets)
        }
    }

    fn describe(&self, state: &StreamState, bitrate: Bitrate, rule: Option<&VideoRule>) -> Video {
        let is_transport = state.mpegts.counts.datagrams != 0;
        let has = |flag| state.rtp.flags & flag != 0;
        Video {
            encapsulation: self.encapsulation,
            bitrate,
            picture: Picture::choose(
                rule,
                self.resolution,
                classify::frame_rate(&self.window),
                bitrate,
            ),
            plc: rule.and_then(|rule| rule.plc),
            is_h264: self.codec(state) == Some(Codec::H264),
            may_include_stuffing: is_transport
                && self.window.change(|sample| sample.transport.packets) == 0,
            has_several: state.mpegts.content.has_several_videos(),
            source_loss: self.source_loss(),
            is_call: !is_transport
                && state.rtp.payload_type >= FIRST_DYNAMIC_TYPE
                && bitrate.0 <= MAX_CALL_BPS
                && (has(flags::WRAPPED)
                    || has(flags::EXTENDED) && (self.codec(state).is_none() || self.has_repair())),
            repair: None,
        }
    }

    fn source_loss(&self) -> Option<Loss> {
        measure::source_loss(&self.window).filter(|_| self.encapsulation.is_numbered())
    }

    fn score(&mut self, video: &Video, loss: Option<Loss>, model: &Model) -> Result<Qoe, NoQoe> {
        let newest = self.window.newest();
        let measurement = Measurement {
            loss: loss.ok_or(NoQoe::LossUnknown)?,
            source: LossSource::Sequence,
            seconds: seconds(self.window.duration_ns()),
            end_packet: self.encapsulation.is_numbered().then_some(newest.sequence.expected),
        };
        self.scorer.score(video, model, &measurement)
    }

    fn codec(&self, state: &StreamState) -> Option<Codec> {
        match self.encapsulation {
            _ if state.mpegts.counts.datagrams != 0 => {
                state.mpegts.content.is_h264().then_some(Codec::H264)
            }
            Encapsulation::Rtp { .. } if state.rtp.payload_type >= FIRST_DYNAMIC_TYPE => {
                classify::codec(&self.window)
            }
            _ => None,
        }
    }
}

fn limits(state: &StreamState, skipped: u64) -> Limits {
    let (sequence, transport) = (&state.rtp.sequence.counts, &state.mpegts.counts);
    Limits {
        pids: transport.unfollowed_packets != 0,
        unread_datagrams: transport.unread_datagrams != 0,
        // A stray may be a packet that came too late to take back its loss.
        sequence_history: sequence.strays != 0 && sequence.lost != 0,
        contention: skipped != 0,
        ..Limits::default()
    }
}
