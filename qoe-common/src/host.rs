//! What the per-packet code needs from the place where it runs.

use crate::batch::{self, Batch, BatchControl, PerCpuBatch};
use crate::connection::round_trip::{self, Timing};
use crate::connection::{self, Notice, handshake, request};
use crate::count::{self, FlowCounters, Unaccounted};
use crate::frame::{Frame, Span};
use crate::key::{FlowKey, ObservationPointId};
use crate::media::format::{self, FormatSample};
use crate::media::in_order::{self, Orders, Run};
use crate::media::mpegts::{self, TransportStream, duplicate_filter, whole};
use crate::media::notice::{self, MediaNotice, Reception};
use crate::media::opaque::{self, OpaqueFlows};
use crate::media::parameter_set::{self, ParameterSet};
use crate::media::rtp::{self, RtpHeader};
use crate::media::{
    self, Candidate, Stream, StreamEntry, StreamState, admission, anchor, marks, srt,
};
use crate::packet::fragment::{self, Fragment, Reassembly};
use crate::packet::{self, Layer, Link, Packet};
use crate::selector::{self, Prefilter, Selector};
use crate::settings::Settings;
use crate::shared::Plain;
use crate::table::recent::RecentSet;
use crate::table::{Key, Table};

/// Something that happens rarely and that an operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    FlowTableFull,
    StreamTableFull,
}

/// Declares steps of a packet's work, each of which is the function of its name in a module.
macro_rules! steps {
    ($($step:ident($($argument:ident: $type:ty),*) in $module:ident;)*) => {$(
        #[inline(always)]
        fn $step(&self, $($argument: $type),*) -> bool {
            $module::$step(self, $($argument),*)
        }
    )*};
}

/// A whole packet, read as [`Host::read`] does.
pub(crate) struct Cheapest<'a, H>(pub &'a H);

impl<H: Host> Frame for Cheapest<'_, H> {
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        self.0.read(offset)
    }
}

/// One packet and its surroundings: a kernel hook with its maps, or a capture with its memory.
pub trait Host: Sized {
    /// All the packet's bytes that exist.
    fn frame(&self) -> impl Frame;
    /// The packet's first bytes, as far as they are cheap to reach.
    fn head(&self) -> impl Frame;
    /// The packet's length on the wire, from the start of the frame.
    fn frame_len(&self) -> u32;
    /// For a GSO or GRO super-packet, the payload bytes in each wire packet; otherwise zero.
    fn segment_len(&self) -> u32;
    fn now_ns(&self) -> u64;

    fn seed(&self, position: usize) -> u64;
    fn settings(&self) -> &Settings;

    fn flows(&self) -> &impl Table<5, Value = FlowCounters>;
    fn streams(&self) -> &impl Table<6, Value = StreamEntry>;
    /// From the pool, which has as many as the table admits.
    fn stream(&self, index: u32) -> Option<&Stream>;
    fn opaque_flows(&self) -> Option<&OpaqueFlows>;
    fn candidates(&self, set: u32) -> Option<&RecentSet<Candidate>>;
    fn reassemblies(&self, set: u32) -> Option<&RecentSet<Reassembly>>;
    fn timings(&self, set: u32) -> Option<&RecentSet<Timing>>;

    fn batch_control(&self) -> Option<&BatchControl>;
    /// This CPU's. `None` where packets are never counted in batches.
    fn cpu_batch(&self) -> Option<&PerCpuBatch>;

    /// `None` if there are no selectors.
    fn prefilter(&self) -> Option<&Prefilter>;
    /// The flows that rules name, until the first `None`.
    fn selector(&self, index: u32) -> Option<&Selector>;

    /// Tells the agent at once that a stream has started.
    fn announce(&self, stream: &Key<6>);
    /// The notice is made only once it has a place, which saves stack.
    fn tell<T: Plain + Into<Notice> + 'static>(&self, notice: impl FnOnce() -> T);
    /// The same for media. False if there is no room.
    fn tell_media<T: Plain + Into<MediaNotice> + 'static>(
        &self,
        notice: impl FnOnce() -> T,
    ) -> bool;
    /// Hands over the payload of a handshake or a DNS answer, if names are read.
    fn tell_handshake(&self, packet: &mut Packet, payload: Span) -> bool;
    fn count_unaccounted(
        &self,
        point: ObservationPointId,
        reason: Unaccounted,
        packets: u32,
        bytes: u32,
    );
    fn report(&self, event: Event);

    #[inline(always)]
    fn hash<const N: usize>(&self, key: &Key<N>) -> u64 {
        key.hash(|position| self.seed(position))
    }

    /// In place if the bytes are at hand, which is the cheaper way.
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        self.head().read(offset).or_else(
            #[inline(always)]
            || self.frame().read(offset),
        )
    }

    #[inline(always)]
    fn decapsulates(&self) -> bool {
        self.settings().decapsulates != 0
    }

    #[inline(always)]
    fn may_be_selected(&self, key: &FlowKey) -> bool {
        self.prefilter().is_some_and(
            #[inline(always)]
            |prefilter| prefilter.passes(key),
        )
    }

    // The kernel host turns each step into a global BPF function, which the verifier checks once
    // instead of once for every path that leads to it.
    steps! {
        parse_layer(layer: &mut Layer) in packet;
        enter_tunnel(layer: &mut Layer) in packet;
        parse(packet: &mut Packet, link: Link) in packet;
        count(packet: &mut Packet) in count;
        flush(batch: &mut Batch) in batch;
        count_in_order(packet: &mut Packet, sum: u64) in in_order;
        open_run(state: &mut StreamState, run: &mut Run, orders: Orders) in in_order;
        add_payload(state: &mut StreamState, run: &mut Run, payload: Span) in in_order;
        end_run(state: &mut StreamState, run: &mut Run) in in_order;
        count_opaque(packet: &mut Packet, hash: u64) in opaque;
        mark_paired(packet: &mut Packet) in connection;
        count_whole(packet: &mut Packet, sum: u64) in whole;
        inspect_rtp(packet: &mut Packet) in media;
        inspect_mpegts(packet: &mut Packet) in media;
        admit_rtp(packet: &mut Packet) in admission;
        admit_mpegts(packet: &mut Packet) in admission;
        select(packet: &mut Packet) in selector;
        follow_connection(packet: &mut Packet) in connection;
        is_mirrored(packet: &mut Packet) in connection;
        mark_client(packet: &mut Packet) in connection;
        note_handshake(packet: &mut Packet) in handshake;
        awaits_answer(packet: &mut Packet) in handshake;
        answers_client(packet: &mut Packet) in handshake;
        is_upload(packet: &mut Packet) in request;
        time_packet(packet: &mut Packet) in round_trip;
        time_handshake(packet: &mut Packet) in round_trip;
        note_request(packet: &mut Packet) in request;
        record_anchor(packet: &mut Packet) in anchor;
        keep_from_rtp(kept: &mut ParameterSet, payload: Span) in parameter_set;
        keep_bytes(kept: &mut ParameterSet, bytes: Span) in parameter_set;
        follow_datagram(stream: &mut TransportStream, datagram: Span) in mpegts;
        follow_packet(stream: &mut TransportStream, rest: Span) in mpegts;
        find_fingerprint(state: &mut StreamState) in duplicate_filter;
        take_fingerprint(stream: &mut TransportStream, datagram: Span) in duplicate_filter;
        is_duplicate(state: &mut StreamState, datagram: Span) in duplicate_filter;
        synchronise(stream: &mut TransportStream, datagram: Span) in mpegts;
        inspect_rtp_fragment(packet: &mut Packet) in media;
        fill_datagram(packet: &mut Packet, part: Fragment) in fragment;
        join_datagram(packet: &mut Packet, part: Fragment) in fragment;
        follow_unit(stream: &mut TransportStream, rest: Span) in mpegts;
        sample_format(sample: &mut FormatSample, payload: Span) in format;
        save_marks(packet: &mut Packet) in marks;
        identify(packet: &mut Packet) in media;
        parse_rtp(header: &mut RtpHeader, datagram: Span) in rtp;
        parse_srt(header: &mut RtpHeader, datagram: Span) in srt;
        add_rtp(state: &mut StreamState, reception: &mut Reception) in media;
        admit_source(packet: &mut Packet, reception: &mut Reception) in admission;
        tell_reception(packet: &mut Packet, reception: &mut Reception) in notice;
        note_parity(packet: &mut Packet, payload: Span) in format;
    }
}
