//! Holds the connections and the viewers, and takes what the kernel tells of them.

mod copies;
mod sessions;
mod viewers;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use qoe_common::connection::Notice;
use qoe_common::connection::request::Request;
use qoe_common::connection::round_trip::Sample;
use qoe_common::key::{FlowKey, ObservationPointId};

use super::connection::{Connection, Role};
use super::naming::Naming;
use super::transport::Side;
use super::{Details, Labels, Retention, RoundTrips, Viewing, ViewingSettings};
use crate::flow::Conntrack;
use crate::sessions::Session;
use crate::sessions::names::ServerName;
use crate::tables::Tables;
use crate::units::{Timestamp, seconds};
use copies::Copies;
use viewers::Viewers;

/// A response is read often until it has stood still for this many seconds.
const POLLED_SECONDS: f64 = 1.0;
/// Connections are looked over once in so many seconds, for flows that have left the table.
const SWEEP_SECONDS: u64 = 5;
/// A flow may also end early, with its interface.
const MAX_UNSWEPT_SECONDS: f64 = 30.0;

/// With many sessions, a whole tick takes longer than the kernel's rings last.
#[derive(Clone, Copy)]
pub enum TickStep {
    Start,
    /// One of the [`viewers::SHARES`].
    Follow(usize),
    Sweep,
    Finish,
}

impl TickStep {
    pub fn all() -> impl Iterator<Item = Self> {
        let shares = (0..viewers::SHARES).map(Self::Follow);
        [Self::Start].into_iter().chain(shares).chain([Self::Sweep, Self::Finish])
    }
}

/// What a tick needs to know of the host.
pub struct Surroundings<'a> {
    pub tables: &'a Tables,
    pub wall_clock: Timestamp,
    /// Where traffic has been queueing or at the link's limit for the last second.
    pub full_points: &'a BTreeSet<ObservationPointId>,
    pub interface_names: &'a BTreeMap<u32, String>,
    pub conntrack: Option<&'a mut dyn Conntrack>,
}

/// Times are those of the packets, in nanoseconds.
pub struct Tracker {
    settings: ViewingSettings,
    naming: Naming,
    copies: Copies,
    /// By the flow from the client.
    connections: HashMap<FlowKey, Connection>,
    /// Those whose response may be growing.
    polled: Vec<FlowKey>,
    /// Those that have grown large enough to join a viewer at the next tick.
    joining: Vec<FlowKey>,
    /// Those whose details have changed, or that have gone.
    with_news: Vec<FlowKey>,
    details: Details,
    viewers: Viewers,
    /// With the second in which each ended.
    ended: VecDeque<(f64, Arc<Session>)>,
    /// By the viewer's place.
    playing: HashMap<u32, Arc<Session>>,
    stall_seconds: BTreeMap<Labels, f64>,
    refused: Refused,
    ticks: u64,
}

#[derive(Default)]
struct Refused {
    connections: u64,
    viewers: u64,
    sessions: u64,
    timings: u64,
}

impl Tracker {
    /// The least payload of a request over TCP.
    pub const MIN_REQUEST_LEN: u16 = super::connection::MIN_RECORD_LEN;
    /// How often to call [`Self::poll`].
    pub const POLL_INTERVAL: Duration = Duration::from_millis(200);

    pub fn new(settings: ViewingSettings) -> Self {
        Self {
            settings,
            naming: Naming::new(),
            copies: Copies::default(),
            connections: HashMap::default(),
            polled: Vec::new(),
            joining: Vec::new(),
            with_news: Vec::new(),
            details: Details::default(),
            viewers: Viewers::default(),
            ended: VecDeque::new(),
            playing: HashMap::default(),
            stall_seconds: BTreeMap::new(),
            refused: Refused::default(),
            ticks: 0,
        }
    }

    /// Sessions go on, unless they or their names are turned off: then all is forgotten at once.
    pub fn reconfigure(&mut self, settings: ViewingSettings) {
        let old = &self.settings;
        if old.reads_names && !settings.reads_names
            || old.finds_sessions && !settings.finds_sessions
        {
            let stall_seconds = std::mem::take(&mut self.stall_seconds);
            *self = Self { stall_seconds, ..Self::new(settings) };
        } else {
            self.settings = settings;
        }
    }

    pub fn server_name(&self, flow: &FlowKey) -> Option<&ServerName> {
        self.connections.get(flow)?.server_name.as_ref()
    }

    /// Whether any response is under way.
    pub const fn is_busy(&self) -> bool {
        !self.polled.is_empty()
    }

    /// Takes the payload of a client's handshake packet, or of a DNS answer.
    pub fn add_handshake(&mut self, key: &FlowKey, sequence: u32, payload: &[u8], now_ns: u64) {
        if self.settings.reads_names
            && let Some(name) =
                self.naming.read(key, sequence, payload, Duration::from_nanos(now_ns))
        {
            // A sample may have come first, and been filed under the server's flow.
            let guessed = self.connections.remove(&key.opposite());
            self.with_news.extend(guessed.is_some().then(|| key.opposite()));
            if let Some(connection) = self.entry(key, now_ns, true) {
                connection.server_name = Some(name);
                if let Some(transport) = guessed.and_then(|guessed| guessed.transport) {
                    connection.transport = Some(transport.reversed().into());
                }
            }
        }
    }

    pub fn add_notice(&mut self, notice: &Notice, now_ns: u64) {
        match notice {
            Notice::Request(request) if self.settings.finds_sessions => self.add_request(request),
            Notice::Request(_) => {}
            Notice::Sample(sample) => self.add_sample(sample, now_ns),
        }
    }

    /// `has_news` says that the caller changes its details.
    fn entry(&mut self, key: &FlowKey, now_ns: u64, has_news: bool) -> Option<&mut Connection> {
        if self.connections.len() >= self.settings.max_connections
            && !self.connections.contains_key(key)
        {
            self.refused.connections += 1;
            return None;
        }
        let new = || Connection::new(seconds(now_ns));
        let connection = self.connections.entry(*key).or_insert_with(new);
        if has_news && !std::mem::replace(&mut connection.has_news, true) {
            self.with_news.push(*key);
        }
        Some(connection)
    }

    fn add_request(&mut self, request: &Request) {
        let (key, now_ns) = (&request.key, request.time_ns);
        if request.is_last() && !self.connections.contains_key(key) {
            return;
        }
        let original = self.copies.original_of(request);
        let original = original.and_then(|original| self.connections.get_mut(&original));
        // Two mirror ports may see a packet in either order, and one of them must count.
        let original = original.filter(|original| !matches!(original.role, Role::Copy));
        let is_copy = original.is_some();
        if let Some(original) = original.filter(|it| it.onward.as_deref() != Some(key)) {
            original.onward = Some((*key).into());
        }
        let Some(connection) = self.entry(key, now_ns, false) else { return };
        if is_copy {
            connection.leave();
            connection.role = Role::Copy;
        }
        if matches!(connection.role, Role::Copy) {
            connection.seen = seconds(now_ns);
            return;
        }
        connection.add(request, seconds(now_ns));
        let role = connection.role;
        if !request.is_last() && !std::mem::replace(&mut connection.is_polled, true) {
            self.polled.push(*key);
        }
        match role {
            Role::Of(place, _) => self.viewers.wake(place),
            // Nothing is left to read, so it is not polled again.
            Role::Small if request.is_last() => self.consider(key),
            _ => {}
        }
    }

    fn consider(&mut self, key: &FlowKey) {
        if let Some(connection) = self.connections.get_mut(key) {
            self.joining.extend(connection.becomes_large().then_some(*key));
        }
    }

    fn add_sample(&mut self, sample: &Sample, now_ns: u64) {
        self.refused.timings += u64::from(sample.has_displaced != 0);
        if self.settings.round_trips == RoundTrips::Off {
            return;
        }
        let (opposite, (source, destination)) =
            (sample.key.answer(sample.is_mirrored != 0), sample.key.ports().unwrap_or_default());
        // Without other evidence, the server has the lower port.
        let is_from_client = !self.connections.contains_key(&opposite)
            && (destination <= source || self.connections.contains_key(&sample.key));
        let (key, towards) =
            if is_from_client { (sample.key, Side::Server) } else { (opposite, Side::Client) };
        let Some(connection) = self.entry(&key, now_ns, true) else { return };
        connection.transport.get_or_insert_default().add(sample, towards);
        if let Role::Of(place, _) = connection.role
            && let Some(viewer) = self.viewers.get(place)
        {
            viewer.evidence.add(sample, towards);
        }
    }

    /// Reads how far the responses that are under way have come.
    pub fn poll(&mut self, tables: &Tables, now_ns: u64) {
        let now = seconds(now_ns);
        for keys in std::mem::take(&mut self.polled).chunks(64) {
            // Each is in no cache. In short loops like these, the misses overlap.
            let held: Vec<_> =
                keys.iter().filter_map(|key| self.connections.get_key_value(key)).collect();
            let open = held.iter().filter_map(|(key, it)| Some((key, it.current()?.end)));
            let ends = open.map(|(key, end)| {
                tables.prefetch_flow(&key.opposite());
                end
            });
            std::hint::black_box(ends.sum::<f64>());
            for key in keys {
                let Some(connection) = self.connections.get_mut(key) else { continue };
                connection.poll(key, tables, now);
                self.joining.extend(connection.becomes_large().then_some(*key));
                connection.is_polled =
                    now - connection.seen < POLLED_SECONDS && connection.current().is_some();
                self.polled.extend(connection.is_polled.then_some(*key));
            }
        }
    }

    /// Moves every session on. It is called once a second.
    pub fn tick(&mut self, mut surroundings: Surroundings<'_>, now_ns: u64) {
        for step in TickStep::all() {
            self.take_step(step, &mut surroundings, now_ns);
        }
    }

    /// The same in steps, between which it may be given more of what the kernel tells.
    pub fn take_step(&mut self, step: TickStep, surroundings: &mut Surroundings<'_>, now_ns: u64) {
        match step {
            TickStep::Start => {
                self.naming.expire(Duration::from_nanos(now_ns));
                self.copies.age();
                self.poll(surroundings.tables, now_ns);
                for key in std::mem::take(&mut self.joining) {
                    self.join(&key, surroundings, now_ns);
                }
            }
            TickStep::Follow(share) => self.follow_viewers(share, surroundings, seconds(now_ns)),
            TickStep::Sweep => {
                self.ticks += 1;
                if self.settings.retention == Retention::Live
                    && self.ticks.is_multiple_of(SWEEP_SECONDS)
                {
                    self.sweep(surroundings.tables, seconds(now_ns));
                }
            }
            TickStep::Finish => self.update_details(),
        }
    }

    fn sweep(&mut self, tables: &Tables, now: f64) {
        // A look into the flow table misses the cache, and a flow that was lately heard of is there.
        let recent = now - self.settings.idle_timeout.0.as_secs_f64().min(MAX_UNSWEPT_SECONDS);
        // A viewer's connections outlive their flows, since a full buffer is silent for long.
        self.connections.retain(|key, connection| {
            let stays = connection.is_polled
                || connection.seen > recent
                || matches!(connection.role, Role::Of(..))
                || tables.has_flow(key);
            self.with_news.extend((!stays).then_some(*key));
            stays
        });
    }

    fn update_details(&mut self) {
        self.details.update(self.with_news.drain(..).map(|key| {
            let details = self.connections.get_mut(&key).and_then(|connection| {
                connection.has_news = false;
                connection.details(&key)
            });
            (key, details)
        }));
    }

    /// `missed` is what the kernel turned away.
    pub fn viewing(&self, missed: impl IntoIterator<Item = (&'static str, u64)>) -> Viewing {
        let ended = self.ended.iter().map(|(_, session)| session);
        let ranked = self.playing.values().chain(ended).map(|session| {
            (session.mos.map_or(f64::INFINITY, |mos| mos.0), session.start, session)
        });
        let mut ranked: Vec<_> = ranked.collect();
        ranked.sort_by(|one, other| {
            let by_client = || one.2.client.cmp(&other.2.client);
            one.0.total_cmp(&other.0).then(one.1.cmp(&other.1)).then_with(by_client)
        });
        let own = [
            ("connection_table", self.refused.connections),
            ("viewer_table", self.refused.viewers),
            ("session_table", self.refused.sessions),
            ("round_trip_table", self.refused.timings),
            ("copy_table", self.copies.turned_away),
        ];
        Viewing {
            sessions: ranked.into_iter().map(|(.., session)| Arc::clone(session)).collect(),
            stall_seconds: self.stall_seconds.clone(),
            turned_away: own.into_iter().chain(self.naming.turned_away()).chain(missed).collect(),
            connections: self.details.clone(),
        }
    }
}
