//! The kernel as a host for the per-packet code.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use qoe_common::Host;
use qoe_common::batch::{Batch, BatchControl, PerCpuBatch};
use qoe_common::connection::round_trip::Timing;
use qoe_common::connection::{Missed, Notice};
use qoe_common::count::{FlowCounters, Unaccounted};
use qoe_common::frame::{Frame, Span};
use qoe_common::host::Event;
use qoe_common::key::ObservationPointId;
use qoe_common::media::format::FormatSample;
use qoe_common::media::in_order::{Orders, Run};
use qoe_common::media::mpegts::TransportStream;
use qoe_common::media::notice::{MediaNotice, Reception};
use qoe_common::media::opaque::OpaqueFlows;
use qoe_common::media::parameter_set::ParameterSet;
use qoe_common::media::rtp::RtpHeader;
use qoe_common::media::{Candidate, Stream, StreamEntry, StreamState};
use qoe_common::packet::fragment::{Fragment, Reassembly};
use qoe_common::packet::{Layer, Link, Packet};
use qoe_common::selector::{Prefilter, Selector};
use qoe_common::settings::Settings;
use qoe_common::shared::Plain;
use qoe_common::table::recent::RecentSet;
use qoe_common::table::{Key, Table};

use crate::context::{self, Context, Head, Whole};
use crate::maps;
use crate::steps::Steps;

pub struct Kernel<C>(pub C);

/// Sends steps to their global functions.
macro_rules! forward {
    ($($step:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[inline(always)]
        fn $step(&self, $($argument: $type),*) -> bool {
            self.0.$step($($argument),*)
        }
    )*};
}

impl<C: Context + Steps> Host for Kernel<C> {
    #[inline(always)]
    fn frame(&self) -> impl Frame {
        Whole(self.0)
    }

    #[inline(always)]
    fn head(&self) -> impl Frame {
        Head(self.0)
    }

    #[inline(always)]
    fn frame_len(&self) -> u32 {
        self.0.frame_len()
    }

    #[inline(always)]
    fn segment_len(&self) -> u32 {
        self.0.segment_len()
    }

    #[inline(always)]
    fn now_ns(&self) -> u64 {
        context::now_ns()
    }

    #[inline(always)]
    fn seed(&self, position: usize) -> u64 {
        maps::seed(position)
    }

    #[inline(always)]
    fn settings(&self) -> &Settings {
        maps::settings()
    }

    #[inline(always)]
    fn flows(&self) -> &impl Table<5, Value = FlowCounters> {
        &maps::Flows
    }

    #[inline(always)]
    fn streams(&self) -> &impl Table<6, Value = StreamEntry> {
        &maps::Streams
    }

    #[inline(always)]
    fn stream(&self, index: u32) -> Option<&Stream> {
        maps::STREAM_POOL.get(index)
    }

    #[inline(always)]
    fn opaque_flows(&self) -> Option<&OpaqueFlows> {
        maps::OPAQUE_FLOWS.get(0)
    }

    #[inline(always)]
    fn candidates(&self, set: u32) -> Option<&RecentSet<Candidate>> {
        maps::CANDIDATES.get(set)
    }

    #[inline(always)]
    fn reassemblies(&self, set: u32) -> Option<&RecentSet<Reassembly>> {
        maps::REASSEMBLIES.get(set)
    }

    #[inline(always)]
    fn timings(&self, set: u32) -> Option<&RecentSet<Timing>> {
        maps::TIMINGS.get(set)
    }

    #[inline(always)]
    fn batch_control(&self) -> Option<&BatchControl> {
        maps::BATCH_CONTROL.get(0)
    }

    #[inline(always)]
    fn cpu_batch(&self) -> Option<&PerCpuBatch> {
        maps::BATCHES.get(context::cpu())
    }

    #[inline(always)]
    fn prefilter(&self) -> Option<&Prefilter> {
        if maps::settings().selectors == 0 { None } else { maps::PREFILTER.get(0) }
    }

    #[inline(always)]
    fn selector(&self, index: u32) -> Option<&Selector> {
        if index < maps::settings().selectors { maps::SELECTORS.get(index) } else { None }
    }

    #[inline(always)]
    fn tell<T: Plain + Into<Notice> + 'static>(&self, notice: impl FnOnce() -> T) {
        if let Some(mut entry) = maps::NOTICES.reserve::<T>(0) {
            entry.write(notice());
            // The agent comes by often enough, and waking it would cost the packet an interrupt.
            entry.submit(BPF_RB_NO_WAKEUP.into());
        } else if let Some(missed) = maps::MISSED.get(Missed::Notice as u32) {
            missed.add(1);
        }
    }

    #[inline(always)]
    fn tell_media<T: Plain + Into<MediaNotice> + 'static>(
        &self,
        notice: impl FnOnce() -> T,
    ) -> bool {
        let Some(mut entry) = maps::MEDIA_NOTICES.reserve::<T>(0) else {
            if let Some(missed) = maps::MEDIA_MISSED.get(0) {
                missed.add(1);
            }
            return false;
        };
        entry.write(notice());
        entry.submit(BPF_RB_NO_WAKEUP.into());
        true
    }

    #[inline(always)]
    fn announce(&self, stream: &Key<6>) {
        // A stream that finds the ring full is found by the next snapshot instead.
        if maps::settings().announces != 0
            && let Some(mut entry) = maps::ARRIVALS.reserve::<Key<6>>(0)
        {
            entry.write(*stream);
            entry.submit(0);
        }
    }

    #[inline(always)]
    fn count_unaccounted(
        &self,
        point: ObservationPointId,
        reason: Unaccounted,
        packets: u32,
        bytes: u32,
    ) {
        maps::count_unaccounted(point, reason, packets, bytes);
    }

    #[inline(always)]
    fn report(&self, event: Event) {
        if let Some(is_pending) = maps::EVENTS.get(event as u32) {
            is_pending.set(1);
        }
    }

    forward! {
        parse_layer(layer: &mut Layer);
        enter_tunnel(layer: &mut Layer);
        parse(packet: &mut Packet, link: Link);
        count(packet: &mut Packet);
        flush(batch: &mut Batch);
        count_in_order(packet: &mut Packet, sum: u64);
        open_run(state: &mut StreamState, run: &mut Run, orders: Orders);
        add_payload(state: &mut StreamState, run: &mut Run, payload: Span);
        end_run(state: &mut StreamState, run: &mut Run);
        count_opaque(packet: &mut Packet, hash: u64);
        mark_paired(packet: &mut Packet);
        count_whole(packet: &mut Packet, sum: u64);
        inspect_rtp(packet: &mut Packet);
        inspect_mpegts(packet: &mut Packet);
        admit_rtp(packet: &mut Packet);
        admit_mpegts(packet: &mut Packet);
        select(packet: &mut Packet);
        follow_connection(packet: &mut Packet);
        is_mirrored(packet: &mut Packet);
        mark_client(packet: &mut Packet);
        note_handshake(packet: &mut Packet);
        awaits_answer(packet: &mut Packet);
        answers_client(packet: &mut Packet);
        is_upload(packet: &mut Packet);
        time_packet(packet: &mut Packet);
        time_handshake(packet: &mut Packet);
        tell_handshake(packet: &mut Packet, payload: Span);
        note_request(packet: &mut Packet);
        record_anchor(packet: &mut Packet);
        keep_from_rtp(kept: &mut ParameterSet, payload: Span);
        keep_bytes(kept: &mut ParameterSet, bytes: Span);
        follow_datagram(stream: &mut TransportStream, datagram: Span);
        follow_packet(stream: &mut TransportStream, rest: Span);
        sample_format(sample: &mut FormatSample, payload: Span);
        follow_unit(stream: &mut TransportStream, rest: Span);
        join_datagram(packet: &mut Packet, part: Fragment);
        fill_datagram(packet: &mut Packet, part: Fragment);
        inspect_rtp_fragment(packet: &mut Packet);
        save_marks(packet: &mut Packet);
        identify(packet: &mut Packet);
        parse_rtp(header: &mut RtpHeader, datagram: Span);
        parse_srt(header: &mut RtpHeader, datagram: Span);
        add_rtp(state: &mut StreamState, reception: &mut Reception);
        admit_source(packet: &mut Packet, reception: &mut Reception);
        tell_reception(packet: &mut Packet, reception: &mut Reception);
        note_parity(packet: &mut Packet, payload: Span);
        synchronise(stream: &mut TransportStream, datagram: Span);
        is_duplicate(state: &mut StreamState, datagram: Span);
        take_fingerprint(stream: &mut TransportStream, datagram: Span);
        find_fingerprint(state: &mut StreamState);
    }
}
