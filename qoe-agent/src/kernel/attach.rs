//! Puts the programs on an interface's hooks, beside whatever is there already.

use anyhow::{Context, Result, bail};
use aya::Ebpf;
use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{
    LinkOrder, Program, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode,
};
use aya::util::KernelVersion;
use qoe_common::key::Direction;
use qoe_common::packet::Link;

use super::driver;
use super::links::Interface;
use crate::config::{Mode, TcApi};
use crate::text::for_terminal;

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

/// Dropping it detaches the programs.
pub struct Attachment {
    /// At ingress and at egress.
    pub hooks: [Hook; 2],
    _links: [Box<dyn Send>; 2],
}

impl Attachment {
    pub(super) fn new(
        ebpf: &mut Ebpf,
        interface: &Interface,
        mode: Mode,
        api: TcApi,
    ) -> Result<Self> {
        let name = for_terminal(&interface.name);
        let native = match (mode != Mode::Tc).then(|| xdp(ebpf, interface)).transpose()? {
            Some(Err(why)) if mode == Mode::Xdp => {
                bail!("{name}: cannot use XDP because {why}; use --mode auto or --mode tc")
            }
            Some(Err(why)) => {
                log::info!("{name}: using TC for ingress, not XDP, because {why}");
                None
            }
            native => native.and_then(Result::ok),
        };
        let hooks = [if native.is_some() { Hook::Xdp } else { tc_hook(api) }, tc_hook(api)];
        let ingress =
            native.map_or_else(|| classifier(ebpf, interface, Direction::Ingress, api), Ok)?;
        let egress = classifier(ebpf, interface, Direction::Egress, api)?;
        log::info!(
            "{name}: counting ingress with {} and egress with {}",
            hooks[0].name(),
            hooks[1].name()
        );
        Ok(Self { hooks, _links: [ingress, egress] })
    }
}

/// Why an interface cannot have the XDP program, whatever its driver.
///
/// Generic XDP is never used: it is slower than TC, and sees super-packets without their size.
fn xdp_obstacle(interface: &Interface) -> Result<Option<&'static str>> {
    let obstacles = [
        (interface.link()? != Link::ETHERNET, "the link has no Ethernet header"),
        (interface.is_bond, "XDP would report a bond's packets under its members"),
        (interface.is_tap, "a tap device hands XDP super-packets without their size"),
        (interface.has_xdp_program, "another XDP program is attached"),
    ];
    Ok(obstacles.into_iter().find_map(|(applies, why)| applies.then_some(why)))
}

/// Why an interface would get TC for ingress, as far as can be told without attaching. Fails if
/// it could not be watched at all.
pub fn forecast(interface: &Interface, mode: Mode) -> Result<Option<&'static str>> {
    let lacks_driver = driver::has_native_xdp(interface.index) == Some(false);
    match xdp_obstacle(interface)?.or(lacks_driver.then_some("the driver has no native XDP")) {
        Some(why) if mode == Mode::Xdp => bail!("mode = \"xdp\" cannot work, because {why}"),
        obstacle => Ok(obstacle),
    }
}

pub fn tc_hook(api: TcApi) -> Hook {
    let has_tcx =
        || KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0));
    if api == TcApi::Tcx || api == TcApi::Auto && has_tcx() { Hook::Tcx } else { Hook::Clsact }
}

/// Verifying them side by side halves the time to start.
pub(super) fn load_together(ebpf: &mut Ebpf, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    std::thread::scope(|scope| {
        let wanted = ebpf.programs_mut().filter(|(name, _)| is_wanted(name));
        let loads: Vec<_> = wanted.map(|(_, program)| scope.spawn(|| load(program))).collect();
        loads.into_iter().try_for_each(|load| load.join().ok().context("a thread panicked")?)
    })
}

fn load(program: &mut Program) -> Result<()> {
    let outcome = match program {
        _ if program.fd().is_ok() => Ok(()),
        Program::Xdp(program) => program.load(),
        Program::SchedClassifier(program) => program.load(),
        _ => Err(ProgramError::UnexpectedProgramType),
    };
    outcome.map_err(refused)
}

pub(super) fn loaded<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Program> {
    let program =
        ebpf.program_mut(name).with_context(|| format!("the BPF object has no {name}"))?;
    load(program).map(|()| program)
}

/// The inner error says why this interface cannot have the program.
fn xdp(ebpf: &mut Ebpf, interface: &Interface) -> Result<Result<Box<dyn Send>, String>> {
    if let Some(why) = xdp_obstacle(interface)? {
        return Ok(Err(why.into()));
    }
    let program: &mut Xdp = loaded(ebpf, "qoe_xdp")?.try_into()?;
    Ok(match program.attach_to_if_index(interface.index, XdpMode::Driver) {
        Ok(link) => Ok(Box::new(program.take_link(link)?)),
        Err(ProgramError::SyscallError(call))
            if call.io_error.kind() == std::io::ErrorKind::Unsupported =>
        {
            Err("the driver has no native XDP, or none with these settings".into())
        }
        Err(other) => Err(format!("the driver refused it ({:#})", anyhow::Error::from(other))),
    })
}

fn classifier(
    ebpf: &mut Ebpf,
    interface: &Interface,
    direction: Direction,
    api: TcApi,
) -> Result<Box<dyn Send>> {
    let (side, base_name) = match direction {
        Direction::Egress => (TcAttachType::Egress, "qoe_egress"),
        _ => (TcAttachType::Ingress, "qoe_ingress"),
    };
    let program_name =
        format!("{base_name}{}", if interface.link()? == Link::IP { "_ip" } else { "" });
    let program: &mut SchedClassifier = loaded(ebpf, &program_name)?.try_into()?;
    let hook = tc_hook(api);
    // Both ways put the program first, where no other can end the chain before it has run.
    let options = if hook == Hook::Tcx {
        TcAttachOptions::TcxOrder(LinkOrder::first())
    } else {
        // These fail when the qdisc exists and when no killed agent left a filter. Any other
        // cause fails the attachment too.
        let _ = tc::qdisc_add_clsact(&interface.name);
        let _ = tc::qdisc_detach_program(&interface.name, side, &program_name);
        TcAttachOptions::Netlink(NlOptions::default())
    };
    let link = program.attach_with_options(&interface.name, side, options).with_context(|| {
        format!("{}: cannot attach {program_name} with {}", interface.name, hook.name())
    })?;
    Ok(Box::new(program.take_link(link)?))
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
