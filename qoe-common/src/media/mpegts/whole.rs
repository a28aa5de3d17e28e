//! The usual datagram: seven whole TS packets, where one was expected to start.
//!
//! Their places are known, so they are read without checks and in one step. The result is what the
//! general steps would have made of it.

use core::hint::black_box;

use super::{Header, PACKET_LEN, SYNC_BYTE, TransportStream, USUAL_PACKETS, duplicate_filter};
use crate::frame::{Frame, Span};
use crate::host::Host;
use crate::key::Encapsulation;
use crate::media::in_order::find_slots;
use crate::media::{StreamRef, StreamState, marks};
use crate::packet::Packet;

pub(crate) const LEN: u32 = USUAL_PACKETS * PACKET_LEN;

/// The datagram's bytes, if it is a usual one.
#[inline(always)]
pub(in crate::media) fn bytes_of<'a, F: Frame>(
    head: &'a F,
    stream: &TransportStream,
    datagram: Span,
) -> Option<impl Frame + use<'a, F>> {
    let bytes = head.part::<{ LEN as usize }>(datagram.start)?;
    let is_usual = datagram.len() == LEN
        && stream.expects_packet()
        && (0..USUAL_PACKETS).all(|index| bytes.byte(index * PACKET_LEN) == Some(SYNC_BYTE));
    is_usual.then_some(bytes)
}

/// Adds a datagram. `bytes` is what [`bytes_of`] has given for it.
#[inline(always)]
pub(in crate::media) fn add(
    host: &impl Host,
    state: &mut StreamState,
    bytes: Option<&impl Frame>,
    datagram: Span,
    now_ns: u64,
) {
    let stream = &mut state.mpegts;
    stream.note_datagram(datagram.len(), now_ns);
    let done = match bytes {
        Some(bytes) => {
            stream.follow_usual(host, (bytes, 0), Span::new(datagram.start, LEN), PACKET_LEN)
        }
        None => 0,
    };
    if done != LEN && !host.follow_datagram(stream, datagram.skip(done)) {
        stream.note_unread();
    }
    state.keep_key_picture(host);
}

/// Counts a datagram of bare MPEG-TS in its flow and in its stream. False if it has done neither.
/// `sum` is that of the flow's key.
#[inline(always)]
pub fn count_whole(host: &impl Host, packet: &mut Packet, sum: u64) -> bool {
    let now_ns = host.now_ns();
    let Some((flow, slot)) = find_slots(host, packet, sum, Encapsulation::MpegTs) else {
        return false;
    };
    let Some(StreamRef { stream, .. }) = StreamRef::at(host, slot) else { return false };
    if flow.marks() & !marks::HARMLESS != marks::MPEGTS || stream.has_changed_path() {
        return false;
    }
    let added = stream.state.try_update_now(
        #[inline(always)]
        |state| {
            // These cache misses would otherwise come one after the other.
            let transport = &state.mpegts;
            let pid = transport.content.video_pid;
            black_box(
                transport.duplicates.touch()
                    | transport.continuity.touch(pid)
                    | transport.counts.packets,
            );
            let head = host.head();
            let bytes = bytes_of(&head, &state.mpegts, packet.payload())?;
            flow.value.add(1, packet.wire_bytes);
            let transport = &mut state.mpegts;
            if duplicate_filter::take_from(&bytes, transport, Span::new(0, LEN), 0, PACKET_LEN) {
                let is_next = transport.continuity.is_next(Header(transport.first_header));
                if duplicate_filter::judge(host, state, LEN, is_next) {
                    return Some(());
                }
            }
            state.traffic.add(LEN, now_ns);
            add(host, state, Some(&bytes), packet.payload(), state.traffic.last_arrival_ns);
            Some(())
        },
    );
    added.flatten().is_some()
}
