//! One client's connections to one service, and the session that they may be.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use qoe_common::key::FlowKey;

use super::ViewingSettings;
use super::cause::Evidence;
use super::estimate::{Estimator, Exchange, Outcome};
use crate::sessions::names::ServerName;
use crate::sessions::score::{Playback, PlayedSegment};
use crate::sessions::wire::Encoding;
use crate::sessions::{Session, WireDetails};
use crate::units::Timestamp;

/// The oldest gives way to a new one.
const MAX_CONNECTIONS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ViewerKey {
    pub client: IpAddr,
    pub provider: Provider,
}

/// What a viewer's connections have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Provider {
    Service(Arc<str>),
    Site(ServerName),
    /// A provider's servers are mostly neighbours.
    Network(IpNet),
}

impl Provider {
    pub fn network_of(server: IpAddr) -> Self {
        let network = IpNet::new(server, if server.is_ipv4() { 16 } else { 32 });
        Self::Network(network.unwrap_or_else(|_| server.into()).trunc())
    }
}

/// The connection that brought the latest large response.
#[derive(Clone)]
pub struct Source {
    pub server: IpAddr,
    pub server_name: Option<ServerName>,
    pub route: Option<Arc<str>>,
    /// To the client and to the server.
    pub round_trips_ms: [Option<f64>; 2],
}

pub struct Viewer {
    pub connections: Vec<FlowKey>,
    pub estimator: Estimator,
    pub evidence: Evidence,
    pub source: Source,
    /// Whether its connections' flows have been marked to be followed.
    pub has_marks: bool,
    /// The stalls that the totals have had.
    pub counted_seconds: f64,
    /// The wall clock's time when the monotonic one read zero.
    origin: Timestamp,
    serial: u16,
}

impl Viewer {
    pub fn new(source: Source, has_start: bool, origin: Timestamp) -> Self {
        Self {
            connections: Vec::new(),
            estimator: Estimator::new(has_start),
            evidence: Evidence::default(),
            source,
            has_marks: false,
            counted_seconds: 0.0,
            origin,
            serial: 0,
        }
    }

    /// Gives the connection's number, and the one that had to leave for it.
    pub fn join(&mut self, connection: FlowKey) -> (u16, Option<FlowKey>) {
        let left = (self.connections.len() == MAX_CONNECTIONS).then(|| self.connections.remove(0));
        self.connections.push(connection);
        self.serial = self.serial.wrapping_add(1);
        (self.serial, left)
    }

    /// `open` are the exchanges that no later request has ended.
    pub fn estimate(
        &mut self,
        key: &ViewerKey,
        open: &[Exchange],
        settings: &ViewingSettings,
        now: f64,
    ) -> Option<Outcome> {
        let service = match &key.provider {
            Provider::Service(name) => Some(name),
            Provider::Site(_) | Provider::Network(_) => None,
        };
        let configured = settings.services.iter().find(|known| Some(known.name()) == service);
        let encoding = configured.map_or(Encoding::unknown(), |known| known.encoding());
        self.estimator.delay_seconds = self.source.round_trips_ms[0].unwrap_or(0.0) / 1e3;
        self.estimator.estimate(open, encoding, service.is_some(), &settings.model, now)
    }

    pub fn describe(
        &self,
        key: &ViewerKey,
        outcome: Outcome,
        settings: &ViewingSettings,
    ) -> Session {
        let Outcome { start, seconds, playback, knows_stalls, .. } = outcome;
        let mos = playback.and_then(|playback| playback.mos(&settings.model));
        let stalled = playback.filter(|_| knows_stalls);
        let at_best = outcome.limiting_kbps.and_then(|kbps| {
            let mut best = Playback::default();
            best.play(&settings.model, &PlayedSegment::new(kbps, seconds));
            best.mos(&settings.model)
        });
        let is_poor = mos.or(at_best).is_some_and(|mos| mos < settings.poor_mos)
            || stalled.is_some_and(|playback| playback.stalls() > 0);
        let [client_rtt_ms, server_rtt_ms] = self.source.round_trips_ms;
        let wire = WireDetails {
            server: self.source.server,
            route: self.source.route.clone(),
            ended: false,
            segment_seconds: outcome.length.map(|length| tenths(length.seconds)),
            segment_seconds_source: outcome.length.map(|length| length.source),
            client_rtt_ms,
            server_rtt_ms,
            bitrates: outcome.bitrates,
            stall_times: if knows_stalls { outcome.stalls } else { Vec::new() },
        };
        Session {
            client: key.client.to_string().into(),
            service: if let Provider::Service(name) = &key.provider {
                Some(Arc::clone(name))
            } else {
                None
            },
            server_name: self.source.server_name.as_ref().map(|name| name.as_str().into()),
            start: Timestamp(self.origin.0.saturating_add((start * 1e6) as i64)),
            seconds: tenths(seconds),
            bitrate_kbps: playback.and_then(|playback| playback.bitrate_kbps()).map(f64::round),
            switches: playback.filter(|_| outcome.has_ladder).map(|playback| playback.switches()),
            startup_seconds: outcome.startup_seconds.map(tenths),
            stalls: stalled.map(|playback| playback.stalls()),
            stall_seconds: stalled.map(|playback| tenths(playback.stall_seconds())),
            mos,
            mos_omits_stalls: mos.is_some() && !knows_stalls,
            estimated: true,
            cause: is_poor.then(|| self.evidence.cause()),
            wire: Some(wire.into()),
        }
    }
}

pub fn tenths(seconds: f64) -> f64 {
    (seconds * 10.0).round() / 10.0
}
