//! The usual way to count flows: one shared hash map, two atomic additions and a clock read.

#![allow(unsafe_code, reason = "packets are raw pointers and helpers are foreign calls")]
#![allow(clippy::needless_pass_by_value, reason = "aya's macros pass the context by value")]

use aya_ebpf::bindings::{BPF_NOEXIST, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::{TcContext, XdpContext};
use qoe_common::shared::{Word64, zeroed};

#[repr(C)]
struct Key {
    addresses: [u32; 8],
    ports: u32,
    protocol_and_interface: u32,
}

/// Packets, bytes, and the times of the first and the last packet.
#[map]
static COUNTS: HashMap<Key, [Word64; 4]> = HashMap::with_max_entries(1 << 20, 0);

/// Untagged frames of at least 62 bytes, without options or extension headers.
#[inline(always)]
fn count(start: usize, end: usize, interface: u32) {
    if start + 62 > end {
        return;
    }
    // SAFETY: every offset below is within the 62 bytes, and the verifier allows unaligned reads.
    let word = |offset: usize| unsafe { ((start + offset) as *const u32).read_volatile() };
    let (addresses, ports, protocol) = match u16::from_be(word(12) as u16) {
        0x0800 => ([word(26), 0, 0, 0, word(30), 0, 0, 0], word(34), word(23)),
        0x86dd => (
            [word(22), word(26), word(30), word(34), word(38), word(42), word(46), word(50)],
            word(54),
            word(20),
        ),
        _ => return,
    };
    let key = Key { addresses, ports, protocol_and_interface: protocol & 0xff | interface << 8 };
    // SAFETY: nothing deletes entries, and the helper takes no arguments.
    let (known, now_ns) = unsafe { (COUNTS.get(&key), bpf_ktime_get_ns()) };
    if let Some([packets, bytes, _, last_ns]) = known {
        packets.add(1);
        bytes.add((end - start) as u64);
        last_ns.set(now_ns);
    } else {
        let first: [Word64; 4] = zeroed();
        for (word, value) in first.iter().zip([1, (end - start) as u64, now_ns, now_ns]) {
            word.set(value);
        }
        let _ = COUNTS.insert(&key, &first, BPF_NOEXIST.into());
    }
}

#[xdp]
fn baseline_xdp(ctx: XdpContext) -> u32 {
    count(ctx.data(), ctx.data_end(), ctx.ingress_ifindex() as u32);
    xdp_action::XDP_PASS
}

#[classifier]
fn baseline_tc(ctx: TcContext) -> i32 {
    // SAFETY: the kernel's context is valid while the program runs.
    count(ctx.data(), ctx.data_end(), unsafe { (*ctx.skb.skb).ifindex });
    TC_ACT_UNSPEC
}
