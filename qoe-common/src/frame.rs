//! Bounds-checked access to a packet's bytes, wherever they are.

use crate::shared::{Plain, from_prefix};

pub trait Frame {
    /// Copies a `T` from `offset`, or returns `None` where those bytes are not at hand.
    fn read<T: Plain>(&self, offset: u32) -> Option<T>;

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

impl Frame for &[u8] {
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        from_prefix(self.get(offset as usize..)?)
    }
}
