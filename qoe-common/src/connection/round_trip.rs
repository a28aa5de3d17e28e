//! Times the way from this point to each end of a connection and back, and sees where TCP loses data.
//!
//! Each direction has one packet being timed. The state is a cache: what is known goes to the agent
//! at once, so a connection that is pushed out loses one sample.

use super::{ACK, FIN, RST, SYN, TcpHeader, arrives_mirrored, is_unpaired};
use crate::SECOND_NS;
use crate::host::Host;
use crate::key::FlowKey;
use crate::packet::{Packet, TCP};
use crate::shared::{plain_struct, zeroed};
use crate::table::reduce;

/// Each has room for four connections.
pub const TIMING_SETS: u32 = 1 << 14;
const LIFETIME_NS: u64 = 120 * SECOND_NS;
/// A direction is timed this often, or up to ten times as often for requests and bursts.
const SAMPLE_GAP_NS: u64 = SECOND_NS / 10;
const MAX_REQUEST_LEN: u32 = 1000;
const BURST_BYTES: u32 = 64 << 10;
/// An acknowledgement of more than the timed packet has waited for the later ones. It is taken only
/// after so many of its kind.
const MAX_INEXACT: u32 = 3;
/// A greater jump in TCP's numbers is another connection, or a time in which this one was not seen.
const MAX_JUMP: u32 = 1 << 24;
const SPIN_BIT: u8 = 0x20;
/// An end that does not spin may set the bit at random, so it must first take so many turns in order.
const MIN_SPIN_TURNS: u32 = 8;

plain_struct! {
    /// What has become known of one direction since its last sample.
    #[derive(Clone, Copy, Debug)]
    pub struct Sample {
        pub key: FlowKey,
        /// To the flow's destination and back; zero if this tells only of loss.
        pub round_trip_us: u32,
        /// The data that it stands for.
        pub new_bytes: u32,
        /// TCP data with numbers that had been passed already.
        pub repeated_packets: u32,
        pub repeated_bytes: u32,
        /// Skipped numbers, which were lost before this point.
        pub missing_bytes: u32,
        /// Nonzero if this connection's state took the place of another's that was in use.
        pub has_displaced: u32,
        /// Nonzero if both directions arrive at the same point.
        pub is_mirrored: u32,
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    struct Half {
        /// When the packet that is being timed passed; zero if none is.
        sent_ns: u64,
        sampled_ns: u64,
        /// When TCP's newest data passed.
        newest_ns: u64,
        /// TCP's next new number, or QUIC's spin bit.
        next: u32,
        /// The acknowledgement that ends the timing or a recovery, or QUIC's first connection id.
        awaited: u32,
        new_bytes: u32,
        /// Zero before the first packet. For QUIC it counts the turns that were taken in order.
        turns: u32,
        is_recovering: u32,
        inexact: u32,
    }
}

plain_struct! {
    #[derive(Clone, Copy)]
    pub struct Timing {
        halves: [Half; 2],
        has_displaced: u32,
        /// Which half the packet in hand belongs to.
        own: u32,
        is_mirrored: u64,
    }
}

impl Timing {
    #[inline(always)]
    const fn own_and_other(&mut self) -> (&mut Half, &mut Half) {
        let [first, second] = &mut self.halves;
        if self.own == 0 { (first, second) } else { (second, first) }
    }
}

impl Half {
    /// Ends the timing, and gives the round trip and the bytes that it stands for.
    #[inline(always)]
    fn take_sample(&mut self, now_ns: u64) -> [u32; 2] {
        let micros = (now_ns.saturating_sub(self.sent_ns) / 1000).clamp(1, u32::MAX.into());
        (self.sent_ns, self.sampled_ns, self.inexact) = (0, now_ns, 0);
        [micros as u32, core::mem::take(&mut self.new_bytes)]
    }

    #[inline(always)]
    const fn is_due(&self, is_request: bool, now_ns: u64) -> bool {
        let is_urgent = is_request || self.new_bytes >= BURST_BYTES;
        now_ns.saturating_sub(self.sampled_ns) >= SAMPLE_GAP_NS / if is_urgent { 10 } else { 1 }
    }
}

/// Runs `update` on the state of the packet's connection, with the time. The clock is half of a
/// packet's cost, so `suffices` is first given the packet's half and the other, and may do without.
#[inline(always)]
fn with_timing(
    host: &impl Host,
    packet: &mut Packet,
    suffices: impl FnOnce(&Packet, &mut Half, &Half) -> bool,
    update: impl FnOnce(&Packet, &mut Timing, u64),
) -> bool {
    let is_mirrored = arrives_mirrored(host, packet);
    let own = host.hash(&packet.key.to_table_key());
    let other = host.hash(&packet.key.answer(is_mirrored).to_table_key());
    let (hash, own) = (own ^ other, u32::from(own < other));
    let Some(set) = host.timings(reduce(hash, TIMING_SETS)) else { return false };
    let updated = set.try_update(
        #[inline(always)]
        |ways| {
            if let Some(timing) = ways.get_any(hash) {
                timing.own = own;
                let (own, other) = timing.own_and_other();
                if suffices(packet, own, other) {
                    return;
                }
            }
            let now_ns = host.now_ns();
            let timing = if let Some(timing) = ways.renew(hash, now_ns, now_ns + LIFETIME_NS) {
                timing
            } else {
                let is_crowded = ways.all_outlast(now_ns + LIFETIME_NS - SECOND_NS);
                let timing = ways.put(hash, now_ns + LIFETIME_NS);
                *timing = zeroed();
                timing.has_displaced = is_crowded.into();
                (timing.own, timing.is_mirrored) = (own, is_mirrored.into());
                timing
            };
            update(packet, timing, now_ns);
        },
    );
    updated.is_some()
}

/// The packet answers one that went the other way.
#[inline(always)]
fn tell_round_trip(host: &impl Host, packet: &Packet, timing: &mut Timing, now_ns: u64) {
    let [round_trip_us, new_bytes] = timing.own_and_other().1.take_sample(now_ns);
    let has_displaced = core::mem::take(&mut timing.has_displaced);
    host.tell(
        #[inline(always)]
        || Sample {
            key: packet.key.answer(timing.is_mirrored != 0),
            round_trip_us,
            new_bytes,
            repeated_packets: 0,
            repeated_bytes: 0,
            missing_bytes: 0,
            has_displaced,
            is_mirrored: timing.is_mirrored as u32,
        },
    );
}

/// True if the packet ends its connection.
#[inline(always)]
pub fn time_packet(host: &impl Host, packet: &mut Packet) -> bool {
    if is_unpaired(packet) {
        host.mark_paired(packet);
    }
    if packet.key.protocol() == TCP {
        let Some(tcp) = TcpHeader::of(host, packet) else { return false };
        with_timing(
            host,
            packet,
            #[inline(always)]
            |_, _, other| {
                let is_awaited = other.sent_ns | u64::from(other.is_recovering) != 0
                    && tcp.acknowledged.wrapping_sub(other.awaited) < MAX_JUMP;
                tcp.payload.len() == 0 && tcp.flags & (SYN | FIN) == 0 && !is_awaited
            },
            #[inline(always)]
            |packet, timing, now_ns| follow_tcp(host, packet, tcp, timing, now_ns),
        );
        return tcp.flags & (FIN | RST) != 0;
    }
    let Some(first @ ..0x80) = host.read::<u8>(packet.payload_offset) else { return false };
    with_timing(
        host,
        packet,
        #[inline(always)]
        |packet, own, _| {
            let is_steady = own.next == u32::from(first & SPIN_BIT);
            if is_steady {
                own.new_bytes = own.new_bytes.saturating_add(packet.wire_bytes);
            }
            is_steady
        },
        #[inline(always)]
        |packet, timing, now_ns| follow_spin(host, packet, first & SPIN_BIT, timing, now_ns),
    );
    false
}

#[inline(always)]
fn follow_tcp(host: &impl Host, packet: &Packet, tcp: TcpHeader, timing: &mut Timing, now_ns: u64) {
    let other = timing.own_and_other().1;
    if tcp.flags & (ACK | RST) == ACK && tcp.acknowledged.wrapping_sub(other.awaited) < MAX_JUMP {
        other.is_recovering = 0;
        if other.sent_ns != 0 {
            if tcp.acknowledged == other.next {
                other.sent_ns = other.newest_ns;
            } else if tcp.acknowledged != other.awaited && other.inexact < MAX_INEXACT {
                (other.sent_ns, other.inexact) = (0, other.inexact + 1);
            }
        }
        if other.sent_ns != 0 {
            tell_round_trip(host, packet, timing, now_ns);
        }
    }

    let own = timing.own_and_other().0;
    let len = tcp.payload.len() + u32::from(tcp.flags & (SYN | FIN) != 0);
    let (ahead, behind) =
        (tcp.sequence.wrapping_sub(own.next), own.next.wrapping_sub(tcp.sequence));
    // A keep-alive repeats one byte.
    if len == 0 || behind == 1 && len == 1 && tcp.flags & (SYN | FIN) == 0 {
        return;
    }
    let is_first = own.turns == 0 || ahead.min(behind) >= MAX_JUMP;
    let end = tcp.sequence.wrapping_add(len);
    if is_first || ahead == 0 {
        if is_first {
            (own.sent_ns, own.is_recovering) = (0, 0);
        }
        // The queues have emptied, so the next sample does not stand for the burst before.
        if own.sent_ns == 0 && now_ns.saturating_sub(own.newest_ns) > SAMPLE_GAP_NS {
            own.new_bytes = 0;
        }
        (own.turns, own.next, own.new_bytes) = (1, end, own.new_bytes.saturating_add(len));
        own.newest_ns = now_ns;
        if own.sent_ns == 0 && own.is_recovering == 0 && own.is_due(len <= MAX_REQUEST_LEN, now_ns)
        {
            (own.sent_ns, own.awaited) = (now_ns, end);
        }
        return;
    }
    let is_gap = ahead < behind;
    if is_gap || len > behind {
        own.next = end;
    }
    // Until all that was sent is acknowledged, no answer belongs to one packet (Karn's rule).
    (own.sent_ns, own.is_recovering, own.awaited) = (0, 1, own.next);
    let new_bytes = core::mem::take(&mut own.new_bytes);
    host.tell(
        #[inline(always)]
        || Sample {
            key: packet.key,
            round_trip_us: 0,
            new_bytes: if is_gap { new_bytes.saturating_add(len) } else { new_bytes },
            repeated_packets: if is_gap { 0 } else { packet.wire_packets },
            repeated_bytes: if is_gap { 0 } else { len.min(behind) },
            missing_bytes: if is_gap { ahead } else { 0 },
            has_displaced: 0,
            is_mirrored: timing.is_mirrored as u32,
        },
    );
}

/// Each end flips the bit when it has seen the other do so (RFC 9000, section 17.4).
#[inline(always)]
fn follow_spin(host: &impl Host, packet: &Packet, spin: u8, timing: &mut Timing, now_ns: u64) {
    let (own, other) = timing.own_and_other();
    own.new_bytes = own.new_bytes.saturating_add(packet.wire_bytes);
    if core::mem::replace(&mut own.next, spin.into()) == u32::from(spin) {
        return;
    }
    if own.sent_ns != 0 {
        (own.turns, other.turns) = (1, 1);
    }
    (own.sent_ns, own.turns) = (now_ns, own.turns.saturating_add(1));
    if other.sent_ns != 0 && own.turns > MIN_SPIN_TURNS && other.is_due(false, now_ns) {
        tell_round_trip(host, packet, timing, now_ns);
    } else {
        other.sent_ns = 0;
    }
}

/// Takes a QUIC packet with a long header. The server's first answers the client's first, and the
/// client has heard it when it uses another connection id.
#[inline(always)]
pub fn time_handshake(host: &impl Host, packet: &mut Packet) -> bool {
    let Some(id) = host.read::<u32>(packet.payload_offset.wrapping_add(6)) else { return false };
    with_timing(
        host,
        packet,
        |_, _, _| false,
        #[inline(always)]
        |packet, timing, now_ns| {
            let (own, other) = timing.own_and_other();
            let is_first = own.turns == 0;
            if is_first {
                (own.turns, own.sent_ns, own.awaited) = (1, now_ns, id);
            }
            if other.sent_ns != 0 && (is_first || own.sent_ns == 0 && id != own.awaited) {
                tell_round_trip(host, packet, timing, now_ns);
            }
        },
    )
}
