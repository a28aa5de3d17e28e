//! A packet-by-packet model of two routes and the agents along them, driving the real planner.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use qoe_common::SECOND_NS;
use qoe_common::key::Encapsulation;
use qoe_common::media::anchor::Anchors;
use qoe_common::media::sequence::{Evidence, SequenceTracker};
use qoe_common::shared::zeroed;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::flow::{FiveTuple, FlowId};
use crate::media::e_model::Codec;
use crate::media::{Audio, Loss, Qoe, Repair, Video, Voice};
use crate::paths::UplinkReading;
use crate::paths::format::{
    AnchorReading, Detail, FlowReading, SequenceReading, Side, VideoReading,
};
use crate::paths::probes::{Session, Target};
use crate::paths::round::{ByFlow, Pass, PointCounters, Query, Round};
use crate::routing::constraint::Constraint;
use crate::routing::fuzz::settings;
use crate::routing::local::{LocalFlow, LocalFlows};
use crate::routing::planner::Planner;
use crate::routing::{Action, Advice};
use crate::units::Bitrate;

pub const MILLISECOND_NS: u64 = 1_000_000;
const PACKET_BITS: u64 = 9600;

/// The second route crosses two hops.
pub const ROUTES: &str = r#"
    node = "a"
    interfaces = ["wan1", "wan2"]
    peer = [{ name = "b", url = "http://b" }, { name = "m", url = "http://m" }]
    [[route]]
    name = "route1"
    destinations = ["198.18.2.0/24"]
    capacity = "100M"
    hops = [{ from = "a:wan1", to = "b:wan1" }]
    [[route]]
    name = "route2"
    destinations = ["198.18.2.0/24"]
    capacity = "100M"
    hops = [{ from = "a:wan2", to = "m:in" }, { from = "m:out", to = "b:wan2" }]
"#;

#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub loss: f64,
    pub delay_ns: u64,
    /// A delay that wanders by up to this much, and keeps packets in order.
    pub jitter_ns: u64,
    /// The share of packets that are held back by up to three others.
    pub reordering: f64,
    /// The time that a packet takes to leave a queue in front of the link.
    pub spacing_ns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Rtp,
    /// RTP video with retransmissions.
    Repaired,
    /// To peers that cannot read its numbers.
    Srt,
    Voice,
    Opaque,
    /// Opaque, with every payload the same.
    Constant,
    /// Not video, and deaf to hints.
    Background,
    Bulk,
}

#[derive(Clone, Debug)]
pub struct Flow {
    pub tuple: FiveTuple,
    pub kind: Kind,
    pub rate_bps: u64,
    /// Packets that leave together, as those of a picture do.
    pub burst: u64,
    pub route: usize,
    pub is_sending: bool,
    sent: u64,
    /// The indexes of the packets that were dropped.
    pub dropped: Vec<u64>,
}

struct Counter {
    packets: u64,
    packets_at_snapshot: u64,
    rate_bps: u64,
    sequence: SequenceTracker,
    anchors: Option<(Anchors, u64)>,
}

#[derive(Default)]
struct SimulatedPoint {
    counters: BTreeMap<usize, Counter>,
    incarnation: u32,
    is_down: bool,
    has_no_carrier: bool,
    clock_offset_ns: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Burst {
        flow: usize,
    },
    /// A packet reaches the end of a route's `step`th hop.
    Arrival {
        flow: usize,
        index: u64,
        route: usize,
        step: usize,
    },
    FirstStage {
        flow: usize,
    },
    Probe {
        route: usize,
    },
    Answer {
        route: usize,
        target: usize,
        sequence: u32,
    },
    /// The probes' readings reach the planner.
    Readings,
}

pub struct World {
    pub now_ns: u64,
    pub planner: Planner,
    /// One for each hop.
    pub links: Vec<Link>,
    pub flows: Vec<Flow>,
    pub advice: Vec<(u64, Advice)>,
    /// The most time between two reads of one round.
    pub read_skew_ns: u64,
    pub upstream_loss: f64,
    /// What the far end says of repair. An earlier agent says nothing.
    pub far_video: Option<VideoReading>,
    pub obeys_hints: bool,
    /// Every flow's source address depends on its route.
    pub has_nat: bool,
    /// The hop that has a modem with NAT.
    pub translating_hop: Option<usize>,
    /// The address of the flows that start from now on.
    pub sender: [u8; 4],
    /// For each route that has probes.
    sessions: BTreeMap<usize, Session>,
    /// What each route's first, second and third target lose by themselves.
    pub target_losses: [f64; 3],
    points: Vec<SimulatedPoint>,
    last_arrivals_ns: Vec<u64>,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    random: SmallRng,
}

impl World {
    pub fn new(seed: u64, config: &str, link: Link) -> Self {
        let settings = settings(config);
        let topology = &settings.topology;
        let mut random = SmallRng::seed_from_u64(seed);
        let point = |_| SimulatedPoint {
            clock_offset_ns: random.random_range(0..1 << 55),
            ..SimulatedPoint::default()
        };
        let routes = topology.routes.iter().enumerate();
        let sessions: BTreeMap<_, _> = routes
            .filter_map(|(index, route)| {
                Some((index, Session::new(route.probe.as_ref()?, seed, 0)))
            })
            .collect();
        let probes = sessions.keys().map(|&route| Event::Probe { route });
        let events = probes.chain((!sessions.is_empty()).then_some(Event::Readings));
        Self {
            events: events.map(|event| Reverse((1, event))).collect(),
            sessions,
            target_losses: [0.0; 3],
            now_ns: 0,
            links: vec![link; topology.hops.len()],
            last_arrivals_ns: vec![0; topology.hops.len()],
            points: topology.points.iter().map(point).collect(),
            planner: Planner::new(settings, std::sync::Arc::default()),
            flows: Vec::new(),
            advice: Vec::new(),
            read_skew_ns: MILLISECOND_NS,
            upstream_loss: 0.0,
            far_video: None,
            obeys_hints: true,
            has_nat: false,
            translating_hop: None,
            sender: [198, 18, 0, 1],
            random,
        }
    }

    /// The paper's background: 2 Mbit/s on the first route and 4 on the second.
    pub fn with_background(mut self) -> Self {
        for (route, rate_bps) in [(0, 2_000_000), (1, 4_000_000)] {
            let flow = self.start(Kind::Background, rate_bps, 1);
            self.flows[flow].route = route;
        }
        self.run(10);
        self
    }

    pub fn start(&mut self, kind: Kind, rate_bps: u64, burst: u64) -> usize {
        let (flow, src, dst) = (self.flows.len(), self.sender.into(), [198, 18, 2, 2].into());
        let tuple = FiveTuple {
            protocol: 17,
            src,
            src_port: Some(flow as u16 + 1),
            dst,
            dst_port: Some(5004),
        };
        self.flows.push(Flow {
            tuple,
            kind,
            rate_bps,
            burst,
            route: 0,
            is_sending: true,
            sent: 0,
            dropped: Vec::new(),
        });
        self.events.push(Reverse((self.now_ns, Event::Burst { flow })));
        if self.video(flow).is_some() {
            self.planner.arrive(FlowId::routed_as(tuple), self.constraint(flow), self.now_ns);
            self.events
                .push(Reverse((self.now_ns + 900 * MILLISECOND_NS, Event::FirstStage { flow })));
            self.follow_hints();
        }
        flow
    }

    fn constraint(&self, flow: usize) -> Constraint {
        let free = Constraint::free(Some(self.flows[flow].route));
        if self.has_nat { free.pinned() } else { free }
    }

    fn video(&self, flow: usize) -> Option<Video> {
        let encapsulation = match self.flows[flow].kind {
            Kind::Rtp | Kind::Repaired => Encapsulation::Rtp { ssrc: 1 },
            Kind::Srt => Encapsulation::Srt { socket: 1 },
            Kind::Opaque | Kind::Constant => Encapsulation::Datagrams,
            Kind::Voice | Kind::Background | Kind::Bulk => return None,
        };
        let residual = Loss::new(0.0, 10_000, 1.0)?;
        Some(Video {
            repair: matches!(self.flows[flow].kind, Kind::Repaired | Kind::Srt)
                .then_some(Repair { residual, frozen_ratio: Some(0.0) }),
            ..Video::typical(encapsulation, Bitrate(self.flows[flow].rate_bps as f64))
        })
    }

    fn voice(&self, flow: usize) -> Option<Voice> {
        let loss = Loss::new(self.upstream_loss * 400.0, 400, 1.0)?;
        let audio = Audio {
            encapsulation: Encapsulation::Rtp { ssrc: 1 },
            bitrate: Bitrate(64e3),
            codec: Codec::of(8, 8000, 160, 160.0),
            network_loss: loss,
            unplayed: loss,
        };
        (self.flows[flow].kind == Kind::Voice).then(|| audio.score(loss, 0, None, None))
    }

    /// Takes an agent down or brings it back. With `forgets`, its counters start again.
    pub fn set_agent(&mut self, node: &str, is_down: bool, forgets: bool) {
        let configured = &self.planner.topology().points;
        for (point, _) in
            self.points.iter_mut().zip(configured).filter(|(_, point)| point.location.node == node)
        {
            point.is_down = is_down;
            if forgets {
                point.counters.clear();
                point.incarnation += 1;
            }
        }
    }

    pub fn cut(&mut self, hop: usize) {
        self.links[hop].loss = 1.0;
        self.points[self.planner.topology().hops[hop].from].has_no_carrier = true;
    }

    pub fn qoe(&self, flow: usize) -> Option<Qoe> {
        self.planner.routed().get(&FlowId::routed_as(self.flows[flow].tuple))?.qoe?.ok()
    }

    /// The times at which a flow was hinted off its route after its first stage.
    pub fn moves(&self, flow: usize) -> Vec<u64> {
        let hints: Vec<_> = self
            .advice
            .iter()
            .filter(|(_, advice)| advice.flow == self.flows[flow].tuple)
            .collect();
        let changes = hints
            .windows(2)
            .filter(|pair| pair[1].1.stage == 2 && pair[0].1.route != pair[1].1.route);
        changes.map(|pair| pair[1].0).collect()
    }

    /// Each second has a snapshot and, half a second later, a round.
    pub fn run(&mut self, seconds: u64) {
        for _ in 0..seconds {
            let second_ns = (self.now_ns / SECOND_NS + 1) * SECOND_NS;
            self.advance(second_ns);
            for counter in self.points.iter_mut().flat_map(|point| point.counters.values_mut()) {
                counter.rate_bps = (counter.packets - counter.packets_at_snapshot) * PACKET_BITS;
                counter.packets_at_snapshot = counter.packets;
            }
            self.advance(second_ns + SECOND_NS / 2);
            let query = self.planner.query();
            let round = Round {
                before: self.read(&query, false),
                during: self.read(&query, true),
                after: self.read(&query, false),
                ..Round::default()
            };
            self.planner.process_round(round, &self.local_flows(), self.now_ns);
            self.follow_hints();
        }
    }

    pub fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let deadline_ns = self.now_ns + 60 * SECOND_NS;
        while !is_done(self) {
            assert!(self.now_ns < deadline_ns, "it did not happen within a minute");
            self.run(1);
        }
    }

    fn local_flows(&self) -> LocalFlows {
        let sending = self
            .flows
            .iter()
            .enumerate()
            .filter(|(_, flow)| flow.is_sending && flow.kind != Kind::Background);
        let local = sending.map(|(index, flow)| {
            let (rate_bps, first_point) =
                (flow.rate_bps as f64, self.planner.topology().routes[flow.route].first_point);
            let counter = self.points[first_point].counters.get(&index);
            let seen = LocalFlow {
                rate_bps,
                video: self.video(index),
                voice: self.voice(index),
                is_large: flow.kind == Kind::Bulk,
                upstream_loss: Loss::new(self.upstream_loss * 1e4, 10_000, 1.0),
                leaves_by: vec![(
                    first_point,
                    counter.map_or(0.0, |counter| counter.rate_bps as f64),
                )],
                constraint: self.constraint(index),
            };
            (FlowId::routed_as(flow.tuple), seen)
        });
        local.collect()
    }

    fn follow_hints(&mut self) {
        for advice in self.planner.take_advice() {
            let flow = self.flows.iter_mut().find(|flow| flow.tuple == advice.flow).unwrap();
            if self.obeys_hints && advice.action == Action::Route {
                flow.route = advice.route_number - 1;
            }
            self.advice.push((self.now_ns, advice));
        }
    }

    /// Points are read one after another while packets go on moving.
    fn read(&mut self, query: &Query, is_full: bool) -> Pass {
        let mut pass = Pass::new();
        for (point, wanted) in query.iter().enumerate() {
            let skew_ns = self.random.random_range(0..=self.read_skew_ns / query.len() as u64);
            self.advance(self.now_ns + skew_ns);
            let is_asked = is_full || self.planner.topology().points[point].side == Side::Egress;
            pass.push(
                (is_asked && !self.points[point].is_down).then(|| self.read_point(point, wanted)),
            );
        }
        pass
    }

    fn read_point(&mut self, point: usize, wanted: &ByFlow<Detail>) -> PointCounters {
        let hops = &self.planner.topology().hops;
        let is_past_nat = self.translating_hop.is_some_and(|hop| hops[hop].to == Some(point));
        let (point, mut reading) = (&mut self.points[point], PointCounters::default());
        reading.is_down = point.has_no_carrier;
        reading.rate_bps = Some(point.counters.values().map(|counter| counter.rate_bps).sum());
        for (&flow, counter) in point.counters.iter_mut().filter(|_| !is_past_nat) {
            let tuple = self.flows[flow].tuple;
            reading.busiest.extend((counter.rate_bps > 0).then_some(tuple));
            let Some(detail) = wanted.get(&tuple) else { continue };
            let counts = counter.sequence.settled(8.max(counter.sequence.deepest_reordering * 2));
            let sequence = SequenceReading {
                expected: counts.expected,
                lost: counts.lost,
                bursts: counts.bursts,
                datagrams: counter.packets,
            };
            let anchors = detail.anchors.then(|| {
                let (anchors, datagrams) = counter.anchors.get_or_insert((zeroed(), 0));
                AnchorReading::of(anchors, *datagrams, self.now_ns + point.clock_offset_ns).into()
            });
            let (packets, rate_bps, sequence) =
                (counter.packets, counter.rate_bps, detail.sequence.map(|_| sequence));
            reading.flows.insert(
                tuple,
                FlowReading {
                    incarnation: point.incarnation,
                    packets,
                    rate_bps,
                    sequence,
                    anchors,
                    video: self.far_video.filter(|_| detail.video).map(Box::new),
                },
            );
        }
        reading
    }

    pub fn advance(&mut self, until_ns: u64) {
        while self.events.peek().is_some_and(|next| next.0.0 <= until_ns) {
            let Reverse((time_ns, event)) = self.events.pop().unwrap();
            self.now_ns = time_ns;
            match event {
                Event::Burst { flow } => self.send_burst(flow),
                Event::Arrival { flow, index, route, step } => {
                    let topology = self.planner.topology();
                    if let Some(end) = topology.hops[topology.routes[route].hops[step]].to {
                        self.count(end, flow, index);
                    }
                    self.forward(flow, index, route, step + 1);
                }
                Event::Probe { route } => self.send_probe(route),
                Event::Answer { route, target, sequence } => {
                    let target = self.targets(route)[target];
                    self.sessions.get_mut(&route).unwrap().receive(target, sequence, 0, time_ns);
                }
                Event::Readings => {
                    let readings = self.sessions.iter().map(|(&route, session)| UplinkReading {
                        route: self.planner.topology().routes[route].name.clone(),
                        probes: Some(session.read(time_ns)),
                        qdisc: None,
                    });
                    self.planner.observe(&readings.collect::<Vec<_>>(), time_ns);
                    self.events.push(Reverse((time_ns + 200 * MILLISECOND_NS, Event::Readings)));
                }
                Event::FirstStage { flow } => {
                    for other in &self.flows {
                        self.planner
                            .revise_rate(&FlowId::routed_as(other.tuple), other.rate_bps as f64);
                    }
                    let (tuple, rate_bps) =
                        (self.flows[flow].tuple, self.flows[flow].rate_bps as f64);
                    self.planner.first_stage(
                        FlowId::routed_as(tuple),
                        self.video(flow).unwrap(),
                        rate_bps,
                        self.constraint(flow),
                        self.now_ns,
                    );
                    self.follow_hints();
                }
            }
        }
        self.now_ns = until_ns;
    }

    fn targets(&self, route: usize) -> Vec<Target> {
        self.planner.topology().routes[route].probe.as_ref().unwrap().all_targets().collect()
    }

    /// A probe meets the loss of the route's first link once, and its delay twice.
    fn send_probe(&mut self, route: usize) {
        let session = self.sessions.get_mut(&route).unwrap();
        let (target, sequence) = session.send(self.now_ns);
        self.events.push(Reverse((session.due_ns(), Event::Probe { route })));
        let target = self.targets(route).iter().position(|other| *other == target).unwrap();
        let link = self.links[self.planner.topology().routes[route].hops[0]];
        if ![link.loss, self.target_losses[target]].iter().any(|&it| self.random.random_bool(it)) {
            let rtt_ns = 2 * link.delay_ns + self.random.random_range(0..=link.jitter_ns);
            self.events
                .push(Reverse((self.now_ns + rtt_ns, Event::Answer { route, target, sequence })));
        }
    }

    fn send_burst(&mut self, flow: usize) {
        let Flow { rate_bps, burst, route, sent, is_sending: true, .. } = self.flows[flow] else {
            return;
        };
        for index in sent..sent + burst {
            if !self.random.random_bool(self.upstream_loss) {
                self.forward(flow, index, route, 0);
            }
        }
        self.flows[flow].sent += burst;
        // An uneven pace keeps reads from always falling at one point between packets.
        let interval_ns =
            burst * PACKET_BITS * SECOND_NS / rate_bps * self.random.random_range(90..=110) / 100;
        self.events.push(Reverse((self.now_ns + interval_ns, Event::Burst { flow })));
    }

    fn forward(&mut self, flow: usize, index: u64, route: usize, step: usize) {
        let Some(&hop) = self.planner.topology().routes[route].hops.get(step) else { return };
        self.count(self.planner.topology().hops[hop].from, flow, index);
        let link = self.links[hop];
        if self.random.random_bool(link.loss) {
            self.flows[flow].dropped.push(index);
            return;
        }
        let wander_ns = (self.now_ns / 37 % (2 * link.jitter_ns + 1)).abs_diff(link.jitter_ns);
        let mut arrival_ns = (self.now_ns + link.delay_ns + wander_ns)
            .max(self.last_arrivals_ns[hop] + 1 + link.spacing_ns);
        self.last_arrivals_ns[hop] = arrival_ns;
        if self.random.random_bool(link.reordering) {
            arrival_ns += self
                .random
                .random_range(0..3 * PACKET_BITS * SECOND_NS / self.flows[flow].rate_bps);
        }
        self.events.push(Reverse((arrival_ns, Event::Arrival { flow, index, route, step })));
    }

    fn count(&mut self, point: usize, flow: usize, index: u64) {
        let point = &mut self.points[point];
        let new = || Counter {
            packets: 0,
            packets_at_snapshot: 0,
            rate_bps: 0,
            sequence: SequenceTracker::default(),
            anchors: None,
        };
        let counter = point.counters.entry(flow).or_insert_with(new);
        counter.packets += 1;
        counter.sequence.add(index as u16, &Evidence::default());
        if let Some((anchors, datagrams)) = &mut counter.anchors {
            let payload = if self.flows[flow].kind == Kind::Constant { 0 } else { index };
            *datagrams += 1;
            anchors.add(
                SmallRng::seed_from_u64(payload).random(),
                *datagrams,
                self.now_ns + point.clock_offset_ns,
            );
        }
    }
}
