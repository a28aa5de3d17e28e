//! Bounds-checked access to a packet's bytes, wherever they are.

use crate::shared::{Plain, from_prefix};

pub trait Frame {
    /// Copies a `T` from `offset`, or returns `None` where those bytes are not at hand.
    fn read<T: Plain>(&self, offset: u32) -> Option<T>;

    /// The `N` bytes from `offset` on, if they can be read without a check for each.
    #[inline(always)]
    fn part<const N: usize>(&self, _offset: u32) -> Option<impl Frame> {
        None::<&[u8]>
    }

    #[inline(always)]
    fn byte(&self, offset: u32) -> Option<u8> {
        self.read(offset)
    }

    #[inline(always)]
    fn be16(&self, offset: u32) -> Option<u16> {
        self.read(offset).map(u16::from_be)
    }

    #[inline(always)]
    fn be32(&self, offset: u32) -> Option<u32> {
        self.read(offset).map(u32::from_be)
    }
}

/// A range of a frame's bytes.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    #[inline(always)]
    pub(crate) const fn new(start: u32, len: u32) -> Self {
        Self { start, end: start.wrapping_add(len) }
    }

    #[inline(always)]
    pub(crate) const fn len(self) -> u32 {
        self.end.wrapping_sub(self.start)
    }

    #[inline(always)]
    pub(crate) const fn skip(self, bytes: u32) -> Self {
        Self { start: self.start.wrapping_add(bytes), end: self.end }
    }
}

impl Frame for &[u8] {
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        from_prefix(self.get(offset as usize..)?)
    }

    #[inline(always)]
    fn part<const N: usize>(&self, offset: u32) -> Option<impl Frame> {
        self.get(offset as usize..)?.get(..N)
    }
}
