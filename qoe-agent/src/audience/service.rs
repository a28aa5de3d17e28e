//! Moving QoE in the running agent: segments come in from any thread, and one thread keeps time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::sync::watch;

use super::live::{Closed, Live, Outcome, Outcomes};
use super::logs::{Log, Reading, Tally};
use super::wire::Wire;
use super::{Limits, Window};
use crate::config::Mqoe;
use crate::kernel::{self, Requests};
use crate::rows::Timestamp;
use crate::snapshot::Tables;

const TICK: Duration = Duration::from_secs(1);
/// The kernel's ring of requests is emptied this many times a tick.
const DRAINS: u32 = 10;

/// What a scrape reads, without waiting for a window to close.
#[derive(Debug, Default)]
pub struct Summary {
    pub latest: Option<Arc<Closed>>,
    /// For reported segments, and for estimated ones.
    pub outcomes: [Outcomes; 2],
    /// `None` unless a service is watched.
    pub missed_requests: Option<u64>,
}

pub struct Audiences {
    live: Mutex<Live>,
    reading: Reading,
    summary: watch::Sender<Arc<Summary>>,
}

/// The answer to a batch of rows.
#[derive(Debug, Default, Serialize)]
pub struct Receipt {
    accepted: u64,
    late: u64,
    early: u64,
    #[serde(flatten)]
    rows: Tally,
}

pub enum Rejection {
    Unreadable(anyhow::Error),
    /// Nothing was taken, so the batch can be sent again.
    Full,
}

impl Audiences {
    pub fn new(config: &Mqoe) -> Result<Self> {
        let limits =
            Limits { clients: config.max_clients as usize, groups: config.max_groups as usize };
        Ok(Self {
            live: Live::new(config.scoring()?, limits, config.lateness.0, Timestamp::now()).into(),
            reading: Reading { group_by: config.group_by, is_live: true, ..Reading::default() },
            summary: watch::Sender::default(),
        })
    }

    pub(super) fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn summary(&self) -> Arc<Summary> {
        Arc::clone(&self.summary.borrow())
    }

    /// May take long.
    pub fn windows(&self) -> Vec<Window> {
        let copy = self.live().clone();
        copy.into_windows()
    }

    /// Takes a log of any kind. May take long.
    pub fn take(&self, body: &[u8]) -> Result<Receipt, Rejection> {
        let mut log = Log::open(body, &self.reading).map_err(Rejection::Unreadable)?;
        let segments: Result<Vec<_>> =
            std::iter::from_fn(|| log.next_segment().transpose()).collect();
        let (segments, mut live) = (segments.map_err(Rejection::Unreadable)?, self.live());
        if segments.len() > live.room() {
            return Err(Rejection::Full);
        }
        live.outcomes[0].add(Outcome::Ignored, log.tally.ignored);
        live.outcomes[0].add(Outcome::Bad, log.tally.bad);
        if let Some(bad) = log.tally.first_bad.as_ref().filter(|_| segments.is_empty()) {
            return Err(Rejection::Unreadable(anyhow::anyhow!("{bad}")));
        }
        let mut receipt = Receipt { rows: log.tally, ..Receipt::default() };
        for segment in segments {
            match live.add(segment) {
                Ok(()) => receipt.accepted += 1,
                Err(Outcome::Early) => receipt.early += 1,
                Err(_) => receipt.late += 1,
            }
        }
        Ok(receipt)
    }

    /// Blocks its thread at times, so it needs one of its own.
    pub async fn run(
        self: Arc<Self>,
        mut watched: Option<(Wire, Requests)>,
        tables: Arc<Tables>,
    ) -> Result<()> {
        loop {
            let mut missed_requests = None;
            if let Some((wire, requests)) = &mut watched {
                for _ in 0..DRAINS {
                    tokio::time::sleep(TICK / DRAINS).await;
                    let boot = Timestamp::now() - Duration::from_nanos(kernel::now_ns());
                    requests.drain(|request| {
                        wire.add(request, boot + Duration::from_nanos(request.time_ns));
                    });
                }
                wire.poll(&tables, Timestamp::now());
                missed_requests = Some(requests.missed()?);
            } else {
                tokio::time::sleep(TICK).await;
            }
            let mut live = self.live();
            while let Some(end) = live.tick(Timestamp::now()) {
                if let Some((wire, _)) = &mut watched {
                    for estimate in wire.release(end, &mut live.outcomes[1]) {
                        // `live` counts those that it refuses.
                        let _ = live.add(estimate.segment);
                    }
                }
                live.close(end);
            }
            let latest = live.history.back().cloned();
            self.summary.send_replace(Arc::new(Summary {
                latest,
                outcomes: live.outcomes,
                missed_requests,
            }));
        }
    }
}
