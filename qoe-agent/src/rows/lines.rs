//! Lines of text from a stream in UTF-8 or UTF-16, ended by LF, CRLF or CR.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{BadRow, Next};
use crate::text;

pub const MAX_LINE_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 1 << 16;
/// How files start that people mistake for text: ZIP (and so XLSX), XLS, zstd, xz and bzip2.
const PACKED: [&[u8]; 5] =
    [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd", b"\xfd7zX", b"BZh9"];

/// Never reads past the line that it returns, so the source may be a log that is still growing.
pub struct Lines<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    follows_cr: bool,
    /// Lines that were looked at, and are still to be returned.
    ahead: VecDeque<Vec<u8>>,
}

impl<'a> Lines<'a> {
    pub fn new(mut source: impl Read + 'a) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(4).read_to_end(&mut start)?;
        if PACKED.contains(&&start[..]) {
            let cause = "it is a workbook or an archive; save it as CSV, or unpack it";
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        let (encoding, mark_len) = text::encoding_of(&start);
        let rest = Cursor::new(start.split_off(mark_len)).chain(source);
        let source: Box<dyn Read> = if encoding == UTF_8 {
            Box::new(rest)
        } else {
            Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(rest))
        };
        Ok(Self {
            source: BufReader::with_capacity(BUFFER_BYTES, source),
            line: Vec::new(),
            number: 0,
            follows_cr: false,
            ahead: VecDeque::new(),
        })
    }

    /// The number of the line last returned, from 1.
    pub const fn number(&self) -> u64 {
        self.number
    }

    pub fn bad(&self, cause: impl Into<String>) -> BadRow {
        BadRow { line: self.number, cause: cause.into() }
    }

    /// The next line, without its ending.
    pub fn read(&mut self) -> Next<&str> {
        Ok(self.advance()?.then(|| self.text()))
    }

    /// The next line that is not blank, with its number.
    pub fn read_filled(&mut self) -> Next<(u64, &str)> {
        Ok(self.advance_past_blanks()?.then(|| Ok((self.number, self.text()?))))
    }

    /// The same, for logs that repeat whatever bytes a client sent.
    pub fn read_lossy(&mut self) -> Next<(u64, Cow<'_, str>)> {
        Ok(self.advance_past_blanks()?.then(|| Ok((self.number, text::lossy(self.bytes()?)))))
    }

    fn advance(&mut self) -> io::Result<bool> {
        match self.ahead.pop_front() {
            Some(line) => self.line = line,
            None if self.fill()? => {}
            None => return Ok(false),
        }
        self.number += 1;
        Ok(true)
    }

    fn advance_past_blanks(&mut self) -> io::Result<bool> {
        while self.advance()? {
            // DOS ends a file with Ctrl-Z.
            if !self.line.iter().all(|byte| matches!(byte, b' ' | b'\t' | 0x1a)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn bytes(&self) -> Result<&[u8], BadRow> {
        if self.line.len() > MAX_LINE_BYTES {
            return Err(self.bad("it is longer than 1 MiB"));
        }
        // Files joined with `cat` keep a mark at each joint.
        Ok(self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line))
    }

    fn text(&self) -> Result<&str, BadRow> {
        std::str::from_utf8(self.bytes()?)
            .map_err(|_| self.bad("it is not valid UTF-8; save the file as UTF-8"))
    }

    /// A coming line, with 0 for the next, which [`Self::read`] will still return.
    pub fn peek(&mut self, index: usize) -> io::Result<Option<String>> {
        while self.ahead.len() <= index && self.fill()? {
            self.ahead.push_back(self.line.clone());
        }
        Ok(self.ahead.get(index).map(|line| String::from_utf8_lossy(line).into_owned()))
    }

    pub fn skip(&mut self, lines: usize) -> io::Result<()> {
        (0..lines).try_for_each(|_| self.read().map(drop))
    }

    /// Of a line over the limit, keeps one byte too many. False at the end of the input.
    fn fill(&mut self) -> io::Result<bool> {
        self.line.clear();
        loop {
            let bytes = self.source.fill_buf()?;
            let Some(&first) = bytes.first() else { return Ok(!self.line.is_empty()) };
            if std::mem::take(&mut self.follows_cr) && first == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let len = end.unwrap_or(bytes.len());
            self.line.extend_from_slice(&bytes[..len.min(MAX_LINE_BYTES + 1 - self.line.len())]);
            self.follows_cr = bytes.get(len) == Some(&b'\r');
            self.source.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all(bytes: &[u8]) -> Vec<Result<String, u64>> {
        let mut lines = Lines::new(bytes).unwrap();
        lines.peek(1).unwrap();
        std::iter::from_fn(|| {
            Some(lines.read().unwrap()?.map(str::to_owned).map_err(|bad| bad.line))
        })
        .collect()
    }

    #[test]
    fn every_ending_and_unicode_form_reads_alike() {
        let text = "a\r\n\né\rb";
        let expected = ["a", "", "é", "b"].map(|line| Ok(line.to_owned()));
        assert_eq!(all(text.as_bytes()), expected);
        for text in [text.to_owned(), format!("\u{feff}{text}")] {
            assert_eq!(all(text.as_bytes()), expected);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(all(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()), expected);
            }
        }
    }

    #[test]
    fn a_damaged_or_endless_line_costs_only_itself() {
        let bytes = [&b"caf\xe9\n"[..], &vec![b'x'; 3 * MAX_LINE_BYTES], b"\nok\n"].concat();
        assert_eq!(all(&bytes), [Err(1), Err(2), Ok("ok".into())]);
    }
}
