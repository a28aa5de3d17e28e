//! Loads the embedded BPF object, attaches it, and hands out its tables.

mod arrivals;
mod attach;
pub mod links;
pub mod preflight;
mod requests;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use aya::maps::{Array, Map, MapData, PerCpuHashMap, PerCpuValues};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use qoe_common::count::UnaccountedCounts;
use qoe_common::key::{Direction, Point};
use qoe_common::shared::Plain;
use qoe_common::table::{Seed, Shape};
use rustix::thread::{MembarrierCommand, membarrier};
use rustix::time::{ClockId, clock_gettime};

pub use arrivals::Arrivals;
pub use attach::Hook;
use links::Interface;
pub use requests::Requests;

use crate::config::Config;
use crate::snapshot::{MappedTable, Region, Tables, random_seed};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/qoe-ebpf.o");

/// Dropping this detaches every program.
pub struct Kernel {
    ebpf: Ebpf,
    logger: EbpfLogger<&'static dyn log::Log>,
    unaccounted: PerCpuHashMap<MapData, u64, UnaccountedCounts>,
    pub tables: Arc<Tables>,
    pub hooks: BTreeMap<Point, Hook>,
}

impl Kernel {
    pub fn start(config: &Config, interfaces: &[Interface]) -> Result<Self> {
        let mut kernel = Self::load(config, interfaces.len() as u32 * 2)?;
        for interface in interfaces {
            kernel.watch(interface, config)?;
        }
        Ok(kernel)
    }

    fn load(config: &Config, points: u32) -> Result<Self> {
        let seed = random_seed().context("cannot draw a hash seed")?;
        let (flows, streams) =
            (Shape::for_capacity(config.max_flows), Shape::for_capacity(config.max_streams));
        let selectors: Vec<_> = config.selectors().collect();
        let lens = config.mqoe.request_lens();
        let [tcp_len, quic_len] = lens.map_or([0; 2], |lens| [lens.tcp, lens.quic]);
        let mut ebpf = EbpfLoader::new()
            // The programs read no kernel structure, so they need none of the kernel's types.
            .btf(None)
            .override_global("SEED", &seed, true)
            .override_global("DECAPSULATE", &u32::from(config.decap), true)
            .override_global("ANNOUNCE", &u32::from(!config.route.is_empty()), true)
            .override_global("SELECTOR_COUNT", &(selectors.len() as u32), true)
            .override_global("TCP_REQUEST_LEN", &tcp_len, true)
            .override_global("QUIC_REQUEST_LEN", &quic_len, true)
            .override_global("FLOW_LEN", &flows.slots, true)
            .override_global("FLOW_CAPACITY", &flows.capacity, true)
            .override_global("STREAM_LEN", &streams.slots, true)
            .override_global("STREAM_CAPACITY", &streams.capacity, true)
            .map_max_entries("FLOW_SLOTS", flows.slots)
            .map_max_entries("FLOW_LEDGER", flows.ledger_words())
            .map_max_entries("STREAM_SLOTS", streams.slots)
            .map_max_entries("STREAM_LEDGER", streams.ledger_words())
            .map_max_entries("UNACCOUNTED", points)
            .map_max_entries("REQUESTS", if lens.is_some() { requests::RING_BYTES } else { 1 })
            .load(OBJECT)
            .context(
                "cannot create the BPF maps; check that BPF is allowed here, or lower --max-flows",
            )?;
        let mut array: Array<_, [u64; 10]> =
            Array::try_from(ebpf.map_mut("SELECTORS").context("no SELECTORS map")?)?;
        for (index, selector) in (0..).zip(selectors) {
            array.set(index, selector.to_words(), 0)?;
        }
        let tables = Tables {
            flows: map_table(&ebpf, "FLOW", flows, seed)?,
            streams: map_table(&ebpf, "STREAM", streams, seed)?,
        };
        Ok(Self {
            logger: EbpfLogger::init(&mut ebpf)?,
            unaccounted: ebpf.take_map("UNACCOUNTED").context("no UNACCOUNTED map")?.try_into()?,
            ebpf,
            tables: Arc::new(tables),
            hooks: BTreeMap::new(),
        })
    }

    fn watch(&mut self, interface: &Interface, config: &Config) -> Result<()> {
        let cpus = aya::util::nr_cpus()
            .map_err(|(path, error)| anyhow::Error::from(error).context(path))?;
        let [ingress, egress] = [Direction::Ingress, Direction::Egress]
            .map(|direction| Point { interface: interface.index, direction });
        for point in [ingress, egress] {
            let zeros = PerCpuValues::try_from(vec![UnaccountedCounts::default(); cpus])?;
            self.unaccounted.insert(point.to_bits(), zeros, 0)?;
        }
        let ingress_hook = attach::ingress(&mut self.ebpf, interface, config.mode, config.tc_api)?;
        let egress_hook = attach::egress(&mut self.ebpf, interface, config.tc_api)?;
        self.hooks.extend([(ingress, ingress_hook), (egress, egress_hook)]);
        log::info!(
            "{}: counting ingress with {} and egress with {}",
            interface.name,
            ingress_hook.name(),
            egress_hook.name()
        );
        Ok(())
    }

    pub fn unaccounted(&self, point: Point) -> Result<UnaccountedCounts> {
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
        Ok(Arrivals(self.take_map("ARRIVALS")?.try_into()?))
    }

    /// The requests of the services that are watched. Can be taken once.
    pub fn take_requests(&mut self) -> Result<Requests> {
        Ok(Requests {
            ring: self.take_map("REQUESTS")?.try_into()?,
            missed: self.take_map("MISSED_REQUESTS")?.try_into()?,
        })
    }

    fn take_map(&mut self, name: &str) -> Result<Map> {
        self.ebpf.take_map(name).with_context(|| format!("the BPF object has no map {name}"))
    }

    /// Passes on what the programs have logged.
    pub fn flush_log(&mut self) {
        self.logger.flush();
    }
}

fn map_table<const N: usize, V: Plain + Sync>(
    ebpf: &Ebpf,
    name: &str,
    shape: Shape,
    seed: Seed,
) -> Result<MappedTable<N, V>> {
    let slots = map_array(ebpf, &format!("{name}_SLOTS"), shape.slots)?;
    let ledger = map_array(ebpf, &format!("{name}_LEDGER"), shape.ledger_words())?;
    Ok(MappedTable { shape, seed, slots, ledger })
}

fn map_array<T: Plain + Sync>(ebpf: &Ebpf, name: &str, len: u32) -> Result<Region<T>> {
    let Some(Map::Array(map)) = ebpf.map(name) else { bail!("the BPF object has no array {name}") };
    if map.info()?.value_size() as usize != size_of::<T>() {
        bail!("the BPF object is older than its sources; run `cargo xtask build-ebpf`");
    }
    Region::of_bpf_array(map.fd().as_fd(), len).with_context(|| format!("cannot map {name}"))
}

/// The clock of `bpf_ktime_get_ns`.
pub fn now_ns() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec.cast_unsigned() * qoe_common::SECOND_NS + now.tv_nsec.cast_unsigned()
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
