//! Reads the flow table and expires its idle entries, without losing a count.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use qoe_common::count::{FlowCounters, FlowSlot};
use qoe_common::key::{FlowKey, Point};
use qoe_common::table::{Reader, Table};

use super::tables::MappedTable;
use crate::report::{Count, FlowCount, PointTotals, Report};

type FlowTable = MappedTable<5, FlowCounters>;

/// What the reader remembers of a slot. Zero until the slot's flow is first seen, so that the
/// allocator can hand out untouched pages: `[bytes, packets, last activity, recent bytes]`.
type Memory = [u64; 4];

pub struct FlowReader {
    memories: Vec<Memory>,
    /// Slots retired in the previous pass, and whether each was a twin of a flow that lives on.
    retired: Vec<(u32, bool)>,
    ended: BTreeMap<Point, PointTotals>,
    idle_timeout_ns: u64,
    heaviest_len: usize,
}

impl FlowReader {
    pub fn new(table: &FlowTable, idle_timeout_ns: u64, heaviest_len: usize) -> Self {
        let memories = vec![Memory::default(); table.slots() as usize];
        Self {
            memories,
            retired: Vec::new(),
            ended: BTreeMap::new(),
            idle_timeout_ns,
            heaviest_len,
        }
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Fills in the report's flows and totals. Every packet that was running during the previous
    /// call must have finished.
    pub fn read(&mut self, table: &FlowTable, now_ns: u64, report: &mut Report) {
        self.release_retired(table);
        self.adopt_new(table, now_ns);

        let mut heaviest = BinaryHeap::with_capacity(self.heaviest_len + 1);
        report.flows.reserve(table.occupied() as usize);
        for (position, slot) in table.entries() {
            let [bytes, packets, active_ns, recent_bytes] = &mut self.memories[position as usize];
            if *active_ns == 0 {
                continue;
            }
            let count = Count { packets: slot.value.packets.get(), bytes: slot.value.bytes.get() };
            if count.packets != *packets {
                *active_ns = now_ns;
            } else if now_ns.saturating_sub(*active_ns) >= self.idle_timeout_ns {
                self.retire(table, position, slot, false);
                continue;
            }
            let new_bytes = count.bytes.wrapping_sub(*bytes);
            // A quarter fades each second, which keeps the ranking and its series steady.
            *recent_bytes = *recent_bytes - *recent_bytes / 4 + new_bytes;
            (*packets, *bytes) = (count.packets, count.bytes);

            let rank = Reverse((*recent_bytes, report.flows.len()));
            if heaviest.len() < self.heaviest_len {
                heaviest.push(rank);
            } else if let Some(mut lightest) =
                heaviest.peek_mut().filter(|lightest| rank.0.0 > lightest.0.0)
            {
                *lightest = rank;
            }
            report.flows.push(FlowCount {
                key: FlowKey::from_table_key(&slot.key()),
                count,
                new_bytes,
                position,
            });
        }
        report.heaviest =
            heaviest.into_sorted_vec().into_iter().map(|Reverse((_, index))| index).collect();

        report.points.clone_from(&self.ended);
        for flow in &report.flows {
            let totals = report.points.entry(flow.key.point()).or_default();
            totals.in_live_flows += flow.count;
            totals.live_flows += 1;
        }
    }

    /// Takes up the slots filled since the last pass, and retires those that repeat a known flow.
    fn adopt_new(&mut self, table: &FlowTable, now_ns: u64) {
        for (position, slot) in table.entries() {
            if self.is_adopted(position) || !slot.is_live() {
                continue;
            }
            if self.owner(table, slot).is_some() {
                self.retire(table, position, slot, true);
            } else {
                self.memories[position as usize] = [0, 0, now_ns.max(1), 0];
            }
        }
    }

    fn is_adopted(&self, position: u32) -> bool {
        let [_, _, active_ns, _] = self.memories[position as usize];
        active_ns != 0
    }

    /// The adopted slot that has the same key.
    fn owner<'a>(&self, table: &'a FlowTable, slot: &FlowSlot) -> Option<&'a FlowSlot> {
        let key = slot.key();
        table
            .slot(table.holders(key, table.hash(&key)).find(|&position| self.is_adopted(position))?)
    }

    fn retire(&mut self, table: &FlowTable, position: u32, slot: &FlowSlot, is_twin: bool) {
        table.retire(slot);
        self.memories[position as usize] = Memory::default();
        self.retired.push((position, is_twin));
        self.drain(table, slot, is_twin);
        if !is_twin {
            self.ended_at(slot).ended_flows += 1;
        }
    }

    fn release_retired(&mut self, table: &FlowTable) {
        for (position, is_twin) in std::mem::take(&mut self.retired) {
            if let Some(slot) = table.slot(position) {
                // Packets that found the slot just before it was retired have added to it since.
                self.drain(table, slot, is_twin);
                table.release(position, table.hash(&slot.key()));
            }
        }
    }

    /// Moves a retired slot's counts to its twin, or to the totals of ended flows.
    fn drain(&mut self, table: &FlowTable, slot: &FlowSlot, is_twin: bool) {
        let count = Count { packets: slot.value.packets.get(), bytes: slot.value.bytes.get() };
        slot.value.packets.add(count.packets.wrapping_neg());
        slot.value.bytes.add(count.bytes.wrapping_neg());
        if let Some(owner) = is_twin.then(|| self.owner(table, slot)).flatten() {
            owner.value.packets.add(count.packets);
            owner.value.bytes.add(count.bytes);
        } else {
            self.ended_at(slot).in_ended_flows += count;
        }
    }

    fn ended_at(&mut self, slot: &FlowSlot) -> &mut PointTotals {
        self.ended.entry(FlowKey::from_table_key(&slot.key()).point()).or_default()
    }
}

#[cfg(test)]
mod tests {
    use qoe_common::key::Direction;

    use super::*;
    use crate::snapshot::Tables;

    const POINT: Point = Point { interface: 1, direction: Direction::Ingress };
    const TIMEOUT: u64 = 30;

    struct Bench {
        table: FlowTable,
        reader: FlowReader,
    }

    fn bench(capacity: u32) -> Bench {
        let table = Tables::anonymous(capacity, 1).unwrap().flows;
        Bench { reader: FlowReader::new(&table, TIMEOUT, 2), table }
    }

    fn insert(table: &FlowTable, flow: u64) -> Option<&FlowSlot> {
        let key = FlowKey::ipv4(POINT, flow).to_table_key();
        table.insert(&key, table.hash(&key))
    }

    fn find(table: &FlowTable, flow: u64) -> Option<&FlowSlot> {
        let key = FlowKey::ipv4(POINT, flow).to_table_key();
        table.find(&key, table.hash(&key))
    }

    fn add(slot: Option<&FlowSlot>, packets: u64) {
        slot.unwrap().value.packets.add(packets);
        slot.unwrap().value.bytes.add(packets * 100);
    }

    fn read(reader: &mut FlowReader, table: &FlowTable, now: u64) -> Report {
        let mut report = Report::default();
        reader.read(table, now, &mut report);
        report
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
        assert_eq!(table.occupied(), 0);
    }

    #[test]
    fn twins_become_one_flow() {
        let Bench { table, mut reader } = bench(8);
        let twins = [insert(&table, 1), insert(&table, 1)];
        for (now, packets) in [(1, 2), (2, 4)] {
            for twin in twins {
                add(twin, 1);
            }
            let report = read(&mut reader, &table, now);
            assert_eq!(
                report.flows.iter().map(|flow| flow.count.packets).collect::<Vec<_>>(),
                [packets]
            );
            assert_eq!(report.points[&POINT].ended_flows, 0);
        }
        assert_eq!(table.occupied(), 1);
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
            assert_eq!(table.occupied(), 500);
        }
    }

    #[test]
    fn the_heaviest_flows_are_ranked() {
        let Bench { table, mut reader } = bench(8);
        (1..=5).for_each(|flow| add(insert(&table, flow), flow));
        let report = read(&mut reader, &table, 1);
        let packets: Vec<_> =
            report.heaviest.iter().map(|&index| report.flows[index].count.packets).collect();
        assert_eq!(packets, [5, 4]);
    }
}
