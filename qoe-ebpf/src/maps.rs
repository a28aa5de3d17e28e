//! The maps, and the settings that the agent gives.

#![allow(unsafe_code, reason = "the loader finds settings by their symbol")]

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuHashMap, RingBuf};
use qoe_common::batch::{BatchControl, PerCpuBatch};
use qoe_common::connection;
use qoe_common::connection::handshake::{self, Budget};
use qoe_common::connection::round_trip::{TIMING_SETS, Timing};
use qoe_common::count::{FlowCounters, FlowSlot, Unaccounted};
use qoe_common::key::ObservationPointId;
use qoe_common::media::opaque::OpaqueFlows;
use qoe_common::media::{Candidate, Stream, StreamEntry, StreamSlot, notice};
use qoe_common::packet::fragment::Reassembly;
use qoe_common::selector::{MAX_SELECTORS, Prefilter, Selector};
use qoe_common::settings::Settings;
use qoe_common::shared::{Word64, zeroed};
use qoe_common::table::recent::{RecentSet, SETS};
use qoe_common::table::{Seed, Slot, Table};

#[unsafe(no_mangle)]
static SEED: Seed = [0; 6];
/// A section of its own is a map of its own, which the agent can write. Unlike an array, it takes
/// no lookup to read.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.settings")]
static mut SETTINGS: Settings = zeroed();

#[inline(always)]
pub fn settings() -> &'static Settings {
    // SAFETY: no program writes them. A packet that sees some old and some new values is handled
    // by one rule or the other, and no value can lead out of bounds.
    unsafe { &*core::ptr::addr_of!(SETTINGS) }
}

#[inline(always)]
pub fn seed(position: usize) -> u64 {
    // SAFETY: a plain read, volatile because the loader replaces the value.
    SEED.get(position).map_or(0, |word| unsafe { core::ptr::read_volatile(word) })
}

/// The agent sizes it.
#[map]
pub static STREAM_POOL: Array<Stream> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub static OPAQUE_FLOWS: Array<OpaqueFlows> = Array::with_max_entries(1, 0);
#[map]
pub static CANDIDATES: Array<RecentSet<Candidate>> = Array::with_max_entries(SETS, 0);
#[map]
pub static REASSEMBLIES: Array<RecentSet<Reassembly>> = Array::with_max_entries(SETS, 0);
#[map]
pub static TIMINGS: Array<RecentSet<Timing>> = Array::with_max_entries(TIMING_SETS, 0);
#[map]
pub static SELECTORS: Array<Selector> = Array::with_max_entries(MAX_SELECTORS, 0);
#[map]
pub static PREFILTER: Array<Prefilter> = Array::with_max_entries(1, 0);
#[map]
pub static BATCH_CONTROL: Array<BatchControl> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// By CPU; the agent sizes it. Only a mappable array starts on a cache line.
#[map]
pub static BATCHES: Array<PerCpuBatch> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// The keys of streams that have just started; there is room for 4,096.
#[map]
pub static ARRIVALS: RingBuf = RingBuf::with_byte_size(1 << 18, 0);
#[map]
pub static NOTICES: RingBuf = RingBuf::with_byte_size(connection::RING_BYTES, 0);
#[map]
pub static MEDIA_NOTICES: RingBuf = RingBuf::with_byte_size(notice::RING_BYTES, 0);
#[map]
pub static MEDIA_MISSED: Array<Word64> = Array::with_max_entries(1, 0);
#[map]
pub static HANDSHAKES: RingBuf = RingBuf::with_byte_size(handshake::RING_BYTES, 0);
/// For handshakes and for DNS answers, so that neither can crowd out the other.
#[map]
pub static BUDGETS: Array<Budget> = Array::with_max_entries(2, 0);
/// By [`connection::Missed`].
#[map]
pub static MISSED: Array<Word64> = Array::with_max_entries(3, 0);
/// By [`Event`](qoe_common::host::Event): whether it has yet to be logged.
#[map]
pub static EVENTS: Array<Word64> = Array::with_max_entries(2, 0);
/// By observation point. The agent sizes it, and adds each point before attaching.
#[map]
static UNACCOUNTED: PerCpuHashMap<u64, [[Word64; 2]; Unaccounted::ALL.len()]> =
    PerCpuHashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn count_unaccounted(point: ObservationPointId, reason: Unaccounted, packets: u32, bytes: u32) {
    // SAFETY: the agent deletes an entry only once its programs are detached.
    if let Some(counts) = unsafe { UNACCOUNTED.get(point.to_bits()) } {
        // Atomic although per CPU: on a preemptible kernel one program can interrupt another.
        counts[reason as usize][0].add(packets.into());
        counts[reason as usize][1].add(bytes.into());
    }
}

/// Declares a table: two arrays that the agent sizes and maps, and two settings.
macro_rules! table {
    ($name:ident<$words:literal, $value:ty>: $slots:ident of $slot:ty, $metadata:ident, $len:ident, $capacity:ident) => {
        #[map]
        static $slots: Array<$slot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        #[map]
        static $metadata: Array<Word64> = Array::with_max_entries(1, BPF_F_MMAPABLE);
        #[unsafe(no_mangle)]
        static $len: Global<u32> = Global::new(0);
        #[unsafe(no_mangle)]
        static $capacity: Global<u32> = Global::new(0);

        pub struct $name;

        impl Table<$words> for $name {
            type Value = $value;

            #[inline(always)]
            fn slots(&self) -> u32 {
                $len.load()
            }

            #[inline(always)]
            fn capacity(&self) -> u32 {
                $capacity.load()
            }

            #[inline(always)]
            fn slot(&self, index: u32) -> Option<&Slot<$words, $value>> {
                $slots.get(index)
            }

            #[inline(always)]
            fn metadata(&self, index: u32) -> Option<&Word64> {
                $metadata.get(index)
            }
        }
    };
}

table!(Flows<5, FlowCounters>: FLOW_SLOTS of FlowSlot, FLOW_METADATA, FLOW_LEN, FLOW_CAPACITY);
table!(Streams<6, StreamEntry>: STREAM_SLOTS of StreamSlot, STREAM_METADATA, STREAM_LEN, STREAM_CAPACITY);
