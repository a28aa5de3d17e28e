//! What a request or reply must be before it is acted on.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::format::{RepairReading, Reply, Request, VERSION};
use crate::report::MAX_INTERFACES;

/// No real counter comes near this, and sums of such numbers cannot overflow.
const MAX_COUNT: u64 = 1 << 48;
const MAX_LIST_LEN: usize = 64;
const MAX_POINTS: usize = 2 * MAX_INTERFACES;

impl Request {
    pub fn parse(body: &[u8]) -> Result<Self> {
        /// The version is read alone first, so that another format is not blamed for its fields.
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(body)?;
        ensure!(version == VERSION, "this agent reads version {VERSION}, not {version}");
        let request: Self = serde_json::from_slice(body)?;
        ensure!(request.points.len() <= MAX_POINTS, "there may be {MAX_POINTS} points");
        Ok(request)
    }
}

fn is_possible(repair: RepairReading) -> bool {
    let ratios = [repair.loss_ratio.0, repair.frozen_ratio.unwrap_or(0.0)];
    ratios.iter().all(|ratio| (0.0..=1.0).contains(ratio))
        && (1.0..MAX_COUNT as f64).contains(&repair.burst_length)
        && repair.packets < MAX_COUNT
}

impl Reply {
    /// Fails unless it answers the request, with numbers that are safe to reckon with.
    pub fn check(&self, request: &Request) -> Result<()> {
        ensure!(self.version == VERSION, "it answers in version {}, not {VERSION}", self.version);
        ensure!(
            self.points.len() == request.points.len(),
            "it answered for other interfaces than were asked"
        );
        for (query, reading) in request.points.iter().zip(&self.points) {
            let Some(reading) = reading else { continue };
            ensure!(
                reading.flows.len() == query.flows.len(),
                "it answered for other flows than were asked"
            );
            ensure!(reading.busiest.len() <= MAX_LIST_LEN, "it listed too many flows");
            ensure!(reading.busiest.iter().all_unique(), "it listed a flow twice");
            ensure!(reading.rate_bps < Some(MAX_COUNT), "it gave an impossible rate");
            for flow in reading.flows.iter().flatten() {
                let sequence = flow.sequence.unwrap_or_default();
                let (datagrams, anchors) = flow
                    .anchors
                    .as_ref()
                    .map_or((0, 0), |anchors| (anchors.datagrams, anchors.recent.len()));
                let counts = [
                    flow.packets,
                    flow.rate_bps,
                    sequence.expected,
                    sequence.lost,
                    sequence.bursts,
                    sequence.datagrams,
                    datagrams,
                ];
                ensure!(
                    counts.iter().all(|&count| count < MAX_COUNT) && anchors <= MAX_LIST_LEN,
                    "it gave an impossible count"
                );
                let repair = flow.video.as_ref().and_then(|video| video.repair);
                ensure!(repair.is_none_or(is_possible), "it gave an impossible repair");
            }
        }
        Ok(())
    }
}
