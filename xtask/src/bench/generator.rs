//! Puts generated packets through one program, with `BPF_PROG_TEST_RUN`.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use aya::Ebpf;
use aya::maps::{Array, ProgramArray};
use aya::programs::{Program, TestRun, TestRunOptions};
use qoe_lab::Namespace;

use super::frames::Frame;
use super::programs::{Kind, Subject, load_own};

/// Where the driver keeps its state among the words of its pattern.
const STATE: usize = 4;
/// What a driver returns if its tail call fails.
pub const NOT_CALLED: u32 = 99;

#[derive(Clone)]
pub struct Traffic {
    pub frame: Frame,
    pub flows: u32,
    /// Flows are numbered from here.
    pub first: u32,
    /// Otherwise the flows take turns.
    pub is_random: bool,
    /// Otherwise they differ in their source address, and the IP checksum is wrong.
    pub differs_in_ports: bool,
    /// For media: the packets of one picture, and its length at 90 kHz.
    pub picture: (u32, u32),
    /// For the `send` program.
    pub out_interface: u32,
}

impl Traffic {
    pub const fn random(frame: Frame, flows: u32) -> Self {
        Self {
            frame,
            flows,
            first: 0,
            is_random: true,
            differs_in_ports: false,
            picture: (8, 3000),
            out_interface: 0,
        }
    }

    pub const fn in_turn(frame: Frame, flows: u32) -> Self {
        let mut traffic = Self::random(frame, flows);
        traffic.is_random = false;
        traffic
    }
}

pub struct Generator {
    object: Ebpf,
    namespace: Namespace,
    kind: Kind,
    interface: u32,
    /// Packets that have reached the subject.
    pub sent: u64,
}

impl Generator {
    pub fn new(namespace: &Namespace, subject: &Subject) -> Result<Self> {
        let mut generator = Self::without_subject(namespace, subject.kind, subject.interface)?;
        generator.call(subject)?;
        Ok(generator)
    }

    /// With one of the benchmark's own programs as its subject.
    pub fn own(namespace: &Namespace, kind: Kind, interface: u32, program: &str) -> Result<Self> {
        let mut generator = Self::without_subject(namespace, kind, interface)?;
        let subject = Subject::load(&mut generator.object, program, kind)?;
        generator.call(&subject)?;
        Ok(generator)
    }

    fn without_subject(namespace: &Namespace, kind: Kind, interface: u32) -> Result<Self> {
        let mut object = load_own(false)?;
        Subject::load(&mut object, &format!("drive_{}", kind.name()), kind)?;
        Ok(Self { object, namespace: namespace.try_clone()?, kind, interface, sent: 0 })
    }

    pub fn call(&mut self, subject: &Subject) -> Result<()> {
        let map = self.object.map_mut("SUBJECT").context("no SUBJECT map")?;
        ProgramArray::try_from(map)?
            .set(0, &subject.program, 0)
            .context("the driver cannot call this program")
    }

    /// Returns how long it took by the kernel's clock, to a nanosecond a packet.
    pub fn send(&mut self, traffic: &Traffic, packets: u32) -> Result<Duration> {
        // To the kernel, no repeats means one.
        if packets == 0 {
            return Ok(Duration::ZERO);
        }
        self.set_pattern(traffic)?;
        let bytes = &traffic.frame.bytes;
        let context = self.kind.context(bytes.len() as u32, self.interface);
        let driver = self.object.program(&format!("drive_{}", self.kind.name()));
        self.sent += u64::from(packets);
        self.namespace.enter(|| {
            let options = TestRunOptions {
                data_in: Some(bytes),
                ctx_in: Some(&context),
                repeat: packets,
                ..TestRunOptions::new()
            };
            let outcome = match driver {
                Some(Program::Xdp(driver)) => driver.test_run(options)?,
                Some(Program::SchedClassifier(driver)) => driver.test_run(options)?,
                _ => bail!("there is no driver"),
            };
            ensure!(outcome.return_value != NOT_CALLED, "the driver could not call the program");
            Ok(outcome.duration * packets)
        })
    }

    fn set_pattern(&mut self, traffic: &Traffic) -> Result<()> {
        let mut map: Array<_, [u32; 10]> =
            self.object.map_mut("PATTERN").context("no PATTERN map")?.try_into()?;
        let frame = &traffic.frame;
        let (first, offset) = if traffic.differs_in_ports {
            (Frame::PORTS, frame.ports_offset)
        } else {
            (10 << 24, frame.source_offset)
        };
        let state = if traffic.is_random { map.get(&0, 0)?[STATE].max(1) } else { 0 };
        let pattern = [
            traffic.flows,
            first + traffic.first,
            offset,
            traffic.is_random.into(),
            state,
            frame.ports_offset + 8,
            frame.payload as u32,
            traffic.picture.0,
            traffic.picture.1,
            traffic.out_interface,
        ];
        Ok(map.set(0, pattern, 0)?)
    }
}
