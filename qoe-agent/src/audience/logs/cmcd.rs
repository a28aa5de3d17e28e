//! Common Media Client Data (CTA-5004): what a player says of each request.
//!
//! Players stray from the standard in their quotes, commas and order, so this looks for the few
//! keys that matter and lets the rest be.

use crate::text::cut;

/// Values as written, without their quotes. What is missing is empty.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Cmcd<'a> {
    pub bitrate_kbps: &'a str,
    pub object_type: &'a str,
    pub session: &'a str,
    pub content: &'a str,
    pub next_range: &'a str,
}

impl<'a> Cmcd<'a> {
    /// Takes the keys in a list, or in several with other text around them.
    pub fn read(&mut self, text: &'a str) -> Result<(), String> {
        let mut rest = text;
        while let Some((before, after)) = cut(rest, b'=') {
            let key_len = before
                .bytes()
                .rev()
                .take_while(|byte| !matches!(byte, b',' | b'"' | b' ' | b':' | b'\t'))
                .count();
            let key = &before[before.len() - key_len..];
            let place = match key {
                "br" => &mut self.bitrate_kbps,
                "ot" => &mut self.object_type,
                "sid" => &mut self.session,
                "cid" => &mut self.content,
                "nrr" => &mut self.next_range,
                // A URL, which may hold anything.
                "nor" => &mut "",
                _ => {
                    rest = after;
                    continue;
                }
            };
            let value;
            (value, rest) = split_value(after);
            // The query comes first, and other logged fields may have keys of the same names.
            if place.is_empty() {
                *place = value;
            } else if key == "br" && *place != value {
                return Err("CMCD gives br twice, with different values".into());
            }
        }
        Ok(())
    }
}

fn split_value(text: &str) -> (&str, &str) {
    if let Some(quoted) = text.strip_prefix('"') {
        let mut ends = memchr::memchr_iter(b'"', quoted.as_bytes());
        let is_escaped = |&end: &usize| {
            quoted[..end].bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1
        };
        return ends
            .find(|end| !is_escaped(end))
            .map_or((quoted, ""), |end| (&quoted[..end], &quoted[end + 1..]));
    }
    // Version 2 may list a value for each object type, as in `br=(3200;v 128;a)`.
    if let Some(list) = text.strip_prefix('(') {
        let (list, rest) = list.split_once([')', ',']).unwrap_or((list, ""));
        let mut items = list.split(' ').map(|item| item.split_once(';').unwrap_or((item, "v")));
        return (
            items.find(|(_, kind)| matches!(*kind, "v" | "av")).map_or("", |item| item.0),
            rest,
        );
    }
    text.split_at(
        text.bytes()
            .position(|byte| matches!(byte, b',' | b'"' | b' ' | b'\t'))
            .unwrap_or(text.len()),
    )
}

/// Appends a URL's CMCD arguments to `cmcd`, decoded, and gives the rest of it to `other`.
pub fn split_url(url: &str, cmcd: &mut Vec<u8>, mut other: impl FnMut(&str)) {
    let mut start = 0;
    for end in memchr::memchr2_iter(b'?', b'&', url.as_bytes()).chain([url.len()]) {
        let argument = &url[start..end];
        match argument.split_at_checked(5) {
            Some((name, value)) if name.eq_ignore_ascii_case("CMCD=") => {
                decode(value, cmcd);
            }
            _ => other(argument),
        }
        start = end + 1;
    }
}

/// Appends one list. Some CDNs encode a query once more as they log it.
pub fn decode(value: &str, cmcd: &mut Vec<u8>) {
    let start = cmcd.len();
    cmcd.extend(percent_encoding::percent_decode_str(value));
    if !cmcd[start..].contains(&b'=') {
        let once = cmcd.split_off(start);
        cmcd.extend(percent_encoding::percent_decode(&once));
    }
    cmcd.push(b',');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_plain_meaning_is_taken() {
        let expected =
            Cmcd { bitrate_kbps: "3200", object_type: "v", session: "s 1", ..Cmcd::default() };
        for text in [
            r#"br=3200,bs,ot=v,sid="s 1",tb=6000"#,
            r#"sid="s 1"ot="v", br="3200",br=3200"#,
            r#""-" "curl/8" "br=3200,ot=v" "-" "sid="s 1"""#,
            r#"object="br=3200,ot=v" session="sid="s 1"""#,
            r#"br=(128;a 3200;v),com.example-br=1,nor="a,br=1",ot=v,sid="s 1",v=2"#,
        ] {
            let mut cmcd = Cmcd::default();
            cmcd.read(text).unwrap();
            assert_eq!(cmcd, expected, "{text}");
        }
        assert!(Cmcd::default().read("br=1,br=2").unwrap_err().contains("br twice"));
    }
}
