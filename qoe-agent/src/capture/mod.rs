//! Accounting and scores from capture files, on the capture's own clock.

mod audience;
mod clock;
mod file;
mod host;
mod link;
mod merge;
mod rtsp;
mod segments;
mod timeline;
mod viewers;
mod wireless;

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use qoe_common::SECOND_NS;
use qoe_common::connection::Notice;
use qoe_common::count::Unaccounted;
use qoe_common::key::ObservationPointId;
use qoe_common::packet::{Link, interleaved, udp_payload};
use qoe_core::media::MediaSettings;
use qoe_core::report::{Monitor, MonitorSettings, Report};
use qoe_core::sessions::SessionSettings;
use qoe_core::sessions::viewing::{Viewing, ViewingSettings};
use qoe_core::tables::PacketSettings;

pub use audience::Audience;
use audience::Watcher;
use clock::Clock;
use file::Record;
use host::{Captured, Memory};
use link::{Content, LinkType, Snapped};
pub use merge::Order;
use rtsp::Rtsp;
use viewers::Viewers;
use wireless::Wireless;

const MAX_INTERFACES: usize = 65_536;
/// A longer frame than Ethernet with tags can hold may be a super-packet.
const MAX_PLAIN_FRAME_LEN: usize = 1536;
/// More than any real frame, and little enough that offsets within it cannot overflow.
const MAX_FRAME_LEN: usize = 1 << 30;

pub struct CaptureSettings {
    pub max_flows: u32,
    pub max_streams: u32,
    pub packets: PacketSettings,
    pub media: MediaSettings,
    pub sessions: SessionSettings,
    pub viewing: ViewingSettings,
}

/// Takes captures as the parts of one recording.
pub struct Analysis {
    memory: Memory,
    monitor: Monitor,
    clock: Clock,
    watcher: Option<Watcher>,
    viewers: Viewers,
    wireless: Wireless,
    rtsp: Rtsp,
    /// Interfaces of the same name are the same in every file. Zero stands for none.
    interface_ids: HashMap<String, u32>,
}

impl Analysis {
    pub fn new(settings: CaptureSettings) -> Result<Self> {
        let memory =
            Memory::new(&settings).context("cannot allocate the tables; lower --max-flows")?;
        let monitor = Monitor::new(MonitorSettings::keeping_all(settings.media));
        let watcher = Watcher::new(&settings.sessions);
        Ok(Self {
            memory,
            monitor,
            watcher,
            viewers: Viewers::new(settings.viewing),
            clock: Clock::new(),
            wireless: Wireless::default(),
            rtsp: Rtsp::default(),
            interface_ids: HashMap::new(),
        })
    }

    /// Fails if damage left no packet to read.
    pub fn add_files(&mut self, paths: &[PathBuf], order: Order) -> Result<()> {
        let files = merge::read(paths, order, |record| self.add_record(record))?;
        if files.iter().all(|file| file.tally.packets == 0)
            && let Some((file, fault)) =
                files.iter().find_map(|file| Some((file, file.fault.as_ref()?)))
        {
            bail!("{}: no packet could be read: {fault}", file.path.display());
        }
        for file in &files {
            file.warn(order == Order::ByTime && files.len() > 1);
        }
        self.wireless.warn();
        self.memory.warn_of_filtered_fragments();
        Ok(())
    }

    fn add_record(&mut self, record: &Record<'_>) -> Result<()> {
        let Some(link_type) = LinkType::of(record.interface.link_type) else { return Ok(()) };
        let framing = link_type.framing(record.bytes, record.interface.is_big_endian);
        if let Some(stamp_ns) = record.time_ns {
            let mut is_tick = false;
            for tick_ns in self.clock.advance(stamp_ns) {
                self.sample_streams(tick_ns);
                is_tick = true;
            }
            self.viewers.advance(&self.memory.tables, self.clock.now_ns(), stamp_ns);
            if let Some(watcher) = &mut self.watcher {
                watcher.advance(stamp_ns, is_tick, &self.memory.tables)?;
            }
        }
        let interface = match (framing.interface_index, &record.interface.name) {
            (Some(index), _) => self.interface_id(&format!("if{index}"))?,
            (None, Some(name)) => self.interface_id(name)?,
            (None, None) => 0,
        };
        let point = ObservationPointId {
            interface,
            direction: framing.direction.unwrap_or(record.direction),
        };
        let frame = Snapped::new(record.bytes, record.original_len).within(framing.span);
        match framing.content {
            Content::Packet(link) => self.observe(point, Ok((link, frame))),
            Content::Unreadable(reason) => self.observe(point, Err(reason)),
            Content::Wireless(radio) => {
                for packet in self.wireless.packets(interface, radio, frame) {
                    self.observe(point, packet);
                }
            }
        }
        Ok(())
    }

    fn observe(
        &mut self,
        point: ObservationPointId,
        packet: Result<(Link, Snapped<'_>), Unaccounted>,
    ) {
        let (link, Snapped { bytes, original_len }) = match packet {
            Ok(packet) => packet,
            Err(reason) => return self.memory.count_unaccounted(point, reason, 1, 0),
        };
        let mut host = Captured {
            memory: &self.memory,
            bytes,
            original_len: original_len.min(MAX_FRAME_LEN) as u32,
            segment_len: 0,
            now_ns: self.clock.now_ns(),
        };
        if bytes.len() > MAX_PLAIN_FRAME_LEN {
            let payload = udp_payload(&host, point, link)
                .and_then(|span| bytes.get(span.start as usize..span.end as usize));
            host.segment_len = payload.and_then(segments::rtp_segment_len).unwrap_or(0);
        }
        qoe_common::observe(&host, point, || link);
        if let Some(segment) = interleaved::segment(&host, point, link) {
            self.rtsp.add(&host, &segment);
        }
        let (tracker, now_ns) = (&mut self.viewers.tracker, host.now_ns);
        if let Some((key, sequence, span)) = self.memory.handshake.take()
            && let Some(payload) =
                bytes.get(span.start as usize..bytes.len().min(span.end as usize))
        {
            tracker.add_handshake(&key, sequence, payload, now_ns);
        }
        for notice in self.memory.notices.get_mut().drain(..) {
            tracker.add_notice(&notice, now_ns);
            if let (Notice::Request(request), Some(watcher)) = (&notice, &mut self.watcher) {
                watcher.add(request, tracker.server_name(&request.key));
            }
        }
    }

    fn sample_streams(&mut self, now_ns: u64) {
        for notice in self.memory.media_notices.get_mut().drain(..) {
            self.monitor.add_notice(&notice);
        }
        self.monitor.sample_streams(&self.memory.tables, now_ns, None);
    }

    fn interface_id(&mut self, name: &str) -> Result<u32> {
        if let Some(&id) = self.interface_ids.get(name) {
            return Ok(id);
        }
        ensure!(
            self.interface_ids.len() < MAX_INTERFACES,
            "there are more than {MAX_INTERFACES} interfaces"
        );
        let id = self.interface_ids.len() as u32 + 1;
        self.interface_ids.insert(name.to_owned(), id);
        Ok(id)
    }

    /// The audience is there if a service is configured.
    pub fn finish(mut self) -> (Report, Viewing, Option<Audience>) {
        self.rtsp.finish(&self.memory);
        // A second on, no gap can be waiting for a late packet.
        let end_ns = self.clock.now_ns() + SECOND_NS;
        self.sample_streams(end_ns);
        let viewing = self.viewers.finish(&self.memory.tables, self.clock.now_ns());
        let mut report = self.monitor.report(&self.memory.tables, end_ns, None);
        report.interface_names =
            self.interface_ids.into_iter().map(|(name, id)| (id, name)).collect();
        for (point, counts) in self.memory.unaccounted.into_inner() {
            report.counts.points.entry(point).or_default().unaccounted = counts;
        }
        (report, viewing, self.watcher.map(|watcher| watcher.finish(&self.memory.tables)))
    }
}
