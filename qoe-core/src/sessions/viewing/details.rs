//! What a flow's record says of its connection.
//!
//! There may be hundreds of thousands, and few change in a second. So readers share one table with
//! the tracker, which gives it the changes at each tick.

use std::sync::{Arc, PoisonError, RwLock};

use foldhash::HashMap;
use qoe_common::key::FlowKey;

use super::Tcp;
use crate::sessions::names::ServerName;

#[derive(Clone, Debug, Default)]
pub struct ConnectionDetails {
    pub server_name: Option<ServerName>,
    pub tcp: Option<Tcp>,
}

/// By the flow from the client. A clone is the same table.
#[derive(Clone, Debug, Default)]
pub struct Details(Arc<RwLock<HashMap<FlowKey, ConnectionDetails>>>);

impl Details {
    /// Takes either direction.
    pub fn get(&self, flow: &FlowKey) -> Option<ConnectionDetails> {
        let table = self.0.read().unwrap_or_else(PoisonError::into_inner);
        [*flow, flow.answer(false), flow.answer(true)]
            .iter()
            .find_map(|key| table.get(key))
            .cloned()
    }

    /// `None` takes a connection out.
    pub(super) fn update(
        &self,
        changes: impl Iterator<Item = (FlowKey, Option<ConnectionDetails>)>,
    ) {
        let changes: Vec<_> = changes.collect();
        // A reader waits for at most so many.
        for changes in changes.chunks(1024) {
            let mut table = self.0.write().unwrap_or_else(PoisonError::into_inner);
            for (key, details) in changes {
                match details {
                    Some(details) => table.insert(*key, details.clone()),
                    None => table.remove(key),
                };
            }
        }
    }
}
