//! Gives back what only starting up needed.

#![allow(unsafe_code, reason = "neither call has a safe interface")]

use std::ops::Range;

pub fn release_unused() {
    // Loading the BPF object leaves megabytes of freed heap, which glibc would keep.
    #[cfg(target_env = "gnu")]
    // SAFETY: it only returns free pages to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
    // Half of the code that has run so far never runs again. The rest returns from the page cache.
    if let Some(code) = own_code() {
        // SAFETY: the mapping is read-only and backed by the program's file, so it reads the same afterwards.
        unsafe { libc::madvise(code.start as *mut _, code.len(), libc::MADV_DONTNEED) };
    }
}

fn own_code() -> Option<Range<usize>> {
    let here = own_code as *const () as usize;
    std::fs::read_to_string("/proc/self/maps").ok()?.lines().find_map(|line| {
        let (addresses, rest) = line.split_once(" r-xp ")?;
        let (start, end) = addresses.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        (range.contains(&here) && rest.contains(" /")).then_some(range)
    })
}
