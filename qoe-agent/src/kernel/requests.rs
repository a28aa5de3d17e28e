//! Word from the kernel that a viewer has asked for something.

use anyhow::{Context, Result};
use aya::maps::{Array, MapData, RingBuf};
use qoe_common::request::{RING_BYTES, Request};
use qoe_common::shared::from_prefix;

pub struct Requests {
    pub(super) ring: RingBuf<MapData>,
    pub(super) missed: Array<MapData, u64>,
}

impl Requests {
    /// Takes at most a ringful, so that a flood cannot hold up other work.
    pub fn drain(&mut self, mut take: impl FnMut(&Request)) {
        let requests = std::iter::from_fn(|| from_prefix(&self.ring.next()?));
        requests
            .take(RING_BYTES as usize / size_of::<Request>())
            .for_each(|request| take(&request));
    }

    /// How many found the ring full.
    pub fn missed(&self) -> Result<u64> {
        self.missed.get(&0, 0).context("cannot read the count of missed requests")
    }
}
