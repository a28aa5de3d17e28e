//! Loads the embedded BPF object, attaches it, and hands out its tables.

mod arrivals;
pub mod attach;
mod batches;
pub mod clsact;
pub mod driver;
pub mod links;
pub mod nat;
mod netlink;
pub mod next_hop;
mod notices;
pub mod preflight;
pub mod qdisc;
pub mod rules;
mod settings;
mod tc;
mod watchlist;

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use aya::maps::{Array, Map, MapData, PerCpuHashMap, PerCpuValues};
use aya::programs::{Program, TestRun, TestRunOptions};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use qoe_common::count::UnaccountedCounts;
use qoe_common::key::ObservationPointId;
use qoe_common::selector::Prefilter;
use qoe_common::shared::Plain;
use qoe_common::table::{Seed, Shape};
use qoe_core::report::MAX_INTERFACES;
use qoe_core::tables::{MappedTable, Region, Tables};
use rustix::thread::{MembarrierCommand, membarrier};

pub use arrivals::{Arrivals, Listener};
use attach::Attachment;
pub use batches::Batches;
use links::Interface;
use notices::MediaNotices;
pub use notices::Notices;
pub use settings::{KernelSettings, Mode, TcApi};
pub use watchlist::Watchlist;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/qoe-ebpf.o");
const LOG_PROGRAM: &str = "qoe_log";

pub struct Kernel {
    ebpf: Ebpf,
    logger: EbpfLogger<&'static dyn log::Log>,
    unaccounted: PerCpuHashMap<MapData, u64, UnaccountedCounts>,
    pub tables: Arc<Tables>,
    pub batches: Arc<Batches>,
    pub media_notices: MediaNotices,
}

/// An interface's ingress and egress.
pub fn points(interface: u32) -> [ObservationPointId; 2] {
    attach::DIRECTIONS.map(|direction| ObservationPointId { interface, direction })
}

impl Kernel {
    /// Attaches nothing yet. `interfaces` are all that there are.
    pub fn load(settings: &KernelSettings, interfaces: &[Interface]) -> Result<Self> {
        let seed = random_seed().context("cannot draw a hash seed")?;
        let (flows, streams) =
            (Shape::for_capacity(settings.max_flows), Shape::sparse(settings.max_streams));
        let cpus = possible_cpus()? as u32;
        let mut ebpf = EbpfLoader::new()
            // The programs read no kernel structure, so they need none of the kernel's types.
            .btf(None)
            .override_global("SEED", &seed, true)
            .override_global("WEAK_MEMORY_ORDER", &u32::from(!cfg!(target_arch = "x86_64")), true)
            .override_global("FLOW_LEN", &flows.slots, true)
            .override_global("FLOW_CAPACITY", &flows.capacity, true)
            .override_global("STREAM_LEN", &streams.slots, true)
            .override_global("STREAM_CAPACITY", &streams.capacity, true)
            .map_max_entries("FLOW_SLOTS", flows.slots)
            .map_max_entries("FLOW_METADATA", flows.metadata_words())
            .map_max_entries("STREAM_SLOTS", streams.slots)
            .map_max_entries("STREAM_METADATA", streams.metadata_words())
            .map_max_entries("STREAM_POOL", streams.capacity)
            .map_max_entries("BATCHES", cpus)
            .map_max_entries("UNACCOUNTED", 2 * MAX_INTERFACES as u32)
            .load(OBJECT)
            .context(
                "cannot create the BPF maps; check that BPF is allowed here, or lower --max-flows",
            )?;
        // The others are loaded at their first use.
        let wanted = links::select(interfaces, &settings.interfaces).into_iter();
        let wanted: BTreeSet<_> = wanted
            .flat_map(|interface| attach::programs(interface, settings.mode))
            .flatten()
            .collect();
        attach::load_together(&mut ebpf, |name| {
            ["qoe_flush", LOG_PROGRAM].contains(&name) || wanted.contains(name)
        })?;
        let tables = Tables {
            flows: map_table(&ebpf, "FLOW", flows, seed)?,
            streams: map_table(&ebpf, "STREAM", streams, seed)?,
            stream_pool: map_array(&ebpf, "STREAM_POOL", streams.capacity)?,
            batch_control: map_array(&ebpf, "BATCH_CONTROL", 1)?,
        };
        Ok(Self {
            batches: Batches::load(&mut ebpf, cpus)?.into(),
            media_notices: MediaNotices::new(
                ebpf.take_map("MEDIA_NOTICES"),
                ebpf.take_map("MEDIA_MISSED"),
            )?,
            logger: EbpfLogger::init(&mut ebpf)?,
            unaccounted: ebpf.take_map("UNACCOUNTED").context("no UNACCOUNTED map")?.try_into()?,
            ebpf,
            tables: Arc::new(tables),
        })
    }

    /// Takes effect at once. `announces` is whether new streams may be announced yet.
    pub fn configure(&mut self, settings: &KernelSettings, announces: bool) -> Result<()> {
        let rules = &settings.packets.rules;
        self.write("SELECTORS", rules.selectors.iter().map(|selector| selector.to_words()))?;
        self.write("PREFILTER", [Prefilter::of(&rules.selectors).to_words()])?;
        self.write(".data.settings", [settings.packets.for_packets(announces).to_words()])
    }

    fn write<V: aya::Pod>(
        &mut self,
        name: &str,
        values: impl IntoIterator<Item = V>,
    ) -> Result<()> {
        let map =
            self.ebpf.map_mut(name).with_context(|| format!("the BPF object has no map {name}"))?;
        let mut array = Array::<_, V>::try_from(map)?;
        (0..).zip(values).try_for_each(|(index, value)| Ok(array.set(index, value, 0)?))
    }

    /// Puts every program before the verifier.
    pub fn verify(&mut self) -> Result<()> {
        attach::load_together(&mut self.ebpf, |_| true)
    }

    fn attach(&mut self, interface: &Interface, settings: &KernelSettings) -> Result<Attachment> {
        for point in points(interface.index) {
            let zeros =
                PerCpuValues::try_from(vec![UnaccountedCounts::default(); possible_cpus()?])?;
            self.unaccounted.insert(point.to_bits(), zeros, 0)?;
        }
        let attachment = Attachment::new(&mut self.ebpf, interface, settings.mode, settings.tc_api);
        if attachment.is_err() {
            self.take_unaccounted(interface.index)?;
        }
        attachment
    }

    /// For an interface that has been detached from.
    fn take_unaccounted(&mut self, interface: u32) -> Result<[UnaccountedCounts; 2]> {
        let [ingress, egress] = points(interface).map(|point| {
            let counts = self.unaccounted(point)?;
            self.unaccounted.remove(&point.to_bits())?;
            anyhow::Ok(counts)
        });
        Ok([ingress?, egress?])
    }

    fn unaccounted(&self, point: ObservationPointId) -> Result<UnaccountedCounts> {
        let mut sums = UnaccountedCounts::default();
        for counts in self
            .unaccounted
            .get(&point.to_bits(), 0)
            .context("cannot read the unaccounted packets")?
            .iter()
        {
            for (sum, count) in sums.as_flattened_mut().iter_mut().zip(counts.as_flattened()) {
                *sum += count;
            }
        }
        Ok(sums)
    }

    /// The streams that start from now on. Can be taken once.
    pub fn take_arrivals(&mut self) -> Result<Arrivals> {
        Ok(Arrivals(Some(self.take_map("ARRIVALS")?)))
    }

    /// What the programs tell of connections. Can be taken once.
    pub fn take_notices(&mut self) -> Result<Notices> {
        let [notices, handshakes, missed] =
            ["NOTICES", "HANDSHAKES", "MISSED"].map(|name| self.take_map(name));
        Notices::new(notices?, handshakes?, missed?)
    }

    fn take_map(&mut self, name: &str) -> Result<Map> {
        self.ebpf.take_map(name).with_context(|| format!("the BPF object has no map {name}"))
    }

    /// Passes on what the programs have logged.
    pub fn flush_log(&mut self) {
        if let Some(Program::SchedClassifier(program)) = self.ebpf.program(LOG_PROGRAM)
            && let Err(error) = program
                .test_run(TestRunOptions { data_in: Some(&[0; 64]), ..TestRunOptions::new() })
        {
            log::debug!("cannot run {LOG_PROGRAM}: {error}");
        }
        self.logger.flush();
    }
}

fn possible_cpus() -> Result<usize> {
    aya::util::nr_cpus().map_err(|(path, error)| anyhow::Error::from(error).context(path))
}

fn map_table<const N: usize, V: Plain + Sync>(
    ebpf: &Ebpf,
    name: &str,
    shape: Shape,
    seed: Seed,
) -> Result<MappedTable<N, V>> {
    let slots = map_array(ebpf, &format!("{name}_SLOTS"), shape.slots)?;
    let metadata = map_array(ebpf, &format!("{name}_METADATA"), shape.metadata_words())?;
    Ok(MappedTable { shape, seed, slots, metadata })
}

fn map_array<T: Plain + Sync>(ebpf: &Ebpf, name: &str, len: u32) -> Result<Region<T>> {
    let Some(Map::Array(map)) = ebpf.map(name) else { bail!("the BPF object has no array {name}") };
    if map.info()?.value_size() as usize != size_of::<T>() {
        bail!("the BPF object is older than its sources; run `cargo xtask build-ebpf`");
    }
    // The mapping keeps the map alive.
    let mapping = Region::<T>::options(len).map_raw(map.fd().as_fd().as_raw_fd());
    Ok(Region::of_mapping(mapping.with_context(|| format!("cannot map {name}"))?))
}

pub fn random_seed() -> io::Result<Seed> {
    let mut seed = Seed::default();
    for word in &mut seed {
        *word = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    }
    Ok(seed)
}

/// Returns once every program that was running at the call has finished.
///
/// Programs run inside RCU read sections, and this barrier waits for an RCU grace period.
/// Kernels booted with `nohz_full` refuse it; there, the second until the next snapshot stands in.
pub fn wait_for_running_programs() {
    if let Err(error) = membarrier(MembarrierCommand::Global) {
        log::debug!("membarrier: {error}");
    }
}
