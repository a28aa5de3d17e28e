//! What is followed, how sessions are named and scored, and the limits.

use std::sync::Arc;

use ipnet::IpNet;
use serde::Deserialize;

use crate::sessions::names::Services;
use crate::sessions::score::SessionModel;
use crate::sessions::wire::Service;
use crate::units::{Mos, Seconds};

#[derive(Clone, PartialEq)]
pub struct ViewingSettings {
    pub finds_sessions: bool,
    pub reads_names: bool,
    pub round_trips: RoundTrips,
    /// A session is poor below this score, or if it has stalled.
    pub poor_mos: Mos,
    pub max_sessions: usize,
    pub max_connections: usize,
    /// That of the flow table.
    pub idle_timeout: Seconds,
    pub model: SessionModel,
    pub listed: Services,
    /// Those whose encoding may be known. They take precedence over the list.
    pub services: Vec<Service>,
    pub routes: Vec<RouteRule>,
    pub retention: Retention,
}

/// Whose round trips are measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RoundTrips {
    Off,
    Sessions,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// What has ended is forgotten.
    Live,
    /// All is kept to the end.
    Capture,
}

/// A session is on a route if its requests leave by that interface for those destinations.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteRule {
    pub name: Arc<str>,
    pub interface: String,
    pub destinations: Vec<IpNet>,
}
