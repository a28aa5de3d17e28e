//! Puts the programs on an interface's hooks, beside whatever is there already.

use anyhow::{Context, Result, bail};
use aya::Ebpf;
use aya::programs::tc::TcAttachOptions;
use aya::programs::{
    LinkOrder, Program, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode,
};
use aya::util::KernelVersion;
use qoe_common::key::Direction;
use qoe_common::packet::Link;
use qoe_core::flow::direction_name;
use qoe_files::text::for_terminal;

use super::clsact::{self, Clsact, Fault};
use super::links::Interface;
use super::{Mode, TcApi, driver};

const XDP_PROGRAM: &str = "qoe_xdp";
pub const DIRECTIONS: [Direction; 2] = [Direction::Ingress, Direction::Egress];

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
    _links: Vec<Box<dyn Send>>,
    pub(super) clsact: Option<Clsact>,
}

impl Attachment {
    pub(super) fn new(
        ebpf: &mut Ebpf,
        interface: &Interface,
        mode: Mode,
        api: TcApi,
    ) -> Result<Self> {
        let name = for_terminal(&interface.name);
        let native = match (mode != Mode::Tc).then(|| xdp(ebpf, interface, mode)).transpose()? {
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
        let (mut links, mut filters) = (Vec::from_iter(native), Vec::new());
        for (direction, hook) in DIRECTIONS.into_iter().zip(hooks) {
            let name = classifier_name(interface, direction)?;
            match hook {
                Hook::Xdp => {}
                Hook::Tcx => links.push(tcx(ebpf, interface, direction, name)?),
                Hook::Clsact => {
                    let fd = loaded(ebpf, name)?.fd()?.try_clone()?;
                    filters.push(clsact::Program { direction, name, fd });
                }
            }
        }
        let clsact = (!filters.is_empty()).then(|| Clsact::attach(interface.index, filters));
        let clsact = clsact.transpose().with_context(|| name.to_string())?;
        let attachment = Self { hooks, _links: links, clsact };
        for direction in DIRECTIONS {
            attachment.log_state(interface, direction);
        }
        Ok(attachment)
    }

    pub(super) fn fault(&self, direction: Direction) -> Option<Fault> {
        self.clsact.as_ref()?.fault(direction)
    }

    pub(super) fn log_state(&self, interface: &Interface, direction: Direction) {
        let (name, side) =
            (for_terminal(&interface.name), direction_name(direction).unwrap_or_default());
        let hook = self.hooks[direction as usize].name();
        match self.fault(direction) {
            None => log::info!("{name}: counting {side} with {hook}"),
            Some(fault) => log::warn!("{name}: {side} is not fully counted: {}", fault.reason()),
        }
    }
}

/// Why an interface cannot have the XDP program, whatever its driver.
///
/// Generic XDP is never used: it is slower than TC, and sees super-packets without their size.
fn xdp_obstacle(interface: &Interface, mode: Mode) -> Result<Option<&'static str>> {
    let obstacles = [
        (interface.link()? != Link::ETHERNET, "the link has no Ethernet header"),
        (interface.is_bond, "XDP would report a bond's packets under its members"),
        (interface.is_tap, "a tap device hands XDP super-packets without their size"),
        (interface.has_xdp_program, "another XDP program is attached"),
        // With XDP, a veth queues its peer's packets in a ring of 256 and drops what does not fit.
        (interface.is_veth && mode != Mode::Xdp, "XDP on a veth can make its peer drop packets"),
    ];
    Ok(obstacles.into_iter().find_map(|(applies, why)| applies.then_some(why)))
}

/// Why an interface would get TC for ingress, as far as can be told without attaching. Fails if
/// it could not be watched at all.
pub fn dry_run(interface: &Interface, mode: Mode) -> Result<Option<&'static str>> {
    let lacks_driver = driver::has_native_xdp(interface.index) == Some(false);
    match xdp_obstacle(interface, mode)?.or(lacks_driver.then_some("the driver has no native XDP"))
    {
        Some(why) if mode == Mode::Xdp => bail!("mode = \"xdp\" cannot work, because {why}"),
        obstacle => Ok(obstacle),
    }
}

pub fn tc_hook(api: TcApi) -> Hook {
    let has_tcx =
        || KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0));
    if api == TcApi::Tcx || api == TcApi::Auto && has_tcx() { Hook::Tcx } else { Hook::Clsact }
}

/// The programs that an interface is likely to get.
pub(super) fn programs(interface: &Interface, mode: Mode) -> Result<[&'static str; 2]> {
    let ingress = if mode != Mode::Tc && dry_run(interface, mode)?.is_none() {
        XDP_PROGRAM
    } else {
        classifier_name(interface, Direction::Ingress)?
    };
    Ok([ingress, classifier_name(interface, Direction::Egress)?])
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
fn xdp(
    ebpf: &mut Ebpf,
    interface: &Interface,
    mode: Mode,
) -> Result<Result<Box<dyn Send>, String>> {
    if let Some(why) = xdp_obstacle(interface, mode)? {
        return Ok(Err(why.into()));
    }
    let program: &mut Xdp = loaded(ebpf, XDP_PROGRAM)?.try_into()?;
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

fn classifier_name(interface: &Interface, direction: Direction) -> Result<&'static str> {
    Ok(match (direction, interface.link()? == Link::IP) {
        (Direction::Egress, false) => "qoe_egress",
        (Direction::Egress, true) => "qoe_egress_ip",
        (_, false) => "qoe_ingress",
        (_, true) => "qoe_ingress_ip",
    })
}

fn tcx(
    ebpf: &mut Ebpf,
    interface: &Interface,
    direction: Direction,
    name: &str,
) -> Result<Box<dyn Send>> {
    let side =
        if direction == Direction::Egress { TcAttachType::Egress } else { TcAttachType::Ingress };
    let program: &mut SchedClassifier = loaded(ebpf, name)?.try_into()?;
    // First, where no other program can end the chain before this one has run.
    let link = program
        .attach_with_options(&interface.name, side, TcAttachOptions::TcxOrder(LinkOrder::first()))
        .with_context(|| format!("{}: cannot attach {name} with tcx", interface.name))?;
    Ok(Box::new(program.take_link(link)?))
}

/// A verifier log runs to thousands of lines, of which the last say what matters.
fn refused(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError { io_error, verifier_log } = error else { return error.into() };
    let log = verifier_log.to_string();
    log::debug!("{log}");
    let is_summary = |line: &&str| {
        ["processed ", "verification time", "stack depth", "subprog "]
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
