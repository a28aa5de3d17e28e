//! MPEG transport streams (ISO/IEC 13818-1): finding packets in datagrams and checking them.
//!
//! Senders may cut datagrams anywhere, even inside a header, so the position within the current
//! TS packet carries over from one datagram to the next.

mod buffer;
mod continuity;
mod header;
mod pes;
mod sync;

pub use buffer::VirtualBuffer;
pub(super) use header::continues;
pub use pes::Content;
pub(super) use sync::{is_whole_packets, leading_sync_bytes};

use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::shared::plain_struct;
use continuity::{Continuity, Verdict};
use header::Header;
use sync::{best_packet_len, sync_bytes};

pub const SYNC_BYTE: u8 = 0x47;
const PACKET_LEN: u32 = 188;
/// A packet followed by 16 bytes of Reed-Solomon parity.
const PROTECTED_PACKET_LEN: u32 = 204;
const MAX_PACKETS_PER_DATAGRAM: u32 = 65_535 / PACKET_LEN + 1;
/// The fixed header, and the length and flags of an adaptation field.
const HEADER_LEN: u32 = 6;
/// After so many datagrams in a row without sync, only one that starts with a packet is tried.
const MAX_MISSES: u32 = 3;

plain_struct! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct TransportCounts {
        pub datagrams: u64,
        /// Snapped, fragmented, or without sync bytes. Nothing is known of their packets.
        pub unread_datagrams: u64,
        /// Datagrams in which a continuity counter showed a gap.
        pub datagrams_after_gaps: u64,
        pub packets: u64,
        pub null_packets: u64,
        pub scrambled_packets: u64,
        /// Packets whose continuity counter could be compared with the one before.
        pub checked_packets: u64,
        pub continuity_errors: u64,
        /// A lower bound: the counter has four bits.
        pub lost_packets: u64,
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct TransportStream {
        pub counts: TransportCounts,
        pub buffer: VirtualBuffer,
        pub content: Content,
        /// 188 or 204; zero before the first sync.
        pub packet_len: u32,
        /// Bytes of the current packet that are still to come.
        remainder: u32,
        misses: u32,
        /// The start of a header that the previous datagram cut, and its length.
        cut_header_len: u32,
        cut_header: u64,
        /// Where the previous datagram's first packet began, and that datagram's fingerprint.
        previous_offset: u32,
        previous_fingerprint: u64,
        continuity: Continuity,
    }
}

impl TransportStream {
    /// Forgets what the next packets should be, after some went by unseen.
    #[inline(always)]
    pub(super) const fn lose_track(&mut self) {
        self.continuity.forget();
        self.remainder = 0;
        self.cut_header_len = 0;
    }

    #[inline(always)]
    pub(super) const fn has_given_up(&self) -> bool {
        self.misses >= MAX_MISSES
    }

    /// Whether the network has delivered the previous datagram again. Its counters would step
    /// back, which in four bits cannot be told from a gap.
    #[inline(always)]
    pub(super) fn is_repeat(&self, frame: &impl Frame, datagram: Span) -> bool {
        fingerprint(frame, datagram, self.previous_offset) == Some(self.previous_fingerprint)
    }

    #[inline(always)]
    fn check(&mut self, header: Header) {
        self.counts.packets += 1;
        // A damaged packet's PID cannot be trusted. It shows as a gap in the PID that it had.
        if !header.is_intact() {
            return;
        }
        if header.pid() == Header::NULL_PID {
            self.counts.null_packets += 1;
            return;
        }
        self.counts.scrambled_packets += u64::from(header.is_scrambled());
        if let Verdict::Checked { is_error, lost } = self.continuity.check(header) {
            self.counts.checked_packets += 1;
            self.counts.continuity_errors += u64::from(is_error);
            self.counts.lost_packets += u64::from(lost);
        }
    }

    /// Finds the datagram's first whole packet, and sets `remainder` to its offset.
    #[inline(always)]
    fn synchronise(&mut self, frame: &impl Frame, datagram: Span) -> bool {
        let len = self.packet_len;
        if len != 0 && !self.has_given_up() {
            if self.remainder >= datagram.len()
                || sync_bytes(frame, datagram.skip(self.remainder), len) != 0
            {
                return true;
            }
            // A datagram is missing. The next one often ends with a whole packet.
            self.cut_header_len = 0;
            self.remainder = datagram.len() % len;
            if self.remainder == datagram.len()
                || sync_bytes(frame, datagram.skip(self.remainder), len) != 0
            {
                return true;
            }
            for offset in 0..PROTECTED_PACKET_LEN {
                if sync_bytes(frame, datagram.skip(offset), len) >= 2 {
                    self.remainder = offset;
                    return true;
                }
            }
        }
        self.remainder = 0;
        self.cut_header_len = 0;
        let (packet_len, sync_bytes) = best_packet_len(frame, datagram);
        if sync_bytes != 0 {
            self.packet_len = packet_len;
        }
        sync_bytes != 0
    }

    /// Moves bytes from `bytes` to the cut header, and checks that once it is complete.
    #[inline(always)]
    fn extend_cut_header(&mut self, frame: &impl Frame, bytes: Span) {
        for offset in 0..HEADER_LEN {
            if offset >= bytes.len() {
                break;
            }
            let byte = frame.byte(bytes.start.wrapping_add(offset)).unwrap_or(0);
            self.cut_header = self.cut_header << 8 | u64::from(byte);
            self.cut_header_len += 1;
            if self.cut_header_len >= HEADER_LEN {
                break;
            }
        }
        if self.cut_header_len >= HEADER_LEN {
            self.cut_header_len = 0;
            self.check(Header(self.cut_header));
        }
    }
}

/// Checks every TS packet of a datagram. False if they could not be read.
#[inline(always)]
pub fn follow_datagram(host: &impl Host, stream: &mut TransportStream, datagram: Span) -> bool {
    let frame = host.frame();
    if datagram.len() == 0 {
        return true;
    }
    if frame.byte(datagram.end.wrapping_sub(1)).is_none() {
        return false;
    }
    if !stream.synchronise(&frame, datagram) {
        stream.misses = stream.misses.saturating_add(1);
        return false;
    }
    stream.misses = 0;
    stream.previous_offset = stream.remainder;
    stream.previous_fingerprint = fingerprint(&frame, datagram, stream.remainder).unwrap_or(0);
    let lost_before = stream.counts.lost_packets;
    if stream.cut_header_len != 0 {
        host.follow_packet(stream, datagram);
    }
    // `remainder` doubles as the cursor, which leaves the verifier no value to follow.
    for _ in 0..MAX_PACKETS_PER_DATAGRAM {
        if stream.remainder >= datagram.len() {
            break;
        }
        host.follow_packet(stream, datagram.skip(stream.remainder));
        stream.remainder += stream.packet_len;
    }
    stream.remainder = stream.remainder.saturating_sub(datagram.len());
    stream.counts.datagrams_after_gaps += u64::from(stream.counts.lost_packets != lost_before);
    true
}

/// Checks the TS packet that `rest` starts with, or goes on with a cut header.
#[inline(always)]
pub fn follow_packet(host: &impl Host, stream: &mut TransportStream, rest: Span) -> bool {
    let frame = host.frame();
    if stream.cut_header_len != 0 || rest.len() < 8 {
        stream.extend_cut_header(&frame, rest);
        return true;
    }
    let Some(bytes) = frame.read::<u64>(rest.start) else { return false };
    let header = Header(u64::from_be(bytes) >> 16);
    stream.check(header);
    if header.starts_unit() && header.is_intact() && header.has_payload() && !header.is_scrambled()
    {
        let packet =
            Span { start: rest.start, end: rest.end.min(rest.start.wrapping_add(PACKET_LEN)) };
        let payload = packet.skip(4 + header.adaptation_len());
        stream.content.add_unit(&frame, header.pid(), payload, stream.buffer.last_arrival_ns());
    }
    true
}

/// The header at `offset` mixed with the datagram's last bytes. Null packets and those without a
/// payload have none: their counters stand still by nature.
#[inline(always)]
fn fingerprint(frame: &impl Frame, datagram: Span, offset: u32) -> Option<u64> {
    let first = u64::from_be(frame.read(datagram.skip(offset).start)?);
    let header = Header(first >> 16);
    if !header.is_intact() || !header.has_payload() || header.pid() == Header::NULL_PID {
        return None;
    }
    let last: u64 = frame.read(datagram.end.wrapping_sub(8))?;
    Some(first ^ last.wrapping_mul(u64::from(datagram.len()) * 2 + 1))
}
