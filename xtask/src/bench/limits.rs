//! How much worse than the published figures a run may be.
//!
//! Each limit is a little above the largest difference seen between runs on one machine.

use crate::regression::Check;
use crate::regression::Limit::{self, Fall, Rise};

/// A time over that of another program in the same run.
const RATIO: f64 = 1.5;
/// A time that has nothing to be divided by, and so follows the machine.
const TIME: f64 = 2.0;
const MEMORY: Limit = Rise(1.1);
/// The first-stage hint is sent by a timer, so its delay hardly follows the machine.
const FIRST_STAGE: Limit = Rise(1.12);
const NO_MORE: Limit = Rise(1.0);

const SESSIONS: &str = "Streaming sessions";
const FLOWS: &str = "The agent, with every flow active";
const VIDEOS: &str = "Videos scored across a peer";
const FLOOD: &str = "A hundred videos in a flood";
const LOGS: &str = "`mqoe` on the log";

pub const CHECKS: [Check; 20] = [
    Check::new("The mix", "Ratio in all", Rise(RATIO)),
    Check::new("Connections", "Ratio in all", Rise(RATIO)),
    Check::new(SESSIONS, "CPU, % of a core", Rise(TIME)),
    Check::new(SESSIONS, "Resident, MB", Rise(1.25)),
    Check::new("Cost per packet", "Ratio", Rise(RATIO)).key_cells(2),
    Check::new("Forwarding", "Share of none", Fall(1.25)).rows("qoe-agent"),
    Check::new(FLOWS, "Snapshot, ms", Rise(RATIO)).divided_by("Batch read of a hash map, ms"),
    Check::new(FLOWS, "CPU, % of a core", Rise(TIME)),
    Check::new(FLOWS, "Resident, MB", MEMORY),
    Check::new(FLOWS, "Peak resident, MB", MEMORY),
    Check::new(FLOWS, "With all maps, bytes a flow", MEMORY),
    Check::new(VIDEOS, "Late ticks", NO_MORE),
    Check::new(VIDEOS, "First-stage hint: median and 99%, ms", FIRST_STAGE).second_figure(),
    Check::new(VIDEOS, "CPU of head and peer, %", Rise(TIME)),
    // It is read while replies to a scraper come and go.
    Check::new(VIDEOS, "Head resident, MB", Rise(1.25)),
    Check::new(FLOOD, "First-stage hint: median and worst, ms", FIRST_STAGE).second_figure(),
    // Where the loss starts in the agent's second adds up to a whole second.
    Check::new(FLOOD, "Hint to leave a lossy route: median and worst, ms", Rise(2.5))
        .second_figure(),
    Check::new("A capture of", "Times ours", Fall(RATIO)),
    Check::new(LOGS, "Million rows a second", Fall(TIME)).key_cells(2),
    Check::new(LOGS, "Peak resident, MB", MEMORY).key_cells(2),
];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::regression::regressions;

    const PAGE: &str = include_str!("../../../docs/performance.md");

    #[test]
    fn every_table_that_is_checked_is_published() {
        // A table without rows has lost every figure, and one without columns is an error.
        let titles = PAGE.lines().filter(|line| line.starts_with("### "));
        let titles = titles.collect::<Vec<_>>().join("\n");
        assert!(CHECKS.iter().all(|&check| regressions(&[check], PAGE, &titles).is_err()));
    }

    #[test]
    fn a_missed_goal_is_no_regression_but_a_slower_packet_is() {
        let packets = &CHECKS[4..5];
        assert!(regressions(packets, PAGE, PAGE).unwrap().is_empty());

        let row = PAGE.lines().find(|line| line.starts_with("| RTP video | 10,000 |")).unwrap();
        let slower = PAGE.replace(row, "| RTP video | 10,000 | 900 | 100 | 9.00 | 1, missed |");
        let worse = regressions(packets, PAGE, &slower).unwrap();
        assert!(matches!(&worse[..], [line] if line.contains("RTP video, 10,000")), "{worse:?}");
    }
}
