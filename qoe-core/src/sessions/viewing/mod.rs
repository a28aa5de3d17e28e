//! Finds streaming sessions in encrypted traffic, and estimates how each one plays.
//!
//! ```text
//! handshakes -> naming ----.
//! requests   -> connection -> viewer -> estimate -> a session
//! samples    -> transport  -> cause  ------------'
//! ```

mod cause;
mod connection;
mod details;
mod estimate;
mod naming;
mod settings;
mod tracker;
mod transport;
mod viewer;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Session;
pub use details::Details;
pub use settings::{Retention, RoundTrips, RouteRule, ViewingSettings};
pub use tracker::{Surroundings, TickStep, Tracker};
pub use transport::Tcp;

/// The sessions at one moment, and the connections as of the latest.
#[derive(Debug, Default)]
pub struct Viewing {
    /// Worst first.
    pub sessions: Vec<Arc<Session>>,
    /// Since the agent started.
    pub stall_seconds: BTreeMap<Labels, f64>,
    /// By the table or ring that was full.
    pub turned_away: BTreeMap<&'static str, u64>,
    pub connections: Details,
}

/// What metrics may say of a session. Both come from the configuration or the built-in list.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Labels {
    pub service: Option<Arc<str>>,
    pub route: Option<Arc<str>>,
}

impl Session {
    pub fn labels(&self) -> Labels {
        let route = self.wire.as_ref().and_then(|wire| wire.route.clone());
        Labels { service: self.service.clone(), route }
    }
}
