//! A flow as a row of the table or of CSV.

use itertools::Itertools;
use qoe_core::flow::Protocol;
use qoe_core::media::{Kind, Qoe, Srt};
use qoe_core::report::Flow;
use qoe_core::sessions::names::ServerName;

use crate::cli::output::cell;

pub const TABLE_HEADER: [&str; 11] = [
    "POINT",
    "PROTO",
    "SOURCE",
    "DESTINATION",
    " PACKETS",
    " BYTES",
    " LOST",
    " RATE",
    " LOSS",
    " MOS",
    "NOTE",
];

pub fn table_row(flow: &Flow<'_>) -> [String; 11] {
    let qoe = flow.stream_score();
    let [source, destination] = flow.tuple.endpoints();
    let point =
        [flow.interface, flow.direction].into_iter().flatten().collect::<Vec<_>>().join(" ");
    // Where there is no video, the voice has the columns.
    let voice = flow.voice().filter(|_| qoe.is_none() && flow.no_qoe_reason == Some("audio"));
    [
        if point.is_empty() { "-".into() } else { point },
        Protocol(flow.tuple.protocol).to_string(),
        source,
        destination,
        flow.count.packets.to_string(),
        flow.count.bytes.to_string(),
        cell(
            rtp_lost(flow)
                .or(flow.srt.map(|srt| srt.lost))
                .map(|lost| lost.to_string())
                .or_else(|| Some(format!("{} TS", flow.mpegts?.lost_packets?))),
            "-",
        ),
        cell(qoe.map(|qoe| qoe.bitrate_bps).or(voice.map(|voice| voice.audio.bitrate)), "-"),
        cell(qoe.map(|qoe| qoe.loss_ratio).or(voice.map(|voice| voice.loss_ratio)), "-"),
        cell(qoe.map(|qoe| qoe.mos).or(voice.map(|voice| voice.mos)), "-"),
        note(flow),
    ]
}

fn note(flow: &Flow<'_>) -> String {
    let is_media = !flow.rtp.is_empty() || flow.mpegts.is_some() || flow.srt.is_some();
    let subject = match flow.stream_score() {
        Some(qoe) => Some(picture(qoe)),
        None if is_media => flow.no_qoe_reason.map(|reason| reason.replace('_', " ")),
        None => server_name(flow).map(Into::into),
    };
    let freezes = flow.scored_rtp().and_then(|rtp| rtp.video).filter(|video| video.freezes != 0);
    let notes = [
        subject,
        flow.srt.map(srt_counts),
        repaired(flow).map(|packets| format!("{packets} repaired")),
        freezes.map(|it| format!("freezes: {}, {:.1} s", it.freezes, it.freeze_seconds)),
        flow.voice().map(|voice| {
            let remarks = [voice.codec, voice.extrapolated.then_some("extrapolated")];
            format!("voice {} ({})", voice.mos, remarks.into_iter().flatten().join(", "))
        }),
        flow.verdict.remedies.first().map(|remedy| remedy.text.clone()),
        (!flow.limited_by.is_empty())
            .then(|| format!("limited by {}", flow.limited_by.join(", ").replace('_', " "))),
    ];
    notes.into_iter().flatten().join("; ")
}

fn picture(qoe: &Qoe) -> String {
    let kind = if qoe.call { "call, " } else { "" };
    let remark = if qoe.extrapolation.causes().is_empty() { "" } else { ", extrapolated" };
    let (size, source) = (qoe.picture.resolution, qoe.picture.resolution_source.name());
    format!("{kind}{size} ({source}), {} fps{remark}", qoe.picture.fps.0)
}

fn srt_counts(srt: &Srt) -> String {
    let counts =
        [(Some(srt.retransmitted), "resent"), (srt.late, "late"), (srt.unrecovered, "unrecovered")];
    let mut known =
        counts.into_iter().filter_map(|(count, name)| Some(format!("{} {name}", count?)));
    format!("SRT, {}", known.join(", "))
}

pub const CSV_HEADER: [&str; 39] = [
    "interface",
    "direction",
    "protocol",
    "src",
    "src_port",
    "dst",
    "dst_port",
    "packets",
    "bytes",
    "rtp_streams",
    "rtp_lost",
    "continuity_errors",
    "mos",
    "bitrate_bps",
    "loss_ratio",
    "width",
    "height",
    "fps",
    "extrapolated",
    "no_qoe_reason",
    "limited_by",
    "server_name",
    "client_rtt_ms",
    "server_rtt_ms",
    "retransmitted_packets",
    "call",
    "rtp_repaired",
    "raw_loss_ratio",
    "frames",
    "freezes",
    "freeze_seconds",
    "voice_codec",
    "voice_mos",
    "voice_loss_ratio",
    "srt_lost",
    "srt_retransmitted",
    "srt_late",
    "srt_unrecovered",
    "srt_rtt_ms",
];

pub fn csv_row(flow: &Flow<'_>) -> [String; 39] {
    let (qoe, voice, srt) = (flow.stream_score(), flow.voice(), flow.srt);
    let frames = flow.scored_rtp().and_then(|rtp| rtp.video);
    [
        cell(flow.interface, ""),
        cell(flow.direction, ""),
        flow.tuple.protocol.to_string(),
        flow.tuple.src.to_string(),
        cell(flow.tuple.src_port, ""),
        flow.tuple.dst.to_string(),
        cell(flow.tuple.dst_port, ""),
        flow.count.packets.to_string(),
        flow.count.bytes.to_string(),
        flow.rtp.len().to_string(),
        cell(rtp_lost(flow), ""),
        cell(flow.mpegts.and_then(|mpegts| mpegts.continuity_errors), ""),
        cell(qoe.map(|qoe| qoe.mos.0), ""),
        cell(qoe.map(|qoe| qoe.bitrate_bps.0.round()), ""),
        cell(qoe.map(|qoe| qoe.loss_ratio.0), ""),
        cell(qoe.map(|qoe| qoe.picture.resolution.width), ""),
        cell(qoe.map(|qoe| qoe.picture.resolution.height), ""),
        cell(qoe.map(|qoe| qoe.picture.fps.0), ""),
        cell(qoe.map(|qoe| !qoe.extrapolation.causes().is_empty()), ""),
        cell(flow.no_qoe_reason, ""),
        flow.limited_by.join(" "),
        cell(server_name(flow), ""),
        cell(flow.tcp.and_then(|tcp| tcp.client_rtt_ms), ""),
        cell(flow.tcp.and_then(|tcp| tcp.server_rtt_ms), ""),
        cell(flow.tcp.map(|tcp| tcp.retransmitted_packets), ""),
        cell(qoe.map(|qoe| qoe.call), ""),
        cell(repaired(flow), ""),
        cell(qoe.and_then(|qoe| Some(qoe.raw_loss_ratio?.0)), ""),
        cell(frames.map(|video| video.frames), ""),
        cell(frames.map(|video| video.freezes), ""),
        cell(frames.map(|video| video.freeze_seconds), ""),
        cell(voice.and_then(|voice| voice.codec), ""),
        cell(voice.map(|voice| voice.mos.0), ""),
        cell(voice.map(|voice| voice.loss_ratio.0), ""),
        cell(srt.map(|srt| srt.lost), ""),
        cell(srt.map(|srt| srt.retransmitted), ""),
        cell(srt.and_then(|srt| srt.late), ""),
        cell(srt.and_then(|srt| srt.unrecovered), ""),
        cell(srt.and_then(|srt| srt.rtt_ms), ""),
    ]
}

fn server_name<'a>(flow: &'a Flow<'_>) -> Option<&'a str> {
    flow.server_name.as_ref().map(ServerName::as_str)
}

fn repaired(flow: &Flow<'_>) -> Option<u64> {
    flow.rtp.iter().filter_map(|rtp| rtp.repaired).sum1()
}

fn rtp_lost(flow: &Flow<'_>) -> Option<u64> {
    flow.rtp
        .iter()
        .filter(|rtp| rtp.kind != Some(Kind::Repair))
        .map(|rtp| rtp.lost)
        .reduce(|sum, lost| sum + lost)
}
