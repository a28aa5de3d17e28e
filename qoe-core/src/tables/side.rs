//! What only some flows have, kept apart so that the others do not pay for it.

use super::{FlowCount, Positions};

/// Values for some of the flows of one snapshot, in the order of those flows.
#[derive(Clone, Debug)]
pub struct SideTable<T> {
    entries: Vec<Entry<T>>,
    positions: Positions,
}

#[derive(Clone, Debug)]
pub struct Entry<T> {
    /// Into the snapshot's flows.
    pub index: usize,
    /// In the flow table.
    pub position: u32,
    pub value: T,
}

impl<T> Default for SideTable<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), positions: Positions::default() }
    }
}

impl<T> SideTable<T> {
    pub fn get(&self, flow: &FlowCount) -> Option<&T> {
        Some(&self.entries[self.index_of(flow)?].value)
    }

    /// Into [`Self::entries`].
    pub fn index_of(&self, flow: &FlowCount) -> Option<usize> {
        self.positions.index_of(flow.position)
    }

    /// By ascending position.
    pub fn entries(&self) -> &[Entry<T>] {
        &self.entries
    }
}

impl<T> FromIterator<Entry<T>> for SideTable<T> {
    fn from_iter<I: IntoIterator<Item = Entry<T>>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        if !entries.is_sorted_by_key(|entry| entry.position) {
            entries.sort_by_cached_key(|entry| entry.position);
        }
        Self { positions: entries.iter().map(|entry| entry.position).collect(), entries }
    }
}
