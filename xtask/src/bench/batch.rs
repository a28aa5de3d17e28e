//! Reads the baseline's hash map in the fastest way that the kernel offers.

#![allow(unsafe_code, reason = "aya has no batch calls")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Result, bail};
use aya::Ebpf;
use aya::maps::Map;

const BPF_MAP_LOOKUP_BATCH: libc::c_long = 24;
const BATCH_LEN: usize = 4096;

/// The `batch` member of `union bpf_attr`.
#[repr(C)]
struct Batch {
    in_batch: *const u32,
    out_batch: *mut u32,
    keys: *mut [u32; 10],
    values: *mut [u64; 4],
    count: u32,
    map_fd: i32,
    flags: [u64; 2],
}

/// The flows in the map, and the sum of their packets.
pub fn read(baseline: &Ebpf) -> Result<(u64, u64)> {
    let Some(Map::HashMap(map)) = baseline.map("COUNTS") else { bail!("no COUNTS map") };
    let (mut keys, mut values) = (vec![[0; 10]; BATCH_LEN], vec![[0; 4]; BATCH_LEN]);
    let (mut cursor, mut flows, mut packets) = (0, 0, 0);
    loop {
        let from = cursor;
        let mut batch = Batch {
            in_batch: &raw const from,
            out_batch: &raw mut cursor,
            keys: keys.as_mut_ptr(),
            values: values.as_mut_ptr(),
            count: BATCH_LEN as u32,
            map_fd: map.fd().as_fd().as_raw_fd(),
            flags: [0; 2],
        };
        // SAFETY: the buffers hold `count` keys and values of the map's sizes, and outlive the call.
        let status = unsafe {
            libc::syscall(libc::SYS_bpf, BPF_MAP_LOOKUP_BATCH, &raw mut batch, size_of::<Batch>())
        };
        let error = (status != 0).then(io::Error::last_os_error);
        flows += u64::from(batch.count);
        packets += values[..batch.count as usize].iter().map(|value| value[0]).sum::<u64>();
        match error {
            None => {}
            Some(error) if error.kind() == io::ErrorKind::NotFound => return Ok((flows, packets)),
            Some(error) => return Err(error.into()),
        }
    }
}
