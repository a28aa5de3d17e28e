//! A transport stream of H.264 and audio. The driver in the kernel and xtask both make it.

pub const PACKET_LEN: usize = 188;
/// In a datagram.
pub const PACKETS: usize = 7;

/// The first words of one TS packet. A picture takes `picture_len` datagrams and `ticks` of 90 kHz.
/// Its first packet starts a unit of video, and its last is a unit of audio.
#[inline(always)]
pub fn packet_start(
    datagram: u32,
    index: usize,
    picture_len: u32,
    ticks: u32,
    noise: u32,
) -> [u32; 6] {
    const VIDEO: u32 = 0x4701_0010;
    const AUDIO: u32 = 0x4701_0110;
    const STARTS_UNIT: u32 = 1 << 22;
    let (picture, place) = (datagram / picture_len.max(1), datagram % picture_len.max(1));
    let (header, start_code) = if index == PACKETS - 1 && place + 1 == picture_len {
        (AUDIO | (picture % 16), 0x1c0)
    } else {
        let number = datagram.wrapping_mul(PACKETS as u32).wrapping_add(index as u32);
        (VIDEO | (number.wrapping_sub(picture) % 16), 0x1e0)
    };
    if start_code == 0x1e0 && (index != 0 || place != 0) {
        return [header, noise, 0, 0, noise, 0];
    }
    // The PES header with its time, and an access unit delimiter.
    let time = picture.wrapping_mul(ticks);
    let time = (time >> 15) << 17 | (time & 0x7fff) << 1 | 0x1_0001;
    [header | STARTS_UNIT, start_code, 0x8080, 0x0521 << 16 | time >> 16, time << 16, 0x0001_09f0]
}
