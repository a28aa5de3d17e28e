//! Each stage's own settings, made from the configuration and the files that it names.

use anyhow::{Context, Result};
use qoe_common::media::marks;
use qoe_common::selector::{EXCLUDED, INCLUDED, Selector};
use qoe_core::flow::{Filter, Rules};
use qoe_core::media::{Ended, MediaSettings};
use qoe_core::paths::settings::Nodes;
use qoe_core::paths::topology::Topology;
use qoe_core::remedies::Adviser;
use qoe_core::report::MonitorSettings;
use qoe_core::routing::RoutingSettings;
use qoe_core::sessions::viewing::{Retention, RoundTrips, RouteRule, Tracker, ViewingSettings};
use qoe_core::sessions::wire::Service;
use qoe_core::sessions::{Limits, ServiceRule, SessionSettings};
use qoe_core::tables::{FlowSettings, PacketSettings};
use qoe_files::logs::tail;
use qoe_files::ratings::files::{read_model, read_session_model};
use qoe_files::{text, tls};

use super::Config;
use crate::audience::AudienceSettings;
use crate::capture::CaptureSettings;
use crate::http::Token;
use crate::kernel::{KernelSettings, links};
use crate::outputs::SHOWN_FLOWS;
use crate::outputs::api::ApiSettings;

impl Config {
    pub fn kernel(&self) -> KernelSettings {
        let &Self { mode, tc_api, max_flows, max_streams, .. } = self;
        let (interfaces, packets) = (self.interfaces.clone(), self.packets());
        KernelSettings { interfaces, mode, tc_api, max_flows, max_streams, packets }
    }

    pub fn capture(&self) -> Result<CaptureSettings> {
        // A capture is read once, so measuring every connection costs little.
        let round_trips = self.sessions.round_trips.unwrap_or(RoundTrips::All);
        let viewing = ViewingSettings {
            round_trips,
            max_connections: self.max_flows as usize,
            retention: Retention::Capture,
            ..self.viewing(Vec::new())?
        };
        Ok(CaptureSettings {
            max_flows: self.max_flows,
            max_streams: self.max_streams,
            packets: PacketSettings { times_all: round_trips == RoundTrips::All, ..self.packets() },
            media: self.media(),
            viewing,
            sessions: self.sessions()?,
        })
    }

    fn packets(&self) -> PacketSettings {
        let verdict = |filters: &[Filter], verdict| if filters.is_empty() { 0 } else { verdict };
        let filtering = verdict(&self.include, INCLUDED) | verdict(&self.exclude, EXCLUDED);
        PacketSettings {
            rules: Rules { selectors: self.selectors().collect(), filtering },
            decapsulates: self.decap,
            announces: !self.route.is_empty(),
            tcp_request_len: self.mqoe.min_tcp_request_bytes.min(Tracker::MIN_REQUEST_LEN),
            quic_request_len: self.mqoe.min_quic_request_bytes,
            finds_sessions: self.sessions.enabled,
            handshake_rate: if self.sessions.names { self.sessions.max_handshake_rate } else { 0 },
            times_all: self.sessions.round_trips == Some(RoundTrips::All),
        }
    }

    /// The flows that rules and filters name, as the kernel tests them.
    pub(super) fn selectors(&self) -> impl Iterator<Item = Selector> {
        let videos = self.video.iter().filter(|rule| rule.names_flows());
        (videos.flat_map(|rule| rule.pattern().selectors(None, marks::NAMED)))
            .chain(
                self.mqoe
                    .service
                    .iter()
                    .filter_map(ServiceRule::pattern)
                    .flat_map(|pattern| pattern.selectors(None, marks::REQUESTS)),
            )
            .chain(self.include.iter().flat_map(|filter| filter.selectors(INCLUDED)))
            .chain(self.exclude.iter().flat_map(|filter| filter.selectors(EXCLUDED)))
    }

    fn media(&self) -> MediaSettings {
        let probes = self.route.iter().filter_map(|route| route.probe.as_ref());
        let asked = probes.flat_map(|probe| &probe.reflectors).map(|reflector| reflector.0);
        let reflectors = asked.chain(self.reflector.as_ref().map(|own| own.listen)).collect();
        MediaSettings { model: self.model, rules: self.video.clone(), reflectors }
    }

    pub fn monitor(&self) -> MonitorSettings {
        // Half of what keeps a large flow's hint in force, since a second's bytes vary.
        let large_bytes = ((self.routing.large_flow.0 / 10.0 / 8.0 / 2.0) as i64).max(1);
        let flows = FlowSettings {
            idle_timeout_ms: self.idle_timeout.0.as_millis() as u64,
            heaviest_len: (self.max_flow_series as usize).max(SHOWN_FLOWS),
            large_bytes: if self.route.is_empty() { u64::MAX } else { large_bytes.cast_unsigned() },
            lists_ended: self.ipfix.is_some(),
        };
        let ended = Ended::Expires { after_ns: self.idle_timeout.as_ns() };
        MonitorSettings { flows, media: self.media(), ended }
    }

    pub fn adviser(&self) -> Result<Adviser> {
        let tree = self.remedies.tree.as_ref().map(|rule| read_model(&rule.model)).transpose();
        tree.and_then(|tree| Adviser::new(self.model, &self.remedies, tree))
            .context("[remedies.tree]")
    }

    pub fn routing(&self) -> Result<RoutingSettings> {
        let peers: Vec<_> = self.peer.iter().map(|peer| peer.name.clone()).collect();
        let watches =
            |name: &str| self.interfaces.iter().any(|pattern| links::matches(pattern, name));
        let nodes = Nodes { own: self.node.as_deref(), watches: &watches, peers: &peers };
        let topology = Topology::new(&self.route, nodes)?;
        Ok(RoutingSettings { policy: self.routing, topology, media: self.media() })
    }

    fn services(&self) -> Result<Vec<Service>> {
        let service = |rule: &ServiceRule| {
            let manifest = rule.mpd.as_deref().map(text::read_file).transpose();
            let service = manifest.and_then(|manifest| Service::new(rule, manifest.as_deref()));
            service.with_context(|| format!("service {}", rule.name))
        };
        self.mqoe.service.iter().map(service).collect()
    }

    fn viewing(&self, routes: Vec<RouteRule>) -> Result<ViewingSettings> {
        let sessions = &self.sessions;
        let model = sessions.model.as_deref().map(read_session_model).transpose();
        Ok(ViewingSettings {
            idle_timeout: self.idle_timeout,
            finds_sessions: sessions.enabled,
            reads_names: sessions.names,
            round_trips: sessions.round_trips.unwrap_or(RoundTrips::Sessions),
            poor_mos: sessions.poor_mos,
            max_sessions: sessions.max_sessions as usize,
            max_connections: sessions.max_connections as usize,
            model: model.context("[sessions]")?.unwrap_or_default(),
            listed: sessions.listed()?,
            services: self.services()?,
            routes,
            retention: Retention::Live,
        })
    }

    fn sessions(&self) -> Result<SessionSettings> {
        let mqoe = &self.mqoe;
        Ok(SessionSettings {
            scoring: mqoe.scoring()?,
            limits: Limits { clients: mqoe.max_clients as usize, groups: mqoe.max_groups as usize },
            lateness: mqoe.lateness.0,
            group_by: mqoe.group_by,
            services: self.services()?,
            min_tcp_request_len: mqoe.min_tcp_request_bytes,
        })
    }

    pub fn audience(&self) -> Result<AudienceSettings> {
        self.mqoe.log.iter().try_for_each(|log| tail::check(&log.path))?;
        let topology = self.routing()?.topology;
        let routes = topology.routes.iter().enumerate().filter_map(|(index, route)| {
            Some(RouteRule {
                name: route.name.0.clone(),
                interface: topology.own_start(index)?.into(),
                destinations: route.destinations.iter().map(|prefix| prefix.0).collect(),
            })
        });
        let viewing = self.viewing(routes.collect())?;
        Ok(AudienceSettings { sessions: self.sessions()?, viewing, logs: self.mqoe.log.clone() })
    }

    pub fn api(&self) -> Result<ApiSettings> {
        let tls_files = self.tls_cert_file.as_deref().zip(self.tls_key_file.as_deref());
        Ok(ApiSettings {
            node: self.node.clone(),
            token: Token::read_if_given(self.token_file.as_deref())?,
            tls: tls_files.map(|(certificate, key)| tls::acceptor(certificate, key)).transpose()?,
            max_flow_series: self.max_flow_series as usize,
            group_by: self.mqoe.group_by,
        })
    }
}
