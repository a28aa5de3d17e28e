//! The experiments of the two-stage paper, on real namespaces and agents, with the truth taken at
//! the receiver. `docs/experiments.md` describes them.

mod accuracy;
mod choice;
mod comparison;
mod control;
mod findings;
mod plot;
mod receiver;
mod testbed;

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::install;
use crate::process::{Run, as_root, cargo, is_root, workspace};
use findings::Findings;

const PAGE: &str = "docs/experiments.md";
const RESULTS_HEADING: &str = "## Results\n";

#[derive(clap::Args)]
pub struct Arguments {
    /// Fewer and shorter runs, which leave the docs alone and do not judge timings
    #[arg(long)]
    short: bool,
    /// Set when this task has started itself again as root
    #[arg(long, hide = true)]
    built: bool,
}

#[derive(Clone, Copy)]
pub struct Scale {
    pub runs: u16,
    pub seconds: u64,
    pub is_full: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if !arguments.built {
        install::test_tools()?;
        if arguments.short {
            // The tests' own build of the agent, so that CI makes no other.
            cargo().args(["test", "--workspace", "--locked", "--no-run"]).run()?;
        } else {
            cargo().args(["build", "--release", "--locked"]).run()?;
            cargo().args(["test", "--workspace", "--locked", "--lib", "simulation"]).run()?;
        }
        if !is_root() {
            return as_root(std::env::current_exe()?)
                .args(std::env::args_os().skip(1))
                .arg("--built")
                .run();
        }
    }
    let scale = if arguments.short {
        Scale { runs: 1, seconds: 8, is_full: false }
    } else {
        Scale { runs: 9, seconds: 60, is_full: true }
    };
    testbed::use_build(if scale.is_full { "release" } else { "debug" });
    let mut findings = Findings::new(scale);
    choice::one_video(scale, &mut findings)?;
    choice::first_stage_scores(scale, &mut findings)?;
    choice::three_flows(&mut findings)?;
    accuracy::second_stage(scale, &mut findings)?;
    accuracy::opaque(scale, &mut findings)?;
    control::leaving_a_lossy_route(scale, &mut findings)?;
    control::twenty_videos(&mut findings)?;

    if scale.is_full {
        let path = workspace().join(PAGE);
        let page = fs::read_to_string(&path)?;
        let (method, _) =
            page.split_once(RESULTS_HEADING).context("the page has no heading for results")?;
        fs::write(path, format!("{method}{RESULTS_HEADING}{}", findings.markdown()))?;
    }
    let missed = findings.missed();
    ensure!(missed.is_empty(), "targets missed:\n{}", missed.join("\n"));
    Ok(())
}

/// Runs one experiment for each case at once. They mostly wait.
fn side_by_side<C: Sync, T: Send>(
    cases: &[C],
    experiment: impl Fn(&C) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let runs: Vec<_> = cases.iter().map(|case| scope.spawn(|| experiment(case))).collect();
        runs.into_iter().map(|run| run.join().ok().context("an experiment panicked")?).collect()
    })
}
