//! Turns one frame, run over and over by `BPF_PROG_TEST_RUN`, into the packets of a trace.

#![allow(unsafe_code, reason = "packets are raw pointers and helpers are foreign calls")]
#![allow(clippy::needless_pass_by_value, reason = "aya's macros pass the context by value")]

use aya_ebpf::helpers::bpf_skb_change_tail;
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::{Array, ProgramArray};
use aya_ebpf::programs::TcContext;

use crate::driver::NOT_CALLED;

// `xtask/src/bench/paced/trace.rs` has the same.
const CHUNK_LEN: usize = 4096;
const MAX_WORDS: usize = 192;

/// Eight bytes and their offset in the frame. A packet's first has instead its direction, its
/// number of words, and the frame's length if that is to change.
type Entry = [u64; 2];

/// `xtask/src/bench/paced/replay.rs` writes these words in this order.
#[repr(C)]
struct Cursor {
    chunk: u32,
    entry: u32,
    /// The slot of the subject's program for the first direction.
    subject: u32,
}

#[map]
static TRACE: Array<[Entry; CHUNK_LEN]> = Array::with_max_entries(1, 0);
#[map]
static CURSOR: Array<Cursor> = Array::with_max_entries(1, 0);
#[map]
static REPLAYED: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// Gives the slot of the program that is to see the packet.
#[inline(always)]
fn write_next(ctx: &TcContext) -> Option<u32> {
    // SAFETY: the entry lives as long as the map, and the driver runs on one thread.
    let cursor = unsafe { &mut *CURSOR.get_ptr_mut(0)? };
    if cursor.entry as usize >= CHUNK_LEN - MAX_WORDS {
        (cursor.chunk, cursor.entry) = (cursor.chunk + 1, 0);
    }
    let (chunk, first) = (TRACE.get(cursor.chunk)?, cursor.entry as usize);
    let [direction_and_len, words] = chunk[first % CHUNK_LEN];
    cursor.entry += 1 + words as u32;
    if direction_and_len >> 1 != 0 {
        // SAFETY: the helper takes the context, and nothing points into the packet.
        unsafe { bpf_skb_change_tail(ctx.skb.skb, direction_and_len as u32 >> 1, 0) };
    }
    for index in 0..MAX_WORDS {
        if index as u64 >= words {
            break;
        }
        let [word, offset] = chunk[(first + 1 + index) % CHUNK_LEN];
        let place = ctx.data() + offset as usize % 2048;
        if place + 8 <= ctx.data_end() {
            // SAFETY: the word lies within the packet, and the verifier allows unaligned writes.
            unsafe { (place as *mut u64).write_volatile(word) };
        }
    }
    Some(cursor.subject + direction_and_len as u32 % 2)
}

#[classifier]
fn replay(ctx: TcContext) -> i32 {
    if let Some(slot) = write_next(&ctx) {
        // SAFETY: nothing here needs dropping.
        unsafe { REPLAYED.tail_call(&ctx, slot) };
    }
    NOT_CALLED.into()
}
