//! Picks out the requests for audio and video from those for pages, manifests and init segments.

use itertools::Itertools;

use super::Exchange;
use crate::sessions::viewing::connection::MIN_GROWTH_BYTES;

/// No segment is smaller, and most manifests are.
pub const MIN_SEGMENT_BYTES: u32 = 8000;
/// A page asks for this many things within [`BURST_SECONDS`]. A player asks for at most the
/// manifests, init segments and first segments of two tracks.
const BURST_LEN: usize = 5;
const BURST_SECONDS: f64 = 0.01;
/// A page goes on loading while its requests are this close.
const LOADING_GAP_SECONDS: f64 = 0.35;
/// Only HTTP/2 and HTTP/3, which compress headers, have shorter requests.
const MIN_HTTP1_LEN: u16 = 200;
/// Requests for segments differ only in a number, so this share of all has much the same length.
const USUAL_SHARE: f64 = 0.12;
/// Two requests this close were made together.
pub const INSTANT_SECONDS: f64 = 0.03;
const MAX_INIT_BYTES: u32 = 2500;
const MIN_SLOW_SECONDS: f64 = 3.0;
/// A player's manifest comes at most this long before its next request.
const MAX_OPENING_GAP_SECONDS: f64 = 2.0;

pub struct Requests {
    pub list: Vec<Exchange>,
    /// Responses may share a connection at one time, so an exchange may hold parts of several.
    pub is_multiplexed: bool,
    /// Of the requests since the first for media, those that loaded pages.
    pub page_share: f64,
    /// When something else was asked for, such as an init segment or a playlist.
    pub other_times: Vec<f64>,
}

/// `all` are in the order of their starts.
pub fn for_media(all: &[Exchange]) -> Requests {
    let large = || all.iter().filter(|exchange| exchange.bytes >= MIN_SEGMENT_BYTES);
    let compressed = large().filter(|it| it.is_quic || it.request_len < MIN_HTTP1_LEN).count();
    let is_multiplexed = compressed * 2 > large().count()
        || all.iter().filter(|it| it.bytes == 0 && it.request_len >= MIN_HTTP1_LEN).count() * 4
            > large().count() + 8;
    let mut list =
        if is_multiplexed { without_small(&with_usual_length(all)) } else { whole_responses(all) };
    let is_page = pages(&list);
    let since_first = is_page.iter().skip_while(|&&is_page| is_page);
    let page_share = since_first.clone().filter(|&&is_page| is_page).count() as f64
        / since_first.count().max(1) as f64;
    let mut is_page = is_page.into_iter();
    list.retain(|_| is_page.next() == Some(false));
    let is_other = |exchange: &&Exchange| {
        let from = list.partition_point(|media| media.start < exchange.start);
        list.get(from).is_none_or(|media| media.start > exchange.start)
    };
    let other_times = all.iter().filter(is_other).map(|exchange| exchange.start).collect();
    Requests { list, is_multiplexed, page_share, other_times }
}

/// The last may be unanswered yet.
fn whole_responses(all: &[Exchange]) -> Vec<Exchange> {
    let large = all.iter().filter(|exchange| exchange.bytes >= MIN_SEGMENT_BYTES);
    // Some servers close every connection.
    let closes_all = large.clone().filter(|it| it.is_cut).count() * 2 > large.clone().count();
    let unanswered = all.last().filter(|last| last.bytes == 0 && last.request_len >= MIN_HTTP1_LEN);
    large.filter(|exchange| closes_all || !exchange.is_cut).chain(unanswered).copied().collect()
}

/// What came after another kind of request belongs to the segments that were under way.
fn with_usual_length(all: &[Exchange]) -> Vec<Exchange> {
    let lengths = all.iter().map(|exchange| exchange.request_len).sorted_unstable().collect_vec();
    let mut large = all
        .iter()
        .filter(|it| it.bytes >= MIN_SEGMENT_BYTES)
        .map(|it| it.request_len)
        .collect_vec();
    large.sort_unstable();
    let is_usual = |exchange: &Exchange| {
        // A QUIC packet may hold acknowledgements too.
        let len = exchange.request_len;
        let tolerance = if exchange.is_quic { 40 } else { (len / 50).max(1) };
        let alike = |lengths: &[u16]| {
            lengths.partition_point(|&other| other <= len.saturating_add(tolerance))
                - lengths.partition_point(|&other| other < len.saturating_sub(tolerance))
        };
        alike(&lengths) >= 3 && alike(&large) as f64 >= USUAL_SHARE * large.len() as f64
    };
    let are_usual = all.iter().map(is_usual).collect_vec();
    let mut kept: Vec<Exchange> = Vec::with_capacity(all.len());
    // A live stream's playlist is fetched all the time, and tells nothing.
    let shows_switches = are_usual.iter().filter(|&&is_usual| !is_usual).count() * 3 <= all.len();
    let mut is_switching = false;
    for (exchange, is_usual) in all.iter().zip(are_usual) {
        let follows_switch = std::mem::replace(&mut is_switching, !is_usual);
        if !is_switching {
            // A player that changes its bitrate asks for another init segment or playlist. If it does
            // so during a slow download, it has given that up and asks for the same segment again.
            let is_retry = shows_switches && follows_switch && has_slowed(&kept);
            match kept.last_mut().filter(|_| is_retry) {
                Some(given_up) => *given_up = Exchange { start: given_up.start, ..*exchange },
                None => kept.push(*exchange),
            }
        } else if exchange.bytes >= MIN_SEGMENT_BYTES {
            match kept.iter_mut().rfind(|earlier| earlier.connection == exchange.connection) {
                Some(earlier) if exchange.start - earlier.end < LOADING_GAP_SECONDS => {
                    earlier.bytes = earlier.bytes.saturating_add(exchange.bytes);
                    earlier.end = exchange.end;
                }
                Some(_) => kept.push(*exchange),
                None => {}
            }
        }
    }
    kept
}

/// Leaves out the requests that were answered in full by something small, and those of one instant
/// beyond one for each track.
fn without_small(exchanges: &[Exchange]) -> Vec<Exchange> {
    let is_kept = |&(index, exchange): &(usize, &Exchange)| {
        let within = |later: usize, seconds| {
            exchanges.get(index + later).map(|it| it.start - exchange.start <= seconds)
        };
        exchange.bytes >= MIN_SEGMENT_BYTES
            || match within(1, INSTANT_SECONDS) {
                None => true,
                Some(true) => {
                    exchanges[index + 1].bytes >= MIN_SEGMENT_BYTES
                        || index + 2 == exchanges.len()
                        || within(2, INSTANT_SECONDS) == Some(false)
                }
                Some(false) => {
                    !exchange.is_quic
                        || !(MIN_GROWTH_BYTES..MAX_INIT_BYTES).contains(&exchange.bytes)
                }
            }
    };
    let kept =
        exchanges.iter().enumerate().filter(is_kept).map(|(_, exchange)| *exchange).collect_vec();
    let first = kept.iter().position(|exchange| exchange.bytes >= MIN_SEGMENT_BYTES).unwrap_or(0);
    let partner = first.checked_sub(1).filter(|&it| kept[it].bytes < MIN_GROWTH_BYTES);
    kept[partner.unwrap_or(first)..].into()
}

/// Whether the last two took long, at a fraction of the earlier rate.
fn has_slowed(exchanges: &[Exchange]) -> bool {
    let (earlier, latest) = exchanges.split_at(exchanges.len().saturating_sub(2));
    let seconds = |some: &[Exchange]| some.iter().map(|it| it.end - it.start).sum::<f64>();
    let rate =
        |some: &[Exchange]| some.iter().map(|it| f64::from(it.bytes)).sum::<f64>() / seconds(some);
    seconds(latest) >= MIN_SLOW_SECONDS
        && rate(latest) * 2.0 < rate(&earlier[earlier.len().saturating_sub(8)..])
}

/// For each request, whether it is part of a page's loading.
fn pages(requests: &[Exchange]) -> Vec<bool> {
    let (mut is_loading, mut previous) = (false, f64::NEG_INFINITY);
    let is_page = |(index, request): (usize, &Exchange)| {
        let last = requests.get(index + BURST_LEN - 1);
        is_loading = last.is_some_and(|last| last.start - request.start <= BURST_SECONDS)
            || is_loading && request.start - previous <= LOADING_GAP_SECONDS;
        previous = request.start;
        is_loading
    };
    requests.iter().enumerate().map(is_page).collect()
}

/// The first of the small requests that led up to the first segment.
pub fn start_of_session(all: &[Exchange], first_segment: f64) -> f64 {
    let before = &all[..all.partition_point(|exchange| exchange.start < first_segment)];
    let mut start = first_segment;
    for exchange in before.iter().rev() {
        if start - exchange.end > MAX_OPENING_GAP_SECONDS || exchange.bytes >= 8 * MIN_SEGMENT_BYTES
        {
            break;
        }
        start = exchange.start;
    }
    start
}
