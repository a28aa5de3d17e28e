//! The running agent: a thread that takes a snapshot each second and publishes its report.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use qoe_common::key::Point;
use tokio::sync::watch;

use crate::config::Config;
use crate::export::Instruments;
use crate::kernel::{self, Hook, Kernel, links, preflight};
use crate::report::Report;
use crate::snapshot::Monitor;

const TICK: Duration = Duration::from_secs(1);

/// A report, with what only a live agent knows.
pub struct Published {
    pub report: Report,
    pub taken: Instant,
    pub hooks: BTreeMap<Point, Hook>,
}

pub struct Agent {
    pub reports: watch::Receiver<Arc<Published>>,
    pub instruments: Instruments,
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl Agent {
    /// Attaches in the calling thread's network namespace, and takes the first snapshot.
    pub async fn start(config: Config) -> Result<Self> {
        let interfaces = links::select(&links::list().await?, &config.interfaces)?;
        preflight::check()?;
        let kernel = Kernel::start(&config, &interfaces)?;
        let instruments = Instruments::new()?;
        let mut snapshotter = Snapshotter {
            monitor: Monitor::live(&kernel.tables, &config),
            interface_names: Arc::new(
                interfaces.into_iter().map(|interface| (interface.index, interface.name)).collect(),
            ),
            instruments: instruments.clone(),
            kernel,
            config,
        };
        let (publisher, reports) = watch::channel(snapshotter.snapshot()?);
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("snapshot".into())
            .spawn(move || snapshotter.run(&publisher, &stopped))
            .context("cannot start the snapshot thread")?;
        Ok(Self { reports, instruments, stop, thread })
    }

    /// Completes if snapshots have stopped by themselves; [`Self::stop`] then says why.
    pub async fn failed(&self) {
        let mut reports = self.reports.clone();
        while reports.changed().await.is_ok() {}
    }

    /// Detaches from every interface.
    pub fn stop(self) -> Result<()> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("the snapshot thread panicked"))?
    }
}

struct Snapshotter {
    config: Config,
    kernel: Kernel,
    monitor: Monitor,
    interface_names: Arc<BTreeMap<u32, String>>,
    instruments: Instruments,
}

impl Snapshotter {
    fn run(
        mut self,
        publisher: &watch::Sender<Arc<Published>>,
        stopped: &mpsc::Receiver<()>,
    ) -> Result<()> {
        let mut due = Instant::now() + TICK;
        while stopped.recv_timeout(due.saturating_duration_since(Instant::now()))
            == Err(RecvTimeoutError::Timeout)
        {
            publisher.send_replace(self.snapshot()?);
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
        Ok(())
    }

    fn snapshot(&mut self) -> Result<Arc<Published>> {
        let (taken, now_ns) = (Instant::now(), kernel::now_ns());
        self.monitor.sample_streams(&self.kernel.tables, now_ns, &self.config);
        let mut report = self.monitor.report(&self.kernel.tables, now_ns);
        report.interface_names = Arc::clone(&self.interface_names);
        for &point in self.kernel.hooks.keys() {
            report.points.entry(point).or_default().unaccounted = self.kernel.unaccounted(point)?;
        }
        self.kernel.flush_log();
        self.instruments.observe(&report, taken.elapsed());
        Ok(Arc::new(Published { report, taken, hooks: self.kernel.hooks.clone() }))
    }
}
