//! The entry points.

#![allow(clippy::needless_pass_by_value, reason = "aya's macros pass the context by value")]

use aya_ebpf::bindings::{TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use qoe_common::key::{Direction, Point};
use qoe_common::packet::Link;

use crate::context::{Context, Skb, Xdp};
use crate::host::Kernel;
use crate::maps;

#[xdp(frags)]
fn qoe_xdp(ctx: XdpContext) -> u32 {
    let context = Xdp(ctx.ctx);
    let point = Point { interface: context.interface(), direction: Direction::Ingress };
    qoe_common::observe(&Kernel(context), point, Link::ETHERNET);
    xdp_action::XDP_PASS
}

macro_rules! tc_program {
    ($name:ident, $direction:ident, $link:ident) => {
        #[classifier]
        fn $name(ctx: TcContext) -> i32 {
            let context = Skb(ctx.skb.skb);
            let point = Point { interface: context.interface(), direction: Direction::$direction };
            qoe_common::observe(&Kernel(context), point, Link::$link);
            // Also `TCX_NEXT`: the next program decides.
            TC_ACT_UNSPEC
        }
    };
}

tc_program!(qoe_ingress, Ingress, ETHERNET);
tc_program!(qoe_egress, Egress, ETHERNET);
tc_program!(qoe_ingress_ip, Ingress, IP);
tc_program!(qoe_egress_ip, Egress, IP);

/// Attached nowhere: the agent runs it. Settles the batches from the CPU in the frame's first word
/// on. Returns -1, or a CPU that was busy with its own.
#[classifier]
fn qoe_settle(ctx: TcContext) -> i32 {
    let (host, first) = (Kernel(Skb(ctx.skb.skb)), ctx.load::<u32>(0).unwrap_or(0));
    for cpu in 0..maps::CPUS.load() {
        if cpu >= first
            && let Some(backlog) = maps::BACKLOGS.get(cpu)
            && !backlog.settle(&host)
        {
            return cpu.cast_signed();
        }
    }
    -1
}

#[allow(unsafe_code, reason = "the loader looks for this section and name")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
