//! Puts the programs on an interface's hooks, beside whatever is there already.

use anyhow::{Context, Result, bail};
use aya::Ebpf;
use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::util::KernelVersion;
use qoe_common::key::Direction;
use qoe_common::packet::Link;

use super::links::Interface;
use crate::config::{Mode, TcApi};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Xdp,
    Tcx,
    Clsact,
}

impl Hook {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Xdp => "xdp",
            Self::Tcx => "tcx",
            Self::Clsact => "clsact",
        }
    }
}

/// The attachment lasts as long as `ebpf`.
pub fn ingress(ebpf: &mut Ebpf, interface: &Interface, mode: Mode, api: TcApi) -> Result<Hook> {
    let name = &interface.name;
    if mode != Mode::Tc {
        match (xdp(ebpf, interface)?, mode) {
            (Ok(()), _) => return Ok(Hook::Xdp),
            (Err(why), Mode::Xdp) => {
                bail!("{name}: cannot use XDP because {why}; use --mode auto or --mode tc")
            }
            (Err(why), _) => log::info!("{name}: using TC for ingress, not XDP, because {why}"),
        }
    }
    classifier(ebpf, interface, Direction::Ingress, api)
}

pub fn egress(ebpf: &mut Ebpf, interface: &Interface, api: TcApi) -> Result<Hook> {
    classifier(ebpf, interface, Direction::Egress, api)
}

/// The inner error says why this interface cannot have the program.
///
/// Generic XDP is never used: it is slower than TC, and sees super-packets without their size.
fn xdp(ebpf: &mut Ebpf, interface: &Interface) -> Result<Result<(), String>> {
    if interface.link()? != Link::ETHERNET {
        return Ok(Err("the link has no Ethernet header".into()));
    }
    if interface.is_bond {
        return Ok(Err("XDP would report a bond's packets under its members".into()));
    }
    if interface.is_tap {
        return Ok(Err("a tap device hands XDP super-packets without their size".into()));
    }
    if interface.has_xdp_program {
        return Ok(Err("another XDP program is attached".into()));
    }
    let program: &mut Xdp = ebpf.program_mut("qoe_xdp").context("no XDP program")?.try_into()?;
    if program.fd().is_err() {
        program.load().map_err(refused)?;
    }
    Ok(program.attach_to_if_index(interface.index, XdpMode::Driver).map(drop).map_err(|error| {
        match error {
            ProgramError::SyscallError(call)
                if call.io_error.kind() == std::io::ErrorKind::Unsupported =>
            {
                "the driver has no native XDP, or none with these settings".into()
            }
            other => format!("the driver refused it ({:#})", anyhow::Error::from(other)),
        }
    }))
}

fn classifier(
    ebpf: &mut Ebpf,
    interface: &Interface,
    direction: Direction,
    api: TcApi,
) -> Result<Hook> {
    let (side, base_name) = match direction {
        Direction::Egress => (TcAttachType::Egress, "qoe_egress"),
        _ => (TcAttachType::Ingress, "qoe_ingress"),
    };
    let program_name =
        format!("{base_name}{}", if interface.link()? == Link::IP { "_ip" } else { "" });
    let program: &mut SchedClassifier =
        ebpf.program_mut(&program_name).context("no TC program")?.try_into()?;
    if program.fd().is_err() {
        program.load().map_err(refused)?;
    }

    let has_tcx =
        KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0));
    // Both ways put the program first, where no other can end the chain before it has run.
    let (hook, options) = if api == TcApi::Tcx || api == TcApi::Auto && has_tcx {
        (Hook::Tcx, TcAttachOptions::TcxOrder(LinkOrder::first()))
    } else {
        // These fail when the qdisc exists and when no killed agent left a filter. Any other
        // cause fails the attachment too.
        let _ = tc::qdisc_add_clsact(&interface.name);
        let _ = tc::qdisc_detach_program(&interface.name, side, &program_name);
        (Hook::Clsact, TcAttachOptions::Netlink(NlOptions::default()))
    };
    program.attach_with_options(&interface.name, side, options).with_context(|| {
        format!("{}: cannot attach {program_name} with {}", interface.name, hook.name())
    })?;
    Ok(hook)
}

/// A verifier log runs to thousands of lines, of which the last say what matters.
fn refused(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError { io_error, verifier_log } = error else { return error.into() };
    let log = verifier_log.to_string();
    log::debug!("{log}");
    let is_summary = |line: &&str| {
        ["processed ", "verification time", "stack depth"]
            .iter()
            .any(|start| line.starts_with(start))
    };
    let cause = log
        .lines()
        .rfind(|line| !is_summary(line) && !line.is_empty())
        .unwrap_or("no verifier log");
    anyhow::anyhow!(
        "the kernel refused the program: {io_error}: {cause}; RUST_LOG=debug shows the verifier's log"
    )
}
