//! The built agent, as the experiments and benchmarks run it.

use std::ffi::OsStr;
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use qoe_lab::{Namespace, Process, http};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::process::target_dir;

pub const PATIENCE: Duration = Duration::from_mins(1);

static PROFILE: OnceLock<&str> = OnceLock::new();

/// Chooses which build of the agent runs: `release` unless this is called first.
pub fn use_build(profile: &'static str) {
    PROFILE.get_or_init(|| profile);
}

pub fn program() -> Command {
    Command::new(target_dir().join(PROFILE.get_or_init(|| "release")).join("qoe-agent"))
}

/// Runs a command that reports, and returns its JSON.
pub fn answer(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Value> {
    let output = program().args(arguments).args(["--format", "json"]).output()?;
    ensure!(
        output.status.success(),
        "qoe-agent failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn number(value: &Value) -> Result<f64> {
    value.as_f64().with_context(|| format!("{value} is not a number"))
}

pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match check() {
            Ok(Some(value)) => return Ok(value),
            outcome if Instant::now() > deadline => {
                bail!("gave up waiting for {what}: {:?}", outcome.err())
            }
            _ => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// `qoe-agent run`, which ends with its handle.
pub struct Agent {
    _process: Process,
    pub config: NamedTempFile,
    namespace: Namespace,
}

impl Agent {
    /// Waits until it is ready.
    pub fn start(namespace: &Namespace, config: &str) -> Result<Self> {
        let file = NamedTempFile::new()?;
        std::fs::write(file.path(), config)?;
        let process = namespace
            .spawn(program().args(["run", "--config"]).arg(file.path()).stderr(Stdio::null()))?;
        let agent = Self { _process: process, config: file, namespace: namespace.try_clone()? };
        wait_for("an agent", || agent.get("/readyz").map(Some))?;
        Ok(agent)
    }

    pub fn get(&self, path: &str) -> Result<String> {
        let (status, body) = http::request(&self.namespace, 9871, path, "")?;
        ensure!(status == 200, "{path} answered {status}: {body}");
        Ok(body)
    }

    pub fn get_json(&self, path: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.get(path)?)?)
    }
}
