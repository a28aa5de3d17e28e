//! Two encrypted YouTube sessions, with the player's own log beside the estimate.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Findings, windows};
use crate::agent::{answer, number};

const SESSIONS: [(&str, &str); 2] =
    [("baseline_Mar22_exp_41", "At rest"), ("movement_Apr20_exp_135", "On the move")];
/// The video servers of both captures. Nothing is said of the encoding.
const CONFIG: &str = "[[mqoe.service]]\nname = 'youtube'\nservers = ['173.194.0.0/16']";

/// What the player logged at one moment.
struct Moment {
    time: f64,
    quality: String,
    playback_seconds: f64,
    buffer_seconds: f64,
}

fn read_log(path: &Path) -> Result<Vec<Moment>> {
    let text = fs::read_to_string(path).with_context(|| path.display().to_string())?;
    let moment = |line: &str| {
        let cells: Vec<_> = line.split(',').collect();
        let value = |column: usize| cells.get(column)?.parse::<f64>().ok();
        Some(Moment {
            time: value(0)? / 1e3,
            playback_seconds: value(1)?,
            quality: (*cells.get(2)?).into(),
            buffer_seconds: value(3)?,
        })
    };
    Ok(text.lines().filter_map(moment).collect())
}

pub fn youtube(corpus: &Path, findings: &mut Findings) -> Result<()> {
    let config = tempfile::NamedTempFile::new()?;
    fs::write(config.path(), CONFIG)?;
    for (session, title) in SESSIONS {
        let log = read_log(&corpus.join(format!("requet/{session}_truth.csv")))?;
        let capture = corpus.join(format!("requet/{session}.pcap"));
        let document = answer([
            "analyze".as_ref(),
            "--config".as_ref(),
            config.path().as_os_str(),
            capture.as_os_str(),
        ])?;
        findings.table(
            &format!("YouTube, {}", title.to_lowercase()),
            &[
                "Minute",
                "Player: quality",
                "Stalled, s",
                "Fetched, s",
                "Estimate: segments",
                "kbit/s",
                "Switches",
            ],
        );
        findings
            .require(!windows(&document)?.is_empty(), "segments are found in each Requet capture");
        for (minute, window) in windows(&document)?.iter().enumerate() {
            let start = number(&window["start_unix_seconds"])?;
            let from = log.partition_point(|moment| moment.time < start).saturating_sub(1);
            let moments =
                &log[from..log.partition_point(|moment| moment.time < start + 60.0).max(from + 1)];
            // The log has two qualities in one cell while it changes.
            let mut qualities: Vec<_> = moments
                .iter()
                .map(|moment| &*moment.quality)
                .filter(|name| name.ends_with('p') && !name.contains('|'))
                .collect();
            qualities.dedup();
            let (first, last) = (&moments[0], &moments[moments.len() - 1]);
            let played = last.playback_seconds - first.playback_seconds;
            findings.row(&[
                (minute + 1).to_string(),
                qualities.join(", "),
                format!("{:.0}", (last.time - first.time - played).max(0.0)),
                format!("{:.0}", (played + last.buffer_seconds - first.buffer_seconds).max(0.0)),
                window["segments"].to_string(),
                window["bitrate_kbps"].as_f64().map_or("-".into(), |kbps| format!("{kbps:.0}")),
                window["switches"].to_string(),
            ]);
        }
    }
    Ok(())
}
