//! An uplink's loss, from the gaps in the RTP, SRT and MPEG-TS that arrive on it.

use std::net::IpAddr;

use foldhash::HashMap;
use qoe_common::key::{FlowKey, ObservationPointId};

use super::loss::{History, Tally, consensus};
use crate::media::{Kind, Media, Sliding};
use crate::report::Report;

/// Continuity counters count TS packets, and a datagram mostly loses this many at once.
const TS_PACKETS_PER_DATAGRAM: f64 = 7.0;

#[derive(Debug, Default)]
pub struct Arrivals {
    /// Each flow's counts at the last reading.
    flows: HashMap<FlowKey, Tally>,
    senders: Sliding<HashMap<IpAddr, Tally>>,
    pub history: History,
}

impl Arrivals {
    /// Takes one second's report.
    pub fn read(&mut self, report: &Report, ingress: Option<ObservationPointId>) {
        let entries = report.media.entries().iter();
        let flows = entries.map(|entry| (report.counts.flows[entry.index].key, &entry.value));
        let here = flows.filter(|(key, _)| Some(key.point()) == ingress);
        self.add(here.filter_map(|(key, media)| Some((key, counts(media)?))).collect());
    }

    fn add(&mut self, flows: HashMap<FlowKey, Tally>) {
        let mut second = HashMap::<_, Tally>::default();
        for (key, new) in &flows {
            let Some(old) = self.flows.get(key).filter(|old| old.packets < new.packets) else {
                continue;
            };
            let sum = second.entry(key.addresses().0).or_default();
            // A late packet takes back a loss of the second before.
            let losses = (new.losses - old.losses).max(0.0);
            *sum = *sum + Tally { packets: new.packets - old.packets, losses };
        }
        self.flows = flows;
        self.senders.push_second(second.clone());
        let window = |sender| self.senders.items().filter_map(|all| all.get(sender)).copied().sum();
        let windows: Vec<Tally> = second.keys().map(window).collect();
        let agrees = consensus(windows.iter().copied());
        let agreeing = second.values().zip(&windows).filter(|(_, window)| agrees(**window));
        self.history.add(agreeing.map(|(tally, _)| *tally).sum());
    }
}

/// The datagrams that a flow should have brought since it began, and those that it did not.
fn counts(media: &Media) -> Option<Tally> {
    let tally =
        |arrived: u64, lost: u64| Tally { packets: (arrived + lost) as f64, losses: lost as f64 };
    if media.limits.contention {
        return None;
    }
    if let Some(srt) = &media.srt {
        return Some(tally(srt.packets.saturating_sub(srt.retransmitted), srt.lost));
    }
    if media.rtp.is_empty() {
        let stream = media.mpegts.as_ref()?;
        let arrived = stream.packets.saturating_sub(stream.null_packets);
        return Some(tally(arrived, stream.lost_packets?).scaled(TS_PACKETS_PER_DATAGRAM.recip()));
    }
    // Retransmissions may carry their old numbers, and so have gaps by design.
    let originals = media.rtp.iter().filter(|rtp| rtp.kind != Some(Kind::Repair));
    Some(originals.map(|rtp| tally(rtp.packets, rtp.lost)).sum())
}

#[cfg(test)]
mod tests {
    use qoe_common::key::Direction;

    use super::*;

    /// After 20 s of 1,000 packets a second from each sender.
    fn loss_with(losses_a_second: &[f64]) -> f64 {
        let point = ObservationPointId { interface: 1, direction: Direction::Ingress };
        let mut arrivals = Arrivals::default();
        for second in 1..=20 {
            let flows = (1..).zip(losses_a_second).map(|(host, &losses)| {
                let hosts = ([192, 0, 2, host].into(), [198, 18, 0, 1].into());
                let key = FlowKey::new(point, 17, hosts, Some((1, 2))).unwrap();
                (key, Tally { packets: 1000.0, losses }.scaled(second.into()))
            });
            arrivals.add(flows.collect());
        }
        arrivals.history.evidence().recent.ratio()
    }

    #[test]
    fn one_senders_loss_is_not_the_uplinks() {
        assert!((loss_with(&[10.0, 10.0]) - 0.01).abs() < 1e-9);
        assert!((loss_with(&[10.0, 80.0, 10.0]) - 0.01).abs() < 1e-9);
        assert!(loss_with(&[0.0, 20.0]) < 1e-9);
    }
}
