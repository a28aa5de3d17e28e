//! Runs many senders on one clock, so that their packets mingle as they would on a link.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::trace::{Ends, Trace};

pub const SECOND_US: u64 = 1_000_000;

pub trait Sender {
    /// Gives the microseconds until it is next due, or `None` at its end.
    fn send(&mut self, link: &mut Link) -> Option<u64>;
}

/// What senders share.
pub struct Link {
    pub trace: Trace,
    pub random: Rng,
    pub now_us: u64,
    /// One subscriber in so many has IPv6.
    pub ipv6_one_in: Option<u32>,
    opened: u32,
    starting: Vec<(u64, Box<dyn Sender>)>,
}

impl Link {
    /// No two are the same.
    pub fn new_ends(&mut self, server_port: u16) -> Ends {
        const SUBSCRIBERS: u32 = 1 << 14;
        self.opened += 1;
        let subscriber = self.opened % SUBSCRIBERS;
        Ends {
            subscriber,
            server: self.random.u32(..4096),
            ports: [40_000 + (self.opened / SUBSCRIBERS) as u16, server_port],
            is_ipv6: self.ipv6_one_in.is_some_and(|share| subscriber.is_multiple_of(share)),
        }
    }

    /// It starts at a random time within so many microseconds.
    pub fn start_within(&mut self, span_us: u64, sender: impl Sender + 'static) {
        self.starting.push((self.now_us + self.random.u64(..=span_us), Box::new(sender)));
    }

    /// Starts so many senders each second.
    pub fn start_at_rate<S: Sender + 'static>(
        &mut self,
        per_second: u64,
        make: impl FnMut(&mut Self) -> S + 'static,
    ) {
        self.start_within(0, Arrivals { gap_us: SECOND_US / per_second, make });
    }
}

struct Arrivals<F> {
    gap_us: u64,
    make: F,
}

impl<S: Sender + 'static, F: FnMut(&mut Link) -> S> Sender for Arrivals<F> {
    fn send(&mut self, link: &mut Link) -> Option<u64> {
        let sender = (self.make)(link);
        link.start_within(self.gap_us, sender);
        Some(self.gap_us)
    }
}

pub struct Schedule {
    pub link: Link,
    senders: Vec<Option<Box<dyn Sender>>>,
    due: BinaryHeap<Reverse<(u64, usize)>>,
}

impl Schedule {
    /// Every run has the same packets.
    pub fn new() -> Self {
        let link = Link {
            trace: Trace::default(),
            random: Rng::with_seed(1),
            now_us: 0,
            ipv6_one_in: None,
            opened: 0,
            starting: Vec::new(),
        };
        Self { link, senders: Vec::new(), due: BinaryHeap::new() }
    }

    /// Replaces the trace with the packets up to that time.
    pub fn advance(&mut self, until_us: u64) {
        self.link.trace.clear();
        loop {
            while let Some((time_us, sender)) = self.link.starting.pop() {
                self.due.push(Reverse((time_us, self.senders.len())));
                self.senders.push(Some(sender));
            }
            let Some(mut next) = self.due.peek_mut().filter(|next| next.0.0 < until_us) else {
                return;
            };
            let (time_us, sender) = (next.0.0, &mut self.senders[next.0.1]);
            self.link.now_us = time_us;
            if let Some(gap_us) = sender.as_mut().and_then(|sender| sender.send(&mut self.link)) {
                next.0.0 += gap_us;
            } else {
                *sender = None;
                std::collections::binary_heap::PeekMut::pop(next);
            }
        }
    }
}
