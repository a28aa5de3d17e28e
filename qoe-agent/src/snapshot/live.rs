//! Takes a snapshot of the kernel's tables each second, and publishes its report.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::watch;
use tokio::time::sleep_until;

use super::Monitor;
use crate::config::Config;
use crate::export::Instruments;
use crate::kernel::links::{Interface, Netlink};
use crate::kernel::{self, Kernel};
use crate::remedies::Adviser;
use crate::report::{Published, Report};
use crate::routing::View;

const TICK: Duration = Duration::from_secs(1);

pub struct Snapshotter {
    config: Config,
    kernel: Kernel,
    monitor: Monitor,
    interface_names: Arc<BTreeMap<u32, String>>,
    instruments: Instruments,
    routing: watch::Receiver<Arc<View>>,
    publisher: watch::Sender<Arc<Published>>,
}

impl Snapshotter {
    /// Takes the first snapshot.
    pub fn new(
        kernel: Kernel,
        interfaces: &[Interface],
        config: Config,
        adviser: Arc<Adviser>,
        instruments: Instruments,
        routing: watch::Receiver<Arc<View>>,
    ) -> Result<Self> {
        let nothing_yet = Published::new(
            Report::default(),
            Instant::now(),
            BTreeMap::new(),
            BTreeSet::new(),
            None,
        );
        let mut snapshotter = Self {
            monitor: Monitor::live(&kernel.tables, &config, adviser),
            interface_names: Arc::new(
                interfaces
                    .iter()
                    .map(|interface| (interface.index, interface.name.clone()))
                    .collect(),
            ),
            publisher: watch::Sender::new(Arc::new(nothing_yet)),
            config,
            kernel,
            instruments,
            routing,
        };
        snapshotter.snapshot(interfaces)?;
        Ok(snapshotter)
    }

    pub fn reports(&self) -> watch::Receiver<Arc<Published>> {
        self.publisher.subscribe()
    }

    /// Blocks its thread at times, so it needs one of its own. Dropping it detaches the programs.
    pub async fn run(mut self) -> Result<()> {
        let netlink = Netlink::connect()?;
        let mut due = Instant::now() + TICK;
        loop {
            sleep_until(due.into()).await;
            let mut present = Vec::new();
            for &index in self.interface_names.keys() {
                present.extend(netlink.get(index).await);
            }
            self.snapshot(&present)?;
            if self.monitor.has_retired() {
                kernel::wait_for_running_programs();
            }
            due += TICK;
            // After a stall, go on from now rather than catch up with a burst of snapshots.
            if due < Instant::now() {
                self.instruments.late_snapshots.inc();
                due = Instant::now() + TICK;
            }
        }
    }

    fn snapshot(&mut self, present: &[Interface]) -> Result<()> {
        let (taken, now_ns) = (Instant::now(), kernel::now_ns());
        self.monitor.sample_streams(&self.kernel.tables, now_ns, &self.config);
        let mut report = self.monitor.report(&self.kernel.tables, now_ns);
        report.interface_names = Arc::clone(&self.interface_names);
        report.routed = Arc::clone(&self.routing.borrow().routed);
        for &point in self.kernel.hooks.keys() {
            report.points.entry(point).or_default().unaccounted = self.kernel.unaccounted(point)?;
        }
        self.kernel.flush_log();

        let has_carrier: BTreeMap<_, _> =
            present.iter().map(|interface| (interface.index, interface.has_carrier)).collect();
        let hooks = self
            .kernel
            .hooks
            .iter()
            .filter(|(point, _)| has_carrier.contains_key(&point.interface));
        let hooks = hooks.map(|(&point, hook)| (point, hook.name())).collect();
        let with_carrier =
            has_carrier.into_iter().filter_map(|(index, has)| has.then_some(index)).collect();
        let previous = Arc::clone(&self.publisher.borrow());
        let published = Published::new(report, taken, hooks, with_carrier, Some(&previous));
        if let Some(name) =
            published.missing_interface().filter(|_| published.hooks.len() < previous.hooks.len())
        {
            log::warn!("{name}: the interface is gone; restart the agent once it is back");
        }
        self.instruments.observe(&published.report, taken.elapsed());
        self.publisher.send_replace(Arc::new(published));
        Ok(())
    }
}
