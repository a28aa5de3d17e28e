//! Reads segments from logs: tables, JSON and web servers' access logs, told apart by their content.

mod access;
mod cmcd;
mod columns;
mod json;
mod merged;
mod row;

use std::io::Read;

use anyhow::{Result, anyhow, bail};
pub use columns::{Role, Roles};
pub use merged::Merged;
use serde::Serialize;

use super::Segment;
use crate::config::GroupBy;
use crate::rows::{BadRow, DateOrder, Header, Lines, Next, Numbers, Table};
use columns::{Columns, Fields};
use json::{Document, Objects};
use row::Interpreter;

/// What the user has said about a log.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub roles: Roles,
    pub group_by: GroupBy,
    /// For rows that name no group.
    pub group: Option<std::sync::Arc<str>>,
    pub date_order: Option<DateOrder>,
    /// Whether a row without a time is from now.
    pub is_live: bool,
}

/// The rows that gave no segment.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Tally {
    /// Audio, manifests, failed requests and the like.
    pub ignored: u64,
    pub bad: u64,
    pub first_bad: Option<String>,
}

#[derive(Debug)]
pub struct Empty;

impl std::fmt::Display for Empty {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("it is empty")
    }
}

enum Form<'a> {
    Table(Box<Table<'a>>, Columns),
    JsonLines(Lines<'a>, Objects),
    Json(Document, Objects),
    Access(Lines<'a>),
}

pub struct Log<'a> {
    form: Form<'a>,
    interpreter: Interpreter<'a>,
    pub tally: Tally,
}

impl<'a> Log<'a> {
    /// Reads no further than the first line that shows the form.
    pub fn open(source: impl Read + 'a, reading: &'a Reading) -> Result<Self> {
        let form = Self::recognise(Lines::new(source)?, reading)?;
        Ok(Self { form, interpreter: Interpreter::new(reading), tally: Tally::default() })
    }

    fn recognise(mut lines: Lines<'a>, reading: &Reading) -> Result<Form<'a>> {
        let mut closest: Option<(usize, String)> = None;
        for _ in 0..Header::MAX_LINES_BEFORE {
            let Some(line) = lines.peek(0)? else { break };
            let line = line.trim();
            if json::starts_document(line) {
                return Ok(Form::Json(Document::read(lines)?, Objects::default()));
            } else if line.starts_with('{') {
                return Ok(Form::JsonLines(lines, Objects::default()));
            } else if access::fields(line).is_ok() {
                return Ok(Form::Access(lines));
            }
            lines.skip(1)?;
            for header in Header::readings(line).filter(|header| !header.names.is_empty()) {
                let columns = Columns::find(&header.names, &reading.roles);
                let Some(lack) = columns.lack(reading) else {
                    return Ok(Form::Table(Box::new(Table::under(header, lines)), columns));
                };
                if closest.as_ref().is_none_or(|&(found, _)| columns.found() > found) {
                    closest = Some((columns.found(), format!("line {}: {lack}", lines.number())));
                }
            }
        }
        match closest {
            None => bail!(Empty),
            Some((0, _)) => bail!(
                "it is not JSON, not an access log, and not a table with a header like time,client,bitrate_kbps; \
                 map other column names with --column"
            ),
            Some((_, lack)) => bail!(lack),
        }
    }

    /// The next row, which may be one to ignore.
    pub fn read(&mut self) -> Next<Option<Segment>> {
        let (interpreter, plain) = (&mut self.interpreter, Numbers::default());
        let reading = interpreter.reading;
        let mut interpret = |fields: Result<Fields<'_>, String>, numbers: &Numbers| {
            interpreter.segment(&fields?, numbers)
        };
        let (line, row) = match &mut self.form {
            Form::Table(table, columns) => loop {
                let line = match table.advance()? {
                    Some(Ok(line)) => line,
                    other => return Ok(other.map(|bad| bad.map(|_| None))),
                };
                let row = interpret(Ok(columns.fields(table)), &table.numbers);
                // A rotated or joined log may go on under another header.
                if row.is_ok() || !columns.adopt_header(table, reading) {
                    break (line, row);
                }
            },
            Form::JsonLines(lines, objects) => match lines.read_filled()? {
                Some(Ok((line, text))) => {
                    (line, interpret(objects.fields(text, &reading.roles), &plain))
                }
                other => return Ok(other.map(|bad| bad.map(|_| None))),
            },
            Form::Json(document, objects) => match document.next_object() {
                Some((line, text)) => {
                    (line, interpret(objects.fields(text, &reading.roles), &plain))
                }
                None => return Ok(None),
            },
            Form::Access(lines) => match lines.read_lossy()? {
                Some(Ok((line, text))) => (line, interpret(access::fields(&text), &plain)),
                other => return Ok(other.map(|bad| bad.map(|_| None))),
            },
        };
        Ok(Some(row.map_err(|cause| BadRow { line, cause })))
    }

    /// The next segment. Other rows go into the tally.
    pub fn next_segment(&mut self) -> Result<Option<Segment>> {
        loop {
            match self.read()? {
                None => return Ok(None),
                Some(Ok(Some(segment))) => return Ok(Some(segment)),
                Some(Ok(None)) => self.tally.ignored += 1,
                // Leaving out only the doubtful days of a month would be a silent misreading.
                Some(Err(bad)) if bad.cause.contains("--date-order") => return Err(anyhow!(bad)),
                Some(Err(bad)) => {
                    self.tally.bad += 1;
                    self.tally.first_bad.get_or_insert_with(|| bad.to_string());
                }
            }
        }
    }
}
