//! One line of an nginx or Apache access log: the common format, with anything before and after.
//!
//! ```text
//! [server] address - - [time] "request" status bytes "referrer" "agent" "CMCD headers"...
//! ```

use std::borrow::Cow;
use std::net::IpAddr;

use itertools::Itertools;
use memchr::memmem;

use super::Role;
use super::columns::Fields;
use crate::text::{cut, cut_last};

pub fn fields(line: &str) -> Result<Fields<'_>, String> {
    split(line).ok_or_else(|| {
        "it is not a line of an access log, with [time] \"request\" status".to_owned()
    })
}

fn split(line: &str) -> Option<Fields<'_>> {
    let (front, rest) = cut(line, b'"')?;
    let (hosts, time) = cut_last(front, b'[')?;
    let (request, rest) = rest.split_at(request_len(rest)?);
    let (status, rest) = first_word(rest[1..].trim_start());
    let (_size, rest) = first_word(rest);

    let mut fields = Fields::default();
    fields[Role::Time] = cut(time, b']')?.0.into();
    fields[Role::Url] = unescape(request);
    fields[Role::Status] = Some(status).filter(|status| status.len() == 3)?.into();
    let (server, address) = server_and_address(hosts);
    (fields[Role::Server], fields[Role::Address]) = (server.into(), address.into());

    let agent = (0..3).try_fold(rest, |rest, _| Some(cut(rest, b'"')?.1)).unwrap_or_default();
    let agent = cut(agent, b'"').map_or(agent, |parts| parts.0);
    if !agent.contains('=') {
        fields[Role::Agent] = agent.into();
    }
    if rest.contains('=') {
        if let Some((_, range)) = rest.split_once("bytes=") {
            fields[Role::Range] = range.split(['"', ' ']).next().unwrap_or_default().into();
        }
        fields[Role::Cmcd] = unescape(rest);
    }
    Some(fields)
}

fn first_word(text: &str) -> (&str, &str) {
    cut(text, b' ').unwrap_or((text, ""))
}

/// From the words before the time.
fn server_and_address(hosts: &str) -> (&str, &str) {
    let words = || hosts.split_ascii_whitespace();
    let is_address = |word: &&str| word.parse::<IpAddr>().is_ok();
    if let Some((address, _, _)) = words().collect_tuple() {
        return ("", address);
    }
    let first = words().next().unwrap_or_default();
    match words().collect_tuple() {
        // The first of a list of forwarded addresses.
        _ if first.ends_with(',') => ("", first.trim_end_matches(',')),
        Some((server, address, _, _)) if is_address(&address) => (server, address),
        // Syslog and container runtimes put their own words in front.
        _ => ("", words().rfind(is_address).unwrap_or(first)),
    }
}

/// Up to the closing quote. Some players and logs leave quotes within a request as they are.
fn request_len(rest: &str) -> Option<usize> {
    let first_quote = memchr::memchr(b'"', rest.as_bytes())?;
    let request = &rest[..first_quote];
    if cut_last(request, b' ').map_or(request, |(_, last)| last).starts_with("HTTP/") {
        return Some(first_quote);
    }
    let version = memmem::find(rest.as_bytes(), b" HTTP/");
    version.map_or(Some(first_quote), |version| Some(version + rest[version..].find('"')?))
}

/// nginx writes a quote as `\x22`, and Apache as `\"`.
fn unescape(text: &str) -> Cow<'_, str> {
    if memchr::memchr(b'\\', text.as_bytes()).is_none() {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_of_only_a_version_ends_at_its_quote() {
        let line = r#"192.0.2.1 - - [20/Dec/2026:00:00:00 +0000] "HTTP/1.1" 400 0 "-" "a HTTP/2""#;
        let fields = fields(line).unwrap();
        assert_eq!([&fields[Role::Url], &fields[Role::Status]], ["HTTP/1.1", "400"]);
    }
}
