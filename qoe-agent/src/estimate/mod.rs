//! From snapshots of counters to scores. Nothing here does I/O or reads a clock.

mod classify;
pub mod g1071;
mod measure;
mod picture;
mod stream;
mod window;

pub use classify::Kind;
pub use picture::Picture;
pub use stream::{Assessment, StreamEstimator};

use crate::report::{Media, NoQoe};

/// Joins the streams of one flow. The video with the highest bitrate speaks for the flow.
pub fn combine<'a>(streams: impl IntoIterator<Item = &'a Assessment>) -> Media {
    let mut media = Media { rtp: Vec::new(), mpegts: None, qoe: Err(NoQoe::NotMedia) };
    let mut videos = 0;
    for stream in streams {
        media.rtp.extend(stream.rtp);
        videos += usize::from(stream.qoe.is_ok());
        let takes_over = match (&stream.qoe, &media.qoe) {
            (Ok(new), Ok(old)) => new.received_bps() > old.received_bps(),
            (Err(new), Err(old)) => new > old,
            (new, _) => new.is_ok(),
        };
        if takes_over {
            media.qoe = stream.qoe;
        }
        if stream.mpegts.is_some() && (takes_over || media.mpegts.is_none()) {
            media.mpegts = stream.mpegts;
        }
    }
    media.rtp.sort_by_key(|stream| stream.ssrc);
    if let Ok(qoe) = &mut media.qoe {
        // Retransmissions and FEC travel as a second stream, and repair what the first lost.
        qoe.extrapolation.several_videos |= videos > 1;
    }
    media
}
