//! The packets of a pcap or pcapng file.

use anyhow::{Result, bail, ensure};
use pcap_parser::pcapng::{
    Block, EnhancedPacketBlock, InterfaceDescriptionBlock, OptionCode, build_ts_resolution,
};
use pcap_parser::{PcapBlockOwned, PcapError};
use qoe_common::SECOND_NS;
use qoe_common::key::Direction;

use crate::input::Input;

const BUFFER_BYTES: usize = 1 << 18;
const MAX_BLOCK_BYTES: usize = 1 << 24;
const MAX_INTERFACES: usize = 65_536;
const INTERFACE_NAME: OptionCode = OptionCode(2);
const PACKET_FLAGS: OptionCode = OptionCode(2);
const OBSOLETE_PACKET_BLOCK: u32 = 2;

pub struct Record<'a> {
    pub interface: &'a Interface,
    pub direction: Direction,
    pub time_ns: Option<u64>,
    pub bytes: &'a [u8],
    pub original_len: u32,
}

pub struct Interface {
    /// A pcap file names none.
    pub name: Option<String>,
    pub link_type: u16,
    ticks_per_second: u64,
    offset_seconds: i64,
}

/// Calls `each` for every packet. Returns a warning if the file ended early.
pub fn read(
    input: Input,
    mut each: impl FnMut(&Record<'_>) -> Result<()>,
) -> Result<Option<String>> {
    let failure = input.failure();
    let mut reader = match (pcap_parser::create_reader(BUFFER_BYTES, input), failure.get()) {
        (Ok(reader), _) => reader,
        (Err(_), Some(error)) => bail!("cannot read it: {error}"),
        (Err(PcapError::Eof), None) => bail!("it is empty"),
        (Err(_), None) => bail!("it is not a pcap or pcapng capture, plain or gzipped"),
    };
    let (mut interfaces, mut buffer_bytes) = (Vec::new(), BUFFER_BYTES);
    let fault = loop {
        let is_between_blocks = reader.data().is_empty();
        match reader.next() {
            Ok((len, block)) => match record(&block, &mut interfaces) {
                Ok(record) => {
                    record.as_ref().map(&mut each).transpose()?;
                    reader.consume_noshift(len);
                }
                Err(fault) => break Some(fault.to_string()),
            },
            Err(PcapError::Eof) => break None,
            Err(PcapError::Incomplete(_)) => drop(reader.refill()),
            Err(PcapError::UnexpectedEof) if is_between_blocks => break None,
            Err(PcapError::UnexpectedEof) => break Some("it is cut off".into()),
            Err(PcapError::BufferTooSmall) if buffer_bytes < MAX_BLOCK_BYTES => {
                buffer_bytes *= 2;
                reader.grow(buffer_bytes);
                drop(reader.refill());
            }
            Err(PcapError::BufferTooSmall) => {
                break Some("a record claims more than 16 MiB".into());
            }
            Err(_) => break Some("a block is damaged".into()),
        }
    };
    let fault = match failure.get() {
        Some(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
            Some("it is cut off".into())
        }
        Some(error) => Some(error.to_string()),
        None => fault,
    };
    Ok(fault.map(|fault| {
        format!("{fault} at byte {}; the packets before that are counted", reader.consumed())
    }))
}

/// The packet in a block. Other blocks only change `interfaces`.
fn record<'a>(
    block: &'a PcapBlockOwned<'a>,
    interfaces: &'a mut Vec<Interface>,
) -> Result<Option<Record<'a>>> {
    let (index, direction, ticks, bytes, original_len) = match block {
        PcapBlockOwned::LegacyHeader(header) => {
            let ticks_per_second =
                if header.is_nanosecond_precision() { SECOND_NS } else { 1_000_000 };
            // The upper bits of the link type describe a frame check sequence.
            let link_type = header.network.0.cast_unsigned() as u16;
            *interfaces =
                vec![Interface { name: None, link_type, ticks_per_second, offset_seconds: 0 }];
            return Ok(None);
        }
        PcapBlockOwned::Legacy(packet) => {
            let per_second = interfaces.first().map_or(0, |interface| interface.ticks_per_second);
            let ticks = u64::from(packet.ts_sec) * per_second + u64::from(packet.ts_usec);
            (0, Direction::Unknown, Some(ticks), packet.data, packet.origlen)
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            interfaces.clear();
            return Ok(None);
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(description)) => {
            ensure!(
                interfaces.len() < MAX_INTERFACES,
                "it has more than {MAX_INTERFACES} interfaces"
            );
            interfaces.push(describe(description, interfaces.len())?);
            return Ok(None);
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
            (
                packet.if_id,
                direction(packet),
                Some(ticks),
                without_padding(packet.data, packet.caplen),
                packet.origlen,
            )
        }
        PcapBlockOwned::NG(Block::SimplePacket(packet)) => (
            0,
            Direction::Unknown,
            None,
            without_padding(packet.data, packet.origlen),
            packet.origlen,
        ),
        PcapBlockOwned::NG(Block::Unknown(block))
            if [block.block_type, block.block_type.swap_bytes()]
                .contains(&OBSOLETE_PACKET_BLOCK) =>
        {
            bail!("it uses the obsolete packet block (rewrite it with editcap)")
        }
        PcapBlockOwned::NG(_) => return Ok(None),
    };
    let Some(interface) = interfaces.get(index as usize) else {
        bail!("a packet names an undeclared interface")
    };
    let time_ns = ticks.map(|ticks| interface.nanoseconds(ticks));
    Ok(Some(Record { interface, direction, time_ns, bytes, original_len }))
}

impl Interface {
    fn nanoseconds(&self, ticks: u64) -> u64 {
        let (seconds, fraction) = (ticks / self.ticks_per_second, ticks % self.ticks_per_second);
        let fraction_ns = (u128::from(fraction) * u128::from(SECOND_NS)
            / u128::from(self.ticks_per_second)) as u64;
        seconds
            .saturating_add_signed(self.offset_seconds)
            .saturating_mul(SECOND_NS)
            .saturating_add(fraction_ns)
    }
}

fn describe(description: &InterfaceDescriptionBlock<'_>, index: usize) -> Result<Interface> {
    let Some(ticks_per_second) = build_ts_resolution(description.if_tsresol) else {
        bail!("an interface has an impossible time resolution");
    };
    let name = description.options.iter().find(|option| option.code == INTERFACE_NAME);
    let name = name
        .and_then(|name| name.as_bytes().ok())
        .map(|name| String::from_utf8_lossy(&name[..name.len().min(256)]));
    let name =
        name.map(|name| name.trim_end_matches('\0').to_owned()).filter(|name| !name.is_empty());
    Ok(Interface {
        name: Some(name.unwrap_or_else(|| format!("if{index}"))),
        link_type: description.linktype.0.cast_unsigned() as u16,
        ticks_per_second,
        offset_seconds: description.if_tsoffset,
    })
}

fn direction(packet: &EnhancedPacketBlock<'_>) -> Direction {
    use pcap_parser::traits::PcapNGPacketBlock;
    let flags = packet.options.iter().find(|option| option.code == PACKET_FLAGS);
    let lowest_byte =
        flags.and_then(|flags| flags.value().get(if packet.big_endian() { 3 } else { 0 }));
    match lowest_byte.map(|byte| byte & 3) {
        Some(1) => Direction::Ingress,
        Some(2) => Direction::Egress,
        _ => Direction::Unknown,
    }
}

fn without_padding(bytes: &[u8], len: u32) -> &[u8] {
    bytes.get(..len as usize).unwrap_or(bytes)
}
