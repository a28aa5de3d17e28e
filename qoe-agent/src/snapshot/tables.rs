//! The flow and stream tables as the agent holds them: the kernel's memory, or its own.

use std::io;

use qoe_common::count::{FlowCounters, FlowSlot};
use qoe_common::key::{Carriage, FlowKey, StreamKey};
use qoe_common::media::{Stream, StreamState, marks};
use qoe_common::shared::{Plain, Word64};
use qoe_common::table::{Key, Reader, Seed, Shape, Slot, Table};

use super::region::Region;

pub struct Tables {
    pub flows: MappedTable<5, FlowCounters>,
    pub streams: MappedTable<6, Stream>,
}

impl Tables {
    /// A flow's slot and its position. `None` also while the flow is split between twins.
    pub fn flow(&self, flow: &FlowKey) -> Option<(u32, &FlowSlot)> {
        let key = flow.to_table_key();
        let mut positions = self.flows.holders(key, self.flows.hash(&key));
        let position = positions.next()?;
        // A probe sequence may come to one slot twice.
        positions.all(|other| other == position).then_some((position, self.flows.slot(position)?))
    }

    /// Starts or goes on recording a flow's anchors. The recording lapses unless this is repeated.
    pub fn ask_for_anchors(&self, flow: &FlowKey, slot: &FlowSlot, now_ns: u64) {
        if slot.marks() & marks::ANCHORED == 0 {
            slot.mark(marks::ANCHORED);
        }
        let key = StreamKey::table_key(flow, Carriage::Datagrams);
        if let Some(stream) = self.streams.find(&key, self.streams.hash(&key)) {
            stream.value.asked_ns.set(now_ns);
        }
    }

    /// A stream's state as it is now, and its skipped packets.
    pub fn stream(&self, flow: &FlowKey, carriage: Carriage) -> Option<(StreamState, u64)> {
        let key = StreamKey::table_key(flow, carriage);
        let stream = &self.streams.find(&key, self.streams.hash(&key))?.value;
        Some((stream.state.try_read()?, stream.skipped.get()))
    }

    pub fn anonymous(max_flows: u32, max_streams: u32) -> io::Result<Self> {
        let seed = random_seed()?;
        Ok(Self {
            flows: MappedTable::anonymous(max_flows, seed)?,
            streams: MappedTable::anonymous(max_streams, seed)?,
        })
    }
}

pub fn random_seed() -> io::Result<Seed> {
    let mut seed = Seed::default();
    for word in &mut seed {
        *word = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    }
    Ok(seed)
}

pub struct MappedTable<const N: usize, V> {
    pub shape: Shape,
    pub seed: Seed,
    pub slots: Region<Slot<N, V>>,
    pub ledger: Region<Word64>,
}

impl<const N: usize, V: Plain + Sync> MappedTable<N, V> {
    fn anonymous(capacity: u32, seed: Seed) -> io::Result<Self> {
        let shape = Shape::for_capacity(capacity);
        Ok(Self {
            shape,
            seed,
            slots: Region::anonymous(shape.slots)?,
            ledger: Region::anonymous(shape.ledger_words())?,
        })
    }

    pub fn hash(&self, key: &Key<N>) -> u64 {
        key.hash(|position| self.seed[position])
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
    fn ledger(&self, index: u32) -> Option<&Word64> {
        self.ledger.get(index as usize)
    }
}
