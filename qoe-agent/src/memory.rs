//! Gives back what only starting up needed.

#![allow(unsafe_code, reason = "the allocator has no safe interface for this")]

/// Loading the BPF object leaves megabytes of freed heap, which glibc would keep.
pub fn release_freed() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only returns free pages to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
}
