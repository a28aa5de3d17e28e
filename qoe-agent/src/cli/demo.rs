//! `qoe-agent demo`

use std::io::{self, Write};
use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use qoe_lab::{Line, Video};
use serde::Serialize;

use super::output::{self, Format, cell};
use crate::agent::Agent;
use crate::config::Config;
use crate::report::Qoe;

const VIDEO: Video = Video { bitrate_bps: 2_500_000, fps: 30, ssrc: 0x0051_6f45 };
const PORT: u16 = 5004;
const SECONDS: u64 = 18;
const LOSSY_SECONDS: std::ops::Range<u64> = 4..8;
const ONE_IN_200: &str = "numgen inc mod 200 == 100";

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value = "table")]
    format: Format,
}

#[derive(Serialize)]
struct Moment {
    second: u64,
    dropped: u64,
    lost: Option<u64>,
    qoe: Option<Qoe>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let line = Line::new()?;
    let _player = line.viewer.enter(|| Ok(UdpSocket::bind((Line::VIEWER, PORT))?))?;
    let camera = line.sender.enter(|| Ok(UdpSocket::bind((Line::SENDER, 0))?))?;
    let config = Config::parse("interfaces = ['eth0']\n[[video]]\nresolution = '720x480'")?;
    let agent = line.viewer.enter(|| super::runtime()?.block_on(Agent::start(config)))?;
    let is_live = arguments.format == Format::Table;
    if is_live {
        writeln!(
            io::stdout(),
            "A 2.5 Mbit/s video crosses a router that drops 0.5% of packets for four seconds."
        )?;
        writeln!(
            io::stdout(),
            "The agent watches the viewer's link and scores the last eight seconds.\n"
        )?;
        writeln!(io::stdout(), "TIME  DROPPED  LOST   RATE    LOSS   MOS")?;
    }
    let sender = thread::spawn(move || {
        VIDEO.send(&camera, (Line::VIEWER, PORT).into(), Duration::from_secs(SECONDS))
    });

    let (runtime, mut reports) = (super::runtime()?, agent.reports.clone());
    let mut moments = Vec::new();
    for second in 1..=SECONDS {
        runtime.block_on(reports.changed())?;
        let media = reports.borrow().report.media.values().next().cloned();
        let lost = media.as_ref().and_then(|media| Some(media.rtp.first()?.lost));
        let moment = Moment {
            second,
            dropped: line.router.dropped()?,
            lost,
            qoe: media.and_then(|media| media.qoe.ok()),
        };
        if is_live {
            moment.show()?;
        }
        moments.push(moment);
        if second == LOSSY_SECONDS.start || second == LOSSY_SECONDS.end {
            line.router.drop_forwarded(LOSSY_SECONDS.contains(&second).then_some(ONE_IN_200))?;
        }
    }
    sender.join().map_err(|_| anyhow!("the sender panicked"))??;
    agent.stop()?;
    match arguments.format {
        Format::Table => {}
        Format::Json => output::json(&serde_json::json!({ "seconds": moments }))?,
        Format::Csv => {
            output::csv(["second", "dropped", "lost", "mos"], moments.iter().map(Moment::csv_row))?;
        }
    }
    Ok(())
}

impl Moment {
    #[expect(clippy::cast_sign_loss, reason = "a score is at least 1")]
    fn show(&self) -> io::Result<()> {
        writeln!(
            io::stdout(),
            "{:>3}s  {:>7}  {:>4}  {:>5}  {:>6}  {:>4}  {}",
            self.second,
            self.dropped,
            cell(self.lost, "-"),
            cell(self.qoe.map(|qoe| qoe.bitrate_bps), "-"),
            cell(self.qoe.map(|qoe| qoe.loss_ratio), "-"),
            cell(self.qoe.map(|qoe| qoe.mos), "-"),
            "#".repeat(self.qoe.map_or(0, |qoe| (qoe.mos.0 * 6.0) as usize)),
        )
    }

    fn csv_row(&self) -> [String; 4] {
        [
            self.second.to_string(),
            self.dropped.to_string(),
            cell(self.lost, ""),
            cell(self.qoe.map(|qoe| qoe.mos.0), ""),
        ]
    }
}
