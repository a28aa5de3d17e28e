//! A captured packet as a host for the per-packet code that the kernel also runs.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;

use qoe_common::Host;
use qoe_common::batch::{BatchControl, PerCpuBatch};
use qoe_common::connection::round_trip::{TIMING_SETS, Timing};
use qoe_common::connection::{Notice, handshake};
use qoe_common::count::{FlowCounters, Unaccounted, UnaccountedCounts};
use qoe_common::frame::{Frame, Span};
use qoe_common::host::Event;
use qoe_common::key::{FlowKey, ObservationPointId};
use qoe_common::media::notice::MediaNotice;
use qoe_common::media::opaque::OpaqueFlows;
use qoe_common::media::{Candidate, Stream, StreamEntry};
use qoe_common::packet::Packet;
use qoe_common::packet::fragment::{self, Fragment, Reassembly};
use qoe_common::selector::{Prefilter, Selector};
use qoe_common::settings::Settings;
use qoe_common::shared::Plain;
use qoe_common::table::recent::{RecentSet, SETS};
use qoe_common::table::{Key, Table};
use qoe_core::tables::{Region, Tables};

use super::CaptureSettings;
use crate::kernel::random_seed;

/// Several times what the kernel's ring holds.
const MAX_MEDIA_NOTICES: usize = 1 << 18;

/// What the kernel keeps in maps.
pub struct Memory {
    pub tables: Tables,
    pub unaccounted: RefCell<BTreeMap<ObservationPointId, UnaccountedCounts>>,
    /// What the last packet told.
    pub notices: RefCell<Vec<Notice>>,
    /// What media packets have told since the last snapshot.
    pub media_notices: RefCell<Vec<MediaNotice>>,
    /// If the last packet was part of a handshake: its flow, its TCP number and its payload.
    pub handshake: Cell<Option<(FlowKey, u32, Span)>>,
    first_fragments: Cell<u64>,
    has_later_fragments: Cell<bool>,
    candidates: Region<RecentSet<Candidate>>,
    opaque_flows: Region<OpaqueFlows>,
    reassemblies: Region<RecentSet<Reassembly>>,
    timings: Region<RecentSet<Timing>>,
    prefilter: Option<Box<Prefilter>>,
    selectors: Vec<Selector>,
    settings: Settings,
}

impl Memory {
    pub fn new(capture: &CaptureSettings) -> io::Result<Self> {
        let (settings, selectors) =
            (capture.packets.for_packets(false), capture.packets.rules.selectors.clone());
        Ok(Self {
            tables: Tables::anonymous(capture.max_flows, capture.max_streams, random_seed()?)?,
            unaccounted: RefCell::default(),
            candidates: Region::anonymous(SETS)?,
            opaque_flows: Region::anonymous(1)?,
            reassemblies: Region::anonymous(SETS)?,
            prefilter: (!selectors.is_empty()).then(|| Prefilter::of(&selectors).into()),
            selectors,
            timings: Region::anonymous(TIMING_SETS)?,
            notices: RefCell::default(),
            media_notices: RefCell::default(),
            handshake: Cell::new(None),
            first_fragments: Cell::new(0),
            has_later_fragments: Cell::new(false),
            settings,
        })
    }

    pub fn warn_of_filtered_fragments(&self) {
        if let (count @ 2.., false) = (self.first_fragments.get(), self.has_later_fragments.get()) {
            log::warn!(
                "{count} datagrams have only their first fragment, so RTP packets among them read \
                 as lost; a capture filter on ports does that, so filter by address"
            );
        }
    }

    pub fn count_unaccounted(
        &self,
        point: ObservationPointId,
        reason: Unaccounted,
        packets: u32,
        bytes: u32,
    ) {
        let mut points = self.unaccounted.borrow_mut();
        let [all_packets, all_bytes] = &mut points.entry(point).or_default()[reason as usize];
        *all_packets += u64::from(packets);
        *all_bytes += u64::from(bytes);
    }
}

pub struct Captured<'a> {
    pub memory: &'a Memory,
    pub bytes: &'a [u8],
    pub original_len: u32,
    pub segment_len: u32,
    pub now_ns: u64,
}

impl Host for Captured<'_> {
    fn frame(&self) -> impl Frame {
        self.bytes
    }

    fn head(&self) -> impl Frame {
        self.bytes
    }

    fn frame_len(&self) -> u32 {
        self.original_len
    }

    fn segment_len(&self) -> u32 {
        self.segment_len
    }

    fn now_ns(&self) -> u64 {
        self.now_ns
    }

    fn seed(&self, position: usize) -> u64 {
        self.memory.tables.flows.seed[position]
    }

    fn settings(&self) -> &Settings {
        &self.memory.settings
    }

    fn flows(&self) -> &impl Table<5, Value = FlowCounters> {
        &self.memory.tables.flows
    }

    fn streams(&self) -> &impl Table<6, Value = StreamEntry> {
        &self.memory.tables.streams
    }

    fn stream(&self, index: u32) -> Option<&Stream> {
        self.memory.tables.stream_pool.get(index as usize)
    }

    fn opaque_flows(&self) -> Option<&OpaqueFlows> {
        self.memory.opaque_flows.first()
    }

    fn candidates(&self, set: u32) -> Option<&RecentSet<Candidate>> {
        self.memory.candidates.get(set as usize)
    }

    fn reassemblies(&self, set: u32) -> Option<&RecentSet<Reassembly>> {
        self.memory.reassemblies.get(set as usize)
    }

    fn join_datagram(&self, packet: &mut Packet, part: Fragment) -> bool {
        if part.is_later() {
            self.memory.has_later_fragments.set(true);
        } else {
            self.memory.first_fragments.update(|count| count + 1);
        }
        fragment::join_datagram(self, packet, part)
    }

    fn batch_control(&self) -> Option<&BatchControl> {
        self.memory.tables.batch_control.first()
    }

    fn cpu_batch(&self) -> Option<&PerCpuBatch> {
        None
    }

    fn prefilter(&self) -> Option<&Prefilter> {
        self.memory.prefilter.as_deref()
    }

    fn selector(&self, index: u32) -> Option<&Selector> {
        self.memory.selectors.get(index as usize)
    }

    fn timings(&self, set: u32) -> Option<&RecentSet<Timing>> {
        self.memory.timings.get(set as usize)
    }

    fn tell<T: Plain + Into<Notice>>(&self, notice: impl FnOnce() -> T) {
        self.memory.notices.borrow_mut().push(notice().into());
    }

    fn tell_media<T: Plain + Into<MediaNotice>>(&self, notice: impl FnOnce() -> T) -> bool {
        let mut notices = self.memory.media_notices.borrow_mut();
        (notices.len() < MAX_MEDIA_NOTICES).then(|| notices.push(notice().into())).is_some()
    }

    fn tell_handshake(&self, packet: &mut Packet, payload: Span) -> bool {
        let sequence = handshake::sequence_of(self, packet);
        self.memory.handshake.set(Some((packet.key, sequence, payload)));
        true
    }

    /// Nothing is routed from a capture, so no one is waiting.
    fn announce(&self, _: &Key<6>) {}

    fn count_unaccounted(
        &self,
        point: ObservationPointId,
        reason: Unaccounted,
        packets: u32,
        bytes: u32,
    ) {
        self.memory.count_unaccounted(point, reason, packets, bytes);
    }

    fn report(&self, event: Event) {
        match event {
            Event::FlowTableFull => log::warn!(
                "the flow table is full: further flows count as unaccounted; raise --max-flows"
            ),
            Event::StreamTableFull => log::warn!(
                "the stream table is full: further streams get no score; raise --max-streams"
            ),
        }
    }
}
