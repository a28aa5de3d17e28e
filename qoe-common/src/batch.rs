//! Counts the packets of a large table in batches.
//!
//! A flow's slot in a large table is in no cache, and one packet at a time waits for each miss in
//! full. A batch asks for all its slots first, so that the misses overlap. Every packet is still
//! counted: the agent has all batches flushed before it reads.

use crate::host::Host;
use crate::key::FlowKey;
use crate::packet::Packet;
use crate::shared::{SeqLock, Word32, plain_struct};
use crate::table::Table;

const BATCH_LEN: usize = 32;
/// With 10,000 marked flows, one other flow in fourteen shares a counter with one of them.
const MARK_COUNTERS: usize = 1 << 17;

plain_struct! {
    /// Which packets may wait.
    pub struct BatchControl {
        /// Set by the agent while the table is too large for the caches.
        pub is_batching: Word32,
        padding: [u32; 15],
        /// A byte for each hash: how many marks there are that each packet of a flow must see.
        mark_counters: [Word32; MARK_COUNTERS / 4],
    }
}

impl BatchControl {
    /// A hash's word, and the shift of its byte.
    #[inline(always)]
    fn counter(&self, hash: u64) -> (&Word32, u32) {
        let index = (hash >> 32) as usize % MARK_COUNTERS;
        (&self.mark_counters[index / 4], index as u32 % 4 * 8)
    }

    /// False only if the flow has none of the [`NO_BATCH`](crate::media::marks::NO_BATCH) marks.
    #[inline(always)]
    pub fn may_be_marked(&self, hash: u64) -> bool {
        let (word, shift) = self.counter(hash);
        word.get() >> shift & 0xff != 0
    }

    #[inline(always)]
    pub fn add_mark(&self, hash: u64) {
        let (word, shift) = self.counter(hash);
        word.add(1 << shift);
    }

    pub fn remove_mark(&self, hash: u64) {
        let (word, shift) = self.counter(hash);
        word.add((1u32 << shift).wrapping_neg());
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    struct Waiting {
        key: FlowKey,
        home: u32,
        bytes: u32,
    }
}

plain_struct! {
    pub struct Batch {
        len: u64,
        packets: [Waiting; BATCH_LEN],
        collisions: [u8; BATCH_LEN],
        /// In a register, the verifier would follow each of its values apart.
        collisions_len: Word32,
        /// The argument for counting one of them. The stack has no room for it.
        scratch: Packet,
    }
}

/// One CPU's batch. No two share a cache line.
#[repr(C, align(64))]
pub struct PerCpuBatch(SeqLock<Batch>);

impl PerCpuBatch {
    /// False if its CPU stayed busy with it.
    #[inline(always)]
    pub fn flush(&self, host: &impl Host) -> bool {
        self.0
            .try_update(
                #[inline(always)]
                |batch| batch.len == 0 || host.flush(batch),
            )
            .is_some()
    }
}

/// Puts a plain packet into this CPU's batch. False if it must be counted now.
#[inline(always)]
pub(crate) fn defer(host: &impl Host, key: &FlowKey, bytes: u32, hash: u64) -> bool {
    let Some(batch_control) = host.batch_control() else { return false };
    if batch_control.is_batching.get() == 0
        || batch_control.may_be_marked(hash)
        || host.may_be_selected(key)
    {
        return false;
    }
    let Some(PerCpuBatch(lock)) = host.cpu_batch() else { return false };
    let home = host.flows().home(hash);
    let added = lock.try_update(
        #[inline(always)]
        |batch| {
            batch.packets[batch.len as usize % BATCH_LEN] = Waiting { key: *key, home, bytes };
            batch.len += 1;
            if batch.len >= BATCH_LEN as u64 {
                host.flush(batch);
            }
        },
    );
    added.is_some()
}

/// Counts a batch and empties it.
#[inline(always)]
pub fn flush(host: &impl Host, batch: &mut Batch) -> bool {
    let flows = host.flows();
    for waiting in &batch.packets {
        flows.touch(waiting.home);
    }
    // Flows that miss their first slot stay in the batch, so that further misses overlap too.
    batch.collisions_len.set(0);
    for index in 0..BATCH_LEN {
        if index as u64 >= batch.len {
            break;
        }
        let waiting = &batch.packets[index];
        if let Some(slot) = flows.find_at(waiting.home, &waiting.key.to_table_key()) {
            slot.value.add(1, waiting.bytes);
        } else {
            let rank = batch.collisions_len.get();
            batch.collisions[rank as usize % BATCH_LEN] = index as u8;
            batch.collisions_len.set(rank.wrapping_add(1));
        }
    }
    for (rank, &index) in (0..).zip(&batch.collisions) {
        if rank >= batch.collisions_len.get() {
            break;
        }
        flows.prefetch_neighbours(batch.packets[usize::from(index) % BATCH_LEN].home);
    }
    for (rank, &index) in (0..).zip(&batch.collisions) {
        if rank >= batch.collisions_len.get() {
            break;
        }
        let waiting = &batch.packets[usize::from(index) % BATCH_LEN];
        batch.scratch.become_plain(waiting.key, waiting.bytes);
        host.count(&mut batch.scratch);
    }
    batch.len = 0;
    true
}
