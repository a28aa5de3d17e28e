//! Turns the tables into a report, once a second of the host's clock.

mod detour;
mod flows;
mod live;
mod region;
mod streams;
mod tables;

use std::sync::Arc;

pub use live::Snapshotter;
use qoe_common::key::FlowKey;
use qoe_common::table::Reader;
pub use region::Region;
pub use tables::{MappedTable, Tables, random_seed};

use crate::config::Config;
use crate::remedies::Adviser;
use crate::report::{Report, TableUse};
use flows::FlowReader;
use streams::{Ended, StreamReader};

pub struct Monitor {
    flows: FlowReader,
    streams: StreamReader,
    adviser: Arc<Adviser>,
}

impl Monitor {
    /// For live traffic: idle flows and streams expire.
    pub fn live(tables: &Tables, config: &Config, adviser: Arc<Adviser>) -> Self {
        let after_ns = config.idle_timeout.as_ns();
        Self {
            flows: FlowReader::new(&tables.flows, after_ns, config.max_flow_series as usize),
            streams: StreamReader::new(Ended::Expires { after_ns }),
            adviser,
        }
    }

    /// For a capture: everything is kept to the end.
    pub fn keeping_all(tables: &Tables, adviser: Arc<Adviser>) -> Self {
        Self {
            flows: FlowReader::new(&tables.flows, u64::MAX, 0),
            streams: StreamReader::new(Ended::Stays),
            adviser,
        }
    }

    /// Moves each stream's window on.
    pub fn sample_streams(&mut self, tables: &Tables, now_ns: u64, config: &Config) {
        self.streams.read(tables, now_ns, config);
    }

    /// Reads the flows, and joins them with the streams as last sampled.
    pub fn report(&mut self, tables: &Tables, now_ns: u64) -> Report {
        let mut report = Report {
            media: self.streams.media(),
            adviser: Arc::clone(&self.adviser),
            ..Report::default()
        };
        self.flows.read(&tables.flows, now_ns, &mut report);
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
