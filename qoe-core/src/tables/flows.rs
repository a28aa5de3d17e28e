//! Reads the flow table and expires its idle entries, without losing a count.

use std::collections::BTreeMap;
use std::sync::Arc;

use qoe_common::count::FlowSlot;
use qoe_common::key::{Direction, FlowKey, ObservationPointId};
use qoe_common::media::marks;
use qoe_common::table::{Reader, Table};

use super::top_k::TopK;
use super::{Count, Counts, Entry, FlowCount, MustEnd, PointTotals, Positions, Tables};
use crate::flow::FiveTuple;

const MILLISECOND_NS: u64 = 1_000_000;
/// The flows of an egress by which a hop's loss is measured.
const BUSIEST_LEN: usize = 32;

/// What a pass over the table picks out, so that nothing else has to walk all flows.
#[derive(Clone, Copy, Debug)]
pub struct FlowSettings {
    pub idle_timeout_ms: u64,
    pub heaviest_len: usize,
    /// From so many new bytes a flow is in `Counts::large`.
    pub large_bytes: u64,
    pub lists_ended: bool,
}

impl FlowSettings {
    /// For a capture: every flow is kept to the end, and none is picked out.
    pub const KEEP_ALL: Self = Self {
        idle_timeout_ms: u64::MAX,
        heaviest_len: 0,
        large_bytes: u64::MAX,
        lists_ended: false,
    };
}

pub struct FlowReader {
    pub settings: FlowSettings,
    /// The last report's flows. They are all that is remembered from pass to pass.
    previous: Arc<Vec<FlowCount>>,
    /// Those of the report before, whose memory the next may reuse.
    spare: Arc<Vec<FlowCount>>,
    previous_ms: u64,
    /// Slots retired in the previous pass, and whether each was a duplicate slot of a flow that lives on.
    retired: Vec<(u32, bool)>,
    /// Where each point's totals are in `ended`.
    points: BTreeMap<ObservationPointId, u32>,
    ended: Vec<PointTotals>,
    /// Indexes in `ended` whose point is no more.
    vacant: Vec<u32>,
    ended_flows: Vec<FlowCount>,
}

impl FlowReader {
    pub fn new(settings: FlowSettings) -> Self {
        let (previous, spare) = Default::default();
        Self {
            settings,
            previous,
            spare,
            previous_ms: 0,
            retired: Vec::new(),
            points: BTreeMap::new(),
            ended: Vec::new(),
            vacant: Vec::new(),
            ended_flows: Vec::new(),
        }
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Every packet that was running during the previous call must have finished.
    pub fn read(&mut self, tables: &Tables, now_ns: u64, must_end: MustEnd<'_>) -> Counts {
        self.release_retired(tables);
        let now_ms = now_ns / MILLISECOND_NS;
        let elapsed_ms = u32::try_from(now_ms - std::mem::replace(&mut self.previous_ms, now_ms))
            .unwrap_or(u32::MAX);
        let previous = std::mem::take(&mut self.previous);
        let mut pass = Pass::new(self.settings, self.buffer(tables.flows.occupied() as usize));
        let mut known = previous.iter().peekable();
        for (position, slot) in tables.flows.entries() {
            let mut flow = match known.next_if(|flow| flow.position == position) {
                Some(flow) => {
                    FlowCount { idle_ms: flow.idle_ms.saturating_add(elapsed_ms), ..*flow }
                }
                None if !slot.is_live() => continue,
                None if is_duplicate_slot(tables, position, slot, [&previous, &pass.flows]) => {
                    let duplicate_slot = self.adopt(position, slot);
                    self.retire(tables, duplicate_slot, slot, true);
                    continue;
                }
                None => self.adopt(position, slot),
            };
            let count = Count { packets: slot.value.packets.get(), bytes: slot.value.bytes.get() };
            if count.packets != flow.count.packets {
                flow.idle_ms = 0;
            }
            if u64::from(flow.idle_ms) >= self.settings.idle_timeout_ms
                || must_end.is_some_and(|must_end| must_end(&flow.key))
            {
                self.retire(tables, flow, slot, false);
                continue;
            }
            flow.new_bytes = count.bytes.wrapping_sub(flow.count.bytes);
            // A quarter fades each second, which keeps the ranking and its series steady.
            flow.recent_bytes = flow.recent_bytes * 0.75 + flow.new_bytes as f32;
            flow.count = count;
            if slot.marks() & marks::UNFOLLOWED != 0 {
                pass.unfollowed.push(Entry { index: pass.flows.len(), position, value: () });
            }
            pass.add(flow);
        }
        let counts = pass.finish(self);
        (self.spare, self.previous) = (previous, Arc::clone(&counts.flows));
        counts
    }

    /// Fresh memory would cost a page fault for every 46 flows.
    fn buffer(&mut self, len: usize) -> Vec<FlowCount> {
        let mut flows = Arc::into_inner(std::mem::take(&mut self.spare)).unwrap_or_default();
        flows.clear();
        flows.shrink_to(2 * len);
        flows.reserve_exact(len + len / 16);
        flows
    }

    fn adopt(&mut self, position: u32, slot: &FlowSlot) -> FlowCount {
        let key = FlowKey::from_table_key(&slot.key());
        let point_index = self.point_index(key.point());
        FlowCount {
            key,
            count: Count::default(),
            new_bytes: 0,
            position,
            point_index,
            idle_ms: 0,
            recent_bytes: 0.0,
        }
    }

    fn point_index(&mut self, point: ObservationPointId) -> u32 {
        *self.points.entry(point).or_insert_with(|| {
            self.vacant.pop().unwrap_or_else(|| {
                self.ended.push(PointTotals::default());
                self.ended.len() as u32 - 1
            })
        })
    }

    pub fn forget(&mut self, point: ObservationPointId) -> PointTotals {
        let index = self.points.remove(&point);
        self.vacant.extend(index);
        index.map(|index| std::mem::take(&mut self.ended[index as usize])).unwrap_or_default()
    }

    fn retire(
        &mut self,
        tables: &Tables,
        flow: FlowCount,
        slot: &FlowSlot,
        is_duplicate_slot: bool,
    ) {
        tables.flows.retire(slot);
        self.retired.push((flow.position, is_duplicate_slot));
        self.drain(tables, flow, slot, is_duplicate_slot);
        self.ended[flow.point_index as usize].ended_flows += u64::from(!is_duplicate_slot);
    }

    fn release_retired(&mut self, tables: &Tables) {
        for (position, is_duplicate_slot) in std::mem::take(&mut self.retired) {
            if let Some(slot) = tables.flows.slot(position) {
                // Packets that found the slot just before it was retired have added to it since.
                if slot.value.packets.get() | slot.value.bytes.get() != 0 {
                    let late_packets = self.adopt(position, slot);
                    self.drain(tables, late_packets, slot, is_duplicate_slot);
                }
                tables.unmark(slot, marks::NO_BATCH);
                tables.flows.release(position, tables.flows.hash(&slot.key()));
            }
        }
    }

    /// Moves a retired slot's counts to its flow's other slot, or to the totals of ended flows.
    fn drain(
        &mut self,
        tables: &Tables,
        flow: FlowCount,
        slot: &FlowSlot,
        is_duplicate_slot: bool,
    ) {
        let count = Count { packets: slot.value.packets.get(), bytes: slot.value.bytes.get() };
        slot.value.packets.add(count.packets.wrapping_neg());
        slot.value.bytes.add(count.bytes.wrapping_neg());
        let key = slot.key();
        if let Some(owner) =
            is_duplicate_slot.then(|| tables.flows.find(&key, tables.flows.hash(&key))).flatten()
        {
            owner.value.packets.add(count.packets);
            owner.value.bytes.add(count.bytes);
        } else {
            self.ended[flow.point_index as usize].in_ended_flows += count;
            self.ended_flows
                .extend(self.settings.lists_ended.then_some(FlowCount { count, ..flow }));
        }
    }
}

/// Whether another slot has the same key, and is in one of these lists.
fn is_duplicate_slot(
    tables: &Tables,
    position: u32,
    slot: &FlowSlot,
    lists: [&[FlowCount]; 2],
) -> bool {
    let key = slot.key();
    let is_listed = |other: u32| {
        lists.iter().any(|flows| flows.binary_search_by_key(&other, |flow| flow.position).is_ok())
    };
    tables
        .flows
        .matching_slots(key, tables.flows.hash(&key))
        .any(|other| other != position && is_listed(other))
}

/// Gathers one report's flows.
struct Pass {
    flows: Vec<FlowCount>,
    positions: Positions,
    unfollowed: Vec<Entry<()>>,
    heaviest: TopK,
    large: Vec<usize>,
    large_bytes: u64,
    /// By point: the live flows, their counts, and the busiest.
    points: Vec<(u64, Count, TopK)>,
}

impl Pass {
    fn new(settings: FlowSettings, flows: Vec<FlowCount>) -> Self {
        let heaviest = TopK::new(settings.heaviest_len, 0);
        Self {
            flows,
            positions: Positions::default(),
            unfollowed: Vec::new(),
            heaviest,
            large: Vec::new(),
            large_bytes: settings.large_bytes,
            points: Vec::new(),
        }
    }

    #[inline]
    fn add(&mut self, flow: FlowCount) {
        let (index, point_index) = (self.flows.len(), flow.point_index as usize);
        if point_index >= self.points.len() {
            self.points
                .resize_with(point_index + 1, || (0, Count::default(), TopK::new(BUSIEST_LEN, 1)));
        }
        let (live_flows, count, busiest) = &mut self.points[point_index];
        *live_flows += 1;
        *count += flow.count;
        if busiest.admits(flow.new_bytes)
            && flow.key.point().direction == Direction::Egress
            && FiveTuple::from(&flow.key).is_routed_unicast()
        {
            busiest.add(flow.new_bytes, index);
        }
        // The bits of positive floats sort as the floats do.
        let weight = flow.recent_bytes.to_bits().into();
        if self.heaviest.admits(weight) {
            self.heaviest.add(weight, index);
        }
        if flow.new_bytes >= self.large_bytes {
            self.large.push(index);
        }
        self.positions.push(flow.position);
        self.flows.push(flow);
    }

    fn finish(self, reader: &mut FlowReader) -> Counts {
        let mut counts = Counts::default();
        let mut live: Vec<_> = self.points.into_iter().map(Some).collect();
        for (&point, &index) in &reader.points {
            let mut totals = reader.ended[index as usize];
            if let Some((flows, count, busiest)) =
                live.get_mut(index as usize).and_then(Option::take)
            {
                (totals.live_flows, totals.in_live_flows) = (flows, count);
                let tuples = busiest
                    .into_indexes()
                    .into_iter()
                    .map(|index| FiveTuple::from(&self.flows[index].key));
                counts.busiest.insert(point, tuples.collect());
            }
            counts.points.insert(point, totals);
        }
        Counts {
            flows: Arc::new(self.flows),
            positions: self.positions,
            ended: std::mem::take(&mut reader.ended_flows),
            unfollowed: self.unfollowed.into_iter().collect(),
            heaviest: self.heaviest.into_indexes(),
            large: self.large,
            ..counts
        }
    }
}

#[cfg(test)]
mod tests {
    use std::hash::{BuildHasher, RandomState};

    use super::*;

    const POINT: ObservationPointId =
        ObservationPointId { interface: 1, direction: Direction::Ingress };
    const TIMEOUT: u64 = 30;

    struct Bench {
        table: Tables,
        reader: FlowReader,
    }

    fn bench(capacity: u32) -> Bench {
        let settings = FlowSettings {
            idle_timeout_ms: TIMEOUT,
            heaviest_len: 2,
            large_bytes: 300,
            lists_ended: true,
        };
        let seed = std::array::from_fn(|word| RandomState::new().hash_one(word));
        Bench {
            reader: FlowReader::new(settings),
            table: Tables::anonymous(capacity, 1, seed).unwrap(),
        }
    }

    fn insert(table: &Tables, flow: u64) -> Option<&FlowSlot> {
        let key = FlowKey::ipv4(POINT, flow).to_table_key();
        table.flows.insert(&key, table.flows.hash(&key))
    }

    fn find(table: &Tables, flow: u64) -> Option<&FlowSlot> {
        let key = FlowKey::ipv4(POINT, flow).to_table_key();
        table.flows.find(&key, table.flows.hash(&key))
    }

    fn add(slot: Option<&FlowSlot>, packets: u64) {
        slot.unwrap().value.packets.add(packets);
        slot.unwrap().value.bytes.add(packets * 100);
    }

    fn read(reader: &mut FlowReader, table: &Tables, now_ms: u64) -> Counts {
        reader.read(table, now_ms * MILLISECOND_NS, None)
    }

    #[test]
    fn a_packet_that_races_with_expiry_is_still_counted() {
        let Bench { table, mut reader } = bench(8);
        add(insert(&table, 1), 5);
        read(&mut reader, &table, 1);
        let found_in_time = find(&table, 1);
        assert!(read(&mut reader, &table, 1 + TIMEOUT).flows.is_empty());
        add(found_in_time, 1);
        let totals = read(&mut reader, &table, 2 + TIMEOUT).points[&POINT];
        assert_eq!((totals.total(), totals.ended_flows), (Count { packets: 6, bytes: 600 }, 1));
        assert_eq!(table.flows.occupied(), 0);
    }

    #[test]
    fn duplicate_slots_become_one_flow() {
        let Bench { table, mut reader } = bench(8);
        let duplicate_slots = [insert(&table, 1), insert(&table, 1)];
        for now in 1..=2 {
            for duplicate_slot in duplicate_slots {
                add(duplicate_slot, 1);
            }
            let report = read(&mut reader, &table, now);
            assert_eq!((report.flows.len(), report.points[&POINT].ended_flows), (1, 0));
        }
        assert_eq!(read(&mut reader, &table, 3).flows[0].count.packets, 4);
        assert_eq!(table.flows.occupied(), 1);
    }

    #[test]
    fn a_no_batch_mark_holds_back_batching_only_while_its_flow_lives() {
        let Bench { table, mut reader } = bench(8);
        let (key, slot) = (FlowKey::ipv4(POINT, 1), insert(&table, 1).unwrap());
        let is_marked =
            || table.batch_control[0].may_be_marked(table.flows.hash(&key.to_table_key()));
        (0..2).for_each(|_| table.ask_for_anchors(&key, slot, 0));
        assert!(is_marked());
        (1..=3).for_each(|step| drop(read(&mut reader, &table, step * TIMEOUT)));
        assert!(!is_marked());
    }

    #[test]
    fn a_table_takes_exactly_its_capacity_however_long_it_churns() {
        let Bench { table, mut reader } = bench(1000);
        (0..500).for_each(|flow| add(insert(&table, flow), 1));
        for round in 1..40 {
            (0..500).for_each(|flow| add(insert(&table, round * 500 + flow), 1));
            assert!(insert(&table, u64::MAX).is_none());
            for step in 0..3 {
                (0..500).for_each(|flow| add(find(&table, flow), 1));
                read(&mut reader, &table, (round * 3 + step) * TIMEOUT);
            }
            assert_eq!(table.flows.occupied(), 500);
        }
    }

    #[test]
    fn the_heaviest_flows_are_ranked() {
        let Bench { table, mut reader } = bench(8);
        (1..=5).for_each(|flow| add(insert(&table, flow), flow));
        let report = read(&mut reader, &table, 1);
        let packets: Vec<_> =
            report.heaviest.iter().map(|&index| report.flows[index].count.packets).collect();
        assert_eq!((packets, report.large.len()), (vec![5, 4], 3));
    }
}
