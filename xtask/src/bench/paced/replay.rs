//! Puts a trace through several TC programs, each in its turn.

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, ProgramArray};
use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use qoe_lab::Namespace;

use super::trace::{Chunk, FRAME_LEN, Trace};
use crate::bench::frames::Frame;
use crate::bench::generator::NOT_CALLED;
use crate::bench::programs::{Kind, Subject, load_own_with};

/// Enough for 100,000 packets.
const MAX_CHUNKS: u32 = 512;

pub struct Replay {
    object: Ebpf,
    namespace: Namespace,
    interface: u32,
}

impl Replay {
    /// Each subject has a program for the packets that go down, and one for those that go up.
    /// An empty subject is put before them.
    pub fn new(namespace: &Namespace, interface: u32, subjects: &[[&Subject; 2]]) -> Result<Self> {
        let slots = 2 + 2 * subjects.len() as u32;
        let mut object = load_own_with(&[("TRACE", MAX_CHUNKS), ("REPLAYED", slots)])?;
        Subject::load(&mut object, "replay", Kind::Tc)?;
        let empty = Subject::load(&mut object, "empty_tc", Kind::Tc)?;
        let mut programs = ProgramArray::try_from(object.map_mut("REPLAYED").context("no map")?)?;
        for (slot, subject) in (0..).zip([&empty; 2].iter().chain(subjects.as_flattened())) {
            programs.set(slot, &subject.program, 0).context("only TC programs take a trace")?;
        }
        Ok(Self { object, namespace: namespace.try_clone()?, interface })
    }

    pub fn load(&mut self, trace: &Trace) -> Result<()> {
        let mut chunks: Array<_, Chunk> =
            self.object.map_mut("TRACE").context("no map")?.try_into()?;
        (0..).zip(&trace.chunks).try_for_each(|(index, chunk)| Ok(chunks.set(index, chunk, 0)?))
    }

    /// Gives the nanoseconds that the loaded trace took. Subject 0 is the empty one.
    pub fn run(&mut self, subject: usize, packets: u32) -> Result<f64> {
        // To the kernel, no repeats means one.
        if packets == 0 {
            return Ok(0.0);
        }
        let mut cursor: Array<_, [u32; 3]> =
            self.object.map_mut("CURSOR").context("no map")?.try_into()?;
        cursor.set(0, [0, 0, 2 * subject as u32], 0)?;
        let driver: &SchedClassifier =
            self.object.program("replay").context("no driver")?.try_into()?;
        let (frame, context) =
            (Frame::ipv4(&[0; FRAME_LEN - 42]).bytes, Kind::Tc.context(0, self.interface));
        self.namespace.enter(|| {
            let outcome = driver.test_run(TestRunOptions {
                data_in: Some(&frame),
                ctx_in: Some(&context),
                repeat: packets,
                ..TestRunOptions::new()
            })?;
            ensure!(outcome.return_value != NOT_CALLED, "the driver could not call the program");
            Ok(outcome.duration.as_nanos() as f64 * f64::from(packets))
        })
    }
}
