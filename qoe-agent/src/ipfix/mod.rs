//! Exports flows to an IPFIX collector over UDP (RFC 7011).

mod ledger;
mod message;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prometheus::IntCounterVec;
use serde::Deserialize;

use crate::report::Published;
use crate::rows::Timestamp;
use crate::setup::Setups;
use crate::units::Seconds;
use ledger::Ledger;
use message::Messages;

/// Snapshots that may wait for the exporter.
const QUEUE_LEN: usize = 4;
/// A pause after each burst keeps the collector's socket from overflowing. That still allows
/// some 300,000 records a second.
const BURST_MESSAGES: usize = 16;
const PAUSE: Duration = Duration::from_millis(1);
const TEMPLATE_INTERVAL: Duration = Duration::from_secs(10);

/// The `[ipfix]` table of the configuration.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    pub collector: String,
    #[serde(default = "a_minute")]
    pub active_timeout: Seconds,
    #[serde(default)]
    pub observation_domain: u32,
}

const fn a_minute() -> Seconds {
    Seconds::new(60)
}

pub struct Collector {
    socket: UdpSocket,
    pub address: SocketAddr,
    export: Export,
}

impl Collector {
    pub fn new(export: &Export) -> Result<Self> {
        let addresses = export.collector.to_socket_addrs().map(|mut addresses| addresses.next());
        let address = addresses
            .with_context(|| {
                format!("{:?} is not a collector like \"192.0.2.1:4739\"", export.collector)
            })?
            .context("the collector has no address")?;
        let socket = if address.is_ipv4() {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
        } else {
            UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
        };
        Ok(Self {
            socket: socket.context("cannot open a socket")?,
            address,
            export: export.clone(),
        })
    }
}

pub fn channel(setups: Setups, records: IntCounterVec) -> (Feed, Exporter) {
    let (sender, snapshots) = mpsc::sync_channel(QUEUE_LEN);
    (Feed { sender, records: records.clone() }, Exporter { snapshots, setups, records })
}

pub struct Feed {
    sender: mpsc::SyncSender<Arc<Published>>,
    records: IntCounterVec,
}

impl Feed {
    /// Never waits. Of a snapshot that finds no room, only the flows that ended are lost.
    pub fn offer(&self, published: Arc<Published>) {
        let ended = published.report.ended.len() as u64;
        let dropped = if self.sender.try_send(published).is_ok() { 0 } else { ended };
        self.records.with_label_values(&["dropped"]).inc_by(dropped);
    }

    pub fn finish(&self, last: Arc<Published>) {
        // If the exporter has ended, no one is left to tell.
        let _ = self.sender.send(last);
    }
}

pub struct Exporter {
    snapshots: mpsc::Receiver<Arc<Published>>,
    setups: Setups,
    records: IntCounterVec,
}

impl Exporter {
    /// Blocks until the feed is dropped.
    pub fn run(mut self) {
        let (mut ledger, mut sequence, mut described) = (Ledger::default(), 0, None::<Instant>);
        for published in &self.snapshots {
            // Another set-up has another socket, which is a new session to the collector.
            if self.setups.has_changed().unwrap_or(false) {
                (sequence, described) = (0, None);
            }
            let setup = Arc::clone(&self.setups.borrow_and_update());
            let Some(collector) = &setup.collector else { continue };
            let [sent, failed] =
                ["sent", "failed"].map(|outcome| self.records.with_label_values(&[outcome]));
            let mut count = 0;
            let send = |message: &[u8], records: u64| {
                let outcome = collector.socket.send_to(message, collector.address);
                if outcome.is_ok() { &sent } else { &failed }.inc_by(records);
                count += 1;
                if count % BURST_MESSAGES == 0 {
                    std::thread::sleep(PAUSE);
                }
            };
            let now = Timestamp::now();
            let mut messages =
                Messages::new(collector.export.observation_domain, now, &mut sequence, send);
            if described.is_none_or(|described| described.elapsed() >= TEMPLATE_INTERVAL) {
                messages.describe();
                described = Some(Instant::now());
            }
            let taken = now - published.taken.elapsed();
            ledger.advance(&published, taken, collector.export.active_timeout.0, |record| {
                messages.add(record);
            });
            messages.flush();
        }
    }
}
