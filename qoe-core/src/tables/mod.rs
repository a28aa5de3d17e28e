//! The flow and stream tables as the agent holds them: the kernel's memory, or its own.

mod counts;
mod flows;
mod positions;
mod region;
mod settings;
mod side;
mod top_k;

use std::io;

use qoe_common::batch::BatchControl;
use qoe_common::connection::HTTPS_PORT;
use qoe_common::count::{FlowCounters, FlowSlot, mark_no_batch};
use qoe_common::key::{Encapsulation, FlowKey, StreamKey};
use qoe_common::media::{Stream, StreamEntry, StreamRef, StreamSlot, StreamState, marks};
use qoe_common::shared::{Plain, Word64, zeroed};
use qoe_common::table::{Key, Reader, Seed, Shape, Slot, Table};

use crate::flow::Rules;
pub use counts::{Count, Counts, FlowCount, PointTotals, TableUse};
pub use flows::{FlowReader, FlowSettings};
pub use positions::Positions;
pub use region::Region;
pub use settings::PacketSettings;
pub use side::{Entry, SideTable};

/// From here on, flows no longer stay in a CPU's own caches.
const BATCHING_MIN_FLOWS: u64 = 8192;

/// Picks flows to end now, idle or not.
pub type MustEnd<'a> = Option<&'a dyn Fn(&FlowKey) -> bool>;

pub struct Tables {
    pub flows: MappedTable<5, FlowCounters>,
    pub streams: MappedTable<6, StreamEntry>,
    pub stream_pool: Region<Stream>,
    pub batch_control: Region<BatchControl>,
}

impl Tables {
    /// A flow's slot and its position. `None` also while the flow is split between duplicate slots.
    pub fn flow(&self, flow: &FlowKey) -> Option<(u32, &FlowSlot)> {
        let key = flow.to_table_key();
        let mut positions = self.flows.matching_slots(key, self.flows.hash(&key));
        let position = positions.next()?;
        // A probe sequence may come to one slot twice.
        positions.all(|other| other == position).then_some((position, self.flows.slot(position)?))
    }

    pub fn prefetch_flow(&self, flow: &FlowKey) {
        self.flows.touch(self.flows.home(self.flows.hash(&flow.to_table_key())));
    }

    pub fn has_flow(&self, flow: &FlowKey) -> bool {
        let key = flow.to_table_key();
        self.flows.find(&key, self.flows.hash(&key)).is_some()
    }

    /// The other direction of a flow's connection. On a mirror port it is at the same point.
    pub fn answer_to(&self, flow: &FlowKey) -> FlowKey {
        flow.answer(!self.has_flow(&flow.opposite()) && self.has_flow(&flow.answer(true)))
    }

    /// [`Self::flow`] for [`Self::answer_to`], mostly with one search.
    pub fn answering_flow(&self, flow: &FlowKey) -> Option<(u32, &FlowSlot)> {
        self.flow(&flow.opposite()).or_else(|| self.flow(&self.answer_to(flow)))
    }

    /// Keeps a client's requests coming, and starts or stops the timing of its connection. A flow
    /// that was idle has lost its marks, so this is repeated.
    pub fn follow_connection(&self, from_client: &FlowKey, is_timed: bool) {
        let is_https = matches!(from_client.ports(), Some((_, HTTPS_PORT)));
        let answer = self.answering_flow(from_client);
        for (found, is_client) in [(self.flow(from_client), !is_https), (answer, false)] {
            let Some((_, slot)) = found else { continue };
            for (mark, is_wanted) in [(marks::CLIENT, is_client), (marks::TIMED, is_timed)] {
                if is_wanted && slot.marks() & mark == 0 {
                    let hash = self.flows.hash(&slot.key());
                    mark_no_batch(slot, mark, self.batch_control.first(), hash);
                }
            }
            if !is_timed {
                self.unmark(slot, marks::TIMED);
            }
        }
    }

    /// Turns counting in batches on or off, to suit the number of flows.
    pub fn adapt_batching(&self) {
        self.batch_control[0].is_batching.set((self.flows.occupied() >= BATCHING_MIN_FLOWS).into());
    }

    /// Gives the flows that are in the table the marks that they would get now.
    pub fn mark_anew(&self, rules: &Rules) {
        for (_, slot) in self.flows.entries().filter(|(_, slot)| slot.is_live()) {
            let wanted = rules.judge(&FlowKey::from_table_key(&slot.key())).unwrap_or(0);
            slot.unmark((marks::NAMED | marks::REQUESTS) & !wanted);
            slot.add_mark(wanted);
        }
    }

    /// Takes `NO_BATCH` marks off a flow, whose packets may then wait in batches again.
    pub fn unmark(&self, slot: &FlowSlot, marks: u32) {
        let each =
            (0..u32::BITS).map(|bit| 1 << bit).filter(|mark| mark & marks & slot.marks() != 0);
        for _ in each.filter(|&mark| slot.unmark(mark)) {
            self.batch_control[0].remove_mark(self.flows.hash(&slot.key()));
        }
    }

    /// Starts or goes on recording a flow's anchors. The recording lapses unless this is repeated.
    pub fn ask_for_anchors(&self, flow: &FlowKey, slot: &FlowSlot, now_ns: u64) {
        mark_no_batch(
            slot,
            marks::ANCHORED,
            self.batch_control.first(),
            self.flows.hash(&flow.to_table_key()),
        );
        if let Some(found) = self.stream(flow, Encapsulation::Datagrams) {
            found.stream.asked_ns.set(now_ns);
        }
    }

    pub fn stream(&self, flow: &FlowKey, encapsulation: Encapsulation) -> Option<StreamRef<'_>> {
        let key = StreamKey::table_key(flow, encapsulation);
        self.stream_in(self.streams.find(&key, self.streams.hash(&key))?)
    }

    pub fn stream_in<'a>(&'a self, slot: &'a StreamSlot) -> Option<StreamRef<'a>> {
        StreamRef::in_pool(slot, &self.stream_pool)
    }

    /// A stream's state as it is now, and its skipped packets.
    pub fn read_stream(
        &self,
        flow: &FlowKey,
        encapsulation: Encapsulation,
    ) -> Option<(StreamState, u64)> {
        let (found, mut state) = (self.stream(flow, encapsulation)?, zeroed());
        match encapsulation {
            Encapsulation::Datagrams => found.read_whole(&mut state)?,
            _ => found.read(&mut state)?,
        }
        Some((state, found.stream.skipped.get()))
    }

    pub fn anonymous(max_flows: u32, max_streams: u32, seed: Seed) -> io::Result<Self> {
        Ok(Self {
            flows: MappedTable::anonymous(Shape::for_capacity(max_flows), seed)?,
            streams: MappedTable::anonymous(Shape::sparse(max_streams), seed)?,
            stream_pool: Region::anonymous(max_streams)?,
            batch_control: Region::anonymous(1)?,
        })
    }
}

pub struct MappedTable<const N: usize, V> {
    pub shape: Shape,
    pub seed: Seed,
    pub slots: Region<Slot<N, V>>,
    pub metadata: Region<Word64>,
}

impl<const N: usize, V: Plain + Sync> MappedTable<N, V> {
    fn anonymous(shape: Shape, seed: Seed) -> io::Result<Self> {
        Ok(Self {
            shape,
            seed,
            slots: Region::anonymous(shape.slots)?,
            metadata: Region::anonymous(shape.metadata_words())?,
        })
    }

    pub fn hash(&self, key: &Key<N>) -> u64 {
        key.hash(|position| self.seed[position])
    }

    pub fn usage(&self) -> TableUse {
        TableUse { occupied: self.occupied(), capacity: self.capacity(), refusals: self.refusals() }
    }
}

impl<const N: usize, V: Plain + Sync> Table<N> for MappedTable<N, V> {
    type Value = V;

    #[inline]
    fn slots(&self) -> u32 {
        self.shape.slots
    }

    #[inline]
    fn capacity(&self) -> u32 {
        self.shape.capacity
    }

    #[inline]
    fn slot(&self, index: u32) -> Option<&Slot<N, V>> {
        self.slots.get(index as usize)
    }

    #[inline]
    fn metadata(&self, index: u32) -> Option<&Word64> {
        self.metadata.get(index as usize)
    }
}
