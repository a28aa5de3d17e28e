//! Answers a request for counters from this machine's tables.

use std::sync::Arc;

use qoe_common::key::{Encapsulation, FlowKey, ObservationPointId};
use qoe_common::media::marks;

use super::format::{
    AnchorReading, FlowQuery, FlowReading, PointQuery, PointReading, Reply, Request,
    SequenceReading, VERSION, VideoReading,
};
use crate::flow::FiveTuple;
use crate::media::Sample;
use crate::report::{Links, Published};
use crate::tables::Tables;

/// So many wait for memory together.
const PREFETCHED_FLOWS: usize = 16;

/// This agent at one moment. The tables are live, and the report is the latest.
pub struct Local<'a> {
    pub tables: &'a Tables,
    pub published: Arc<Published>,
    pub links: Arc<Links>,
    /// Drawn at random when the agent starts.
    pub run_id: u32,
}

impl Local<'_> {
    /// Whether any point of this agent has seen a fragment of the flow.
    pub fn is_fragmented(&self, flow: &FiveTuple) -> bool {
        let mut slots = self.links.points().filter_map(|point| self.tables.flow(&flow.at(point)?));
        slots.any(|(_, slot)| slot.marks() & marks::FRAGMENTED != 0)
    }

    /// `is_flushed` says that no packet waits in a batch. Counts that are short would read as loss.
    pub fn answer(&self, request: &Request, is_flushed: bool, now_ns: u64) -> Reply {
        let point = |query| self.point(query, now_ns).filter(|_| is_flushed);
        Reply { version: VERSION, points: request.points.iter().map(point).collect() }
    }

    fn point(&self, query: &PointQuery, now_ns: u64) -> Option<PointReading> {
        let Self { published, links, .. } = self;
        let gone = links.gone.contains(&query.interface).then_some(None);
        let Some(link) = links.by_name.get(&query.interface).copied().or(gone)? else {
            return Some(PointReading {
                is_down: true,
                flows: vec![None; query.flows.len()],
                ..PointReading::default()
            });
        };
        let point = link.point(query.direction.into())?;
        let mut flows = Vec::with_capacity(query.flows.len());
        for chunk in query.flows.chunks(PREFETCHED_FLOWS) {
            let keys = chunk.iter().filter_map(|query| query.flow.at(point));
            keys.for_each(|key| self.tables.prefetch_flow(&key));
            flows.extend(chunk.iter().map(|flow| self.flow(point, flow, now_ns)));
        }
        Some(PointReading {
            is_down: !link.has_carrier,
            rate_bps: published.point_rate_bps(point, now_ns),
            busiest: published.report.counts.busiest.get(&point).cloned().unwrap_or_default(),
            flows,
        })
    }

    fn flow(
        &self,
        point: ObservationPointId,
        query: &FlowQuery,
        now_ns: u64,
    ) -> Option<FlowReading> {
        let (published, key) = (&self.published, query.flow.at(point)?);
        let (position, slot) = self.tables.flow(&key)?;
        if query.detail.anchors {
            self.tables.ask_for_anchors(&key, slot, now_ns);
        }
        let snapshot =
            published.report.counts.flow_at(position).filter(|(_, flow)| flow.key == key);
        Some(FlowReading {
            // An expired flow's slot stays taken for a second, so its successor gets another.
            incarnation: self.run_id ^ position,
            packets: slot.value.packets.get(),
            rate_bps: snapshot.map_or(0, |(_, flow)| published.rate_bps(flow.new_bytes)),
            sequence: query.detail.numbered().and_then(|it| self.sequence(&key, it, now_ns)),
            anchors: query
                .detail
                .anchors
                .then(|| self.anchors(&key, now_ns))
                .flatten()
                .map(Box::new),
            video: snapshot
                .filter(|_| query.detail.video && !published.is_stale(now_ns))
                .and_then(|(_, flow)| published.report.media.get(flow)?.video.as_ref())
                .and_then(VideoReading::of)
                .map(Box::new),
        })
    }

    fn sequence(
        &self,
        flow: &FlowKey,
        encapsulation: Encapsulation,
        now_ns: u64,
    ) -> Option<SequenceReading> {
        let (state, skipped) = self.tables.read_stream(flow, encapsulation)?;
        let sample = Sample::of(&state, skipped, now_ns);
        let Sample { sequence, transport, datagrams, .. } = sample;
        if encapsulation.is_numbered() {
            Some(SequenceReading {
                expected: sequence.expected,
                lost: sample.gaps().lost(),
                bursts: sample.gaps().bursts(),
                datagrams,
            })
        } else {
            (skipped == 0).then_some(SequenceReading {
                expected: transport.checked_packets + transport.lost_packets,
                lost: transport.lost_packets,
                bursts: transport.datagrams_after_gaps,
                datagrams,
            })
        }
    }

    fn anchors(&self, flow: &FlowKey, now_ns: u64) -> Option<AnchorReading> {
        let (state, skipped) = self.tables.read_stream(flow, Encapsulation::Datagrams)?;
        Some(AnchorReading::of(&state.anchors, state.traffic.datagrams + skipped, now_ns))
    }
}
