//! Variable-bitrate video in four renditions, with playlists that switch on a schedule, and nginx
//! to serve it over TLS.

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use qoe_lab::{Line, Namespace, Process};
use tempfile::TempDir;

use super::mean;
use crate::agent::wait_for;
use crate::process::Run;

pub const SEGMENT_SECONDS: usize = 4;
pub const AUDIO_KBPS: u32 = 64;
/// Each rendition's quality, as x264's rate factor, and the kbit/s that it may be capped at.
const RENDITIONS: [(u32, u32); 4] = [(33, 400), (27, 800), (21, 1600), (14, 3200)];
const AUDIO: usize = RENDITIONS.len();
/// Grain comes and goes in periods that never line up.
const PICTURE: &str = "testsrc2=size=480x270:rate=15,\
    noise=alls=6:allf=t:enable='gt(sin(t*0.59+3)+sin(t*0.17+1),0.2)',\
    noise=alls=9:allf=t:enable='gt(sin(t*0.97+5)+sin(t*0.41),1.0)',\
    avgblur=5:enable='gt(sin(t*0.67+2)+sin(t*0.29+3),0.9)'";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Dash,
    Hls,
}

pub struct Origin {
    folder: TempDir,
    /// The bytes of each segment of each rendition.
    sizes: Vec<Vec<f64>>,
}

impl Origin {
    /// Uncapped, sizes follow the scenes however hard they get.
    pub fn encode(segments: usize, is_capped: bool) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut renditions = String::new();
        for (at, (crf, cap)) in RENDITIONS.into_iter().enumerate() {
            write!(renditions, " -map 0 -crf:v:{at} {crf}")?;
            if is_capped {
                write!(renditions, " -maxrate:v:{at} {cap}k -bufsize:v:{at} {}k", 2 * cap)?;
            }
        }
        let arguments = format!(
            "-v error -nostdin -f lavfi -i {PICTURE} -f lavfi -i anoisesrc=r=32000:seed=1 -t {} {renditions} -map 1 \
             -c:v libx264 -preset ultrafast -g 60 -sc_threshold 0 -c:a aac -aac_coder fast -b:a {AUDIO_KBPS}k \
             -f dash -seg_duration {SEGMENT_SECONDS} -init_seg_name init-$RepresentationID$.mp4 \
             -media_seg_name $RepresentationID$-$Number$.m4s all.mpd",
            segments * SEGMENT_SECONDS
        );
        Command::new("ffmpeg").current_dir(&folder).args(arguments.split_whitespace()).run()?;
        let size = |rendition, segment| {
            Ok(fs::metadata(folder.path().join(format!("{rendition}-{segment}.m4s")))?.len() as f64)
        };
        let sizes = (0..AUDIO)
            .map(|rendition| (1..=segments).map(|segment| size(rendition, segment)).collect())
            .collect::<Result<_>>()?;
        Ok(Self { folder, sizes })
    }

    /// Each rendition's mean bitrate.
    pub fn ladder_kbps(&self) -> Vec<f64> {
        self.sizes
            .iter()
            .map(|sizes| (mean(sizes.iter().copied()) * 0.008 / SEGMENT_SECONDS as f64).round())
            .collect()
    }

    /// Each rendition's largest segment over its smallest.
    pub fn spreads(&self) -> impl Iterator<Item = f64> {
        self.sizes.iter().map(|sizes| {
            sizes.iter().copied().fold(0.0, f64::max)
                / sizes.iter().copied().fold(f64::MAX, f64::min)
        })
    }

    pub fn access_log(&self) -> PathBuf {
        self.folder.path().join("access.log")
    }

    /// Writes a playlist that takes each segment from the rendition given, and returns its URL.
    /// ffmpeg neither adapts nor sends CMCD, so both are written into it.
    pub fn publish(&self, name: &str, protocol: Protocol, renditions: &[usize]) -> Result<String> {
        let ladder = self.ladder_kbps();
        let url = |(at, &rendition): (usize, &usize)| {
            let cmcd =
                ladder.get(rendition).map_or(format!("br%3D{AUDIO_KBPS}%2Cot%3Da"), |kbps| {
                    format!("br%3D{kbps}%2Cot%3Dv")
                });
            format!("{rendition}-{}.m4s?CMCD={cmcd}%2Csid%3D%22{name}%22", at + 1)
        };
        let audio = vec![AUDIO; renditions.len()];
        let tracks = [("video", renditions), ("audio", &audio)];
        let mut text = String::new();
        if protocol == Protocol::Dash {
            let seconds = renditions.len() * SEGMENT_SECONDS;
            write!(
                text,
                r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-main:2011" type="static" mediaPresentationDuration="PT{seconds}S"><Period>"#
            )?;
            for (kind, track) in tracks {
                write!(
                    text,
                    r#"<AdaptationSet contentType="{kind}"><Representation id="{kind}" mimeType="{kind}/mp4" bandwidth="1">"#
                )?;
                write!(
                    text,
                    r#"<SegmentList duration="{SEGMENT_SECONDS}"><Initialization sourceURL="init-{}.mp4"/>"#,
                    track[0]
                )?;
                track.iter().enumerate().try_for_each(|segment| {
                    write!(text, r#"<SegmentURL media="{}"/>"#, url(segment))
                })?;
                text.push_str("</SegmentList></Representation></AdaptationSet>");
            }
            text.push_str("</Period></MPD>");
        } else {
            for (kind, track) in tracks {
                let mut list = format!(
                    "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{SEGMENT_SECONDS}\n#EXT-X-MAP:URI=\"init-{}.mp4\"\n",
                    track[0]
                );
                track.iter().enumerate().try_for_each(|segment| {
                    writeln!(list, "#EXTINF:{SEGMENT_SECONDS},\n{}", url(segment))
                })?;
                fs::write(
                    self.folder.path().join(format!("{name}-{kind}.m3u8")),
                    list + "#EXT-X-ENDLIST\n",
                )?;
            }
            writeln!(
                text,
                "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"a\",URI=\"{name}-audio.m3u8\""
            )?;
            writeln!(text, "#EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO=\"a\"\n{name}-video.m3u8")?;
        }
        let file = format!("{name}.{}", if protocol == Protocol::Dash { "mpd" } else { "m3u8" });
        fs::write(self.folder.path().join(&file), text)?;
        Ok(format!("https://{}/{file}", Line::SENDER))
    }

    pub fn serve(&self, namespace: &Namespace) -> Result<Process> {
        let certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=origin -keyout key.pem -out certificate.pem";
        Command::new("openssl")
            .current_dir(&self.folder)
            .args(certificate.split(' '))
            .stderr(Stdio::null())
            .run()?;
        let config = "daemon off; master_process off; pid nginx.pid; events {}\n\
             http { access_log access.log combined; server { listen 443 ssl; root .; \
             ssl_certificate certificate.pem; ssl_certificate_key key.pem; } }";
        fs::write(self.folder.path().join("nginx.conf"), config)?;
        let mut nginx = Command::new("nginx");
        let mut nginx = namespace.spawn(
            nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(self.folder.path()),
        )?;
        wait_for("nginx", || {
            ensure!(nginx.0.try_wait()?.is_none(), "it has ended");
            Ok(self.folder.path().join("nginx.pid").exists().then_some(()))
        })?;
        Ok(nginx)
    }
}
