//! Tells a stream that went through another interface for a while from one that lost packets.

use foldhash::HashMap;
use qoe_common::key::StreamKey;
use qoe_common::media::StreamState;
use qoe_common::media::sequence::SequenceCounts;

use crate::flow::FiveTuple;
use crate::tables::Tables;

/// After this many readings without a packet, nobody is looking for the stream elsewhere.
const STOPPED_READINGS: u32 = 3;

#[derive(Clone, Copy, Default)]
struct Reading {
    datagrams: u64,
    expected: u64,
    lost: u64,
    bursts: u64,
}

#[derive(Default)]
pub struct Progress {
    /// The last three, newest first.
    readings: [Reading; 3],
    readings_without_packet: u32,
    /// Packets and bursts that read as lost but were seen elsewhere.
    discount: (u64, u64),
}

impl Progress {
    pub fn add(&mut self, state: &StreamState) {
        self.readings.rotate_right(1);
        let SequenceCounts { expected, lost, bursts, .. } = state.rtp.sequence.counts;
        self.readings[0] = Reading { datagrams: state.traffic.datagrams, expected, lost, bursts };
        let has_stopped = self.readings[0].datagrams == self.readings[1].datagrams;
        self.readings_without_packet =
            if has_stopped { self.readings_without_packet.saturating_add(1) } else { 0 };
    }

    pub const fn has_long_stopped(&self) -> bool {
        self.readings_without_packet > STOPPED_READINGS
    }

    pub fn discount_path_changes(&self, state: &mut StreamState) {
        let counts = &mut state.rtp.sequence.counts;
        *counts = counts.without(self.discount.0, self.discount.1);
    }

    /// Over two readings, since a short change of path may straddle one.
    const fn recent_datagrams(&self) -> u64 {
        self.readings[0].datagrams - self.readings[2].datagrams
    }

    pub const fn newly_lost(&self) -> u64 {
        self.readings[0].lost.saturating_sub(self.readings[1].lost)
    }

    /// The stream was elsewhere if the packets there fill its gaps. If they are more than that,
    /// they are copies, as on a bridge and its port.
    fn explain_gaps(&mut self, elsewhere: u64) {
        let [now, before, earlier] = self.readings;
        let numbered = now.expected - earlier.expected;
        if elsewhere * 2 >= self.newly_lost()
            && self.recent_datagrams() + elsewhere <= numbered + numbered / 4
        {
            self.discount.0 += self.newly_lost();
            self.discount.1 += now.bursts.saturating_sub(before.bursts);
        }
    }
}

/// Compares each stream that has stopped or has new gaps with itself at other interfaces.
pub fn detect<'a>(
    streams: impl Iterator<Item = (&'a StreamKey, &'a mut Progress)>,
    tables: &Tables,
) {
    let has_stopped =
        |progress: &Progress| matches!(progress.readings_without_packet, 1..=STOPPED_READINGS);
    let streams: Vec<_> = streams.filter(|(_, progress)| !progress.has_long_stopped()).collect();
    let identity = |key: &StreamKey| {
        (FiveTuple::from(&key.flow), key.flow.point().direction, key.encapsulation)
    };
    let in_doubt = streams.iter().filter(|(_, it)| has_stopped(it) || it.newly_lost() != 0);
    let mut groups: HashMap<_, _> = in_doubt.map(|(key, _)| (identity(key), Vec::new())).collect();
    if groups.is_empty() {
        return;
    }
    for (key, progress) in streams {
        if let Some(group) = groups.get_mut(&identity(key)) {
            group.push((key, progress));
        }
    }
    // Multicast may arrive twice on purpose, and one copy stopping is an outage.
    for (_, group) in
        groups.into_iter().filter(|((flow, ..), group)| group.len() > 1 && flow.is_routed_unicast())
    {
        let all_datagrams: u64 =
            group.iter().map(|(_, progress)| progress.recent_datagrams()).sum();
        let goes_on = group.iter().any(|(_, progress)| progress.readings_without_packet == 0);
        for (key, progress) in group {
            if progress.newly_lost() != 0 {
                progress.explain_gaps(all_datagrams - progress.recent_datagrams());
            } else if goes_on
                && has_stopped(progress)
                && let Some(stream) = tables.stream(&key.flow, key.encapsulation)
            {
                stream.note_path_change();
            }
        }
    }
}
