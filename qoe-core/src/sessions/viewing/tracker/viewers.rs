//! Holds the viewers, and knows when each must next be looked at.
//!
//! Most are clients that fetched a page and went quiet. They rest until they ask for something.

use foldhash::HashMap;

use crate::sessions::viewing::viewer::{Viewer, ViewerKey};

/// The viewers are followed in so many turns.
pub const SHARES: usize = 8;

/// A viewer keeps its place for as long as it lasts.
#[derive(Default)]
pub struct Viewers {
    places: HashMap<ViewerKey, u32>,
    viewers: Vec<Option<Box<(ViewerKey, Viewer)>>>,
    /// For each place, in seconds.
    due: Vec<f64>,
    free: Vec<u32>,
}

impl Viewers {
    /// `None` if the viewer is new and there are `limit` already.
    pub fn find_or_add(
        &mut self,
        key: ViewerKey,
        limit: usize,
        new: impl FnOnce() -> Viewer,
    ) -> Option<u32> {
        if let Some(&place) = self.places.get(&key) {
            return Some(place);
        } else if self.places.len() >= limit {
            return None;
        }
        let place = self.free.pop().unwrap_or_else(|| {
            self.viewers.push(None);
            self.due.push(0.0);
            self.due.len() as u32 - 1
        });
        self.places.insert(key.clone(), place);
        self.viewers[place as usize] = Some(Box::new((key, new())));
        Some(place)
    }

    pub fn get(&mut self, place: u32) -> Option<&mut Viewer> {
        Some(&mut self.viewers.get_mut(place as usize)?.as_mut()?.1)
    }

    /// It is looked at in the next tick.
    pub fn wake(&mut self, place: u32) {
        if let Some(due) = self.due.get_mut(place as usize) {
            *due = 0.0;
        }
    }

    /// `follow` gives the time when the viewer is next due, or `None` once it has gone.
    pub fn follow_due(
        &mut self,
        share: usize,
        now: f64,
        mut follow: impl FnMut(u32, &ViewerKey, &mut Viewer) -> Option<f64>,
    ) {
        let len = self.due.len().div_ceil(SHARES);
        let all = (0..).zip(self.due.iter_mut().zip(&mut self.viewers));
        for (place, (due, held)) in all.skip(share * len).take(len) {
            let Some((key, viewer)) = held.as_deref_mut().filter(|_| *due <= now) else { continue };
            if let Some(next) = follow(place, key, viewer) {
                *due = next;
            } else {
                self.places.remove(key);
                self.free.push(place);
                *held = None;
            }
        }
    }
}
