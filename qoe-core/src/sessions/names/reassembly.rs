//! The start of a byte stream, put together from pieces in any order.

use std::ops::Range;

/// Only so much of a stream is kept. A hello with post-quantum keys has about 2,000 bytes.
pub const MAX_BYTES: usize = 8192;

#[derive(Default)]
pub struct Reassembly {
    bytes: Vec<u8>,
    /// For each of them, whether it has come.
    has_come: Vec<bool>,
}

/// Why some bytes cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Missing,
    TooLong,
    Malformed,
}

impl Reassembly {
    /// The first copy of a byte stands.
    pub fn insert(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset.saturating_add(bytes.len()).min(MAX_BYTES);
        if offset >= end {
            return;
        }
        let is_beyond = offset >= self.bytes.len();
        self.resize(end.max(self.bytes.len()));
        let (held, has_come) = (&mut self.bytes[offset..end], &mut self.has_come[offset..end]);
        if is_beyond {
            held.copy_from_slice(&bytes[..end - offset]);
        } else {
            let places = held.iter_mut().zip(bytes).zip(&*has_come);
            places.filter(|(_, has_come)| !**has_come).for_each(|((held, &byte), _)| *held = byte);
        }
        has_come.fill(true);
    }

    /// Adds a part of another stream at the end, with its gaps.
    pub fn append(&mut self, other: &Self, part: Range<usize>) {
        let len = other.bytes.len();
        let part = part.start.min(len)..part.end.min(len);
        self.bytes.extend_from_slice(&other.bytes[part.clone()]);
        self.has_come.extend_from_slice(&other.has_come[part]);
    }

    /// Makes the stream start so many bytes later, or earlier if negative.
    pub fn move_start(&mut self, by: i32) {
        let (distance, len) = ((by.unsigned_abs() as usize).min(MAX_BYTES), self.bytes.len());
        let old = std::mem::take(self);
        if by >= 0 {
            self.append(&old, distance..len);
        } else {
            self.resize(distance);
            self.append(&old, 0..MAX_BYTES - distance);
        }
        self.bytes.shrink_to_fit();
        self.has_come.shrink_to_fit();
    }

    pub fn bytes(&self, range: Range<usize>) -> Result<&[u8], Unreadable> {
        if range.end > MAX_BYTES {
            return Err(Unreadable::TooLong);
        }
        let is_whole = self.has_come.get(range.clone()).is_some_and(|all| !all.contains(&false));
        self.bytes.get(range).filter(|_| is_whole).ok_or(Unreadable::Missing)
    }

    /// In network order.
    pub fn number(&self, at: usize, width: usize) -> Result<usize, Unreadable> {
        let bytes = self.bytes(at..at + width)?;
        Ok(bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    fn resize(&mut self, length: usize) {
        // Growth by doubling could pass the limit.
        let more = length.saturating_sub(self.bytes.len());
        self.bytes.reserve_exact(more);
        self.has_come.reserve_exact(more);
        self.bytes.resize(length, 0);
        self.has_come.resize(length, false);
    }
}
