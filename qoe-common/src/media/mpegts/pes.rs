//! What a transport stream carries, read from its PES headers (ISO/IEC 13818-1, 2.4.3.6).

use crate::frame::{Frame, Span};
use crate::media::cadence::Cadence;
use crate::media::parameter_set;
use crate::shared::plain_struct;

const START_CODE: u32 = 1;
const FIXED_HEADER_LEN: u32 = 9;
const TIMESTAMP_LEN: u32 = 5;
/// A start code and the access unit delimiter that H.264 must begin with here (2.14.1).
const H264_DELIMITER: u32 = 0x0109;

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Content {
        /// Of the first video PID.
        pub cadence: Cadence,
        /// Zero until video is seen; PID zero is always the programme table.
        pub(super) video_pid: u32,
        flags: u32,
        /// Where in the current datagram a picture starts with parameter sets; empty if none does.
        key_picture_start: u32,
        key_picture_end: u32,
    }
}

impl Content {
    const AUDIO: u32 = 1;
    const H264: u32 = 2;
    const SEVERAL_VIDEOS: u32 = 4;

    pub const fn has_video(&self) -> bool {
        self.video_pid != 0
    }

    pub const fn has_audio(&self) -> bool {
        self.flags & Self::AUDIO != 0
    }

    pub const fn is_h264(&self) -> bool {
        self.flags & Self::H264 != 0
    }

    pub const fn has_several_videos(&self) -> bool {
        self.flags & Self::SEVERAL_VIDEOS != 0
    }

    #[inline(always)]
    pub(in crate::media) fn take_key_picture(&mut self) -> Option<Span> {
        let picture =
            Span { start: self.key_picture_start, end: core::mem::take(&mut self.key_picture_end) };
        (picture.end != 0).then_some(picture)
    }

    /// Reads the payload of a TS packet that starts a unit.
    #[inline(always)]
    pub(super) fn add_unit(
        &mut self,
        frame: &impl Frame,
        pid: u32,
        payload: Span,
        now_ns: u64,
    ) -> Option<()> {
        if payload.start.wrapping_add(FIXED_HEADER_LEN + 2 * TIMESTAMP_LEN) > payload.end {
            return None;
        }
        let start = frame.be32(payload.start).filter(|start| start >> 8 == START_CODE)?;
        match start as u8 {
            0xe0..=0xef if self.video_pid == 0 || self.video_pid == pid => {
                self.video_pid = pid;
                return self.add_picture(frame, payload, now_ns);
            }
            0xe0..=0xef => self.flags |= Self::SEVERAL_VIDEOS,
            // MPEG audio, and the private stream that AC-3 uses.
            0xc0..=0xdf | 0xbd => self.flags |= Self::AUDIO,
            _ => {}
        }
        None
    }

    #[inline(always)]
    fn add_picture(&mut self, frame: &impl Frame, payload: Span, now_ns: u64) -> Option<()> {
        let [flags, optional_len] = frame.read::<[u8; 2]>(payload.start.wrapping_add(7))?;
        if flags & 0x80 != 0 {
            // The decoding time, where there is one, follows the presentation time and never steps back.
            let offset = FIXED_HEADER_LEN + u32::from(flags >> 6 & 1) * TIMESTAMP_LEN;
            let high = u32::from(frame.byte(payload.start.wrapping_add(offset))?);
            let low = frame.be32(payload.start.wrapping_add(offset + 1))?;
            self.cadence.add(high >> 1 << 30 | low >> 17 << 15 | low >> 1 & 0x7fff, now_ns);
        }
        let picture = payload.skip(FIXED_HEADER_LEN + u32::from(optional_len));
        if picture.start.wrapping_add(5) <= picture.end
            && frame.be32(picture.start.wrapping_add(1))? == H264_DELIMITER
        {
            self.flags |= Self::H264;
        }
        if picture.start.wrapping_add(16) <= picture.end
            && parameter_set::opens_picture(frame, picture.start)
        {
            (self.key_picture_start, self.key_picture_end) = (picture.start, picture.end);
        }
        Some(())
    }
}
