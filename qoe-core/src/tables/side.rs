//! What only some flows have, kept apart so that the others do not pay for it.

use super::FlowCount;

/// Values for some of the flows of one snapshot, in the order of those flows.
#[derive(Clone, Debug)]
pub struct SideTable<T>(Vec<Entry<T>>);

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
        Self(Vec::new())
    }
}

impl<T> SideTable<T> {
    pub fn get(&self, flow: &FlowCount) -> Option<&T> {
        let found = self.0.binary_search_by_key(&flow.position, |entry| entry.position);
        Some(&self.0[found.ok()?].value)
    }

    /// By ascending position.
    pub fn entries(&self) -> &[Entry<T>] {
        &self.0
    }
}

impl<T> FromIterator<Entry<T>> for SideTable<T> {
    fn from_iter<I: IntoIterator<Item = Entry<T>>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        if !entries.is_sorted_by_key(|entry| entry.position) {
            entries.sort_by_cached_key(|entry| entry.position);
        }
        Self(entries)
    }
}
