//! Turns one frame, run over and over by `BPF_PROG_TEST_RUN`, into traffic of many flows.

#![allow(unsafe_code, reason = "helpers are foreign calls")]
#![allow(clippy::needless_pass_by_value, reason = "aya's macros pass the context by value")]

use aya_ebpf::bindings::{TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::helpers::{bpf_clone_redirect, bpf_skb_store_bytes, bpf_xdp_store_bytes};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, ProgramArray};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::mpegts;

/// No verdict that a subject would give.
pub const NOT_CALLED: u8 = 99;

// The bits of `Pattern::payload`.
const RANDOM: u32 = 1;
const RTP: u32 = 2;
const SRT: u32 = 4;
const MPEGTS: u32 = 8;

/// `xtask/src/bench/generator.rs` writes these words in this order.
#[repr(C)]
struct Pattern {
    flows: u32,
    /// The first flow's value of the word that tells flows apart, and where that word is.
    first: u32,
    offset: u32,
    is_random: u32,
    /// The generator's state, or the count of packets.
    state: u32,
    /// Where the UDP payload is, and what to make of it.
    payload_offset: u32,
    payload: u32,
    frame_packets: u32,
    frame_ticks: u32,
    /// Where `send` puts its packets.
    interface: u32,
}

#[map]
static PATTERN: Array<Pattern> = Array::with_max_entries(1, 0);
/// How many packets each stream has had.
#[map]
static SENT: Array<u32> = Array::with_max_entries(1 << 17, 0);
#[map]
static SUBJECT: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[inline(always)]
fn rewrite(store: impl Fn(u32, &[u8])) -> Option<&'static Pattern> {
    // SAFETY: the entry lives as long as the map, and each driver runs on one thread.
    let pattern = unsafe { &mut *PATTERN.get_ptr_mut(0)? };
    let flow = if pattern.is_random == 0 {
        pattern.state = pattern.state.wrapping_add(1);
        pattern.state.wrapping_sub(1).checked_rem(pattern.flows)?
    } else {
        // Marsaglia's xorshift.
        pattern.state ^= pattern.state << 13;
        pattern.state ^= pattern.state >> 17;
        pattern.state ^= pattern.state << 5;
        ((u64::from(pattern.state) * u64::from(pattern.flows)) >> 32) as u32
    };
    store(pattern.offset, &pattern.first.wrapping_add(flow).to_be_bytes());
    let mixed = u64::from(pattern.state).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    if pattern.payload == RANDOM {
        let words = [mixed, (mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)];
        store(pattern.payload_offset, words.map(u64::to_be_bytes).as_flattened());
    } else if pattern.payload != 0 {
        // SAFETY: as above.
        let sent = unsafe { &mut *SENT.get_ptr_mut(flow)? };
        write_media(pattern, *sent, (mixed >> 32) as u32, store)?;
        *sent = sent.wrapping_add(1);
    }
    Some(pattern)
}

#[inline(always)]
fn write_media(pattern: &Pattern, sent: u32, noise: u32, store: impl Fn(u32, &[u8])) -> Option<()> {
    let Pattern { payload, mut payload_offset, frame_packets, frame_ticks, .. } = *pattern;
    let timestamp = sent.checked_div(frame_packets)?.wrapping_mul(frame_ticks);
    if payload & RTP != 0 {
        store(payload_offset + 2, &(sent as u16).to_be_bytes());
        store(payload_offset + 4, &timestamp.to_be_bytes());
        payload_offset += 12;
    } else if payload & SRT != 0 {
        let words = [sent, 0xc000_0001 + sent, timestamp / 9 * 100];
        store(payload_offset, words.map(u32::to_be_bytes).as_flattened());
        payload_offset += 16;
    }
    if payload & MPEGTS != 0 {
        for index in 0..mpegts::PACKETS {
            let words = mpegts::packet_start(sent, index, frame_packets, frame_ticks, noise);
            let offset = payload_offset + (index * mpegts::PACKET_LEN) as u32;
            store(offset, words.map(u32::to_be_bytes).as_flattened());
        }
    }
    Some(())
}

#[inline(always)]
fn drive(ctx: &XdpContext) -> u32 {
    rewrite(
        #[inline(always)]
        |offset, bytes| {
            // SAFETY: the helper only reads `bytes`, and checks the offset.
            unsafe {
                bpf_xdp_store_bytes(
                    ctx.ctx,
                    offset,
                    bytes.as_ptr().cast_mut().cast(),
                    bytes.len() as u32,
                )
            };
        },
    );
    // SAFETY: nothing here needs dropping.
    unsafe { SUBJECT.tail_call(ctx, 0) };
    NOT_CALLED.into()
}

#[inline(always)]
fn rewrite_skb(ctx: &TcContext) -> Option<&'static Pattern> {
    rewrite(
        #[inline(always)]
        |offset, bytes| {
            // SAFETY: the helper only reads `bytes`, and checks the offset.
            unsafe {
                bpf_skb_store_bytes(
                    ctx.skb.skb,
                    offset,
                    bytes.as_ptr().cast(),
                    bytes.len() as u32,
                    0,
                )
            };
        },
    )
}

// A tail call needs a caller of the same kind as its target, so there are three of each.

#[xdp]
fn drive_xdp(ctx: XdpContext) -> u32 {
    drive(&ctx)
}

#[xdp(frags)]
fn drive_frags(ctx: XdpContext) -> u32 {
    drive(&ctx)
}

#[classifier]
fn drive_tc(ctx: TcContext) -> i32 {
    rewrite_skb(&ctx);
    // SAFETY: nothing here needs dropping.
    unsafe { SUBJECT.tail_call(&ctx, 0) };
    NOT_CALLED.into()
}

#[xdp]
fn empty_xdp(_: XdpContext) -> u32 {
    xdp_action::XDP_PASS
}

#[xdp(frags)]
fn empty_frags(_: XdpContext) -> u32 {
    xdp_action::XDP_PASS
}

#[classifier]
fn empty_tc(_: TcContext) -> i32 {
    TC_ACT_UNSPEC
}

/// A subject that sends the packet out of a real interface.
#[classifier]
fn send(ctx: TcContext) -> i32 {
    if let Some(pattern) = PATTERN.get(0) {
        // SAFETY: the helper takes the context.
        unsafe { bpf_clone_redirect(ctx.skb.skb, pattern.interface, 0) };
    }
    TC_ACT_UNSPEC
}
