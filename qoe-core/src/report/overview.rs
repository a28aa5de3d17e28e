//! Joins a report with what routing has measured and with the sessions, and works out each video's remedies.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::{Flow, Report, Score, main_voice};
use crate::flow::{FlowId, UDP, direction_name};
use crate::media::{Limits, Media, NoQoe, Qoe, Rtp, Voice};
use crate::remedies::{Adviser, Case, OtherRoute, Verdict};
use crate::sessions::viewing::Viewing;
use crate::tables::{Entry, FlowCount};
use crate::units::Mos;

const GOOD_MOS: Mos = Mos(4.5);

static NO_VERDICT: Verdict =
    Verdict { meets_target: None, class: None, class_confidence: None, remedies: Vec::new() };

/// What a route's head has measured from end to end. It replaces the flow's local score.
#[derive(Clone, Debug)]
pub struct Routed {
    /// The route that the flow is on, hinted or not.
    pub route: Arc<str>,
    /// `None` for a flow that is not video.
    pub qoe: Option<Result<Qoe, NoQoe>>,
    /// `None` for a flow that is not routed as voice.
    pub voice: Option<RoutedVoice>,
    pub other_route: Option<OtherRoute>,
}

#[derive(Clone, Copy, Debug)]
pub struct RoutedVoice {
    pub ssrc: u32,
    /// `None` while the loss up to the far end is unknown.
    pub score: Option<Voice>,
}

pub type RoutedFlows = IndexMap<FlowId, Routed, RandomState>;

/// All that an output shows of flows. Reading it computes nothing.
#[derive(Debug, Default)]
pub struct Overview {
    pub report: Arc<Report>,
    pub viewing: Arc<Viewing>,
    routed: Arc<RoutedFlows>,
    /// For each entry of the report's media.
    joined: Vec<Joined>,
}

#[derive(Debug)]
struct Joined {
    /// Into the routed flows.
    routed: Option<usize>,
    /// Where the flow has a score.
    verdict: Option<Arc<Verdict>>,
}

impl Overview {
    /// Reports and routing's rounds come at different times. A verdict of `previous`, which the same
    /// adviser must have made, is kept while the score that it judged is.
    pub fn new(
        report: Arc<Report>,
        viewing: Arc<Viewing>,
        routed: Arc<RoutedFlows>,
        adviser: &Adviser,
        previous: Option<&Self>,
    ) -> Self {
        let mut shared = vec![None; routed.len()];
        let join = |Entry { index, value: media, .. }: &Entry<Media>| {
            let flow = &report.counts.flows[*index];
            let index = routed.get_index_of(&report.id_of(flow));
            let routed = index.map(|index| &routed[index]);
            let verdict = best_qoe(media, routed).ok().map(|qoe| {
                let judge = || {
                    let kept = previous.and_then(|it| it.verdict_on(flow, qoe, routed));
                    kept.unwrap_or_else(|| adviser.judge(&case(media, qoe, routed)).into())
                };
                // A flow's points share its score from end to end. A tree may also go by their jitter.
                let is_own = media.qoe.as_ref().is_ok_and(|own| std::ptr::eq(own, qoe));
                match index.filter(|_| !is_own && !adviser.has_tree()) {
                    Some(index) => Arc::clone(shared[index].get_or_insert_with(judge)),
                    None => judge(),
                }
            });
            Joined { routed: index, verdict }
        };
        let joined = report.media.entries().iter().map(join).collect();
        Self { report, viewing, routed, joined }
    }

    /// The verdict on this very score, if that is the flow's here too.
    fn verdict_on(
        &self,
        flow: &FlowCount,
        qoe: &Qoe,
        routed: Option<&Routed>,
    ) -> Option<Arc<Verdict>> {
        let index = self.report.media.index_of(flow)?;
        let (media, joined) = (&self.report.media.entries()[index].value, &self.joined[index]);
        let own = joined.routed.map(|index| &self.routed[index]);
        let is_same = own.map(std::ptr::from_ref) == routed.map(std::ptr::from_ref)
            && std::ptr::eq(best_qoe(media, own).ok()?, qoe);
        joined.verdict.as_ref().filter(|_| is_same).cloned()
    }

    /// Each flow that has media, with what routing knows of it.
    fn media(&self) -> impl Iterator<Item = (&FlowCount, &Media, Option<&Routed>)> {
        self.report.media.entries().iter().zip(&self.joined).map(|(entry, joined)| {
            let routed = joined.routed.map(|index| &self.routed[index]);
            (&self.report.counts.flows[entry.index], &entry.value, routed)
        })
    }

    fn verdict(&self, flow: &FlowCount) -> Option<&Verdict> {
        self.joined[self.report.media.index_of(flow)?].verdict.as_deref()
    }

    pub fn describe(&self, flow: &FlowCount) -> Flow<'_> {
        let (report, point, tuple) = (&self.report, flow.key.point(), (&flow.key).into());
        let stream_table = report.counts.unfollowed.get(flow).is_some();
        let (media, otherwise) = match flow.key.protocol() {
            UDP if stream_table => (report.media.get(flow), NoQoe::StreamTableFull),
            UDP => (report.media.get(flow), NoQoe::NotMedia),
            // A capture may have RTP in RTSP.
            _ => (report.media.get(flow), NoQoe::NotUdp),
        };
        let routed = self.routed.get(&report.id_of(flow));
        let qoe = media.map_or(Err(otherwise), |media| best_qoe(media, routed));
        let limits = media.map(|media| media.limits).unwrap_or_default();
        let connection = self.viewing.connections.get(&flow.key).unwrap_or_default();
        Flow {
            interface: report.interface_name(point),
            direction: direction_name(point.direction),
            tuple,
            translated: report.translations.get(flow).map(|nat| nat.other_side(&tuple)),
            route: routed.map(|routed| &*routed.route),
            server_name: connection.server_name,
            tcp: connection.tcp,
            count: flow.count,
            rtp: media.map(|media| best_rtp(media, routed)).unwrap_or_default(),
            srt: media.and_then(|media| media.srt.as_deref()),
            mpegts: media.and_then(|media| media.mpegts.as_deref()),
            qoe: qoe.ok().map(Score::Stream),
            no_qoe_reason: qoe.err().map(NoQoe::name),
            limited_by: Limits { stream_table, ..limits }.names(),
            verdict: self.verdict(flow).unwrap_or(&NO_VERDICT),
        }
    }

    /// The flows that have a score.
    pub fn videos(&self) -> impl Iterator<Item = (&FlowCount, Score<'_>)> {
        self.media().filter_map(|(flow, media, routed)| {
            Some((flow, Score::Stream(best_qoe(media, routed).ok()?)))
        })
    }

    /// The flows that have a voice score.
    pub fn voices(&self) -> impl Iterator<Item = (&FlowCount, Voice)> {
        self.media().filter_map(|(flow, media, routed)| {
            main_voice(&media.rtp)?;
            Some((flow, *main_voice(&best_rtp(media, routed))?))
        })
    }

    /// The flows that carry SRT data, with or without a score.
    pub fn srt_flows(&self) -> impl Iterator<Item = &FlowCount> {
        let is_live = |media: &Media| !matches!(media.qoe, Err(NoQoe::NoPackets));
        let entries = self.report.media.entries().iter();
        let feeds = entries.filter(move |entry| entry.value.srt.is_some() && is_live(&entry.value));
        feeds.map(|entry| &self.report.counts.flows[entry.index])
    }

    pub fn meets_target(&self, flow: &FlowCount) -> Option<bool> {
        self.verdict(flow)?.meets_target
    }

    /// Sorts a video among the worst. A good call scores low, and must not hide a bad broadcast.
    /// Scores that are nearly equal keep their order, so that lists do not flicker.
    pub fn rank(&self, flow: &FlowCount, Score::Stream(qoe): Score<'_>) -> (i32, u32) {
        let is_good_call = qoe.call && self.meets_target(flow) == Some(true);
        rank(flow, if is_good_call { GOOD_MOS } else { qoe.mos })
    }

    /// One for each of the videos.
    pub fn verdicts(&self) -> impl Iterator<Item = &Verdict> {
        self.joined.iter().filter_map(|joined| joined.verdict.as_deref())
    }
}

fn best_qoe<'a>(media: &'a Media, routed: Option<&'a Routed>) -> Result<&'a Qoe, NoQoe> {
    let is_alive = !matches!(media.qoe, Err(NoQoe::NoPackets | NoQoe::Audio));
    let routed = routed.and_then(|routed| routed.qoe.as_ref()).filter(|_| is_alive);
    routed.unwrap_or(&media.qoe).as_ref().map_err(|&reason| reason)
}

fn best_rtp<'a>(media: &'a Media, routed: Option<&Routed>) -> Cow<'a, [Rtp]> {
    let mut streams = Cow::from(&media.rtp);
    if let Some(RoutedVoice { ssrc, score }) = routed.and_then(|routed| routed.voice) {
        let is_routed = |rtp: &&mut Rtp| rtp.ssrc == ssrc && rtp.voice.is_some();
        streams.to_mut().iter_mut().filter(is_routed).for_each(|rtp| rtp.voice = score);
    }
    streams
}

/// See [`Overview::rank`].
pub fn rank(flow: &FlowCount, mos: Mos) -> (i32, u32) {
    ((mos.0 * 10.0) as i32, flow.position)
}

fn case<'a>(media: &Media, qoe: &'a Qoe, routed: Option<&'a Routed>) -> Case<'a> {
    let scored = media.rtp.iter().find(|rtp| Some(rtp.ssrc) == qoe.ssrc);
    Case {
        jitter_ms: scored.and_then(|rtp| rtp.jitter_ms),
        other_route: routed.and_then(|routed| routed.other_route.as_ref()),
        ..qoe.into()
    }
}
