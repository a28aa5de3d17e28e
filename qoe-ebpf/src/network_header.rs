//! Finds the IP header on a link without an Ethernet header.
//!
//! A TC program's packet starts where the kernel takes the link header to start. On xfrm and vti
//! interfaces that is the outer packet's Ethernet header, and on multipoint GRE its IP header. The
//! kernel does not tell the IP header's offset, but it does read from there on request.

#![allow(unsafe_code, reason = "a helper is a foreign call, and a global function is exported")]

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::helpers::bpf_skb_load_bytes_relative;
use qoe_common::frame::Frame;
use qoe_common::shared::conceal;

use crate::context::{Head, Skb};

/// IPv6, UDP and GRE with every option take 72 bytes.
const MAX_OFFSET: u32 = 128;

/// Zero if the header is not found.
#[inline(always)]
pub fn offset(context: Skb) -> u8 {
    // The optimiser knows that the result is small and would drop the cast. The verifier does not.
    conceal(qoe_network_header(context.0).into()) as u8
}

/// A global function, so that the rest of the program is verified once and not for each offset.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn qoe_network_header(context: *mut __sk_buff) -> u32 {
    // These bytes hold the packet's length, so an outer header never starts with the same.
    let mut start = 0u64;
    // SAFETY: `start` has room for the length given.
    let status = unsafe {
        bpf_skb_load_bytes_relative(
            context.cast(),
            0,
            (&raw mut start).cast(),
            8,
            BPF_HDR_START_NET,
        )
    };
    let mut offset = 0;
    while status == 0 && offset <= MAX_OFFSET {
        if Head(Skb(context)).read(offset) == Some(start) {
            return offset;
        }
        offset += 2;
    }
    0
}
