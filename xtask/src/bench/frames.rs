//! The frames that the benchmarks repeat.

use qoe_lab::{Line, Video};

use super::mpegts;

const ETHERNET_LEN: usize = 14;
pub const VIEWER_PORT: u16 = 1024;
pub const SENDER_PORT: u16 = 40_000;

#[derive(Clone)]
pub struct Frame {
    pub bytes: Vec<u8>,
    /// Where the last word of the source address is.
    pub source_offset: u32,
    pub ports_offset: u32,
    pub payload: Payload,
}

/// What the driver makes of each packet's payload. The numbers are its bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    Unchanged = 0,
    Random = 1,
    Rtp = 2,
    MpegTs = 8,
    MpegTsInRtp = 8 | 2,
    MpegTsInSrt = 8 | 4,
}

impl Frame {
    /// Both ports as one word.
    pub const PORTS: u32 = (SENDER_PORT as u32) << 16 | VIEWER_PORT as u32;

    /// 64 bytes of UDP over IPv4.
    pub fn small() -> Self {
        Self::ipv4(&[0; 22])
    }

    pub fn encrypted() -> Self {
        Self { payload: Payload::Random, ..Self::ipv4(&[0; 1200]) }
    }

    /// H.263 has a payload type of its own, so it is video at whatever pace it is sent.
    pub fn video(payload_type: u8) -> Self {
        let mut packet = Video { bitrate_bps: 1, fps: 1, ssrc: 1 }.packet(0);
        packet[1] = payload_type;
        Self { payload: Payload::Rtp, ..Self::ipv4(&packet) }
    }

    pub fn mpegts(payload: Payload) -> Self {
        let header: &[u32] = match payload {
            Payload::MpegTsInRtp => &[0x8021_0000, 0, 1],
            Payload::MpegTsInSrt => &[0, 0, 0, 1],
            _ => &[],
        };
        let header = header.iter().flat_map(|word| word.to_be_bytes());
        let datagram: Vec<_> = header.chain([0; mpegts::PACKETS * mpegts::PACKET_LEN]).collect();
        Self { payload, ..Self::ipv4(&datagram) }
    }

    /// The acknowledgement of an acknowledgement, by which a flow is known to be SRT.
    pub fn srt_control() -> Self {
        Self::ipv4([0x8006_0000, 1, 0, 1].map(u32::to_be_bytes).as_flattened())
    }

    pub fn ipv4(payload: &[u8]) -> Self {
        let len = (28 + payload.len() as u16).to_be_bytes();
        let mut header = [
            &[0x45, 0][..],
            &len,
            &[0, 0, 0x40, 0, 64, 17, 0, 0],
            &Line::SENDER.octets(),
            &Line::VIEWER.octets(),
        ]
        .concat();
        let sum: u32 =
            header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
        header[10..12].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
        Self::around([8, 0], &header, 12, payload)
    }

    /// 64 bytes too.
    pub fn ipv6() -> Self {
        let address = |host: u128| (0x2001_0db8 << 96 | host << 64 | host).to_be_bytes();
        let header = [&[0x60, 0, 0, 0, 0, 10, 17, 64][..], &address(1), &address(2)].concat();
        Self::around([0x86, 0xdd], &header, 20, &[0; 2])
    }

    fn around(ether_type: [u8; 2], header: &[u8], source_offset: usize, payload: &[u8]) -> Self {
        let udp =
            [&Self::PORTS.to_be_bytes()[..], &(8 + payload.len() as u16).to_be_bytes(), &[0, 0]]
                .concat();
        Self {
            bytes: [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1][..], &ether_type, header, &udp, payload]
                .concat(),
            source_offset: (ETHERNET_LEN + source_offset) as u32,
            ports_offset: (ETHERNET_LEN + header.len()) as u32,
            payload: Payload::Unchanged,
        }
    }
}
