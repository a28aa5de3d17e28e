//! Turns the tables into a report, once a second of the host's clock.

mod detour;
mod flows;
mod leaders;
mod live;
mod region;
mod streams;
mod tables;

use std::sync::Arc;

pub use live::Snapshotter;
use qoe_common::key::{FlowKey, Point};
use qoe_common::table::Reader;
pub use region::Region;
pub use tables::{MappedTable, Tables, random_seed};

use crate::config::Config;
use crate::remedies::Adviser;
use crate::report::{PointTotals, Report, TableUse};
use flows::{FlowReader, Interests};
use streams::{Ended, StreamReader};

/// The heaviest flows that the status shows.
pub const SHOWN_FLOWS: usize = 100;

/// Picks flows to end now, idle or not.
pub type MustEnd<'a> = Option<&'a dyn Fn(&FlowKey) -> bool>;

pub struct Monitor {
    flows: FlowReader,
    streams: StreamReader,
    adviser: Arc<Adviser>,
}

impl Monitor {
    /// For live traffic: idle flows and streams expire.
    pub fn live(config: &Config, adviser: Arc<Adviser>) -> Self {
        let mut monitor = Self::keeping_all(Arc::clone(&adviser));
        monitor.reconfigure(config, adviser);
        monitor
    }

    pub fn reconfigure(&mut self, config: &Config, adviser: Arc<Adviser>) {
        // Half of what keeps a large flow's hint in force, since a second's bytes vary.
        let large_bytes = (config.routing.large_flow.0 / 10.0 / 8.0 / 2.0) as i64;
        self.flows.interests = Interests {
            idle_timeout_ms: config.idle_timeout.0.as_millis() as u64,
            heaviest_len: (config.max_flow_series as usize).max(SHOWN_FLOWS),
            large_bytes: if config.route.is_empty() {
                u64::MAX
            } else {
                large_bytes.max(1).cast_unsigned()
            },
            lists_ended: config.ipfix.is_some(),
        };
        self.streams.ended = Ended::Expires { after_ns: config.idle_timeout.as_ns() };
        self.adviser = adviser;
    }

    /// Hands over the totals of a point whose flows have all been ended.
    pub fn forget(&mut self, point: Point) -> PointTotals {
        self.flows.forget(point)
    }

    /// For a capture: everything is kept to the end.
    pub fn keeping_all(adviser: Arc<Adviser>) -> Self {
        let interests = Interests {
            idle_timeout_ms: u64::MAX,
            heaviest_len: 0,
            large_bytes: u64::MAX,
            lists_ended: false,
        };
        Self {
            flows: FlowReader::new(interests),
            streams: StreamReader::new(Ended::Stays),
            adviser,
        }
    }

    /// Moves each stream's window on.
    pub fn sample_streams(
        &mut self,
        tables: &Tables,
        now_ns: u64,
        config: &Config,
        must_end: MustEnd<'_>,
    ) {
        self.streams.read(tables, now_ns, config, must_end);
    }

    /// Reads the flows, and joins them with the streams as last sampled.
    pub fn report(&mut self, tables: &Tables, now_ns: u64, must_end: MustEnd<'_>) -> Report {
        let mut report = Report {
            media: self.streams.media(),
            adviser: Arc::clone(&self.adviser),
            ..Report::default()
        };
        // What stays behind is in the next snapshot.
        tables.settle();
        self.flows.read(tables, now_ns, must_end, &mut report);
        tables.adapt_batching();
        let index_of = |key: &FlowKey| {
            let key = key.to_table_key();
            let mut positions = tables.flows.holders(key, tables.flows.hash(&key));
            positions.find_map(|position| Some(report.flow_at(position)?.0))
        };
        report.with_media = report.media.keys().filter_map(index_of).collect();
        report.with_media.sort_unstable();
        report.flow_table = usage(&tables.flows);
        report.stream_table = usage(&tables.streams);
        report.skipped_media_packets = self.streams.skipped_packets();
        report
    }

    /// Whether the next snapshot frees slots, and so must wait for running packets to finish.
    pub fn has_retired(&self) -> bool {
        self.flows.has_retired() || self.streams.has_retired()
    }
}

fn usage<const N: usize>(table: &impl Reader<N>) -> TableUse {
    TableUse { occupied: table.occupied(), capacity: table.capacity(), refusals: table.refusals() }
}
