//! The programs that are timed: the agent's as attached, our own, and anyone else's.

use std::process::Command;

use anyhow::{Context, Result, bail};
use aya::programs::{Program, ProgramFd, SchedClassifier, TcAttachType, Xdp};
use aya::{Ebpf, EbpfLoader};
use qoe_lab::Namespace;
use serde_json::Value;

use crate::ebpf::bench_object;
use crate::process::Run;

/// Larger maps of a peer are cut down to the baseline's size.
pub const MOST_ENTRIES: u32 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Xdp,
    /// Multi-buffer XDP.
    Frags,
    Tc,
}

impl Kind {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Xdp => "xdp",
            Self::Frags => "frags",
            Self::Tc => "tc",
        }
    }

    /// `xdp_md` or `__sk_buff`, as far as the interface's index.
    pub fn context(self, frame_len: u32, interface: u32) -> Vec<u8> {
        let fields = match self {
            Self::Tc => [&[0; 10][..], &[interface]].concat(),
            Self::Xdp | Self::Frags => vec![0, frame_len, 0, interface, 0, 0],
        };
        fields.into_iter().flat_map(u32::to_ne_bytes).collect()
    }
}

pub struct Subject {
    pub program: ProgramFd,
    pub kind: Kind,
    /// The interface that its packets seem to be on; zero for loopback.
    pub interface: u32,
}

/// Without `has_counts`, the baseline's large map is left out.
pub fn load_own(has_counts: bool) -> Result<Ebpf> {
    load_own_with(if has_counts { &[("COUNTS", MOST_ENTRIES)] } else { &[] })
}

/// With so many entries in these maps.
pub fn load_own_with(sizes: &[(&'static str, u32)]) -> Result<Ebpf> {
    let mut loader = EbpfLoader::new();
    for (name, entries) in [("COUNTS", 1)].iter().chain(sizes) {
        loader.map_max_entries(name, *entries);
    }
    Ok(loader.btf(None).load_file(bench_object())?)
}

pub fn peer_headings(peers: &[String]) -> Vec<String> {
    peers
        .iter()
        .filter_map(|peer| peer.rsplit(':').next())
        .map(|it| format!("`{it}`, ns"))
        .collect()
}

impl Subject {
    /// An XDP program is taken to be of the `xdp` kind given.
    pub fn load(object: &mut Ebpf, name: &str, xdp: Kind) -> Result<Self> {
        let program =
            object.program_mut(name).with_context(|| format!("there is no program {name}"))?;
        let kind = match program {
            Program::Xdp(program) => program.load().map(|()| xdp)?,
            Program::SchedClassifier(program) => program.load().map(|()| Kind::Tc)?,
            _ => bail!("{name} is neither an XDP nor a TC program"),
        };
        Ok(Self { program: program.fd()?.try_clone()?, kind, interface: 0 })
    }

    /// From `OBJECT:PROGRAM`. It is loaded, and attached nowhere.
    pub fn peer(specification: &str) -> Result<Self> {
        let (path, name) =
            specification.rsplit_once(':').context("write --peer as OBJECT:PROGRAM")?;
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {path}"))?;
        let parsed = aya_obj::Object::parse(&bytes).with_context(|| path.to_owned())?;
        let mut loader = EbpfLoader::new();
        for (name, _) in parsed.maps.iter().filter(|(_, map)| map.max_entries() > MOST_ENTRIES) {
            loader.map_max_entries(name, MOST_ENTRIES);
        }
        let section = parsed.programs.get(name).map(|program| &program.section);
        let has_frags = matches!(section, Some(aya_obj::ProgramSection::Xdp { frags: true, .. }));
        // Maps that ask to be pinned go into a file system of their own, which then vanishes.
        let pins = tempfile::tempdir()?;
        Command::new("mount").args(["-t", "bpf", "bpf"]).arg(pins.path()).run()?;
        let object =
            loader.default_map_pin_directory(pins.path()).allow_unsupported_maps().load(&bytes);
        Command::new("umount").arg(pins.path()).run()?;
        Self::load(
            &mut object.with_context(|| path.to_owned())?,
            name,
            if has_frags { Kind::Frags } else { Kind::Xdp },
        )
    }

    pub fn ingress(namespace: &Namespace, interface: &str) -> Result<Self> {
        let link = link(namespace, interface)?;
        let mut programs = aya::programs::loaded_programs().flatten();
        let info = programs
            .find(|program| program.id() == link["xdp"]["prog"]["id"])
            .context("no XDP program is attached")?;
        let program = Xdp::from_program_info(
            info,
            "attached".into(),
            aya_obj::programs::XdpAttachType::Interface,
        )?;
        Ok(Self {
            program: program.fd()?.try_clone()?,
            kind: Kind::Frags,
            interface: index(&link)?,
        })
    }

    pub fn egress(namespace: &Namespace, interface: &str) -> Result<Self> {
        Self::tc(namespace, interface, TcAttachType::Egress)
    }

    /// The kernel pauses for tens of milliseconds around each run of an XDP program, so paced
    /// traffic needs this instead.
    pub fn tc_ingress(namespace: &Namespace, interface: &str) -> Result<Self> {
        Self::tc(namespace, interface, TcAttachType::Ingress)
    }

    fn tc(namespace: &Namespace, interface: &str, side: TcAttachType) -> Result<Self> {
        let (_, mut programs) =
            namespace.enter(|| Ok(SchedClassifier::query_tcx(interface, side)?))?;
        let program = programs.pop().context("no TC program is attached")?.fd()?;
        Ok(Self { program, kind: Kind::Tc, interface: index(&link(namespace, interface)?)? })
    }
}

pub fn link(namespace: &Namespace, interface: &str) -> Result<Value> {
    let listing = namespace.run(&format!("ip -json -stats link show {interface}"))?;
    Ok(serde_json::from_str::<Value>(&listing)?[0].take())
}

pub fn index(link: &Value) -> Result<u32> {
    Ok(link["ifindex"].as_u64().context("the link has no index")? as u32)
}

/// A namespace whose `eth0` nothing sends on.
pub fn idle_link() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    namespace.connect(("eth0", "198.19.0.1/24"), &namespace, ("peer0", "198.19.1.1/24"))?;
    Ok(namespace)
}
