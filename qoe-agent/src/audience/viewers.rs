//! Follows the sessions on the wire, and publishes them once a second.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use qoe_common::connection::Missed;
use qoe_common::key::ObservationPointId;
use qoe_core::report::Published;
use qoe_core::routing::View;
use qoe_core::sessions::viewing::{Surroundings, TickStep, Tracker, Viewing, ViewingSettings};
use qoe_core::tables::Tables;
use tokio::sync::watch;
use tokio::time::Instant;

use super::load::Load;
use crate::clock;
use crate::kernel::Notices;
use crate::kernel::nat::Netfilter;

pub struct Viewers {
    pub(super) tracker: Tracker,
    pub(super) tables: Arc<Tables>,
    reports: watch::Receiver<Arc<Published>>,
    views: watch::Receiver<Arc<View>>,
    load: Load,
    /// As of the start of the tick.
    full_points: BTreeSet<ObservationPointId>,
    netfilter: Netfilter,
    poll_due: Instant,
    publisher: watch::Sender<Arc<Viewing>>,
}

impl Viewers {
    pub fn new(
        settings: &ViewingSettings,
        tables: Arc<Tables>,
        reports: watch::Receiver<Arc<Published>>,
        views: watch::Receiver<Arc<View>>,
    ) -> Result<Self> {
        let tracker = Tracker::new(settings.clone());
        Ok(Self {
            publisher: watch::Sender::new(tracker.viewing(missed([0; 3])).into()),
            tracker,
            tables,
            reports,
            views,
            load: Load::open().context("cannot ask the kernel about queues")?,
            full_points: BTreeSet::new(),
            netfilter: Netfilter::open().context("cannot ask the kernel about NAT")?,
            poll_due: Instant::now(),
        })
    }

    pub fn viewings(&self) -> watch::Receiver<Arc<Viewing>> {
        self.publisher.subscribe()
    }

    pub(super) fn reconfigure(&mut self, settings: &ViewingSettings) {
        self.tracker.reconfigure(settings.clone());
    }

    /// Does nothing until it is due.
    pub(super) fn poll(&mut self) {
        if Instant::now() >= self.poll_due {
            self.poll_due = Instant::now() + Tracker::POLL_INTERVAL;
            self.tracker.poll(&self.tables, clock::now_ns());
        }
    }

    pub(super) fn take_step(&mut self, step: TickStep) {
        let published = Arc::clone(&self.reports.borrow());
        if matches!(step, TickStep::Start) {
            let view = Arc::clone(&self.views.borrow());
            self.full_points =
                self.load.full_points(self.tracker.is_busy(), &published, &view.routes);
        }
        // Only the first step asks conntrack.
        let has_conntrack =
            matches!(step, TickStep::Start) && self.tracker.is_busy() && Netfilter::has_conntrack();
        let mut surroundings = Surroundings {
            tables: &self.tables,
            wall_clock: clock::now(),
            full_points: &self.full_points,
            interface_names: &published.report.interface_names,
            conntrack: has_conntrack.then_some(&mut self.netfilter),
        };
        self.tracker.take_step(step, &mut surroundings, clock::now_ns());
    }

    pub(super) fn publish(&self, notices: &Notices) -> Result<()> {
        let [notice, handshake, answer] =
            [Missed::Notice, Missed::Handshake, Missed::DnsAnswer].map(|kind| notices.missed(kind));
        let viewing = self.tracker.viewing(missed([notice?, handshake?, answer?]));
        self.publisher.send_replace(viewing.into());
        Ok(())
    }
}

fn missed(counts: [u64; 3]) -> impl Iterator<Item = (&'static str, u64)> {
    ["request_ring", "handshake_ring", "dns_ring"].into_iter().zip(counts)
}
