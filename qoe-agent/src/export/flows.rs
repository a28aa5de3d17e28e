//! `/v1/flows`: a page of the report, written as it is sent.

use std::sync::Arc;

use axum::body::Body;
use futures_util::stream;
use serde::Deserialize;

use crate::report::Published;

const DEFAULT_LIMIT: usize = 1000;
/// Flows in each piece of the body, which bounds a response's memory whatever its limit.
const CHUNK: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Page {
    limit: Option<usize>,
    /// The `next_cursor` of the page before.
    #[serde(default)]
    cursor: u32,
    /// Only flows with RTP or MPEG-TS.
    #[serde(default)]
    media: bool,
}

pub fn body(published: Arc<Published>, page: &Page) -> Body {
    let (report, only_media) = (&published.report, page.media);
    let is_before = |index: usize| report.flows[index].position < page.cursor;
    let (total, start) = if only_media {
        (report.with_media.len(), report.with_media.partition_point(|&index| is_before(index)))
    } else {
        (report.flows.len(), report.flows.partition_point(|flow| flow.position < page.cursor))
    };
    let flow_at = move |published: &Published, rank: usize| {
        let report = &published.report;
        report.flows[if only_media { report.with_media[rank] } else { rank }]
    };
    let end = total.min(start.saturating_add(page.limit.unwrap_or(DEFAULT_LIMIT)));
    let next_cursor = serde_json::json!((end < total).then(|| flow_at(&published, end).position));

    let head = format!("{{\"total\":{total},\"next_cursor\":{next_cursor},\"flows\":[");
    let chunks = (start..end).step_by(CHUNK).map(move |first| {
        let mut chunk = Vec::new();
        for rank in first..end.min(first + CHUNK) {
            chunk.extend((rank != start).then_some(b','));
            serde_json::to_writer(
                &mut chunk,
                &published.report.describe(&flow_at(&published, rank)),
            )?;
        }
        Ok::<_, serde_json::Error>(chunk)
    });
    Body::from_stream(stream::iter(
        [Ok(head.into_bytes())].into_iter().chain(chunks).chain([Ok(b"]}\n".to_vec())]),
    ))
}
