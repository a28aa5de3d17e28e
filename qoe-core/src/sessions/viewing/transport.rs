//! A connection's round trips and retransmissions, from the kernel's samples.

use qoe_common::connection::round_trip::Sample;
use serde::Serialize;

/// A direction keeps this many samples. Beyond that, neighbours in size are joined.
const MAX_SAMPLES: usize = 32;

/// Field names are those of the JSON.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Tcp {
    pub client_rtt_ms: Option<f64>,
    pub server_rtt_ms: Option<f64>,
    /// In both directions.
    pub retransmitted_packets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client = 0,
    Server = 1,
}

#[derive(Clone, Debug, Default)]
pub struct Transport {
    /// By [`Side`].
    round_trips: [Median; 2],
    retransmitted_packets: u64,
}

impl Transport {
    /// `towards` is where the sample's flow goes.
    pub fn add(&mut self, sample: &Sample, towards: Side) {
        self.retransmitted_packets += u64::from(sample.repeated_packets);
        if sample.round_trip_us != 0 {
            // A sample stands for the data since the last, so that a busy time counts in full.
            let weight = (sample.new_bytes as f32 / 1400.0).max(1.0);
            self.round_trips[towards as usize].add(sample.round_trip_us as f32, weight);
        }
    }

    /// For a connection whose ends were mistaken for each other.
    pub fn reversed(mut self) -> Self {
        self.round_trips.reverse();
        self
    }

    pub fn round_trip_ms(&self, side: Side) -> Option<f64> {
        self.round_trips[side as usize].get().map(|micros| f64::from(micros).round() / 1e3)
    }

    pub fn tcp(&self) -> Tcp {
        Tcp {
            client_rtt_ms: self.round_trip_ms(Side::Client),
            server_rtt_ms: self.round_trip_ms(Side::Server),
            retransmitted_packets: self.retransmitted_packets,
        }
    }
}

/// Values with their weights, ascending. It is a streaming histogram (Ben-Haim and Tom-Tov, 2010).
#[derive(Clone, Debug, Default)]
struct Median(Vec<(f32, f32)>);

impl Median {
    fn add(&mut self, value: f32, weight: f32) {
        let bins = &mut self.0;
        if bins.len() == MAX_SAMPLES {
            let ratios: [f32; MAX_SAMPLES - 1] =
                std::array::from_fn(|at| bins[at + 1].0 / bins[at].0);
            let least = ratios.iter().fold(f32::INFINITY, |least, &ratio| least.min(ratio));
            let closest = ratios.iter().position(|&ratio| ratio <= least);
            let index = closest.unwrap_or(0);
            let ((high, high_weight), (low, low_weight)) = (bins.remove(index + 1), bins[index]);
            let sum = low_weight + high_weight;
            bins[index] = (low + (high - low) * high_weight / sum, sum);
        }
        bins.insert(bins.partition_point(|bin| bin.0 < value), (value, weight));
    }

    fn get(&self) -> Option<f32> {
        let mut rest = self.0.iter().map(|bin| bin.1).sum::<f32>() / 2.0;
        let middle = self.0.iter().find(|bin| {
            rest -= bin.1;
            rest <= 0.0
        });
        middle.map(|bin| bin.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_many_samples_is_close_and_delayed_acknowledgements_do_not_move_it() {
        let (mut even, mut delayed) = (Median::default(), Median::default());
        for step in 0..10_000u16 {
            even.add(10_000.0 + f32::from(step % 1000 * 37 % 1000) * 20.0, 1.0);
            delayed.add(if step % 3 == 0 { 45_000.0 } else { 5000.0 }, 1.0);
        }
        assert!((even.get().unwrap() / 20_000.0 - 1.0).abs() < 0.03, "{:?}", even.get());
        assert_eq!(delayed.get(), Some(5000.0));
        assert_eq!(Median::default().get(), None);
    }
}
