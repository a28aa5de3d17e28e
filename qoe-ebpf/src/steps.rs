//! The steps of a packet's work as global BPF functions.
//!
//! The verifier checks a global function once, from its signature alone. Inlined, the loops over
//! segments, TS packets and table probes would multiply far past its limit. A signature names
//! its context type, so XDP and TC each get a copy.

#![allow(unsafe_code, reason = "only an exported symbol stays a global function")]

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_log_ebpf::warn;
use qoe_common::count;
use qoe_common::frame::Span;
use qoe_common::media::mpegts::{self, TransportStream};
use qoe_common::media::parameter_set::{self, ParameterSet};
use qoe_common::media::{self, admission, anchor};
use qoe_common::packet::{self, Layer, Packet};
use qoe_common::{request, selector};

use crate::context::{Skb, Xdp};
use crate::host::Kernel;

macro_rules! steps {
    ($($step:ident($state:ty $(, $span:ident)?) in $module:ident;)*) => {
        pub trait Steps {
            $(fn $step(&self, state: &mut $state $(, $span: Span)?) -> bool;)*
        }
        steps!(@for Xdp, xdp_md, "xdp_", $($step($state $(, $span)?) in $module;)*);
        steps!(@for Skb, __sk_buff, "tc_", $($step($state $(, $span)?) in $module;)*);
    };
    (@for $context:ident, $raw:ty, $prefix:literal,
     $($step:ident($state:ty $(, $span:ident)?) in $module:ident;)*) => {
        impl Steps for $context {$(
            #[inline(always)]
            fn $step(&self, state: &mut $state $(, $span: Span)?) -> bool {
                #[unsafe(export_name = concat!($prefix, stringify!($step)))]
                #[inline(never)]
                extern "C" fn $step(context: *mut $raw, state: *mut $state $(, $span: u64)?) -> u32 {
                    // The optimiser would stop passing a context that a step does not use.
                    core::hint::black_box(context);
                    // SAFETY: the one caller, below, passes a reference. The verifier still
                    // wants to see the pointer checked.
                    let Some(state) = (unsafe { state.as_mut() }) else { return 0 };
                    $module::$step(&Kernel($context(context)), state $(, unpack($span))?).into()
                }
                $step(self.0, state $(, pack($span))?) != 0
            }
        )*}
    };
}

steps! {
    parse_layer(Layer) in packet;
    parse(Packet) in packet;
    count(Packet) in count;
    inspect_rtp(Packet) in media;
    inspect_mpegts(Packet) in media;
    admit_rtp(Packet) in admission;
    admit_mpegts(Packet) in admission;
    select(Packet) in selector;
    note_request(Packet) in request;
    tap(Packet) in anchor;
    keep_from_rtp(ParameterSet, payload) in parameter_set;
    keep_bytes(ParameterSet, bytes) in parameter_set;
    follow_datagram(TransportStream, datagram) in mpegts;
    follow_packet(TransportStream, rest) in mpegts;
}

// A global function takes no struct by value.
#[inline(always)]
fn pack(span: Span) -> u64 {
    u64::from(span.end) << 32 | u64::from(span.start)
}

#[inline(always)]
fn unpack(span: u64) -> Span {
    Span { start: span as u32, end: (span >> 32) as u32 }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn qoe_report(is_flow_table: u32) -> u32 {
    if is_flow_table == 0 {
        warn!((), "the stream table is full: new media streams get no score; raise --max-streams");
    } else {
        warn!(
            (),
            "the flow table is full: packets of new flows count as unaccounted; raise --max-flows"
        );
    }
    0
}
