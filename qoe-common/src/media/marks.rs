//! What a flow's slot says of it.

use crate::count::mark_no_batch;
use crate::host::Host;
use crate::packet::Packet;
use crate::table::Table;

/// It carries MPEG-TS without RTP, so a datagram may start anywhere in a TS packet.
pub const MPEGTS: u32 = 1;
/// A `[[video]]` rule names it: datagrams that are neither RTP nor MPEG-TS are followed too.
pub const NAMED: u32 = 2;
/// A route's head wants anchors among all its datagrams.
pub const ANCHORED: u32 = 4;
/// Some of its packets were fragments, which rules that match ports do not catch.
pub const FRAGMENTED: u32 = 8;
/// It goes from a viewer to a service whose segments are estimated.
pub const REQUESTS: u32 = 16;
/// The stream table was full when one of its streams began.
pub const UNFOLLOWED: u32 = 32;
/// It opened a TLS or QUIC connection to another port than that of HTTPS.
pub const CLIENT: u32 = 64;
/// Its connection's round trips are measured.
pub const TIMED: u32 = 128;
/// It has carried SRT's control packets. Nothing in a data packet gives SRT away.
pub const SRT: u32 = 256;
/// It has an RTP stream.
pub const RTP: u32 = 512;
/// It has had more than one RTP source, so one may repair another.
pub const SEVERAL_SOURCES: u32 = 1024;
/// It arrives, and its answers leave by the same interface. On a mirror port they arrive too.
pub const PAIRED: u32 = 2048;

/// Those that concern a connection and not media.
pub const CONNECTION: u32 = REQUESTS | CLIENT | TIMED | PAIRED;
/// Those that ask nothing more of a packet that belongs to a stream.
pub(super) const HARMLESS: u32 = NAMED | FRAGMENTED | UNFOLLOWED | PAIRED;
/// Those that each packet must see. A hash of the flow tells whether it may have one.
pub const NO_BATCH: u32 = MPEGTS | ANCHORED | CLIENT | TIMED | SRT | RTP;

/// Only in a packet's copy of the marks: it has gained one that its slot lacks.
pub(super) const UNSAVED: u32 = 1 << 13;

#[inline(always)]
pub(super) const fn add(packet: &mut Packet, mark: u32) {
    if packet.marks & mark == 0 {
        packet.marks |= mark | UNSAVED;
    }
}

/// Gives a packet's flow the marks that the packet has gained.
#[inline(always)]
pub fn save_marks(host: &impl Host, packet: &mut Packet) -> bool {
    packet.marks &= !UNSAVED;
    let key = packet.key.to_table_key();
    let hash = host.hash(&key);
    let Some(slot) = host.flows().find(&key, hash) else { return false };
    if packet.marks & SRT != 0 {
        mark_no_batch(slot, SRT, host.batch_control(), hash);
    }
    if packet.marks & RTP != 0 {
        mark_no_batch(slot, RTP, host.batch_control(), hash);
    }
    slot.add_mark(packet.marks & (UNFOLLOWED | SEVERAL_SOURCES))
}
