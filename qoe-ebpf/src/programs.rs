//! The entry points.

#![allow(clippy::needless_pass_by_value, reason = "aya's macros pass the context by value")]

use aya_ebpf::bindings::{TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::warn;
use qoe_common::host::Event;
use qoe_common::key::{Direction, ObservationPointId};
use qoe_common::packet::Link;

use crate::context::{Context, Skb, Xdp};
use crate::host::Kernel;
use crate::{maps, network_header};

/// The verifier follows every turn of a loop, so one run takes only this many CPUs.
const CPUS_PER_RUN: u32 = 32;

#[xdp(frags)]
fn qoe_xdp(ctx: XdpContext) -> u32 {
    let context = Xdp(ctx.ctx);
    let point =
        ObservationPointId { interface: context.interface(), direction: Direction::Ingress };
    qoe_common::observe(&Kernel(context), point, || Link::ETHERNET);
    xdp_action::XDP_PASS
}

macro_rules! tc_program {
    ($name:ident, $direction:ident, $link:ident) => {
        #[classifier]
        fn $name(ctx: TcContext) -> i32 {
            let context = Skb(ctx.skb.skb);
            let point = ObservationPointId {
                interface: context.interface(),
                direction: Direction::$direction,
            };
            qoe_common::observe(
                &Kernel(context),
                point,
                #[inline(always)]
                || $link(context),
            );
            // Also `TCX_NEXT`: the next program decides.
            TC_ACT_UNSPEC
        }
    };
}

tc_program!(qoe_ingress, Ingress, ethernet);
tc_program!(qoe_egress, Egress, ethernet);
tc_program!(qoe_ingress_ip, Ingress, bare_ip);
tc_program!(qoe_egress_ip, Egress, bare_ip);

#[inline(always)]
const fn ethernet(_: Skb) -> Link {
    Link::ETHERNET
}

#[inline(always)]
fn bare_ip(context: Skb) -> Link {
    Link::ip_at(network_header::offset(context))
}

/// Attached nowhere: the agent runs it. Flushes some batches, from the CPU in the frame's first
/// word on. Returns the first CPU that it left, which may have been busy with its own batch.
#[classifier]
fn qoe_flush(ctx: TcContext) -> i32 {
    let (host, first) = (Kernel(Skb(ctx.skb.skb)), ctx.load::<u32>(0).unwrap_or(0));
    for step in 0..CPUS_PER_RUN {
        let cpu = first.wrapping_add(step);
        if !maps::BATCHES.get(cpu).is_some_and(|cpu_batch| cpu_batch.flush(&host)) {
            return cpu.cast_signed();
        }
    }
    first.wrapping_add(CPUS_PER_RUN).cast_signed()
}

/// Attached nowhere either. Logs what packets have reported. In their own programs, the logger's
/// code makes the verifier of Linux 7.3 try ever more exact passes, until it gives up.
#[classifier]
fn qoe_log(_: TcContext) -> i32 {
    let take = |event: Event| maps::EVENTS.get(event as u32).is_some_and(|it| it.replace(1, 0));
    if take(Event::FlowTableFull) {
        warn!(
            (),
            "the flow table is full: packets of new flows count as unaccounted; raise --max-flows"
        );
    }
    if take(Event::StreamTableFull) {
        warn!((), "the stream table is full: new media streams get no score; raise --max-streams");
    }
    0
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
