//! Keeps time for the live windows, and owns what feeds them: the logs and the kernel's notices.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use qoe_common::connection::{Missed, Notice};
use qoe_core::sessions::SessionSettings;
use qoe_core::sessions::viewing::{TickStep, ViewingSettings};
use qoe_core::sessions::wire::SegmentEstimator;
use qoe_files::logs::LogRule;
use tokio::time::{Instant, sleep_until};

use super::follower::Follower;
use super::{Audiences, Viewers};
use crate::clock;
use crate::kernel::Notices;

const TICK: Duration = Duration::from_secs(1);
/// The kernel's rings are emptied this often: after a pass that found nothing, after one that found
/// something, and after one that found [`MANY_ENTRIES`].
const DRAIN_INTERVALS: [Duration; 3] =
    [Duration::from_millis(200), Duration::from_millis(50), Duration::from_millis(10)];
const MANY_ENTRIES: usize = 200;

#[derive(Clone, PartialEq)]
pub struct AudienceSettings {
    pub sessions: SessionSettings,
    pub viewing: ViewingSettings,
    pub logs: Vec<LogRule>,
}

pub struct Timer {
    audiences: Arc<Audiences>,
    sessions: SessionSettings,
    notices: Notices,
    viewers: Viewers,
    wire: Option<SegmentEstimator>,
    followers: Vec<Follower>,
    /// For settings that are not yet in force.
    prepared: Vec<Follower>,
    /// Kept here, so that a reload does not put the tick off.
    tick_due: Instant,
}

impl Timer {
    pub fn start(
        audiences: Arc<Audiences>,
        settings: &AudienceSettings,
        notices: Notices,
        viewers: Viewers,
    ) -> Result<Self> {
        let (sessions, wire) =
            (settings.sessions.clone(), SegmentEstimator::new(&settings.sessions));
        let (followers, prepared, tick_due) = (Vec::new(), Vec::new(), Instant::now() + TICK);
        let mut timer =
            Self { audiences, sessions, notices, viewers, wire, followers, prepared, tick_due };
        timer.prepare(settings)?;
        // Only at the start are a log's earlier rows new.
        timer.start_followers(true);
        Ok(timer)
    }

    /// Does all that can fail in a change of settings, and changes nothing that is counted.
    pub fn prepare(&mut self, settings: &AudienceSettings) -> Result<()> {
        let group_by = settings.sessions.group_by;
        let is_new = |rule: &&LogRule| {
            self.followers.iter().all(|old| (&old.rule, old.group_by) != (rule, group_by))
        };
        let follower = |rule| Follower::new(rule, group_by, Arc::clone(&self.audiences));
        self.prepared = settings.logs.iter().filter(is_new).map(follower).collect::<Result<_>>()?;
        Ok(())
    }

    pub fn abort(&mut self) {
        self.prepared.clear();
    }

    /// For the settings that were prepared. It leaves alone the logs whose rule is the same.
    pub fn commit(&mut self, AudienceSettings { sessions, viewing, logs }: &AudienceSettings) {
        self.viewers.reconfigure(viewing);
        self.audiences.live().reconfigure(super::live(sessions));
        if *sessions != self.sessions {
            (self.wire, self.sessions) = (SegmentEstimator::new(sessions), sessions.clone());
        }
        self.followers.retain(|old| old.group_by == sessions.group_by && logs.contains(&old.rule));
        self.start_followers(false);
    }

    fn start_followers(&mut self, takes_past: bool) {
        for follower in self.prepared.drain(..) {
            follower.start(takes_past);
            self.followers.push(follower);
        }
    }

    /// Returns only on failure, and loses nothing if it is cancelled. It blocks its thread at times.
    pub async fn run(&mut self) -> Result<()> {
        let mut entries = 0;
        loop {
            let interval =
                DRAIN_INTERVALS[usize::from(entries > 0) + usize::from(entries >= MANY_ENTRIES)];
            sleep_until(self.tick_due.min(Instant::now() + interval)).await;
            entries = self.drain()?;
            self.viewers.poll();
            if Instant::now() >= self.tick_due {
                self.tick()?;
            }
        }
    }

    /// Gives the number of entries.
    fn drain(&mut self) -> Result<usize> {
        let (tracker, now_ns) = (&mut self.viewers.tracker, clock::now_ns());
        let boot = clock::now() - Duration::from_nanos(now_ns);
        // A connection's name comes before its requests.
        let handshakes = self.notices.drain_handshakes(|handshake, payload| {
            tracker.add_handshake(&handshake.key, handshake.sequence, payload, now_ns);
        })?;
        let notices = self.notices.drain(|notice| {
            tracker.add_notice(notice, now_ns);
            if let (Notice::Request(request), Some(wire)) = (notice, &mut self.wire) {
                let time = boot + Duration::from_nanos(request.time_ns);
                wire.add(request, tracker.server_name(&request.key), time);
            }
        })?;
        Ok(handshakes + notices)
    }

    fn tick(&mut self) -> Result<()> {
        let mut missed_requests = None;
        if let Some(wire) = &mut self.wire {
            wire.poll(&self.viewers.tables, clock::now());
            missed_requests = Some(self.notices.missed(Missed::Notice)?);
        }
        self.audiences.tick(self.wire.as_mut(), missed_requests);
        for step in TickStep::all() {
            self.viewers.take_step(step);
            self.drain()?;
        }
        self.viewers.publish(&self.notices)?;
        self.tick_due = (self.tick_due + TICK).max(Instant::now());
        Ok(())
    }
}
