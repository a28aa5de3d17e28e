//! Memory that every CPU and the agent use at once: atomic words and a sequence lock.

#![allow(unsafe_code, reason = "the BPF target has no atomic types with read-modify-write")]

use core::cell::UnsafeCell;

/// A type for which every bit pattern is a value, so it can be read from a packet or laid over
/// a mapped table.
///
/// # Safety
/// The type must hold integers only, directly or in cells and arrays.
pub unsafe trait Plain: Sized {}

/// Declares structs [`Plain`], and fails to compile unless all their fields are.
macro_rules! plain_struct {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[repr(C)]
        $vis struct $name { $($(#[$field_meta])* $field_vis $field: $type,)* }

        #[allow(unsafe_code, reason = "the bounds prove the contract")]
        // SAFETY: every field is `Plain`.
        unsafe impl $crate::shared::Plain for $name where $($type: $crate::shared::Plain,)* {}
    };
}
pub(crate) use plain_struct;

macro_rules! plain {
    ($($type:ty),*) => {
        // SAFETY: an integer, or a wire header made of integers and byte arrays.
        $(unsafe impl Plain for $type {})*
    };
}
plain!(u8, u16, u32, u64, i32, i64, Word32, Word64);
plain!(
    network_types::geneve::GeneveHdr,
    network_types::ip::Ipv4Hdr,
    network_types::ip::Ipv6Hdr,
    network_types::mpls::Mpls,
    network_types::udp::UdpHdr
);
// SAFETY: an array has no bytes but those of its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}
// SAFETY: a word and a `Plain` value.
unsafe impl<T: Plain> Plain for SeqLock<T> {}
// SAFETY: integers only.
unsafe impl<const N: usize> Plain for crate::table::Key<N> {}
// SAFETY: words and a `Plain` value.
unsafe impl<const N: usize, V: Plain> Plain for crate::table::Slot<N, V> {}
// SAFETY: arrays of integers and of a `Plain` value.
unsafe impl<T: Plain> Plain for crate::table::recent::Ways<T> {}

/// The value whose bytes are all zero.
#[inline(always)]
pub const fn zeroed<T: Plain>() -> T {
    // SAFETY: `Plain` allows every bit pattern.
    unsafe { core::mem::zeroed() }
}

/// Reads a `T` from the start of `bytes`.
#[inline(always)]
pub fn from_prefix<T: Plain>(bytes: &[u8]) -> Option<T> {
    let bytes = bytes.get(..size_of::<T>())?;
    // SAFETY: the length was just checked, and `Plain` allows every bit pattern.
    Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

#[cfg(not(target_arch = "bpf"))]
macro_rules! word {
    ($name:ident, $int:ty, $atomic:ident) => {
        /// An atomic integer. Arithmetic wraps.
        #[repr(transparent)]
        pub struct $name(core::sync::atomic::$atomic);

        impl $name {
            #[inline]
            pub fn get(&self) -> $int {
                self.0.load(core::sync::atomic::Ordering::Acquire)
            }

            #[inline]
            pub fn set(&self, value: $int) {
                self.0.store(value, core::sync::atomic::Ordering::Release);
            }

            /// Adds without ordering any other access.
            #[inline]
            pub fn add(&self, value: $int) {
                self.0.fetch_add(value, core::sync::atomic::Ordering::Relaxed);
            }

            /// Adds as a full barrier, and returns the former value.
            #[inline]
            pub fn fetch_add(&self, value: $int) -> $int {
                self.0.fetch_add(value, core::sync::atomic::Ordering::SeqCst)
            }

            /// Writes `new` if the word holds `old`, as a full barrier.
            #[inline]
            pub fn replace(&self, old: $int, new: $int) -> bool {
                let order = core::sync::atomic::Ordering::SeqCst;
                self.0.compare_exchange(old, new, order, order).is_ok()
            }
        }
    };
}

#[cfg(target_arch = "bpf")]
macro_rules! word {
    ($name:ident, $int:ty, $atomic:ident) => {
        #[repr(transparent)]
        pub struct $name(UnsafeCell<$int>);

        // SAFETY: every access is a single aligned load, store or BPF atomic instruction.
        unsafe impl Sync for $name {}

        impl $name {
            #[inline(always)]
            pub fn get(&self) -> $int {
                // SAFETY: the cell is valid and aligned.
                unsafe { self.0.get().read_volatile() }
            }

            #[inline(always)]
            pub fn set(&self, value: $int) {
                // SAFETY: the cell is valid and aligned.
                unsafe { self.0.get().write_volatile(value) }
            }

            #[inline(always)]
            pub fn add(&self, value: $int) {
                use core::intrinsics::{AtomicOrdering::Relaxed, atomic_xadd};
                // SAFETY: the cell is valid and aligned.
                unsafe { atomic_xadd::<$int, $int, { Relaxed }>(self.0.get(), value) };
            }

            #[inline(always)]
            pub fn fetch_add(&self, value: $int) -> $int {
                use core::intrinsics::{AtomicOrdering::SeqCst, atomic_xadd};
                // SAFETY: the cell is valid and aligned.
                unsafe { atomic_xadd::<$int, $int, { SeqCst }>(self.0.get(), value) }
            }

            #[inline(always)]
            pub fn replace(&self, old: $int, new: $int) -> bool {
                use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg};
                // SAFETY: the cell is valid and aligned.
                unsafe { atomic_cxchg::<$int, { SeqCst }, { SeqCst }>(self.0.get(), old, new).1 }
            }
        }
    };
}

word!(Word32, u32, AtomicU32);
word!(Word64, u64, AtomicU64);

/// Keeps reads through `place` from being made before the read that gave `loaded`.
#[cfg(not(target_arch = "bpf"))]
#[inline(always)]
pub(crate) const fn read_after<T>(_loaded: u32, place: &T) -> &T {
    // Here every read of a word acquires.
    place
}

/// Whether the CPU may reorder reads, or writes.
#[cfg(target_arch = "bpf")]
#[inline(always)]
fn has_weak_memory_order() -> bool {
    /// The agent clears it on x86-64, where the verifier then removes the branch.
    #[unsafe(no_mangle)]
    static WEAK_MEMORY_ORDER: u32 = 1;

    // SAFETY: the flag is valid, and read as volatile because the loader replaces it.
    unsafe { core::ptr::read_volatile(&raw const WEAK_MEMORY_ORDER) != 0 }
}

/// Keeps reads through `place` from being made before the read that gave `loaded`.
///
/// BPF has no acquiring read before Linux 6.15, and arm64 reads ahead of a branch. No CPU reads
/// ahead of the address, so this makes the address depend on `loaded`.
#[cfg(target_arch = "bpf")]
#[inline(always)]
pub(crate) fn read_after<T>(loaded: u32, place: &T) -> &T {
    let mut address = core::ptr::from_ref(place);
    // SAFETY: adding zero leaves the address as it was.
    unsafe {
        if has_weak_memory_order() {
            core::arch::asm!(
                "{zero} &= 0",
                "{address} += {zero}",
                zero = inout(reg) u64::from(loaded) => _,
                address = inout(reg) address,
                options(nostack, pure, readonly),
            );
        }
        &*address
    }
}

/// Hides a value from the optimiser, which turns masks back into branches: BPF has no conditional
/// move. Unlike `black_box`, it keeps the value in its register.
#[inline(always)]
pub fn conceal(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    {
        let mut value = value;
        // SAFETY: the kernel removes the jump. Without any instruction, the line table is invalid.
        unsafe {
            core::arch::asm!("goto +0 /* {} */", inout(reg) value, options(nostack, pure, nomem));
        }
        value
    }
    #[cfg(not(target_arch = "bpf"))]
    value
}

#[inline(always)]
fn unlock(version: &Word64) {
    #[cfg(target_arch = "bpf")]
    {
        if has_weak_memory_order() {
            version.fetch_add(1);
            return;
        }
        // SAFETY: it does nothing, and only keeps the compiler from moving writes past it.
        unsafe { core::arch::asm!("goto +0", options(nostack)) };
    }
    version.set(version.get().wrapping_add(1));
}

/// How often a packet tries for a lock before it goes on without. A packet never waits longer.
const LOCK_ATTEMPTS: u32 = 512;

#[inline(always)]
fn try_lock(version: &Word64) -> bool {
    let seen = version.get();
    seen & 1 == 0 && version.replace(seen, seen + 1)
}

/// Returns 1 with the lock taken, or 0. A global BPF function, so its loop is verified once.
#[cfg_attr(target_arch = "bpf", unsafe(no_mangle))]
#[inline(never)]
extern "C" fn qoe_wait_for_lock(version: *const Word64) -> u32 {
    // SAFETY: the one caller passes a reference. The verifier still wants to see it checked.
    let Some(version) = (unsafe { version.as_ref() }) else { return 0 };
    for _ in 0..LOCK_ATTEMPTS {
        if try_lock(version) {
            return 1;
        }
        #[cfg(not(target_arch = "bpf"))]
        core::hint::spin_loop();
    }
    0
}

/// One writer at a time, and readers that never hold a writer up. The version is odd while a
/// writer is inside.
#[repr(C)]
pub struct SeqLock<T> {
    version: Word64,
    value: UnsafeCell<T>,
}

// SAFETY: writers exclude each other, and readers discard a copy that overlapped a write.
unsafe impl<T: Plain + Send> Sync for SeqLock<T> {}

impl<T: Plain> SeqLock<T> {
    /// Runs `update` on the value, or returns `None` if the lock stayed taken.
    #[inline(always)]
    pub fn try_update<R>(&self, update: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.update_if_locked::<true, R>(update)
    }

    /// The same without waiting.
    #[inline(always)]
    pub fn try_update_now<R>(&self, update: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.update_if_locked::<false, R>(update)
    }

    #[inline(always)]
    fn update_if_locked<const WAITS: bool, R>(
        &self,
        update: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        if !try_lock(&self.version) && (!WAITS || qoe_wait_for_lock(&raw const self.version) == 0) {
            return None;
        }
        // SAFETY: this caller made the version odd, so it is the only writer.
        let result = update(unsafe { &mut *self.value.get() });
        unlock(&self.version);
        Some(result)
    }

    /// Changes with every update.
    pub fn version(&self) -> u64 {
        self.version.get()
    }

    /// Copies the value's first `len` bytes to `copy`, and runs `meanwhile`. `None` if every attempt
    /// overlapped a write.
    #[cfg(not(target_arch = "bpf"))]
    pub fn try_read<R>(&self, copy: &mut T, len: usize, meanwhile: impl Fn() -> R) -> Option<R> {
        use core::sync::atomic::{Ordering, fence};

        const { assert!(align_of::<T>() >= 8) };
        let (from, to) = (self.value.get().cast::<u64>(), core::ptr::from_mut(copy).cast::<u64>());
        for _ in 0..LOCK_ATTEMPTS {
            let version = self.version.get();
            for word in 0..len.min(size_of::<T>()).div_ceil(8) {
                // SAFETY: the word lies within both values, and `Plain` allows a torn copy.
                unsafe { to.add(word).write(from.add(word).read_volatile()) };
            }
            let result = meanwhile();
            fence(Ordering::Acquire);
            if version & 1 == 0 && self.version.get() == version {
                return Some(result);
            }
            core::hint::spin_loop();
        }
        None
    }
}
