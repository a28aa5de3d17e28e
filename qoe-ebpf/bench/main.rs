//! The kernel's half of `cargo xtask bench`. None of it is in the agent.

#![cfg_attr(target_arch = "bpf", no_std, no_main)]

#[cfg(target_arch = "bpf")]
mod baseline;
#[cfg(target_arch = "bpf")]
mod driver;
#[cfg(target_arch = "bpf")]
mod mpegts;
#[cfg(target_arch = "bpf")]
mod replay;

#[cfg(target_arch = "bpf")]
#[allow(unsafe_code, reason = "the loader looks for this section and name")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() -> std::process::ExitCode {
    eprintln!("qoe-bench runs in the kernel; `cargo xtask bench` builds it");
    std::process::ExitCode::FAILURE
}
