//! Recognises UDP super-packets of RTP in captures, which do not record the segment size.

use memchr::memmem;
use qoe_common::frame::Frame;

const RTP_HEADER_LEN: usize = 12;
const SSRC_OFFSET: usize = 8;

/// The length of each datagram, if `payload` is RTP packets of one source laid end to end.
pub fn rtp_segment_len(payload: &[u8]) -> Option<u32> {
    let ssrc = payload.get(SSRC_OFFSET..RTP_HEADER_LEN).filter(|_| payload[0] >> 6 == 2)?;
    let mut repeats = memmem::find_iter(&payload[RTP_HEADER_LEN..], ssrc).take(8);
    let fits = |&len: &usize| {
        let follows = |(index, segment): (usize, &[u8])| {
            let step = segment
                .be16(2)
                .zip(payload.be16(2))
                .map(|(later, first)| later.wrapping_sub(first));
            segment[0] >> 6 == 2
                && segment.get(SSRC_OFFSET..RTP_HEADER_LEN) == Some(ssrc)
                && step == Some(index as u16)
        };
        len > RTP_HEADER_LEN && payload.chunks(len).enumerate().all(follows)
    };
    repeats
        .by_ref()
        .map(|found| found + RTP_HEADER_LEN - SSRC_OFFSET)
        .find(fits)
        .map(|len| len as u32)
}
