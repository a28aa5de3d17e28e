//! Reads a TLS `ClientHello` (RFC 8446, section 4.1.2).
//!
//! TLS libraries want the whole message. This reader needs only the lengths that lead to the
//! name, so it steps over what a capture cut off or what has not come yet.

use std::ops::Range;

use super::ServerName;
use super::reassembly::{Reassembly, Unreadable};

const CLIENT_HELLO: usize = 1;
const VERSION_AND_RANDOM_BYTES: usize = 34;
const SERVER_NAME: usize = 0;
const HOST_NAME: usize = 0;
const ENCRYPTED_CLIENT_HELLO: usize = 0xfe0d;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientHello {
    pub server_name: Option<ServerName>,
    /// It has the ECH extension, so the name may be a cover for another.
    pub encrypted: bool,
}

/// What a hello has shown so far.
pub struct Reading {
    pub hello: ClientHello,
    /// Whether the reader reached the end.
    pub end: Result<(), Unreadable>,
}

impl Reading {
    pub fn of(message: &Reassembly) -> Self {
        let mut hello = ClientHello::default();
        let end = read(message, &mut hello);
        Self { hello, end }
    }
}

fn read(message: &Reassembly, hello: &mut ClientHello) -> Result<(), Unreadable> {
    if message.number(0, 1)? != CLIENT_HELLO || message.number(4, 1)? != 3 {
        return Err(Unreadable::Malformed);
    }
    let mut body = Fields { message, rest: 1..usize::MAX }.vector(3)?;
    body.take(VERSION_AND_RANDOM_BYTES)?;
    // The session id, the cipher suites and the compression methods.
    for width in [1, 2, 1] {
        body.vector(width)?;
    }
    // Before TLS 1.3 a hello may end here.
    if body.rest.is_empty() {
        return Ok(());
    }
    let mut extensions = body.vector(2)?;
    while !extensions.rest.is_empty() {
        let kind = extensions.number(2)?;
        hello.encrypted |= kind == ENCRYPTED_CLIENT_HELLO;
        let mut extension = extensions.vector(2)?;
        if kind == SERVER_NAME && hello.server_name.is_none() {
            let mut names = extension.vector(2)?;
            if names.number(1)? == HOST_NAME {
                hello.server_name = ServerName::new(message.bytes(names.vector(2)?.rest)?);
            }
        }
    }
    Ok(())
}

/// The part of a message that is still to be read.
struct Fields<'a> {
    message: &'a Reassembly,
    rest: Range<usize>,
}

impl Fields<'_> {
    fn take(&mut self, length: usize) -> Result<Range<usize>, Unreadable> {
        if length > self.rest.len() {
            return Err(Unreadable::Malformed);
        }
        self.rest.start += length;
        Ok(self.rest.start - length..self.rest.start)
    }

    fn number(&mut self, width: usize) -> Result<usize, Unreadable> {
        self.message.number(self.take(width)?.start, width)
    }

    /// A field that begins with its length, in `width` bytes.
    fn vector(&mut self, width: usize) -> Result<Self, Unreadable> {
        let length = self.number(width)?;
        Ok(Self { message: self.message, rest: self.take(length)? })
    }
}
