//! The results as Markdown, and the targets that they missed.

use std::fmt::Write;
use std::fs;

use anyhow::{Context, Result, ensure};

use crate::markdown::replace_sections;
use crate::process::workspace;
use crate::regression::{Check, regressions};

#[derive(Clone, Copy)]
pub struct Scale {
    pub runs: u16,
    pub seconds: u64,
    pub is_full: bool,
}

pub struct Findings {
    pub scale: Scale,
    markdown: String,
    missed: Vec<String>,
    regressions: Vec<String>,
    short_of_goal: Vec<String>,
}

impl Findings {
    pub const fn new(scale: Scale) -> Self {
        Self {
            scale,
            markdown: String::new(),
            missed: Vec::new(),
            regressions: Vec::new(),
            short_of_goal: Vec::new(),
        }
    }

    /// Also shown as it is written, since the experiments take a while.
    pub fn line(&mut self, line: &str) {
        println!("{line}");
        let _ = writeln!(self.markdown, "{line}");
    }

    pub fn table(&mut self, title: &str, columns: &[&str]) {
        self.line(&format!(
            "\n### {title}\n\n| {} |\n|{}",
            columns.join(" | "),
            "---|".repeat(columns.len())
        ));
    }

    pub fn row(&mut self, cells: &[String]) {
        self.line(&format!("| {} |", cells.join(" | ")));
    }

    pub fn require(&mut self, holds: bool, target: &str) {
        if !holds {
            self.missed.push(target.into());
        }
    }

    /// A short run shares its machine with a build, so its timings are only shown.
    pub fn require_timing(&mut self, holds: bool, target: &str) {
        self.require(holds || !self.scale.is_full, target);
    }

    /// A goal is something to work towards, so missing it is reported and fails nothing.
    pub fn goal(&mut self, is_met: bool, goal: &str) {
        if !is_met && self.scale.is_full {
            self.short_of_goal.push(goal.into());
        }
    }

    /// The same for a figure that should be at most `most`. Gives the table's cell for it.
    pub fn target(&mut self, name: &str, figure: f64, most: f64) -> String {
        self.goal(figure <= most, &format!("{name}: {figure:.2}, against {most}"));
        format!("{most}{}", if figure <= most { "" } else { ", missed" })
    }

    /// Notes which figures so far are worse than those on a page.
    pub fn compare_with(&mut self, page: &str, checks: &[Check]) -> Result<()> {
        let published = fs::read_to_string(workspace().join(page))?;
        let worse = regressions(checks, &published, &self.markdown);
        // A new table can still be published after this.
        self.regressions.extend(worse.unwrap_or_else(|error| vec![error.to_string()]));
        Ok(())
    }

    /// Replaces what a page has under its last heading, "Results". A partial run keeps the tables
    /// that it did not make.
    pub fn publish(&self, page: &str, is_partial: bool) -> Result<()> {
        const HEADING: &str = "## Results\n";
        let path = workspace().join(page);
        let text = fs::read_to_string(&path)?;
        let (method, old) =
            text.split_once(HEADING).context("the page has no heading for results")?;
        let results = replace_sections(if is_partial { old } else { "" }, &self.markdown);
        Ok(fs::write(path, format!("{method}{HEADING}{results}"))?)
    }

    pub const fn meets_requirements(&self) -> bool {
        self.missed.is_empty()
    }

    /// Prints all that fell short, and fails for a missed target or a regression.
    pub fn verdict(&self) -> Result<()> {
        for (heading, lines) in [
            ("Short of the goal, which is no failure", &self.short_of_goal),
            ("Worse than the published figure", &self.regressions),
            ("Targets missed", &self.missed),
        ] {
            if !lines.is_empty() {
                eprintln!("\n{heading}:\n- {}", lines.join("\n- "));
            }
        }
        let (missed, worse) = (self.missed.len(), self.regressions.len());
        ensure!(missed + worse == 0, "targets missed: {missed}; worse than published: {worse}");
        Ok(())
    }
}

/// The median and the largest. Both are NaN, which meets no target, if there are no values.
pub fn median_and_worst(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
    (at(values.len() / 2), at(values.len().wrapping_sub(1)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::regression::Limit;

    fn full_run() -> Findings {
        Findings::new(Scale { runs: 1, seconds: 1, is_full: true })
    }

    #[test]
    fn a_missed_goal_passes_and_a_missed_target_fails() {
        let mut findings = full_run();
        findings.goal(false, "a goal");
        assert_eq!(findings.short_of_goal, ["a goal"]);
        assert!(findings.verdict().is_ok());
        findings.require(false, "a target");
        assert!(findings.verdict().is_err());
    }

    #[test]
    fn a_figure_that_is_worse_than_the_published_one_fails() {
        let page = tempfile::NamedTempFile::new().unwrap();
        fs::write(page.path(), "Method\n\n## Results\n").unwrap();
        let page = page.path().to_str().unwrap();
        let run = |time: &str| {
            let mut findings = full_run();
            findings.table("Cost", &["Flows", "Time"]);
            findings.row(&["1".into(), time.into()]);
            findings.compare_with(page, &[Check::new("Cost", "Time", Limit::Rise(1.5))]).unwrap();
            findings
        };
        run("10").publish(page, false).unwrap();
        assert!(run("15").verdict().is_ok());
        assert!(run("16").verdict().is_err());
    }
}
