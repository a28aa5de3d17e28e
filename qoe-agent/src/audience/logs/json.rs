//! Rows as JSON objects: one a line, or in a document.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;

use anyhow::{Result, anyhow, ensure};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::columns::{Columns, Fields};
use super::{Role, Roles};
use crate::rows::Lines;

const MAX_DOCUMENT_BYTES: usize = 64 << 20;

/// True for `[...]`, `{"segments": [...]}` and an object spread over lines.
pub fn starts_document(line: &str) -> bool {
    match line.split_at_checked(1).map(|(first, rest)| (first, rest.trim_start())) {
        Some(("[", rest)) => rest.is_empty() || rest.starts_with(['{', ']']),
        Some(("{", rest)) => rest.is_empty() || rest.starts_with("\"segments\""),
        _ => false,
    }
}

pub struct Document {
    text: String,
    objects: VecDeque<Range<usize>>,
    /// The offset and line of the object last given.
    place: (usize, u64),
}

impl Document {
    pub fn read(mut lines: Lines<'_>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Wrapped<'a> {
            #[serde(borrow)]
            segments: Option<Vec<&'a RawValue>>,
        }
        let mut text = "\n".repeat(lines.number() as usize);
        while let Some(line) = lines.read()? {
            text.extend([line.map_err(|bad| anyhow!("{bad}; write one object a line"))?, "\n"]);
            ensure!(
                text.len() <= MAX_DOCUMENT_BYTES,
                "a JSON document may be 64 MiB; write one object a line"
            );
        }
        let mut objects = Vec::new();
        for value in serde_json::Deserializer::from_str(&text).into_iter::<&RawValue>() {
            let value = value.map_err(|error| anyhow!("it is not valid JSON: {error}"))?;
            let list = serde_json::from_str(value.get()).ok();
            let wrapped = || serde_json::from_str::<Wrapped<'_>>(value.get()).ok()?.segments;
            objects.extend(list.or_else(wrapped).unwrap_or_else(|| vec![value]));
        }
        let range = |object: &&RawValue| {
            let start = object.get().as_ptr().addr() - text.as_ptr().addr();
            start..start + object.get().len()
        };
        let objects = objects.iter().map(range).collect();
        Ok(Self { text, objects, place: (0, 1) })
    }

    /// With the line where it starts.
    pub fn next_object(&mut self) -> Option<(u64, &str)> {
        let range = self.objects.pop_front()?;
        let lines = self.text[self.place.0..range.start].matches('\n').count() as u64;
        self.place = (range.start, self.place.1 + lines);
        Some((self.place.1, &self.text[range]))
    }
}

/// Remembers the last object's keys, since the next one nearly always has the same.
#[derive(Default)]
pub struct Objects {
    keys: Vec<String>,
    columns: Columns,
}

impl Objects {
    pub fn fields<'a>(&mut self, text: &'a str, roles: &Roles) -> Result<Fields<'a>, String> {
        let Members(members) = serde_json::from_str(text.trim_end().trim_end_matches(','))
            .map_err(|error| {
                let message = error.to_string();
                format!(
                    "it is not a JSON object: {}",
                    message.rsplit_once(" at line ").map_or(&*message, |parts| parts.0)
                )
            })?;
        if !members.iter().map(|(key, _)| &key.0).eq(&self.keys) {
            self.keys = members.iter().map(|(key, _)| key.0.to_string()).collect();
            self.columns = Columns::find(&self.keys, roles);
        }
        // A group may be left out, but without its client a row would be taken for someone else's.
        if let Some(name) =
            self.columns.unfound(roles).filter(|&name| roles.0.get(&Role::Client) == Some(name))
        {
            return Err(format!("there is no key {name:?}"));
        }
        let mut fields = Fields::default();
        for &(role, column) in &self.columns.0 {
            fields[role] = match members[column].1.get() {
                "null" => continue,
                bare if !bare.starts_with('"') => bare.into(),
                quoted if !quoted.contains('\\') => quoted[1..quoted.len() - 1].trim().into(),
                escaped => {
                    let text: String =
                        serde_json::from_str(escaped).map_err(|error| error.to_string())?;
                    text.trim().to_owned().into()
                }
            };
        }
        Ok(fields)
    }
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
