//! What a process uses.

use std::collections::BTreeMap;
use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};

/// The number after `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

pub struct CpuMeter {
    pid: u32,
    started: Instant,
    used_seconds: f64,
}

impl CpuMeter {
    pub fn start(pid: u32) -> Result<Self> {
        Ok(Self { pid, started: Instant::now(), used_seconds: used_seconds(pid)? })
    }

    /// Since the start.
    pub fn seconds(&self) -> Result<f64> {
        Ok(used_seconds(self.pid)? - self.used_seconds)
    }

    /// Of one core.
    pub fn percent(&self) -> Result<f64> {
        Ok(100.0 * self.seconds()? / self.started.elapsed().as_secs_f64())
    }
}

/// The process's CPU clock, which is exact and includes threads that have ended.
#[allow(unsafe_code, reason = "rustix cannot name another process's clock")]
fn used_seconds(pid: u32) -> Result<f64> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the variable that it is given.
    let has_failed = unsafe {
        libc::clock_getcpuclockid(pid.cast_signed(), &raw mut clock) != 0
            || libc::clock_gettime(clock, &raw mut time) != 0
    };
    anyhow::ensure!(!has_failed, "process {pid} has ended");
    Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

pub struct Memory {
    /// `VmRSS`, which includes the BPF maps that the process has mapped.
    pub resident_bytes: u64,
    /// `VmHWM`, which includes what the agent gives back once it has started.
    pub peak_resident_bytes: u64,
    /// With the other maps too.
    pub all_bytes: u64,
}

pub fn memory(pid: u32) -> Result<Memory> {
    let (mut resident, mut mapped, mut is_map) = (0, 0, false);
    for line in fs::read_to_string(format!("/proc/{pid}/smaps"))?.lines() {
        if let Some(kilobytes) = field(line, "Rss:") {
            resident += kilobytes * 1024;
            mapped += if std::mem::take(&mut is_map) { kilobytes * 1024 } else { 0 };
        }
        is_map |= line.ends_with("bpf-map");
    }
    let descriptors = fs::read_dir(format!("/proc/{pid}/fdinfo"))?
        .flatten()
        .filter_map(|entry| fs::read_to_string(entry.path()).ok());
    let maps: BTreeMap<_, _> = descriptors
        .filter_map(|info| field(&info, "map_id:").zip(field(&info, "memlock:")))
        .collect();
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let peak = field(&status, "VmHWM:").context("the kernel gives no peak of memory")? * 1024;
    Ok(Memory {
        resident_bytes: resident,
        // The kernel's own count lags by a few pages for each CPU.
        peak_resident_bytes: peak.max(resident),
        all_bytes: resident - mapped + maps.values().sum::<u64>(),
    })
}
