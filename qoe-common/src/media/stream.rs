//! Where a stream's state lives: a small entry in the stream table, and the rest in a pool.
//!
//! An RTP packet that arrives in order changes only the entry. The entries lie close together, so
//! that many thousands of them stay in the caches.

use super::StreamState;
use super::in_order::Run;
use super::notice::Reception;
use crate::host::Host;
use crate::packet::Packet;
use crate::shared::{SeqLock, Word32, Word64, plain_struct};
use crate::table::{Key, Slot, TAKEN, Table};

plain_struct! {
    pub struct StreamEntry {
        /// Into the pool.
        index: Word32,
        /// Set when the agent has changed something that the run was opened with.
        pub(super) is_stale: Word32,
        /// Whoever changes an RTP stream's state holds this lock too, and takes it first.
        pub(super) run: SeqLock<Run>,
    }
}

pub type StreamSlot = Slot<6, StreamEntry>;
const _: () = assert!(size_of::<StreamSlot>() == 128, "a run must fit one cache line");

plain_struct! {
    /// An element of the pool.
    pub struct Stream {
        /// The RTP clock rate, which jitter needs. The agent sets it once it has worked it out.
        pub(super) clock_hz: Word32,
        /// Set by the agent: the [`topics`](super::notice::topics) of which it needs no notices.
        pub(super) muted: Word32,
        /// Packets that arrived but were not tracked, because another CPU held the lock.
        pub skipped: Word64,
        path_changed: Word32,
        /// Notices that found no room in their ring.
        pub untold: Word32,
        /// When a route's head last asked for this stream's anchors.
        pub asked_ns: Word64,
        /// No part of this stream: together these words are the queue of free indexes.
        vacancy: Word64,
        pub(super) state: SeqLock<StreamState>,
    }
}

/// The two parts of one stream.
#[derive(Clone, Copy)]
pub struct StreamRef<'a> {
    pub(super) entry: &'a StreamEntry,
    pub stream: &'a Stream,
}

impl<'a> StreamRef<'a> {
    #[inline(always)]
    pub(super) fn at(host: &'a impl Host, slot: &'a StreamSlot) -> Option<Self> {
        let entry = slot.prepared_value();
        Some(Self { entry, stream: host.stream(entry.index.get())? })
    }

    #[inline(always)]
    pub(crate) fn find(host: &'a impl Host, key: &Key<6>, hash: u64) -> Option<Self> {
        Self::at(host, host.streams().find(key, hash)?)
    }

    /// `None` if the table is full. While it has room, so has the pool.
    #[inline(always)]
    pub(super) fn insert(host: &'a impl Host, key: &Key<6>, hash: u64) -> Option<Self> {
        let table = host.streams();
        let slot = table.insert_with(
            key,
            hash,
            #[inline(always)]
            |entry| {
                let turn = table.metadata(TAKEN).map_or(0, |taken| taken.fetch_add(1));
                let place = turn.checked_rem(table.capacity().into()).unwrap_or(0);
                // Each index is handed out once before any that has been returned.
                let returned = host.stream(place as u32).filter(|_| place != turn);
                entry.index.set(returned.map_or(place, |it| it.vacancy.get()) as u32);
            },
        );
        Self::at(host, slot?)
    }

    /// The stream has moved to another interface. Should it come back, what it sent meanwhile is
    /// not lost.
    pub fn note_path_change(self) {
        self.stream.path_changed.set(1);
        self.entry.is_stale.set(1);
    }

    /// For an RTP or SRT stream. It ends the run first, so that `change` sees every packet.
    #[inline(always)]
    pub(super) fn update_numbered(
        self,
        host: &impl Host,
        change: impl FnOnce(&mut StreamState, &mut Run),
    ) -> Option<()> {
        self.entry.run.try_update(
            #[inline(always)]
            |run| {
                if self.entry.is_stale.get() != 0 {
                    self.entry.is_stale.replace(1, 0);
                }
                self.stream.state.try_update(
                    #[inline(always)]
                    |state| {
                        if run.has_packets() {
                            host.end_run(state, run);
                        }
                        run.close();
                        change(state, run);
                    },
                )
            },
        )?
    }
}

impl Stream {
    /// For a stream without runs. A packet that cannot take the lock counts as skipped.
    #[inline(always)]
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut StreamState) -> R) -> Option<R> {
        let result = self.state.try_update(change);
        if result.is_none() {
            self.skipped.add(1);
        }
        result
    }

    #[inline(always)]
    pub(super) fn has_changed_path(&self) -> bool {
        self.path_changed.get() != 0
    }

    #[inline(always)]
    pub(super) fn take_path_change(&self) -> bool {
        self.has_changed_path() && self.path_changed.replace(1, 0)
    }

    /// `state` is its own, under the lock, so that a stream's notices keep their order.
    #[inline(always)]
    pub(super) fn receive(
        &self,
        host: &impl Host,
        state: &mut StreamState,
        packet: &mut Packet,
        reception: &mut Reception,
    ) {
        if self.take_path_change() {
            state.rtp.sequence.forget();
        }
        reception.prepare(self.clock_hz.get(), packet.marks, self.muted.get());
        if host.add_rtp(state, reception)
            && !host.tell_reception(packet, reception)
            && reception.is_needed()
        {
            self.untold.add(1);
        }
    }
}

/// The agent's side.
#[cfg(not(target_arch = "bpf"))]
impl<'a> StreamRef<'a> {
    pub fn in_pool(slot: &'a StreamSlot, pool: &'a [Stream]) -> Option<Self> {
        let entry = slot.prepared_value();
        Some(Self { entry, stream: pool.get(entry.index.get() as usize)? })
    }

    /// No other stream in the table has it.
    pub fn index(self) -> usize {
        self.entry.index.get() as usize
    }

    /// Changes with every packet.
    pub fn version(self) -> u64 {
        self.entry.run.version().wrapping_add(self.stream.state.version())
    }

    /// Copies the state with the run added, as far as the agent has any use for it. `None` if
    /// every attempt overlapped a packet.
    pub fn read(self, copy: &mut StreamState) -> Option<()> {
        self.read_start(copy, StreamState::REPORTED_LEN)
    }

    /// The same with its anchors.
    pub fn read_whole(self, copy: &mut StreamState) -> Option<()> {
        self.read_start(copy, size_of::<StreamState>())
    }

    fn read_start(self, copy: &mut StreamState, len: usize) -> Option<()> {
        let read_run = || {
            let mut run: Run = crate::shared::zeroed();
            self.entry.run.try_read(&mut run, size_of::<Run>(), || ()).map(|()| run)
        };
        let run = self.stream.state.try_read(copy, len, read_run)??;
        if run.has_packets() {
            run.add_to(copy);
        }
        Some(())
    }

    pub fn configure(self, clock_hz: u32, muted: u32) {
        let Stream { clock_hz: held_hz, muted: held_muted, .. } = self.stream;
        if (held_hz.get(), held_muted.get()) != (clock_hz, muted) {
            held_hz.set(clock_hz);
            held_muted.set(muted);
            self.entry.is_stale.set(1);
        }
    }

    /// Empties a retired stream and returns it to the pool. Its slot must be released afterwards.
    pub fn recycle(self, table: &impl Table<6>, pool: &[Stream]) {
        let Self { entry, stream } = self;
        entry.run.try_update(|run| *run = crate::shared::zeroed());
        stream.state.try_update(|state| *state = crate::shared::zeroed());
        for word in [&stream.clock_hz, &stream.muted, &stream.untold, &stream.path_changed] {
            word.set(0);
        }
        stream.skipped.set(0);
        stream.asked_ns.set(0);
        if let Some(returned) = table.metadata(crate::table::RETURNED) {
            let place = returned.fetch_add(1) % pool.len() as u64;
            pool[place as usize].vacancy.set(entry.index.get().into());
        }
    }
}
