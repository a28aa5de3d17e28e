//! Decides whether a row is a video segment, and of which client, bitrate and group.

use std::sync::Arc;

use super::cmcd::{self, Cmcd};
use super::columns::Fields;
use super::{Reading, Role};
use crate::audience::{Group, Id, Segment};
use crate::config::GroupBy;
use crate::rows::{Numbers, Timestamp, excerpt};
use crate::text::{cut, cut_last, lossy};

const MAX_GROUP_BYTES: usize = 256;
const LEAST_LIKELY_KBPS: f64 = 30.0;
/// 100 Gbit/s.
const MAX_KBPS: f64 = 1e8;
/// CMCD's object types for video and for muxed audio and video, and their names in segment logs.
const VIDEO: [&str; 6] = ["v", "av", "video", "muxed", "media", "segment"];
const NOT_VIDEO: [&str; 17] = [
    "a",
    "i",
    "m",
    "c",
    "tt",
    "k",
    "o",
    "audio",
    "init",
    "initialization",
    "manifest",
    "playlist",
    "caption",
    "subtitle",
    "text",
    "key",
    "other",
];
const NOT_VIDEO_FILES: [&str; 10] =
    ["mpd", "m3u8", "m4a", "aac", "ac3", "ec3", "mp3", "cmfa", "vtt", "key"];

pub struct Interpreter<'a> {
    pub reading: &'a Reading,
    decoded: Vec<u8>,
    /// A busy log has the same time and group in row after row.
    last_time: (String, Timestamp),
    last_group: Option<Arc<str>>,
}

impl<'a> Interpreter<'a> {
    pub fn new(reading: &'a Reading) -> Self {
        Self { reading, decoded: Vec::new(), last_time: Default::default(), last_group: None }
    }

    /// `None` for a row that is sound but no video segment.
    pub fn segment(
        &mut self,
        fields: &Fields<'_>,
        numbers: &Numbers,
    ) -> Result<Option<Segment>, String> {
        let status = fields[Role::Status].parse::<u16>().ok();
        // 304 means that the client has the segment already.
        let is_get = matches!(&*fields[Role::Method], "" | "GET");
        if !is_get || status.is_some_and(|status| !matches!(status, 200..=203 | 206 | 304)) {
            return Ok(None);
        }
        let Some(url) = url_of(&fields[Role::Url]) else { return Ok(None) };
        let mut decoded = std::mem::take(&mut self.decoded);
        decoded.clear();
        let mut resource = None;
        for part in [url, &fields[Role::Query]].into_iter().filter(|part| !part.is_empty()) {
            cmcd::split_url(part, &mut decoded, |part| resource = Some(Id::of((resource, part))));
        }
        let listed = &fields[Role::Cmcd];
        if !listed.is_empty() && !listed.contains('=') {
            cmcd::decode(listed, &mut decoded);
        }
        let text = lossy(&decoded);
        let mut cmcd = Cmcd::default();
        let lists = [
            &text,
            listed,
            &fields[Role::CmcdObject],
            &fields[Role::CmcdRequest],
            &fields[Role::CmcdSession],
        ];
        lists.into_iter().filter(|list| !list.is_empty()).try_for_each(|list| cmcd.read(list))?;

        let segment = self.describe(fields, &cmcd, url, numbers)?.map(|segment| {
            // Parts of one file differ in their range. Where that is not logged, nothing shows a retry.
            let part = Some(&*fields[Role::Range])
                .filter(|range| !range.is_empty())
                .unwrap_or(cmcd.next_range);
            // Without CMCD, a URL may be that of the page.
            let resource = resource.filter(|_| {
                !cmcd.bitrate_kbps.is_empty() && (status != Some(206) || !part.is_empty())
            });
            let name = &fields[Role::Segment];
            let part = if status == Some(206) { part } else { &fields[Role::Range] };
            let request = (resource.is_some() || !name.is_empty())
                .then(|| Id::of((resource, name, part, segment.bitrate_kbps.to_bits())));
            Segment { request, ..segment }
        });
        drop(text);
        self.decoded = decoded;
        Ok(segment)
    }

    fn describe(
        &mut self,
        fields: &Fields<'_>,
        cmcd: &Cmcd<'_>,
        url: &str,
        numbers: &Numbers,
    ) -> Result<Option<Segment>, String> {
        let or = |role: Role, other| {
            Some(&*fields[role]).filter(|text| !text.is_empty()).unwrap_or(other)
        };
        let stated = Role::BITRATES.into_iter().find(|&(role, _)| !fields[role].is_empty());
        let (bitrate, scale) =
            stated.map_or((cmcd.bitrate_kbps, 1.0), |(role, scale)| (&fields[role], scale));
        // Most of what a web server logs is no segment, and says nothing of a bitrate.
        let is_request = !url.is_empty() || !fields[Role::Query].is_empty();
        if bitrate.is_empty() && is_request || !is_video(or(Role::Type, cmcd.object_type), url)? {
            return Ok(None);
        }
        let bitrate_kbps = match bitrate {
            "" => Err("there is no bitrate_kbps".to_owned()),
            text => numbers.read(text).map_err(|cause| format!("bitrate: {cause}")),
        }? * scale;
        if !(0.001..=MAX_KBPS).contains(&bitrate_kbps) {
            return Err(format!(
                "the bitrate {} is not between 1 bit/s and 100 Gbit/s",
                excerpt(bitrate)
            ));
        }
        if bitrate_kbps < LEAST_LIKELY_KBPS
            && bitrate.rsplit_once(['.', ',']).is_some_and(|(_, last)| last.len() == 3)
            && scale <= 1.0
        {
            return Err(format!(
                "the bitrate {} may have a mark between its thousands; save it without",
                excerpt(bitrate)
            ));
        }
        let client = match (or(Role::Client, cmcd.session), &*fields[Role::Address]) {
            ("", "") => return Err("there is no client".into()),
            ("", address) => Id::of((address, &fields[Role::Agent])),
            (client, _) => Id::of(client),
        };
        let prefix;
        let name = match self.reading.group_by {
            GroupBy::Group => &fields[Role::Group],
            GroupBy::None => "",
            GroupBy::Content => or(Role::Content, cmcd.content),
            GroupBy::Server => &fields[Role::Server],
            GroupBy::Prefix(lengths) => {
                let address = or(Role::Address, &fields[Role::Client]);
                let address = address
                    .parse()
                    .map_err(|_| format!("{} is not an IP address", excerpt(address)))?;
                prefix = lengths.prefix_of(address);
                &prefix
            }
        };
        let group = Group {
            name: self.group(name)?,
            estimated: fields[Role::Estimated].eq_ignore_ascii_case("true"),
        };
        let time = self.time(&fields[Role::Time], numbers)?;
        Ok(Some(Segment { time, client, request: None, bitrate_kbps, group }))
    }

    fn group(&mut self, name: &str) -> Result<Option<Arc<str>>, String> {
        if name.is_empty() {
            return Ok(self.reading.group.clone());
        }
        if name.len() > MAX_GROUP_BYTES {
            return Err(format!("the group is longer than {MAX_GROUP_BYTES} bytes"));
        }
        if self.last_group.as_deref() != Some(name) {
            self.last_group = Some(name.into());
        }
        Ok(self.last_group.clone())
    }

    fn time(&mut self, text: &str, numbers: &Numbers) -> Result<Timestamp, String> {
        if text.is_empty() {
            return self
                .reading
                .is_live
                .then(Timestamp::now)
                .ok_or_else(|| "there is no time".into());
        }
        if self.last_time.0 != text {
            // Unix times keep their point in files whose other numbers have commas.
            self.last_time.1 = Timestamp::read(text, &numbers.clone(), self.reading.date_order)?;
            text.clone_into(&mut self.last_time.0);
        }
        Ok(self.last_time.1)
    }
}

/// From a URL or a request line. `None` unless it fetches something.
fn url_of(request: &str) -> Option<&str> {
    match cut(request, b' ') {
        Some(("GET", rest)) => Some(
            cut_last(rest, b' ')
                .filter(|(_, last)| last.starts_with("HTTP/"))
                .map_or(rest, |(url, _)| url),
        ),
        Some((method, _)) if method.bytes().all(|byte| byte.is_ascii_uppercase()) => None,
        _ => Some(request),
    }
}

/// By the stated type, or failing that by the file's name.
fn is_video(kind: &str, url: &str) -> Result<bool, String> {
    let is_among =
        |word: &str, words: &[&str]| words.iter().any(|known| word.eq_ignore_ascii_case(known));
    if kind.is_empty() && url.is_empty() {
        return Ok(true);
    }
    if kind.is_empty() {
        let path = url.split('?').next().unwrap_or_default();
        let is_audio =
            path.split(['/', '-', '_', '.', '=']).any(|word| word.eq_ignore_ascii_case("audio"));
        let file = path.rsplit('/').next().unwrap_or_default();
        let (stem, extension) = file.rsplit_once('.').unwrap_or((file, ""));
        let is_init = stem.split(['-', '_', '.']).any(|word| word.eq_ignore_ascii_case("init"));
        return Ok(!is_init
            && (!is_audio || path.contains("video"))
            && !is_among(extension, &NOT_VIDEO_FILES));
    }
    // A media type, like `video/mp4`, counts by its first half.
    let word = cut(kind, b'/').map_or(kind, |halves| halves.0);
    match is_among(word, &VIDEO) {
        false if !is_among(word, &NOT_VIDEO) => {
            Err(format!("the type {} is not video, audio, init or the like", excerpt(kind)))
        }
        is_video => Ok(is_video),
    }
}
