//! Asks whether a driver has native XDP, without attaching anything. Linux tells from 6.3 on.

use std::os::fd::OwnedFd;

use qoe_common::frame::Frame;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketType, netlink, recv, send, socket};

// From linux/genetlink.h and linux/netdev.h.
const CONTROL_FAMILY: u16 = 0x10;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
const GET_DEVICE: u8 = 1;
const INTERFACE_INDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const BASIC: u64 = 1;
/// The netlink header and the generic one.
const HEADERS_LEN: usize = 20;

/// `None` if the kernel does not say.
pub fn has_native_xdp(index: u32) -> Option<bool> {
    let socket = socket(AddressFamily::NETLINK, SocketType::RAW, Some(netlink::GENERIC)).ok()?;
    let family =
        ask(&socket, (CONTROL_FAMILY, GET_FAMILY), (FAMILY_NAME, b"netdev\0\0"), FAMILY_ID)?;
    let features = ask(
        &socket,
        ((&family[..]).read(0)?, GET_DEVICE),
        (INTERFACE_INDEX, &index.to_ne_bytes()),
        XDP_FEATURES,
    )?;
    Some((&features[..]).read::<u64>(0)? & BASIC != 0)
}

/// Sends a command with one attribute, and picks one from the answer.
fn ask(
    socket: &OwnedFd,
    (family, command): (u16, u8),
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<Vec<u8>> {
    const IS_REQUEST: u16 = 1;
    let attribute = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    let len = ((HEADERS_LEN + attribute.len()) as u32).to_ne_bytes();
    let request = [
        &len[..],
        &family.to_ne_bytes(),
        &IS_REQUEST.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &attribute,
    ]
    .concat();
    send(socket, &request, SendFlags::empty()).ok()?;
    let mut answer = vec![0; 8192];
    // The kernel answers before `send` returns.
    let (len, _) = recv(socket, &mut answer[..], RecvFlags::DONTWAIT).ok()?;
    let answer = answer.get(..len).filter(|answer| answer.read(4) == Some(family))?;
    let mut rest = answer.get(HEADERS_LEN..)?;
    loop {
        let [len, kind] = rest.read::<[u16; 2]>(0)?;
        let value = rest.get(4..len.into())?;
        if kind == wanted {
            return Some(value.into());
        }
        rest = rest.get(usize::from(len).next_multiple_of(4)..)?;
    }
}
