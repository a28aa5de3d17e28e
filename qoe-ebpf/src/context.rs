//! Reads packets and their metadata through the kernel's two context types.

#![allow(unsafe_code, reason = "contexts are raw pointers and helpers are foreign calls")]

use core::arch::asm;
use core::ffi::c_void;
use core::mem::{MaybeUninit, offset_of};

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::{
    bpf_get_smp_processor_id, bpf_ktime_get_ns, bpf_skb_load_bytes, bpf_xdp_get_buff_len,
    bpf_xdp_load_bytes,
};
use qoe_common::frame::Frame;
use qoe_common::shared::Plain;

/// The verifier wants a bound. No page holds more of a frame.
const MAX_HEAD_OFFSET: u32 = 4095;

pub trait Context: Copy {
    /// The offsets of the fields that bound the linear part of the packet.
    const DATA: usize;
    const DATA_END: usize;

    fn as_ptr(self) -> *mut c_void;
    fn interface(self) -> u32;
    fn frame_len(self) -> u32;
    fn segment_len(self) -> u32;
    /// Copies from any part of the packet, or returns false.
    ///
    /// # Safety
    /// `to` must have room for `len` bytes.
    unsafe fn copy(self, offset: u32, to: *mut u8, len: u64) -> bool;
}

#[derive(Clone, Copy)]
pub struct Xdp(pub *mut xdp_md);

impl Context for Xdp {
    const DATA: usize = offset_of!(xdp_md, data);
    const DATA_END: usize = offset_of!(xdp_md, data_end);

    #[inline(always)]
    fn as_ptr(self) -> *mut c_void {
        self.0.cast()
    }

    #[inline(always)]
    fn interface(self) -> u32 {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { (*self.0).ingress_ifindex }
    }

    #[inline(always)]
    fn frame_len(self) -> u32 {
        // SAFETY: the helper takes the context.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    /// Native XDP runs before the kernel merges anything.
    #[inline(always)]
    fn segment_len(self) -> u32 {
        0
    }

    #[inline(always)]
    unsafe fn copy(self, offset: u32, to: *mut u8, len: u64) -> bool {
        // SAFETY: the caller vouches for the room.
        unsafe { bpf_xdp_load_bytes(self.0, offset, to.cast(), len as u32) == 0 }
    }
}

#[derive(Clone, Copy)]
pub struct Skb(pub *mut __sk_buff);

impl Context for Skb {
    const DATA: usize = offset_of!(__sk_buff, data);
    const DATA_END: usize = offset_of!(__sk_buff, data_end);

    #[inline(always)]
    fn as_ptr(self) -> *mut c_void {
        self.0.cast()
    }

    #[inline(always)]
    fn interface(self) -> u32 {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { (*self.0).ifindex }
    }

    #[inline(always)]
    fn frame_len(self) -> u32 {
        // SAFETY: as above.
        unsafe { (*self.0).len }
    }

    #[inline(always)]
    fn segment_len(self) -> u32 {
        // SAFETY: as above.
        unsafe { (*self.0).gso_size }
    }

    #[inline(always)]
    unsafe fn copy(self, offset: u32, to: *mut u8, len: u64) -> bool {
        // SAFETY: the caller vouches for the room.
        unsafe { bpf_skb_load_bytes(self.0.cast(), offset, to.cast(), len as u32) == 0 }
    }
}

/// Headers are made of byte arrays, which LLVM reads a byte at a time unless it knows better.
#[repr(C, align(8))]
struct Aligned<T>(MaybeUninit<T>);

/// The whole packet, through a helper call.
pub struct Whole<C>(pub C);

impl<C: Context> Frame for Whole<C> {
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        let mut value = Aligned(MaybeUninit::<T>::uninit());
        // SAFETY: the value has room for its own size. The helper fills every byte, and `Plain`
        // allows any.
        unsafe {
            let is_read = self.0.copy(offset, value.0.as_mut_ptr().cast(), size_of::<T>() as u64);
            is_read.then(|| value.0.assume_init())
        }
    }
}

/// The packet's linear part, read in place.
pub struct Head<C>(pub C);

impl<C: Context> Frame for Head<C> {
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        // SAFETY: the address has `size_of::<T>()` bytes of packet after it.
        self.address::<T>(offset).map(|address| unsafe { read_by_words(address) })
    }

    #[inline(always)]
    fn part<const N: usize>(&self, offset: u32) -> Option<impl Frame> {
        self.address::<[u8; N]>(offset).map(Part::<N>)
    }
}

/// An address that has `N` bytes of packet after it.
struct Part<const N: usize>(*const u8);

impl<const N: usize> Frame for Part<N> {
    #[inline(always)]
    fn read<T: Plain>(&self, offset: u32) -> Option<T> {
        // SAFETY: the value lies within the `N` bytes.
        (offset as usize + size_of::<T>() <= N)
            .then(|| unsafe { read_by_words(self.0.add(offset as usize)) })
    }
}

impl<C: Context> Head<C> {
    /// `None` unless a `T` fits there.
    #[inline(always)]
    fn address<T>(&self, offset: u32) -> Option<*const u8> {
        if offset > MAX_HEAD_OFFSET {
            return None;
        }
        let address: *const u8;
        // SAFETY: this only reads the context. It is assembly because the optimiser rewrites
        // bounds checks into forms that the verifier cannot follow.
        unsafe {
            asm!(
                "{address} = *(u32 *)({context} + {data})",
                "{end} = *(u32 *)({context} + {data_end})",
                // Linux 6.1 forgets the bound of an offset that has been kept on the stack.
                "{last} = {offset}",
                "{last} &= {max_offset}",
                "{address} += {last}",
                "{last} = {address}",
                "{last} += {len}",
                "if {last} <= {end} goto +1",
                "{address} = 0",
                context = in(reg) self.0.as_ptr(),
                offset = in(reg) u64::from(offset),
                address = out(reg) address,
                end = out(reg) _,
                last = out(reg) _,
                data = const C::DATA,
                data_end = const C::DATA_END,
                len = const size_of::<T>(),
                max_offset = const MAX_HEAD_OFFSET,
                options(nostack, pure, readonly),
            );
        }
        (!address.is_null()).then_some(address)
    }
}

/// `read_unaligned` with wide loads. The verifier allows them on packets where the CPU does, but
/// LLVM will not emit them.
///
/// # Safety
/// `from` must point to `size_of::<T>()` readable bytes.
#[inline(always)]
unsafe fn read_by_words<T: Plain>(from: *const u8) -> T {
    let mut value = Aligned(MaybeUninit::<T>::uninit());
    let to = value.0.as_mut_ptr();
    let mut done = 0;
    macro_rules! copy_words {
        ($($word:ident),*) => {$(
            while done + size_of::<$word>() <= size_of::<T>() {
                let word: u64;
                // SAFETY: the word lies within both values. Widths descend, so it is aligned in `to`.
                unsafe {
                    asm!(
                        concat!("{word} = *(", stringify!($word), " *)({from} + 0)"),
                        word = lateout(reg) word,
                        from = in(reg) from.add(done),
                        options(nostack, pure, readonly),
                    );
                    to.byte_add(done).cast::<$word>().write(word as $word);
                }
                done += size_of::<$word>();
            }
        )*};
    }
    copy_words!(u64, u32, u16, u8);
    // SAFETY: every byte has been written, and `Plain` allows any.
    unsafe { value.0.assume_init() }
}

#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn cpu() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_smp_processor_id() }
}
