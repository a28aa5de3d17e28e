//! The head of a set of routes: it measures them, scores flows across them, and gives hints.
//!
//! This file and `poll` do the I/O. Everything under `planner` takes readings and the time as
//! arguments, which is how `simulation` runs an hour in seconds.

mod choice;
mod hop;
mod local;
mod loss;
mod meter;
mod network;
mod newcomers;
mod plan;
mod planner;
mod poll;
mod reroute;
mod round;
#[cfg(test)]
mod simulation;
mod topology;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
pub use network::RouteStatus;
use qoe_common::key::StreamKey;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, sleep_until};
pub use topology::Topology;

use crate::config::{Config, Name};
use crate::hints::HintLog;
use crate::kernel::{self, Arrivals};
use crate::peer::format::Side;
use crate::peer::{Local, Peer};
use crate::report::{FiveTuple, Routed};
use newcomers::Newcomers;
pub use planner::Planner;
use poll::Poller;
use round::{Path, Query, Round};

/// Rounds run between snapshots, so that each finds the other's results fresh.
const ROUND_DELAY: Duration = Duration::from_millis(500);

/// What the outputs show of routing.
#[derive(Debug, Default)]
pub struct View {
    pub routes: Vec<RouteStatus>,
    pub routed: Arc<HashMap<FiveTuple, Routed>>,
    /// Whether each peer that a route uses answered in the last round.
    pub peers: Vec<(Name, bool)>,
    pub unhinted_flows: u64,
}

pub struct Head {
    config: Config,
    local: Local,
    planner: Planner,
    hints: Arc<HintLog>,
    view: watch::Sender<Arc<View>>,
}

impl Head {
    pub fn peers(config: &Config) -> Result<Vec<Peer>> {
        config.peer.iter().map(|peer| Peer::new(peer.name.clone(), &peer.remote())).collect()
    }

    /// The future gives hints until it is dropped.
    pub fn start(
        config: Config,
        planner: Planner,
        local: Local,
        peers: Vec<Peer>,
        arrivals: Arrivals,
        hints: Arc<HintLog>,
        view: watch::Sender<Arc<View>>,
    ) -> impl Future<Output = Result<()>> {
        let poller =
            Poller { local: local.clone(), peers, places: planner.topology().places.clone() };
        let head = Self { config, local, planner, hints, view };
        head.publish(Vec::new());
        head.run(poller, arrivals)
    }

    async fn run(mut self, mut poller: Poller, arrivals: Arrivals) -> Result<()> {
        let mut arrivals = arrivals.listen().context("cannot wait for arrivals")?;
        let (queries, mut to_read) = mpsc::channel::<(Query, Vec<Path>)>(1);
        let (results, mut rounds) = mpsc::channel(1);
        // A slow peer delays only this loop, never a tentative or first-stage hint.
        let polling = async move {
            while let Some((query, counted)) = to_read.recv().await {
                let _ = results.send(poller.read(&query, &counted).await).await;
            }
        };
        let (mut newcomers, mut reports) = (Newcomers::default(), self.local.reports.clone());
        let (mut round_due, mut is_polling) = (Some(tokio::time::Instant::now()), false);
        tokio::pin!(polling);
        loop {
            let first_stage_in = newcomers
                .next_due_ns()
                .map(|due_ns| Duration::from_nanos(due_ns.saturating_sub(kernel::now_ns())));
            tokio::select! {
                () = &mut polling => return Ok(()),
                keys = arrivals.next() => self.take_arrivals(&mut newcomers, keys?),
                () = sleep(first_stage_in.unwrap_or_default()), if first_stage_in.is_some() => {
                    newcomers.advance(&mut self.planner, &self.local.tables, &self.config, kernel::now_ns());
                }
                changed = reports.changed() => {
                    changed.context("snapshots have stopped")?;
                    round_due = Some((reports.borrow().taken + ROUND_DELAY).into());
                }
                () = sleep_until(round_due.unwrap_or_else(tokio::time::Instant::now)), if round_due.is_some() && !is_polling => {
                    (round_due, is_polling) = (None, true);
                    queries.try_send((self.planner.query(), self.planner.counted_paths()))?;
                }
                Some(round) = rounds.recv() => {
                    is_polling = false;
                    self.take_round(round);
                }
            }
            let mut advice = self.planner.take_advice();
            for advice in &mut advice {
                advice.fragmented = self.local.is_fragmented(&advice.flow);
            }
            self.hints.publish(advice);
        }
    }

    fn take_arrivals(&mut self, newcomers: &mut Newcomers, keys: Vec<StreamKey>) {
        let hop_ends =
            local::own_places(&self.planner.topology().places, &self.local.latest(), Side::Ingress);
        for key in keys.into_iter().filter(|key| !hop_ends.contains_key(&key.flow.point())) {
            newcomers.arrive(
                &mut self.planner,
                &self.local.tables,
                &self.config,
                key,
                kernel::now_ns(),
            );
        }
    }

    fn take_round(&mut self, round: Round) {
        let places = &self.planner.topology().places;
        let peers = self.config.peer.iter().enumerate().filter_map(|(index, peer)| {
            let answers = (0..places.len()).filter(|&place| places[place].peer == Some(index));
            Some((peer.name.clone(), answers.map(|place| round.place(place).is_some()).max()?))
        });
        let peers = peers.collect();
        let flows =
            local::flows(&self.planner, &self.local.latest(), self.config.routing.large_flow);
        self.planner.second(round, &flows, kernel::now_ns());
        self.publish(peers);
    }

    fn publish(&self, peers: Vec<(Name, bool)>) {
        self.view.send_replace(Arc::new(View {
            routes: self.planner.route_status(),
            routed: Arc::new(self.planner.routed()),
            peers,
            unhinted_flows: self.planner.refusals,
        }));
    }
}
