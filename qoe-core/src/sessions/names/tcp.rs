//! Finds the first handshake message in a client's TCP segments and TLS records.

use super::client_hello::Reading;
use super::reassembly::{MAX_BYTES, Reassembly, Unreadable};

const HANDSHAKE: usize = 22;
const RECORD_HEADER_BYTES: usize = 5;
/// So many bytes tell the start of a hello from the middle of one.
const START_BYTES: usize = 10;

/// The connection's SYN is not seen, so the stream is taken to start with the lowest segment,
/// until one comes that clearly starts a hello.
pub struct RecordStream {
    first_sequence: u32,
    bytes: Reassembly,
}

/// A handshake record, a `ClientHello` of less than 64 KiB, and its version.
fn starts_hello(bytes: &[u8]) -> bool {
    matches!(bytes, [22, 3, _, _, _, 1, 0, _, _, 3, ..])
}

/// A change of cipher, an alert or application data, which all follow the hello.
pub fn starts_later_record(bytes: &[u8]) -> bool {
    matches!(bytes, [20 | 21 | 23, 3, 1..=3, 0..=0x48, ..])
}

impl RecordStream {
    pub fn new(first_sequence: u32) -> Self {
        Self { first_sequence, bytes: Reassembly::default() }
    }

    pub fn has_start(&self) -> bool {
        self.bytes.bytes(0..START_BYTES).is_ok_and(starts_hello)
    }

    pub fn add(&mut self, sequence: u32, payload: &[u8]) {
        let offset = sequence.wrapping_sub(self.first_sequence).cast_signed();
        let is_outside = !usize::try_from(offset).is_ok_and(|offset| offset < MAX_BYTES);
        // A second start is that of a new connection from the same port.
        if starts_hello(payload) || (is_outside && !self.has_start()) {
            self.bytes.move_start(offset);
            self.first_sequence = sequence;
            self.bytes.insert(0, payload);
        } else if let Ok(offset) = usize::try_from(offset) {
            self.bytes.insert(offset, payload);
        }
    }

    pub fn read(&self) -> Reading {
        let mut message = Reassembly::default();
        let mut at = 0;
        let after_records = loop {
            match self.record_length(at) {
                Ok(length) => {
                    at += RECORD_HEADER_BYTES;
                    message.append(&self.bytes, at..at + length);
                    at += length;
                }
                Err(reason) => break reason,
            }
        };
        let mut reading = Reading::of(&message);
        reading.end = reading.end.map_err(|reason| match reason {
            // The segments before these may still come.
            _ if !self.has_start() => Unreadable::Missing,
            Unreadable::Missing if after_records == Unreadable::TooLong => {
                self.bytes.number(MAX_BYTES - 1, 1).map_or(reason, |_| Unreadable::TooLong)
            }
            _ => reason,
        });
        reading
    }

    fn record_length(&self, at: usize) -> Result<usize, Unreadable> {
        if self.bytes.number(at, 2)? != (HANDSHAKE << 8 | 3) {
            return Err(Unreadable::Malformed);
        }
        self.bytes.number(at + 3, 2)
    }
}
