//! MPEG transport streams (ISO/IEC 13818-1): finding packets in datagrams and checking them.
//!
//! Senders may cut datagrams anywhere, even inside a header, so the position within the current
//! TS packet carries over from one datagram to the next.

mod buffer;
mod continuity;
pub mod duplicate_filter;
mod duplicates;
mod header;
mod pes;
mod sync;
pub mod whole;

pub use buffer::VirtualBuffer;
pub(super) use duplicates::Fingerprints;
pub(super) use header::continues;
pub use pes::Content;
pub(super) use sync::{is_whole_packets, leading_sync_bytes, may_start_with_packets};

use crate::frame::{Frame, Span};
use crate::host::{Cheapest, Host};
use crate::shared::plain_struct;
use continuity::{Continuity, Verdict};
use duplicates::Duplicates;
use header::Header;
use sync::{best_packet_len, sync_bytes};

pub const SYNC_BYTE: u8 = 0x47;
const PACKET_LEN: u32 = 188;
/// A packet followed by 16 bytes of Reed-Solomon parity.
const PROTECTED_PACKET_LEN: u32 = 204;
/// Only a jumbogram is longer.
const MAX_DATAGRAM_LEN: u32 = 65_535;
const MAX_PACKETS_PER_DATAGRAM: u32 = MAX_DATAGRAM_LEN / PACKET_LEN + 1;
/// The table of PIDs is then emptied, so that those which have ended do not fill it for ever.
const UNFOLLOWED_BEFORE_RESET: u64 = 1 << 14;
/// The fixed header, and the length and flags of an adaptation field.
const HEADER_LEN: u32 = 6;
/// After so many datagrams in a row without sync, only one that starts with a packet is tried.
const MAX_MISSES: u32 = 3;
/// What an Ethernet frame holds.
const USUAL_PACKETS: u32 = 7;

plain_struct! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct TransportCounts {
        pub datagrams: u64,
        /// Snapped, fragmented, or without sync bytes. Nothing is known of their packets.
        pub unread_datagrams: u64,
        /// Datagrams in which a continuity counter showed a gap.
        pub datagrams_after_gaps: u64,
        /// The same for the gaps that `source_lost_packets` counts.
        pub datagrams_after_source_gaps: u64,
        /// Without RTP. They are in no other count.
        pub duplicate_datagrams: u64,
        pub packets: u64,
        pub null_packets: u64,
        pub scrambled_packets: u64,
        /// Packets whose continuity counter could be compared with the one before.
        pub checked_packets: u64,
        pub continuity_errors: u64,
        /// A lower bound: the counter has four bits.
        pub lost_packets: u64,
        /// Those of them that no missing RTP packet explains.
        pub source_lost_packets: u64,
        /// Marked with a transport error. Most also show as lost, but not sixteen in a row.
        pub errored_packets: u64,
        /// Of PIDs for which there was no room.
        pub unfollowed_packets: u64,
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
        pub(super) expected_datagrams: u64,
        /// Of the datagram whose fingerprint was taken last, the first that moves a counter.
        first_header: u64,
        /// The length of the last such datagram that was taken as new.
        newest_len: u32,
        /// One if the datagram in hand has shown such a gap. The stack has no room for these.
        has_gap: u16,
        has_source_gap: u16,
        duplicates: Duplicates,
        continuity: Continuity,
    }
}

impl TransportStream {
    #[cfg(not(target_arch = "bpf"))]
    pub(super) const REPORTED_LEN: usize = core::mem::offset_of!(Self, remainder);

    /// Forgets what the next packets should be, after some went by unseen.
    #[inline(always)]
    pub(super) const fn reset_sync(&mut self) {
        self.continuity.forget();
        self.remainder = 0;
        self.cut_header_len = 0;
    }

    #[inline(always)]
    pub(super) const fn has_lost_sync(&self) -> bool {
        self.misses >= MAX_MISSES
    }

    /// Takes the count of RTP packets that the sender has numbered, this datagram's included.
    #[inline(always)]
    pub(super) const fn note_sequence(&mut self, expected: u64) {
        if expected != self.expected_datagrams + 1 {
            self.continuity.interrupt();
        }
        self.expected_datagrams = expected;
    }

    #[inline(always)]
    pub(super) fn note_datagram(&mut self, len: u32, now_ns: u64) {
        self.buffer.add(len, now_ns);
        self.counts.datagrams += 1;
    }

    /// Counts a datagram whose packets cannot be checked.
    #[inline(always)]
    pub(super) const fn note_unread(&mut self) {
        self.counts.unread_datagrams += 1;
        self.reset_sync();
    }

    #[inline(always)]
    fn check(&mut self, header: Header) {
        self.counts.packets += 1;
        // A damaged packet's PID cannot be trusted. It shows as a gap in the PID that it had.
        if !header.is_intact() {
            self.counts.errored_packets +=
                u64::from(header.is_errored() && header.pid() != Header::NULL_PID);
            return;
        }
        if header.pid() == Header::NULL_PID {
            self.counts.null_packets += 1;
            return;
        }
        self.counts.scrambled_packets += u64::from(header.scrambled_count());
        match self.continuity.check(header) {
            Verdict::Checked { is_error, lost, is_from_source } => {
                self.counts.checked_packets += 1;
                self.counts.continuity_errors += u64::from(is_error);
                if lost != 0 {
                    self.counts.lost_packets += u64::from(lost);
                    self.has_gap = 1;
                    if is_from_source {
                        self.counts.source_lost_packets += u64::from(lost);
                        self.has_source_gap = 1;
                    }
                }
            }
            Verdict::Unfollowed => {
                self.counts.unfollowed_packets += 1;
                if self.counts.unfollowed_packets.is_multiple_of(UNFOLLOWED_BEFORE_RESET) {
                    self.continuity.forget();
                }
            }
            Verdict::Unchecked => {}
        }
    }

    /// Whether the next datagram should start with a packet of the usual length.
    #[inline(always)]
    const fn expects_packet(&self) -> bool {
        self.remainder | self.cut_header_len | self.misses == 0 && self.packet_len == PACKET_LEN
    }

    /// Whether the datagram is all in `head` and starts with a packet, as was to be expected.
    /// [`Self::synchronise`] would then change nothing.
    #[inline(always)]
    fn is_in_step(&self, head: &impl Frame, datagram: Span) -> bool {
        self.expects_packet()
            && is_readable(head, datagram)
            && sync_bytes(head, datagram, PACKET_LEN) != 0
    }

    /// Checks the packets that `rest` starts with, for as long as nothing is wrong with them, and
    /// gives their length. `headers` has the first at offset `first`.
    #[inline(always)]
    fn follow_usual(
        &mut self,
        host: &impl Host,
        (headers, first): (&impl Frame, u32),
        rest: Span,
        packet_len: u32,
    ) -> u32 {
        let mut done = 0;
        for _ in 0..USUAL_PACKETS {
            if done + 8 > rest.len() {
                break;
            }
            let header = Header::read(headers, first.wrapping_add(done));
            let Some(header) = header.filter(|it| it.is_usual()) else { break };
            if header.pid() == Header::NULL_PID {
                self.counts.null_packets += 1;
            } else if self.continuity.take_next(header) {
                self.counts.checked_packets += 1;
                if header.scrambled_count() != 0 {
                    self.counts.scrambled_packets += 1;
                } else if header.starts_unit() {
                    host.follow_unit(self, rest.skip(done));
                }
            } else {
                break;
            }
            self.counts.packets += 1;
            done += packet_len;
        }
        done
    }

    /// Finds the datagram's first whole packet, and sets `remainder` to its offset.
    #[inline(always)]
    fn synchronise(&mut self, frame: &impl Frame, datagram: Span) -> bool {
        let len = self.packet_len;
        if len != 0 && !self.has_lost_sync() {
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

    /// Moves bytes from `bytes` to the cut header. True once that is complete.
    #[inline(always)]
    fn extend_cut_header(&mut self, frame: &impl Frame, bytes: Span) -> bool {
        for offset in 0..HEADER_LEN {
            if offset >= bytes.len() {
                break;
            }
            let Some(byte) = frame.byte(bytes.start.wrapping_add(offset)) else { break };
            self.cut_header = self.cut_header << 8 | u64::from(byte);
            self.cut_header_len += 1;
            if self.cut_header_len >= HEADER_LEN {
                break;
            }
        }
        let is_complete = self.cut_header_len >= HEADER_LEN;
        if is_complete {
            self.cut_header_len = 0;
        }
        is_complete
    }
}

#[inline(always)]
fn is_readable(frame: &impl Frame, datagram: Span) -> bool {
    datagram.len() <= MAX_DATAGRAM_LEN && frame.byte(datagram.end.wrapping_sub(1)).is_some()
}

/// False if the datagram has no sync bytes.
#[inline(always)]
pub fn synchronise(host: &impl Host, stream: &mut TransportStream, datagram: Span) -> bool {
    stream.synchronise(&host.frame(), datagram)
}

/// Checks every TS packet of a datagram. False if they could not be read.
#[inline(always)]
pub fn follow_datagram(host: &impl Host, stream: &mut TransportStream, datagram: Span) -> bool {
    if datagram.len() == 0 {
        return true;
    }
    if !stream.is_in_step(&host.head(), datagram) {
        if !is_readable(&host.frame(), datagram) {
            return false;
        }
        if !host.synchronise(stream, datagram) {
            stream.misses = stream.misses.saturating_add(1);
            return false;
        }
        stream.misses = 0;
    }
    (stream.has_gap, stream.has_source_gap) = (0, 0);
    if stream.cut_header_len != 0 {
        host.follow_packet(stream, datagram);
    }
    if stream.cut_header_len == 0 && stream.remainder < datagram.len() {
        let rest = datagram.skip(stream.remainder);
        stream.remainder +=
            stream.follow_usual(host, (&host.head(), rest.start), rest, stream.packet_len);
    }
    // `remainder` doubles as the cursor, which leaves the verifier no value to follow.
    for _ in 0..MAX_PACKETS_PER_DATAGRAM {
        if stream.remainder >= datagram.len() {
            break;
        }
        if host.follow_packet(stream, datagram.skip(stream.remainder)) {
            host.follow_unit(stream, datagram.skip(stream.remainder));
        }
        stream.remainder += stream.packet_len;
    }
    stream.remainder = stream.remainder.saturating_sub(datagram.len());
    stream.counts.datagrams_after_gaps += u64::from(stream.has_gap);
    stream.counts.datagrams_after_source_gaps += u64::from(stream.has_source_gap);
    true
}

/// Checks the TS packet that `rest` starts with, or goes on with a cut header. True if the packet
/// starts a unit that can be read.
#[inline(always)]
pub fn follow_packet(host: &impl Host, stream: &mut TransportStream, rest: Span) -> bool {
    let frame = host.frame();
    let (header, has_unit) = if stream.cut_header_len != 0 || rest.len() < 8 {
        if !stream.extend_cut_header(&frame, rest) {
            return false;
        }
        (Header(stream.cut_header), false)
    } else {
        let Some(header) = Header::read(&frame, rest.start) else { return false };
        (header, header.starts_unit() && header.moves_counter() && header.scrambled_count() == 0)
    };
    stream.check(header);
    has_unit
}

/// Reads the unit that begins in the first TS packet of `rest`.
#[inline(always)]
pub fn follow_unit(host: &impl Host, stream: &mut TransportStream, rest: Span) -> bool {
    let frame = Cheapest(host);
    let Some(header) = Header::read(&frame, rest.start) else { return false };
    let packet = Span { start: rest.start, end: rest.end.min(rest.start.wrapping_add(PACKET_LEN)) };
    let payload = packet.skip(4 + header.adaptation_len());
    stream
        .content
        .add_unit(&frame, header.pid(), payload, stream.buffer.last_arrival_ns())
        .is_some()
}
