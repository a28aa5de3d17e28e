//! Gathers connections into viewers, and follows each viewer from one second to the next.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use qoe_common::key::{Direction, FlowKey};

use super::{Surroundings, Tracker};
use crate::flow::FiveTuple;
use crate::sessions::viewing::connection::{Connection, Role};
use crate::sessions::viewing::estimate::Exchange;
use crate::sessions::viewing::transport::Side;
use crate::sessions::viewing::viewer::{Provider, Source, Viewer, ViewerKey};
use crate::sessions::viewing::{Retention, RoundTrips, ViewingSettings};

/// Clients that might be watching, for each session that there is room for.
const VIEWERS_PER_SESSION: usize = 4;
/// A session that has ended stays listed for so many seconds.
const LISTED_SECONDS: f64 = 300.0;
/// Unless it may be watching, a client is left alone once its responses have stood still this long.
const WAKEFUL_SECONDS: f64 = 8.0;
/// An estimate goes through all of a session's history.
const ESTIMATES_PER_SECOND: usize = 1000;
const MAX_TURNS: usize = 10;

impl Tracker {
    pub(super) fn join(&mut self, key: &FlowKey, surroundings: &mut Surroundings<'_>, now_ns: u64) {
        let connection = self.connections.get_mut(key);
        let Some(connection) = connection.filter(|it| matches!(it.role, Role::Large)) else {
            return;
        };
        if connection.server_name.is_none() && self.settings.reads_names {
            connection.server_name = self.naming.resolve(key, None, Duration::from_nanos(now_ns));
            self.with_news.push(*key);
        }
        let mut tuple = FiveTuple::from(key);
        // Where only the outside of NAT is watched, all viewers have one address.
        if key.point().direction == Direction::Egress
            && let Some(conntrack) = &mut surroundings.conntrack
            && let Ok(Some(translation)) = conntrack.translation(&tuple)
        {
            tuple.src = translation.arriving.src;
        }
        let provider = provider_of(&tuple, connection, &self.settings);
        let viewer_key = ViewerKey { client: tuple.src, provider };
        let limit = self.settings.max_sessions * VIEWERS_PER_SESSION;
        let place = self.viewers.find_or_add(viewer_key, limit, || {
            let origin = surroundings.wall_clock - Duration::from_nanos(now_ns);
            let source = source_of(key, connection, &self.settings, surroundings);
            Viewer::new(source, connection.has_start, origin)
        });
        let Some((place, viewer)) = place.and_then(|it| Some((it, self.viewers.get(it)?))) else {
            self.refused.viewers += 1;
            return connection.leave();
        };
        let (number, left) = viewer.join(*key);
        for side in [Side::Client, Side::Server] {
            // For QUIC this is the handshake's, which may be all that there will be.
            if let Some(ms) = connection.transport.as_ref().and_then(|it| it.round_trip_ms(side)) {
                viewer.evidence.add_round_trip(side, ms);
            }
        }
        connection.role = Role::Of(place, number);
        self.viewers.wake(place);
        if let Some(left) = left.and_then(|left| self.connections.get_mut(&left)) {
            left.leave();
        }
    }

    pub(super) fn follow_viewers(
        &mut self,
        share: usize,
        surroundings: &Surroundings<'_>,
        now: f64,
    ) {
        let mut viewers = std::mem::take(&mut self.viewers);
        viewers.follow_due(share, now, |place, key, viewer| {
            self.follow(place, key, viewer, surroundings, now)
        });
        self.viewers = viewers;
        let is_live = self.settings.retention == Retention::Live;
        while let Some((time, _)) = self.ended.front()
            && is_live
            && (now - time > LISTED_SECONDS || self.ended.len() > self.settings.max_sessions)
        {
            self.ended.pop_front();
        }
    }

    /// Gives the time when the viewer is next due, or `None` once it has gone.
    fn follow(
        &mut self,
        place: u32,
        key: &ViewerKey,
        viewer: &mut Viewer,
        surroundings: &Surroundings<'_>,
        now: f64,
    ) -> Option<f64> {
        let (open, is_awake) = self.collect(viewer, surroundings, now);
        if self.can_wait(place, viewer, now) {
            return Some(now);
        }
        let mut outcome = viewer.estimate(key, &open, &self.settings, now);
        let mut has_gone = viewer.estimator.has_ended(now);
        if outcome.is_some() && !self.playing.contains_key(&place) {
            // A capture's sessions are all kept, so those that have ended count too.
            let kept =
                if self.settings.retention == Retention::Live { 0 } else { self.ended.len() };
            if self.playing.len() + kept >= self.settings.max_sessions {
                self.refused.sessions += 1;
                (outcome, has_gone) = (None, true);
            }
        }
        if let Some(outcome) = outcome {
            let finished = outcome.finished_stall_seconds;
            let mut session = viewer.describe(key, outcome, &self.settings);
            let stalled =
                session.stall_seconds.map_or(0.0, |all| if has_gone { all } else { finished });
            *self.stall_seconds.entry(session.labels()).or_default() +=
                (stalled - viewer.counted_seconds).max(0.0);
            viewer.counted_seconds = viewer.counted_seconds.max(stalled);
            session.wire.iter_mut().for_each(|wire| wire.ended = has_gone);
            self.playing.insert(place, session.into());
        }
        if has_gone {
            leave_all(viewer, &mut self.connections);
            self.ended.extend(self.playing.remove(&place).map(|session| (now, session)));
            return None;
        }
        let is_resting = !is_awake && !viewer.estimator.may_be_session();
        Some(if is_resting { viewer.estimator.end_time() } else { now })
    }

    /// Where there are many sessions, those with a full buffer take turns to be estimated.
    fn can_wait(&self, place: u32, viewer: &Viewer, now: f64) -> bool {
        let turns = self.playing.len().div_ceil(ESTIMATES_PER_SECOND).min(MAX_TURNS) as u64;
        self.settings.retention == Retention::Live
            && !(self.ticks + u64::from(place)).is_multiple_of(turns.max(1))
            && viewer.estimator.plays_until(now + 2.0)
    }

    /// Hands the viewer what its connections have finished, and gives what is still open, and
    /// whether any has been heard of lately.
    fn collect(
        &mut self,
        viewer: &mut Viewer,
        surroundings: &Surroundings<'_>,
        now: f64,
    ) -> (Vec<Exchange>, bool) {
        let (tables, mut open) = (surroundings.tables, Vec::new());
        let is_followed = viewer.estimator.may_be_session();
        let is_timed = is_followed && self.settings.round_trips != RoundTrips::Off;
        let (mut is_downloading, mut is_link_full, mut most_bytes) = (false, false, 0);
        let mut is_awake = false;
        for key in &viewer.connections {
            let Some(connection) = self.connections.get_mut(key) else { continue };
            let Role::Of(_, number) = connection.role else { continue };
            if !connection.is_polled {
                connection.poll(key, tables, now);
                connection.is_polled = connection.seen >= now;
                self.polled.extend(connection.is_polled.then_some(*key));
            }
            let numbered = |exchange| Exchange { connection: number, ..exchange };
            open.extend(connection.current().map(numbered));
            let mut bytes = connection.current().map_or(0, |exchange| exchange.bytes);
            for exchange in connection.finished.drain(..) {
                bytes = bytes.max(exchange.bytes);
                viewer.estimator.add(numbered(exchange));
            }
            // Marks are lost only with the flow, and a new flow shows as a request or as growth.
            if is_followed && (now - connection.seen < 2.0 || !viewer.has_marks) {
                tables.follow_connection(key, is_timed);
            }
            is_awake |= connection.current().is_some() && now - connection.seen < WAKEFUL_SECONDS;
            if now - connection.seen > 1.0 {
                continue;
            }
            is_downloading = true;
            let mut points = [key].into_iter().chain(connection.onward.as_deref());
            is_link_full |=
                points.any(|key| surroundings.full_points.contains(&key.opposite().point()));
            if bytes > most_bytes {
                most_bytes = bytes;
                viewer.source = source_of(key, connection, &self.settings, surroundings);
            }
        }
        viewer.has_marks = is_followed;
        if is_downloading {
            viewer.evidence.add_second(is_link_full);
        }
        (open, is_awake)
    }
}

fn leave_all(viewer: &Viewer, connections: &mut HashMap<FlowKey, Connection>) {
    for key in &viewer.connections {
        if let Some(connection) = connections.get_mut(key) {
            connection.leave();
        }
    }
}

fn provider_of(tuple: &FiveTuple, connection: &Connection, settings: &ViewingSettings) -> Provider {
    let name = connection.server_name.as_ref();
    let configured = settings.services.iter().find(|service| service.serves(tuple, name));
    let service = configured.map(|service| Arc::clone(service.name()));
    match (service.or_else(|| settings.listed.of(name?)), name) {
        (Some(service), _) => Provider::Service(service),
        (None, Some(name)) => Provider::Site(name.site()),
        (None, None) => Provider::network_of(tuple.dst),
    }
}

fn source_of(
    key: &FlowKey,
    connection: &Connection,
    settings: &ViewingSettings,
    surroundings: &Surroundings<'_>,
) -> Source {
    let leaving = connection.onward.as_deref().unwrap_or(key);
    let interface = surroundings.interface_names.get(&leaving.point().interface);
    let route = settings.routes.iter().find(|route| {
        Some(&route.interface) == interface
            && route.destinations.iter().any(|prefix| prefix.contains(&leaving.addresses().1))
    });
    Source {
        server: key.addresses().1,
        server_name: connection.server_name.clone(),
        route: route.map(|route| Arc::clone(&route.name)),
        round_trips_ms: [Side::Client, Side::Server]
            .map(|side| connection.transport.as_ref()?.round_trip_ms(side)),
    }
}
