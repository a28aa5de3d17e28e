//! The built agent, as the experiments and benchmarks run it.

use std::ffi::OsStr;
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use qoe_lab::{Namespace, Process, http};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::process::{Run, cargo, target_dir};

pub const TIMEOUT: Duration = Duration::from_mins(1);

pub const DEFAULT_MAX_FLOWS: u32 = 131_072;

static PROFILE: OnceLock<&str> = OnceLock::new();

/// Chooses which build of the agent runs: `release` unless this is called first.
pub fn use_build(profile: &'static str) {
    PROFILE.get_or_init(|| profile);
}

/// The tests' own build of the agent, so that CI makes no other, or else the release.
pub fn build(is_for_tests: bool) -> Result<()> {
    let build: &[&str] =
        if is_for_tests { &["test", "--workspace", "--no-run"] } else { &["build", "--release"] };
    cargo().args(build).arg("--locked").run()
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
    let deadline = Instant::now() + TIMEOUT;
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

pub fn sleep_until(start: Instant, seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds).saturating_sub(start.elapsed()));
}

/// `qoe-agent run`, which ends with its handle.
pub struct Agent {
    process: Process,
    pub config: NamedTempFile,
    client: Client,
}

impl Agent {
    /// Waits until it is ready.
    pub fn start(namespace: &Namespace, config: &str) -> Result<Self> {
        Self::start_by(&mut program(), namespace, config)
    }

    pub fn start_by(program: &mut Command, namespace: &Namespace, config: &str) -> Result<Self> {
        let file = NamedTempFile::new()?;
        std::fs::write(file.path(), config)?;
        // The links are veths, which get TC unless XDP is asked for.
        let mode: &[&str] = if config.contains("mode = ") { &[] } else { &["--mode", "xdp"] };
        let process = namespace.spawn(
            program.args(["run", "--config"]).arg(file.path()).args(mode).stderr(Stdio::null()),
        )?;
        let agent = Self { process, config: file, client: Client(namespace.try_clone()?) };
        wait_for("an agent", || agent.get("/readyz").map(Some))?;
        Ok(agent)
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client(self.client.0.try_clone()?))
    }
}

impl std::ops::Deref for Agent {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Questions the agent in a namespace.
pub struct Client(Namespace);

impl Client {
    pub fn get(&self, path: &str) -> Result<String> {
        let (status, body) = http::request(&self.0, 9871, path, "")?;
        ensure!(status == 200, "{path} answered {status}: {body}");
        Ok(body)
    }

    pub fn get_json(&self, path: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.get(path)?)?)
    }

    pub fn metrics(&self) -> Result<Metrics> {
        self.get("/metrics").map(Metrics)
    }

    /// Gives the metrics of a snapshot that was taken wholly after this call.
    pub fn await_snapshot(&self) -> Result<Metrics> {
        let before = self.metrics()?.sum(SNAPSHOTS);
        wait_for("a snapshot", || {
            Ok(Some(self.metrics()?).filter(|now| now.sum(SNAPSHOTS) >= before + 2.0))
        })
    }

    /// The packets that are in flows, ended ones too. ARP and the like are in none.
    pub fn counted(&self) -> Result<f64> {
        let metrics = self.await_snapshot()?;
        Ok(metrics.sum("qoe_packets_total") - metrics.sum("qoe_unaccounted_packets_total"))
    }

    pub fn ensure_counted(&self, sent: u64) -> Result<()> {
        let counted = self.counted()?;
        ensure!(
            (counted - sent as f64).abs() < 0.5,
            "the agent has {counted} of {sent} packets in flows"
        );
        Ok(())
    }
}

const SNAPSHOTS: &str = "qoe_snapshot_duration_seconds_count";

pub struct Metrics(String);

impl Metrics {
    /// Over all labels, unless `name` has them.
    pub fn sum(&self, name: &str) -> f64 {
        let is_named =
            |line: &&str| line.strip_prefix(name).is_some_and(|it| it.starts_with(['{', ' ']));
        let samples = self.0.lines().filter(is_named);
        samples
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .reduce(|sum, value| sum + value)
            .unwrap_or(f64::NAN)
    }

    pub fn series(&self) -> usize {
        self.0.lines().filter(|line| !line.starts_with('#')).count()
    }

    pub fn mean_snapshot_ms(&self, since: &Self) -> f64 {
        let rise = |name| self.sum(name) - since.sum(name);
        1e3 * rise("qoe_snapshot_duration_seconds_sum") / rise(SNAPSHOTS)
    }
}
