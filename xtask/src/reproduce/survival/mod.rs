//! Faults and long use. `docs/survival.md` describes the experiments.

mod churn;
mod faults;
mod scene;

use anyhow::Result;

use crate::findings::Findings;

pub fn run(findings: &mut Findings) -> Result<()> {
    faults::run(findings)?;
    if findings.scale.is_full { churn::run(findings) } else { Ok(()) }
}
