//! The steps of a packet's work as global BPF functions.
//!
//! The verifier checks a global function once, from its signature alone. Inlined, the loops over
//! segments, TS packets and table probes would multiply far past its limit. A signature names
//! its context type, so XDP and TC each get a copy.

#![allow(unsafe_code, reason = "only an exported symbol stays a global function")]

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use qoe_common::batch::{self, Batch};
use qoe_common::connection::{self, handshake, request, round_trip};
use qoe_common::count;
use qoe_common::frame::Span;
use qoe_common::media::format::{self, FormatSample};
use qoe_common::media::in_order::{self, Orders, Run};
use qoe_common::media::mpegts::{self, TransportStream, duplicate_filter, whole};
use qoe_common::media::notice::{self, Reception};
use qoe_common::media::parameter_set::{self, ParameterSet};
use qoe_common::media::rtp::{self, RtpHeader};
use qoe_common::media::{self, StreamState, admission, anchor, marks, opaque, srt};
use qoe_common::packet::fragment::{self, Fragment};
use qoe_common::packet::{self, Layer, Link, Packet};
use qoe_common::selector;

use crate::context::{Skb, Xdp};
use crate::handshakes;
use crate::host::Kernel;

macro_rules! steps {
    ($($step:ident($state:ty $(, & $other:ident: $other_type:ty)? $(; $extra:ident: $kind:ty)?) in $module:ident;)*) => {
        pub trait Steps {
            $(fn $step(&self, state: &mut $state $(, $other: &mut $other_type)? $(, $extra: $kind)?) -> bool;)*
        }
        steps!(@for Xdp, xdp_md, "xdp_", $($step($state $(, & $other: $other_type)? $(; $extra: $kind)?) in $module;)*);
        steps!(@for Skb, __sk_buff, "tc_", $($step($state $(, & $other: $other_type)? $(; $extra: $kind)?) in $module;)*);
    };
    (@for $context:ident, $raw:ty, $prefix:literal,
     $($step:ident($state:ty $(, & $other:ident: $other_type:ty)? $(; $extra:ident: $kind:ty)?) in $module:ident;)*) => {
        impl Steps for $context {$(
            #[inline(always)]
            fn $step(&self, state: &mut $state $(, $other: &mut $other_type)? $(, $extra: $kind)?) -> bool {
                #[unsafe(export_name = concat!($prefix, stringify!($step)))]
                #[inline(never)]
                extern "C" fn $step(context: *mut $raw, state: *mut $state $(, $other: *mut $other_type)? $(, $extra: u64)?) -> u32 {
                    // The optimiser would stop passing a context that a step does not use.
                    core::hint::black_box(context);
                    // SAFETY: the one caller, below, passes a reference. The verifier still
                    // wants to see the pointer checked.
                    let Some(state) = (unsafe { state.as_mut() }) else { return 0 };
                    // SAFETY: as above.
                    $(let Some($other) = (unsafe { $other.as_mut() }) else { return 0 };)?
                    $module::$step(&Kernel($context(context)), state $(, $other)? $(, <$kind>::unpack($extra))?).into()
                }
                $step(self.0, state $(, $other)? $(, $extra.pack())?) != 0
            }
        )*}
    };
}

steps! {
    parse_layer(Layer) in packet;
    enter_tunnel(Layer) in packet;
    parse(Packet; link: Link) in packet;
    count(Packet) in count;
    flush(Batch) in batch;
    count_in_order(Packet; sum: u64) in in_order;
    open_run(StreamState, &run: Run; orders: Orders) in in_order;
    add_payload(StreamState, &run: Run; payload: Span) in in_order;
    end_run(StreamState, &run: Run) in in_order;
    count_opaque(Packet; hash: u64) in opaque;
    mark_paired(Packet) in connection;
    count_whole(Packet; sum: u64) in whole;
    inspect_rtp(Packet) in media;
    inspect_mpegts(Packet) in media;
    admit_rtp(Packet) in admission;
    admit_mpegts(Packet) in admission;
    select(Packet) in selector;
    follow_connection(Packet) in connection;
    is_mirrored(Packet) in connection;
    mark_client(Packet) in connection;
    note_handshake(Packet) in handshake;
    awaits_answer(Packet) in handshake;
    answers_client(Packet) in handshake;
    is_upload(Packet) in request;
    time_packet(Packet) in round_trip;
    time_handshake(Packet) in round_trip;
    tell_handshake(Packet; payload: Span) in handshakes;
    note_request(Packet) in request;
    record_anchor(Packet) in anchor;
    keep_from_rtp(ParameterSet; payload: Span) in parameter_set;
    keep_bytes(ParameterSet; bytes: Span) in parameter_set;
    follow_datagram(TransportStream; datagram: Span) in mpegts;
    follow_packet(TransportStream; rest: Span) in mpegts;
    sample_format(FormatSample; payload: Span) in format;
    follow_unit(TransportStream; rest: Span) in mpegts;
    join_datagram(Packet; part: Fragment) in fragment;
    fill_datagram(Packet; part: Fragment) in fragment;
    inspect_rtp_fragment(Packet) in media;
    save_marks(Packet) in marks;
    identify(Packet) in media;
    parse_rtp(RtpHeader; datagram: Span) in rtp;
    parse_srt(RtpHeader; datagram: Span) in srt;
    add_rtp(StreamState, &reception: Reception) in media;
    admit_source(Packet, &reception: Reception) in admission;
    tell_reception(Packet, &reception: Reception) in notice;
    note_parity(Packet; payload: Span) in format;
    synchronise(TransportStream; datagram: Span) in mpegts;
    is_duplicate(StreamState; datagram: Span) in duplicate_filter;
    take_fingerprint(TransportStream; datagram: Span) in duplicate_filter;
    find_fingerprint(StreamState) in duplicate_filter;
}

/// A global function takes no struct by value.
trait Argument {
    fn pack(self) -> u64;
    fn unpack(word: u64) -> Self;
}

impl Argument for u64 {
    #[inline(always)]
    fn pack(self) -> u64 {
        self
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        word
    }
}

impl Argument for Span {
    #[inline(always)]
    fn pack(self) -> u64 {
        u64::from(self.end) << 32 | u64::from(self.start)
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        Self { start: word as u32, end: (word >> 32) as u32 }
    }
}

impl Argument for Orders {
    #[inline(always)]
    fn pack(self) -> u64 {
        u64::from(self.muted) << 32 | u64::from(self.clock_hz)
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        Self { clock_hz: word as u32, muted: (word >> 32) as u32 }
    }
}

impl Argument for Fragment {
    #[inline(always)]
    fn pack(self) -> u64 {
        self.0
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        Self(word)
    }
}

impl Argument for Link {
    #[inline(always)]
    fn pack(self) -> u64 {
        self.kind.into()
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        Self { kind: word as u32 }
    }
}
