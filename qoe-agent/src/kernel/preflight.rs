//! Checks that would otherwise fail as a bare error number.

use anyhow::{Context, Result, bail, ensure};
use aya::util::KernelVersion;
use rustix::thread::{CapabilitySet, capabilities};

/// The first with multi-buffer XDP and `bpf_xdp_load_bytes`.
const OLDEST_KERNEL: KernelVersion = KernelVersion::new(5, 18, 0);

pub fn check() -> Result<()> {
    check_version().and_then(|()| check_privileges())
}

pub fn check_version() -> Result<()> {
    KernelVersion::current().map_or(Ok(()), check_kernel)
}

pub fn check_privileges() -> Result<()> {
    check_capabilities(
        capabilities(None).context("cannot read this process's capabilities")?.effective,
    )
}

fn check_kernel(version: KernelVersion) -> Result<()> {
    ensure!(
        version >= OLDEST_KERNEL,
        "Linux {version} is too old: upgrade to {OLDEST_KERNEL} or later, or use `qoe-agent analyze` on a capture"
    );
    Ok(())
}

fn check_capabilities(held: CapabilitySet) -> Result<()> {
    let needs = [
        ("CAP_BPF", CapabilitySet::BPF | CapabilitySet::SYS_ADMIN),
        ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
        ("CAP_PERFMON", CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN),
    ];
    let missing: Vec<_> =
        needs.iter().filter(|(_, any)| !held.intersects(*any)).map(|(name, _)| *name).collect();
    if !missing.is_empty() {
        bail!(
            "missing {}: run as root, or `setcap cap_bpf,cap_net_admin,cap_perfmon=ep` the program",
            missing.join(", ")
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_kernel_is_told_what_to_do() {
        let error = check_kernel(KernelVersion::new(5, 15, 3)).unwrap_err().to_string();
        assert!(error.starts_with("Linux 5.15.3 is too old: upgrade to 5.18"), "{error}");
        assert!(check_kernel(OLDEST_KERNEL).is_ok());
    }
}
