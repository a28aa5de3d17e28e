//! Keeps the NAT of media and large flows from one snapshot to the next. Conntrack is asked about
//! single flows and never listed, so other connections cost nothing.

use std::cell::LazyCell;

use foldhash::HashMap;
use itertools::Itertools;
use qoe_common::key::FlowKey;

use super::Report;
use crate::flow::{Conntrack, FiveTuple, Translation};
use crate::tables::{Entry, SideTable};

/// In one snapshot. Further new flows wait for the next.
const MAX_LOOKUPS: usize = 4096;
/// A new translation mostly shows as a new flow. Asking again finds it where that is not watched.
const MAX_REPEATS: usize = 64;

#[derive(Default)]
pub struct TranslationReader {
    /// The flows that conntrack has answered for, by ascending position.
    known: Vec<Entry<(FlowKey, Option<Translation>)>>,
    /// The position from which flows are asked about again.
    cursor: u32,
}

impl TranslationReader {
    pub fn read(
        &mut self,
        report: &Report,
        conntrack: &mut dyn Conntrack,
    ) -> SideTable<Translation> {
        let (counts, earlier) = (&report.counts, std::mem::take(&mut self.known));
        // A flow that is no longer large keeps its translation, for its last IPFIX record.
        let translated = earlier.iter().filter(|entry| entry.value.1.is_some());
        let lasting = translated.filter_map(|entry| {
            let (index, flow) = counts.flow_at(entry.position)?;
            (flow.key == entry.value.0).then_some(index)
        });
        let with_media = report.media.entries().iter().map(|entry| entry.index);
        let wanted = with_media.merge(counts.large.iter().copied()).merge(lasting).dedup();

        let (mut before, mut news) = (earlier.iter().peekable(), HashMap::default());
        let by_leaving = LazyCell::new(|| {
            let translations = earlier.iter().filter_map(|entry| entry.value.1);
            translations.map(|it| (it.leaving, it)).collect::<HashMap<_, _>>()
        });
        let (mut lookups, mut repeats) = (0, 0);
        for index in wanted {
            let flow = &counts.flows[index];
            while before.next_if(|entry| entry.position < flow.position).is_some() {}
            let old = before.next_if(|entry| entry.position == flow.position);
            let old = old.filter(|old| old.value.0 == flow.key).map(|old| old.value.1);
            let is_asked = if old.is_none() {
                lookups += 1;
                lookups <= MAX_LOOKUPS
            } else if flow.new_bytes > 0 && flow.position >= self.cursor && repeats < MAX_REPEATS {
                (repeats, self.cursor) = (repeats + 1, flow.position + 1);
                true
            } else {
                false
            };
            let tuple = || FiveTuple::from(&flow.key);
            let answer = is_asked.then(|| conntrack.translation(&tuple()).ok()).flatten();
            let is_remembered = answer == Some(None) && by_leaving.contains_key(&tuple());
            // What left under a tuple stays that flow's, even once its connection is gone.
            let answer = answer.map(|found| found.or_else(|| by_leaving.get(&tuple()).copied()));
            if let Some(translation) = answer.filter(|_| answer != old && !is_remembered) {
                news.insert(translation.map_or_else(tuple, |new| new.arriving), translation);
            }
            let entry = |value| Entry { index, position: flow.position, value: (flow.key, value) };
            self.known.extend(answer.or(old).map(entry));
        }
        if repeats < MAX_REPEATS {
            self.cursor = 0;
        }
        // A connection that starts again on another uplink arrives with its old tuple.
        if !news.is_empty() {
            for Entry { value: (key, translation), .. } in &mut self.known {
                *translation = news.get(&FiveTuple::from(&*key)).copied().unwrap_or(*translation);
            }
        }
        let translated = |&Entry { index, position, value: (_, translation) }: &Entry<_>| {
            Some(Entry { index, position, value: translation? })
        };
        self.known.iter().filter_map(translated).collect()
    }
}

#[cfg(test)]
mod tests {
    use qoe_common::key::{Direction, ObservationPointId};

    use super::*;
    use crate::tables::{Count, Counts, FlowCount};

    #[derive(Default)]
    struct Table {
        entries: Vec<Translation>,
        lookups: usize,
    }

    impl Conntrack for Table {
        fn translation(&mut self, flow: &FiveTuple) -> std::io::Result<Option<Translation>> {
            self.lookups += 1;
            Ok(self.entries.iter().copied().find(|it| [it.arriving, it.leaving].contains(flow)))
        }
    }

    fn from(host: u8, port: u16) -> FiveTuple {
        let (src, dst) = ([198, 18, host, 1].into(), [198, 18, 2, 2].into());
        FiveTuple { protocol: 17, src, src_port: Some(port), dst, dst_port: Some(5004) }
    }

    /// The first `large` of the flows are large.
    fn report(flows: &[FiveTuple], large: usize) -> Report {
        let point = ObservationPointId { interface: 1, direction: Direction::Ingress };
        let flows = (0..).zip(flows).map(|(position, tuple)| FlowCount {
            key: tuple.at(point).unwrap(),
            count: Count::default(),
            new_bytes: 1,
            position,
            point_index: 0,
            idle_ms: 0,
            recent_bytes: 0.0,
        });
        let (flows, large) = (std::sync::Arc::new(flows.collect_vec()), (0..large).collect());
        let positions = flows.iter().map(|flow| flow.position).collect();
        Report {
            counts: Counts { flows, positions, large, ..Counts::default() },
            ..Report::default()
        }
    }

    #[test]
    fn small_flows_are_never_looked_up_and_large_ones_within_a_limit() {
        let report = report(&(0..20_000).map(|port| from(0, port)).collect_vec(), 5000);
        let (mut reader, mut table) = (TranslationReader::default(), Table::default());
        let lookups = [(); 3].map(|()| {
            reader.read(&report, &mut table);
            std::mem::take(&mut table.lookups)
        });
        assert_eq!(lookups, [MAX_LOOKUPS, 5000 - MAX_LOOKUPS + MAX_REPEATS, MAX_REPEATS]);
    }

    #[test]
    fn a_connection_that_starts_again_elsewhere_is_followed_at_once() {
        let mut flows = (0..1000).map(|port| from(0, port)).collect_vec();
        let (arriving, mut reader) = (flows[999], TranslationReader::default());
        for host in [11, 12] {
            let translation = Translation { arriving, leaving: from(host, 1) };
            flows.push(translation.leaving);
            let report = report(&flows, flows.len());
            let table = &mut Table { entries: vec![translation], lookups: 0 };
            let read = reader.read(&report, table);
            assert_eq!(read.get(&report.counts.flows[999]), Some(&translation));
            for _ in 0..=1000 / MAX_REPEATS {
                let read = reader.read(&report, table);
                assert_eq!(read.get(&report.counts.flows[999]), Some(&translation));
                assert_eq!(read.entries().len(), flows.len() - 999);
                assert!(read.entries().iter().all(|entry| *entry.value.id().tuple() == arriving));
            }
        }
    }
}
