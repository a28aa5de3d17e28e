//! RTP inside TURN (RFC 8656) and inside Zoom's header. Michel et al. describe the latter in
//! "Enabling Passive Measurement of Zoom Performance in Production Networks" (IMC 2022).

use super::rtp::has_version_2;
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::packet::Packet;

// The stack has no room for a larger `Packet`, so what a datagram holds, and where, follows its marks.
pub(super) const IS_MPEGTS: u32 = 1 << 14;
pub(super) const IS_SRT: u32 = 1 << 15;
const HEADER_SHIFT: u32 = 16;
const TRAILER_SHIFT: u32 = 24;

const CHANNEL_HEADER_LEN: u32 = 4;
const STUN_HEADER_LEN: u32 = 20;
const STUN_COOKIE: u32 = 0x2112_a442;
const DATA_ATTRIBUTE: u32 = 0x13;
const MAX_ATTRIBUTES: u32 = 4;

const ZOOM_PORT: u16 = 8801;
/// Starts the eight bytes that precede a media header on the way to and from a server.
const ZOOM_RELAYED: u8 = 5;
const ZOOM_RELAYED_SCREEN: u8 = 13;
const ZOOM_AUDIO: u8 = 15;
const ZOOM_VIDEO: u8 = 16;
const ZOOM_SCREEN: u8 = 30;
/// Zoom's parity has the SSRC of its stream, and numbers of its own.
const ZOOM_PARITY_TYPE: u8 = 110;

#[inline(always)]
const fn stated_len(start: u32) -> u32 {
    ((start >> 16) as u16).swap_bytes() as u32
}

/// `start` is a UDP payload's first four bytes, the first of them lowest.
#[inline(always)]
pub(super) const fn may_start(start: u32, len: u32) -> bool {
    may_start_zoom(start as u8) || is_indication(start) || fills_channel(start, len)
}

#[inline(always)]
pub(crate) const fn may_start_zoom(first_byte: u8) -> bool {
    matches!(first_byte, ZOOM_RELAYED | ZOOM_AUDIO | ZOOM_VIDEO | ZOOM_SCREEN)
}

/// Whether it starts TURN's channel data of this length, which may be padded to whole words.
#[inline(always)]
pub(crate) const fn fills_channel(start: u32, len: u32) -> bool {
    // One test, since any of its parts alone would often hold for random bytes.
    len.wrapping_sub(stated_len(start) + CHANNEL_HEADER_LEN) | start & 0xc0 ^ 0x40 < 4
}

/// TURN's Send or Data indication.
#[inline(always)]
pub(crate) const fn is_indication(start: u32) -> bool {
    start & 0xfeff == 0x1600
}

#[inline(always)]
pub(super) const fn clear(packet: &mut Packet) {
    packet.marks &= IS_MPEGTS - 1;
}

#[inline(always)]
pub(super) const fn is_wrapped(packet: &Packet) -> bool {
    packet.marks >> HEADER_SHIFT != 0
}

/// The payload without its wrapper, if it has one.
#[inline(always)]
pub(super) const fn content(packet: &Packet) -> Span {
    let payload = packet.payload().skip(packet.marks >> HEADER_SHIFT & 0xff);
    Span { end: payload.end.wrapping_sub(packet.marks >> TRAILER_SHIFT), ..payload }
}

/// Notes the wrapper in the packet. False unless it holds what may be RTP.
#[inline(always)]
pub(super) fn open(host: &impl Host, packet: &mut Packet, start: u32) -> bool {
    let (frame, payload) = (host.frame(), packet.payload());
    let found = match start as u8 {
        _ if !may_start(start, payload.len()) => None,
        0x40.. => Some((CHANNEL_HEADER_LEN, stated_len(start))),
        0 => indicated_data(&frame, payload, start),
        _ => zoom_header_len(&frame, packet, start as u8)
            .map(|len| (len, payload.len().saturating_sub(len))),
    };
    let Some((header_len, len)) = found else { return false };
    let trailer_len = payload.len().wrapping_sub(header_len + len);
    let is_rtp = header_len | trailer_len <= 0xff
        && frame.byte(payload.start.wrapping_add(header_len)).is_some_and(has_version_2);
    if is_rtp {
        packet.marks |= header_len << HEADER_SHIFT | trailer_len << TRAILER_SHIFT;
    }
    is_rtp
}

/// Where the value of the DATA attribute starts, and its length.
#[inline(always)]
fn indicated_data(frame: &impl Frame, payload: Span, start: u32) -> Option<(u32, u32)> {
    if stated_len(start) + STUN_HEADER_LEN != payload.len()
        || frame.be32(payload.start.wrapping_add(4))? != STUN_COOKIE
    {
        return None;
    }
    let mut offset = STUN_HEADER_LEN;
    for _ in 0..MAX_ATTRIBUTES {
        let attribute = frame.be32(payload.start.wrapping_add(offset))?;
        if attribute >> 16 == DATA_ATTRIBUTE {
            return Some((offset + 4, attribute & 0xffff));
        }
        offset += 4 + (attribute & 0xffff).next_multiple_of(4);
    }
    None
}

#[inline(always)]
fn zoom_header_len(frame: &impl Frame, packet: &Packet, first: u8) -> Option<u32> {
    let byte = |offset: u32| frame.byte(packet.payload_offset.wrapping_add(offset));
    let (source, destination) = packet.key.ports()?;
    let relay_len = match first {
        ZOOM_RELAYED if source == ZOOM_PORT || destination == ZOOM_PORT => 8,
        ZOOM_RELAYED => return None,
        _ => 0,
    };
    let len = relay_len
        + match byte(relay_len)? {
            ZOOM_AUDIO => 19,
            ZOOM_VIDEO if byte(relay_len + 20)? == 2 => 24,
            ZOOM_VIDEO | ZOOM_SCREEN => 20,
            ZOOM_RELAYED_SCREEN if byte(relay_len + 7)? == ZOOM_SCREEN => 27,
            _ => return None,
        };
    (byte(len + 1)? & 0x7f != ZOOM_PARITY_TYPE).then_some(len)
}
