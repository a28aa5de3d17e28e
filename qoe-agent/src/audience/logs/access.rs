//! One line of an nginx or Apache access log: the common format, with anything before and after.
//!
//! ```text
//! [server] address - - [time] "request" status bytes "referrer" "agent" "CMCD headers"...
//! ```

use std::borrow::Cow;
use std::net::IpAddr;

use memchr::memmem;

use super::Role;
use super::columns::Fields;

pub fn fields(line: &str) -> Result<Fields<'_>, String> {
    split(line).ok_or_else(|| {
        "it is not a line of an access log, with [time] \"request\" status".to_owned()
    })
}

fn split(line: &str) -> Option<Fields<'_>> {
    let (front, rest) = line.split_once('"')?;
    let (hosts, time) = front.rsplit_once('[')?;
    let (request, rest) = rest.split_at(request_len(rest)?);
    let mut words = rest[1..].trim_start().splitn(3, ' ');

    let mut fields = Fields::default();
    fields[Role::Time] = time.split_once(']')?.0.into();
    fields[Role::Url] = unescape(request);
    fields[Role::Status] = words.next().filter(|status| status.len() == 3)?.into();
    // The size comes next.
    words.next();
    match hosts.split_ascii_whitespace().collect::<Vec<_>>()[..] {
        [address, _, _] => fields[Role::Address] = address.into(),
        // The first of a list of forwarded addresses.
        [first, ..] if first.ends_with(',') => {
            fields[Role::Address] = first.trim_end_matches(',').into();
        }
        [server, address, _, _] if address.parse::<IpAddr>().is_ok() => {
            (fields[Role::Server], fields[Role::Address]) = (server.into(), address.into());
        }
        // Syslog and container runtimes put their own words in front.
        ref words => {
            let address = words.iter().rev().find(|word| word.parse::<IpAddr>().is_ok());
            fields[Role::Address] = address.or(words.first()).copied().unwrap_or_default().into();
        }
    }

    let rest = words.next().unwrap_or_default();
    fields[Role::Agent] =
        rest.split('"').nth(3).filter(|agent| !agent.contains('=')).unwrap_or_default().into();
    if rest.contains('=') {
        if let Some((_, range)) = rest.split_once("bytes=") {
            fields[Role::Range] = range.split(['"', ' ']).next().unwrap_or_default().into();
        }
        fields[Role::Cmcd] = unescape(rest);
    }
    Some(fields)
}

/// Up to the closing quote. Some players and logs leave quotes within a request as they are.
fn request_len(rest: &str) -> Option<usize> {
    let first_quote = memchr::memchr(b'"', rest.as_bytes())?;
    let is_at_version =
        rest[..first_quote].rsplit(' ').next().is_some_and(|last| last.starts_with("HTTP/"));
    if is_at_version {
        return Some(first_quote);
    }
    let version = memmem::find(rest.as_bytes(), b" HTTP/");
    version.map_or(Some(first_quote), |version| Some(version + rest[version..].find('"')?))
}

/// nginx writes a quote as `\x22`, and Apache as `\"`.
fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return text.into();
    }
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((before, after)) = rest.split_once('\\') {
        let (escaped, len) = match after.as_bytes() {
            [b'x', b'2', b'2', ..] => ('"', 3),
            [b'x', b'5', b'C' | b'c', ..] => ('\\', 3),
            [byte @ (b'"' | b'\\'), ..] => (char::from(*byte), 1),
            _ => ('\\', 0),
        };
        plain.push_str(before);
        plain.push(escaped);
        rest = &after[len..];
    }
    (plain + rest).into()
}
