//! Tells video from audio without signalling, from payload types and timestamps.

use qoe_common::SECOND_NS;
use qoe_common::media::StreamState;
use serde::Serialize;

use super::window::Window;
use crate::units::{FrameRate, seconds};

const VIDEO_CLOCK_HZ: u32 = 90_000;
const AUDIO_CLOCKS_HZ: [u32; 10] =
    [8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 96_000];
/// Half the distance between the closest of those, 44.1 and 48 kHz.
const AUDIO_CLOCK_TOLERANCE: f64 = 0.04;
/// Well clear of 48 kHz, with room above for a sender that starts with a burst.
const MEASURED_VIDEO_CLOCK_HZ: std::ops::RangeInclusive<f64> = 72_000.0..=135_000.0;
const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.5..=240.0;
/// A transport stream whose content is hidden counts as video above the rates of radio.
const MIN_HIDDEN_VIDEO_BPS: f64 = 700_000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Video,
    Audio,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub kind: Kind,
    pub clock_hz: u32,
}

impl Class {
    const VIDEO: Self = Self { kind: Kind::Video, clock_hz: VIDEO_CLOCK_HZ };

    const fn audio(clock_hz: u32) -> Self {
        Self { kind: Kind::Audio, clock_hz }
    }
}

/// `None` while the window does not tell.
pub fn classify(state: &StreamState, window: &Window) -> Option<Class> {
    if state.mpegts.counts.datagrams != 0 {
        return by_transport_content(state, window);
    }
    by_static_payload_type(state.rtp.payload_type).or_else(|| by_timestamps(window))
}

fn by_transport_content(state: &StreamState, window: &Window) -> Option<Class> {
    let content = &state.mpegts.content;
    let is_hidden = window.change(|sample| sample.transport.scrambled_packets) != 0
        || window.change(|sample| sample.transport.packets) == 0;
    let bits = window.change(|sample| sample.payload_bytes) as f64 * 8.0;
    if content.has_video()
        || is_hidden && bits > MIN_HIDDEN_VIDEO_BPS * seconds(window.duration_ns().max(SECOND_NS))
    {
        Some(Class::VIDEO)
    } else {
        (content.has_audio() && window.duration_ns() >= SECOND_NS)
            .then_some(Class::audio(VIDEO_CLOCK_HZ))
    }
}

/// RFC 3551, tables 4 and 5.
fn by_static_payload_type(payload_type: u8) -> Option<Class> {
    Some(match payload_type {
        0 | 3..=5 | 7..=9 | 12 | 13 | 15 | 18 => Class::audio(8000),
        6 => Class::audio(16_000),
        10 | 11 => Class::audio(44_100),
        14 => Class::audio(90_000),
        16 => Class::audio(11_025),
        17 => Class::audio(22_050),
        25 | 26 | 28 | 31 | 32 | 34 => Class::VIDEO,
        _ => return None,
    })
}

fn by_timestamps(window: &Window) -> Option<Class> {
    let frames = window.change(|sample| sample.cadence.frames);
    let elapsed_ns = window.change(|sample| sample.cadence.elapsed_ns);
    if frames < 3 {
        return None;
    }
    let clock_hz = window.ticks() as f64 / seconds(elapsed_ns);
    let is_timed = elapsed_ns >= SECOND_NS / 2;

    // AAC and AC-3 step by multiples of 512 samples; no frame rate in use does at 90 kHz.
    let has_audio_blocks = window.newest().cadence.step_bits.trailing_zeros() >= 9;
    let datagrams = window.change(|sample| sample.sequence.expected);
    let has_large_frames =
        datagrams >= 2 * frames && window.change(|sample| sample.payload_bytes) >= 1500 * frames;
    let has_video_clock = is_timed && MEASURED_VIDEO_CLOCK_HZ.contains(&clock_hz);
    if !has_audio_blocks && frame_rate(window).is_some() && (has_large_frames || has_video_clock) {
        return Some(Class::VIDEO);
    }
    let fits = |&audio_hz: &u32| {
        is_timed && (clock_hz / f64::from(audio_hz) - 1.0).abs() < AUDIO_CLOCK_TOLERANCE
    };
    AUDIO_CLOCKS_HZ.into_iter().find(fits).map(Class::audio)
}

/// The frame rate of a stream with a 90 kHz clock.
pub fn frame_rate(window: &Window) -> Option<FrameRate> {
    let (frames, ticks) = (window.change(|sample| sample.cadence.frames), window.ticks());
    let step = u64::from(window.newest().cadence.shortest_step);
    // Lost frames and B-frames blur the count. Timestamps that lie on a grid give it exactly.
    let on_grid = ticks
        .checked_div(step)
        .filter(|&steps| steps * step == ticks && steps.abs_diff(frames) <= 4 + steps / 5);
    let rate = on_grid.unwrap_or(frames) as f64 * f64::from(VIDEO_CLOCK_HZ) / ticks as f64;
    (frames >= 2 && FRAME_RATES.contains(&rate)).then(|| FrameRate((rate * 100.0).round() / 100.0))
}
