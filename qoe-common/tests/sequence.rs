//! The sequence tracker against worked cases and a plain model.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use qoe_common::SECOND_NS;
use qoe_common::media::sequence::{Evidence, HISTORY, SequenceCounts, SequenceTracker};

/// Feeds packets whose timestamps follow their numbers, as those of one unbroken sender do.
fn track(numbers: impl IntoIterator<Item = i64>) -> SequenceTracker {
    let (mut tracker, mut newest) = (SequenceTracker::default(), None);
    for number in numbers {
        let step = newest.map_or(0, |newest| number - newest);
        let evidence = Evidence { timestamp_step: step as i32 * 10, ..Evidence::default() };
        tracker.add(number.rem_euclid(1 << 16).try_into().unwrap(), &evidence);
        newest = newest.max(Some(number));
    }
    tracker
}

fn model(numbers: &[i64]) -> SequenceCounts {
    let (first, mut highest) = (numbers[0], numbers[0]);
    let (mut seen, mut counts) = (BTreeSet::new(), SequenceCounts::default());
    for &number in numbers {
        if number >= first && !seen.insert(number) {
            counts.duplicates += 1;
        } else if number < highest {
            counts.reordered += 1;
        }
        highest = highest.max(number);
    }
    for number in first..=highest {
        counts.expected += 1;
        counts.lost += u64::from(!seen.contains(&number));
        counts.bursts += u64::from(!seen.contains(&number) && seen.contains(&(number - 1)));
    }
    counts
}

#[test]
fn reordering_is_not_loss() {
    for numbers in [[10, 12, 11, 13], [65_534, 65_536, 65_535, 65_537]] {
        let expected = SequenceCounts { expected: 4, reordered: 1, ..SequenceCounts::default() };
        assert_eq!(track(numbers).counts, expected);
    }
}

#[test]
fn a_duplicate_does_not_hide_a_loss() {
    let counts = track([1, 2, 2, 4]).counts;
    assert_eq!((counts.lost, counts.duplicates), (1, 1));
}

#[test]
fn a_restart_with_a_new_timestamp_is_no_loss_wherever_it_lands() {
    for jump in (101..=65_435).step_by(7) {
        let mut tracker = track(0..1000);
        for number in 0..50u16 {
            let timestamp_step = if tracker.counts.restarts == 0 { 1 << 29 } else { 10 };
            tracker.add(
                999u16.wrapping_add(jump).wrapping_add(number),
                &Evidence { timestamp_step, ..Evidence::default() },
            );
        }
        let expected = SequenceCounts { expected: 1050, restarts: 1, ..SequenceCounts::default() };
        assert_eq!(tracker.counts, expected, "{jump}");
    }
}

#[test]
fn a_long_jump_is_loss_only_after_a_silence_that_fits_it() {
    for (silence_ns, lost) in [(10 * SECOND_NS, 10_000), (SECOND_NS / 50, 0)] {
        let mut tracker = track(0..2000);
        let evidence = Evidence { timestamp_step: 900_000, silence_ns, age_ns: 2 * SECOND_NS };
        tracker.add(12_000, &evidence);
        tracker.add(12_001, &evidence);
        assert_eq!(tracker.counts.lost, lost);
    }
}

#[test]
fn very_old_retransmissions_do_not_move_the_stream() {
    let counts = track((0..3000).chain(1000..1010).chain(3000..3100)).counts;
    assert_eq!((counts.lost, counts.restarts, counts.strays), (0, 0, 10));
}

#[test]
fn a_long_replay_of_old_packets_is_no_loss() {
    let (mut tracker, mut newest) = (SequenceTracker::default(), 0);
    for number in (0..3000).chain(1500..1540).chain(3000..3100) {
        tracker.add(
            number,
            &Evidence { timestamp_step: (i32::from(number) - newest) * 10, ..Evidence::default() },
        );
        newest =
            if tracker.counts.restarts == 0 { newest.max(number.into()) } else { number.into() };
    }
    assert_eq!((tracker.counts.lost, tracker.counts.restarts), (0, 0));
}

#[test]
fn packets_resent_behind_a_b_frame_fill_their_gaps() {
    let mut tracker = track((0..500).filter(|number| !(380..382).contains(number)));
    for number in [380, 381] {
        tracker.add(number, &Evidence { timestamp_step: 6000, ..Evidence::default() });
    }
    assert_eq!((tracker.counts.lost, tracker.counts.reordered), (0, 2));
}

#[test]
fn an_outage_of_a_fast_young_stream_is_loss() {
    let mut tracker = track(0..13_000);
    tracker.add(
        53_000,
        &Evidence { timestamp_step: 27_700, silence_ns: 308_000_000, age_ns: 100_000_000 },
    );
    assert_eq!(tracker.counts.lost, 40_000);
}

#[test]
fn recent_gaps_are_not_yet_settled() {
    let tracker = track([1, 2, 4, 5, 6, 7, 8, 11, 12]);
    let settled = tracker.settled(4);
    assert_eq!((tracker.counts.lost, settled.expected, settled.lost, settled.bursts), (3, 8, 1, 1));
}

/// Packets that are each lost, repeated or delayed by less than the tracker's history.
fn damaged_stream() -> impl Strategy<Value = Vec<i64>> {
    let gap = prop_oneof![200 => Just(1i64), 20 => 2..10i64, 1 => 10..400i64];
    let delay = prop_oneof![20 => Just(0i64), 4 => 1..8i64, 1 => 8..i64::from(HISTORY)];
    let packet = (gap, prop::collection::vec(delay, 1..3));
    (0..1i64 << 16, prop::collection::vec(packet, 1..1500)).prop_map(|(mut number, packets)| {
        let mut arrivals = Vec::new();
        for (gap, delays) in packets {
            number += gap;
            arrivals.extend(delays.iter().map(|delay| (number + delay, number)));
        }
        arrivals.sort_unstable();
        arrivals.into_iter().map(|(_, number)| number).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(3550),
        failure_persistence: None,
        ..ProptestConfig::with_cases(400)
    })]

    #[test]
    fn counts_equal_the_model(numbers in damaged_stream()) {
        prop_assert_eq!(track(numbers.iter().copied()).counts, model(&numbers));
    }

    #[test]
    fn any_input_keeps_the_counts_consistent(
        packets in prop::collection::vec((prop_oneof![-3..4i16, -1200..1200i16, any::<i16>()], any::<i32>(), 0..31u32, any::<u64>()), 1..600),
        depth: u16,
    ) {
        let (mut tracker, mut number) = (SequenceTracker::default(), 0u16);
        for &(step, timestamp_step, shift, silence_ns) in &packets {
            number = number.wrapping_add_signed(step);
            tracker.add(number, &Evidence { timestamp_step: timestamp_step >> shift, silence_ns, age_ns: SECOND_NS });
            for counts in [tracker.counts, tracker.settled(depth)] {
                prop_assert!(counts.bursts <= counts.lost && counts.lost < counts.expected);
                prop_assert_eq!(counts.bursts == 0, counts.lost == 0);
            }
        }
        prop_assert!(tracker.counts.expected - tracker.counts.lost <= packets.len() as u64);
    }
}
