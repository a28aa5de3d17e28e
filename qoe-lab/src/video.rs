//! An evenly paced stream with the headers of H.264 over RTP and filler for pictures.

use std::time::Duration;

const HEADER_LEN: usize = 12;
const CLOCK_HZ: u64 = 90_000;

#[derive(Clone, Copy, Debug)]
pub struct Video {
    /// Of the RTP payload.
    pub bitrate_bps: u64,
    pub fps: u64,
    pub ssrc: u32,
}

impl Video {
    pub const PAYLOAD_LEN: usize = 1200;

    /// When the packet with this index is due.
    pub fn time_of(&self, index: u64) -> Duration {
        Duration::from_nanos(
            index * (Self::PAYLOAD_LEN as u64 * 8 * 1_000_000_000 / self.bitrate_bps),
        )
    }

    pub fn packet(&self, index: u64) -> Vec<u8> {
        const VERSION_AND_TYPE: [u8; 2] = [0x80, 96];
        const FRAGMENT_OF_A_SLICE: [u8; 2] = [0x5c, 0x01];

        let frame = self.time_of(index).as_micros() as u64 * self.fps / 1_000_000;
        let mut packet = Vec::with_capacity(HEADER_LEN + Self::PAYLOAD_LEN);
        packet.extend(VERSION_AND_TYPE);
        packet.extend((index as u16).to_be_bytes());
        packet.extend(((frame * CLOCK_HZ / self.fps) as u32).to_be_bytes());
        packet.extend(self.ssrc.to_be_bytes());
        packet.extend(FRAGMENT_OF_A_SLICE);
        packet.resize(HEADER_LEN + Self::PAYLOAD_LEN, 0xaa);
        packet
    }
}
