//! The results as Markdown, and the targets that they missed.

use std::fmt::Write;

use anyhow::{Context, Result};

use crate::process::workspace;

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
}

impl Findings {
    pub const fn new(scale: Scale) -> Self {
        Self { scale, markdown: String::new(), missed: Vec::new() }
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

    /// Replaces what a page has under its last heading, "Results".
    pub fn publish(&self, page: &str) -> Result<()> {
        const HEADING: &str = "## Results\n";
        let path = workspace().join(page);
        let text = std::fs::read_to_string(&path)?;
        let (method, _) =
            text.split_once(HEADING).context("the page has no heading for results")?;
        Ok(std::fs::write(path, format!("{method}{HEADING}{}", self.markdown))?)
    }

    pub fn missed(&self) -> &[String] {
        &self.missed
    }
}

/// The median and the largest. Both are NaN, which meets no target, if there are no values.
pub fn median_and_worst(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
    (at(values.len() / 2), at(values.len().wrapping_sub(1)))
}
