//! The header of a TS packet (ISO/IEC 13818-1, 2.4.3.2).

use super::SYNC_BYTE;
use crate::frame::Frame;

/// The first six bytes of a TS packet, in the low bits.
#[derive(Clone, Copy)]
pub(super) struct Header(pub(super) u64);

impl Header {
    pub(super) const NULL_PID: u32 = 0x1fff;

    #[inline(always)]
    pub(super) fn read(frame: &impl Frame, offset: u32) -> Option<Self> {
        Some(Self(u64::from_be(frame.read(offset)?) >> 16))
    }

    #[inline(always)]
    const fn bits(self, lowest: u32, width: u32) -> u32 {
        (self.0 >> lowest) as u32 & ((1 << width) - 1)
    }

    #[inline(always)]
    pub(super) const fn is_intact(self) -> bool {
        self.bits(40, 8) == SYNC_BYTE as u32 && self.bits(39, 1) == 0
    }

    /// The transport error indicator, which a demodulator sets on what it could not correct.
    #[inline(always)]
    pub(super) const fn is_errored(self) -> bool {
        self.bits(40, 8) == SYNC_BYTE as u32 && self.bits(39, 1) != 0
    }

    #[inline(always)]
    pub(super) const fn moves_counter(self) -> bool {
        self.is_intact() && self.has_payload() && self.pid() != Self::NULL_PID
    }

    #[inline(always)]
    pub(super) const fn starts_unit(self) -> bool {
        self.bits(38, 1) != 0
    }

    #[inline(always)]
    pub(super) const fn pid(self) -> u32 {
        self.bits(24, 13)
    }

    /// One if it is scrambled, and otherwise zero.
    #[inline(always)]
    pub(super) const fn scrambled_count(self) -> u32 {
        (self.bits(22, 2) + 3) >> 2
    }

    /// It is intact, has a payload and announces no discontinuity.
    #[inline(always)]
    pub(super) const fn is_usual(self) -> bool {
        (self.0 >> 16) as u32 & 0xff80_0010 == (SYNC_BYTE as u32) << 24 | 0x10
            && (self.bits(21, 1) == 0 || !self.announces_discontinuity())
    }

    #[inline(always)]
    pub(super) const fn has_payload(self) -> bool {
        self.bits(20, 1) != 0
    }

    #[inline(always)]
    pub(super) const fn counter(self) -> u32 {
        self.bits(16, 4)
    }

    /// The adaptation field's size with its length byte; zero if there is none.
    #[inline(always)]
    pub(super) const fn adaptation_len(self) -> u32 {
        self.bits(21, 1) * (1 + self.bits(8, 8))
    }

    #[inline(always)]
    pub(super) const fn announces_discontinuity(self) -> bool {
        self.adaptation_len() > 1 && self.bits(7, 1) != 0
    }
}

/// Whether two four-byte headers have the same PID and a counter that has moved on a little.
#[inline(always)]
pub(in crate::media) const fn continues(earlier: u32, later: u32) -> bool {
    let (earlier, later) = (Header((earlier as u64) << 16), Header((later as u64) << 16));
    earlier.pid() == later.pid()
        && matches!(later.counter().wrapping_sub(earlier.counter()) % 16, 1..=3)
}
