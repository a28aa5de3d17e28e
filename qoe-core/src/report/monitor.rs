//! Turns the tables into a report.

use qoe_common::key::{FlowKey, ObservationPointId};
use qoe_common::media::notice::MediaNotice;
use qoe_common::table::Reader;

use super::Report;
use crate::media::{Ended, MediaSettings, StreamReader};
use crate::tables::{Entry, FlowReader, FlowSettings, MustEnd, PointTotals, Tables};

#[derive(Clone, Debug)]
pub struct MonitorSettings {
    pub flows: FlowSettings,
    pub media: MediaSettings,
    pub ended: Ended,
}

impl MonitorSettings {
    /// For a capture: everything is kept to the end.
    pub const fn keeping_all(media: MediaSettings) -> Self {
        Self { flows: FlowSettings::KEEP_ALL, media, ended: Ended::Stays }
    }
}

pub struct Monitor {
    flows: FlowReader,
    streams: StreamReader,
    media: MediaSettings,
}

impl Monitor {
    pub fn new(MonitorSettings { flows, media, ended }: MonitorSettings) -> Self {
        Self { flows: FlowReader::new(flows), streams: StreamReader::new(ended), media }
    }

    pub fn reconfigure(&mut self, MonitorSettings { flows, media, ended }: MonitorSettings) {
        (self.flows.settings, self.media, self.streams.ended) = (flows, media, ended);
    }

    /// Hands over the totals of a point whose flows have all been ended.
    pub fn forget(&mut self, point: ObservationPointId) -> PointTotals {
        self.flows.forget(point)
    }

    /// Takes a notice of a media packet, for the next sample.
    pub fn add_notice(&mut self, notice: &MediaNotice) {
        self.streams.add_notice(notice);
    }

    /// Moves each stream's window on.
    pub fn sample_streams(&mut self, tables: &Tables, now_ns: u64, must_end: MustEnd<'_>) {
        self.streams.read(tables, now_ns, &self.media, must_end);
    }

    /// Reads the flows, and joins them with the streams as last sampled.
    pub fn report(&mut self, tables: &Tables, now_ns: u64, must_end: MustEnd<'_>) -> Report {
        let counts = self.flows.read(tables, now_ns, must_end);
        tables.adapt_batching();
        let place = |key: &FlowKey| {
            let key = key.to_table_key();
            let mut positions = tables.flows.matching_slots(key, tables.flows.hash(&key));
            let (index, flow) = positions.find_map(|position| counts.flow_at(position))?;
            Some((flow.position, index))
        };
        let media = self.streams.media(place);
        Report {
            media: media
                .map(|((position, index), value)| Entry { index, position, value })
                .collect(),
            counts,
            flow_table: tables.flows.usage(),
            stream_table: tables.streams.usage(),
            skipped_media_packets: self.streams.skipped_packets(),
            missed_media_notices: self.streams.refused_notices(),
            ..Report::default()
        }
    }

    /// Whether the next snapshot frees slots, and so must wait for running packets to finish.
    pub fn has_retired(&self) -> bool {
        self.flows.has_retired() || self.streams.has_retired()
    }
}
