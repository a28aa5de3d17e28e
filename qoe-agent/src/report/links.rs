//! The interfaces that are watched, or should be.

use std::collections::BTreeMap;

use qoe_common::key::{Direction, Point};

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub index: u32,
    pub has_carrier: bool,
    /// At ingress and at egress.
    pub hooks: [&'static str; 2],
}

/// By name. `None` is an interface that the configuration names in full and that is not watched.
#[derive(Debug, Default)]
pub struct Links(pub BTreeMap<String, Option<Link>>);

impl Links {
    pub fn point(&self, name: &str, direction: Direction) -> Option<Point> {
        Some(Point { interface: self.0.get(name)?.as_ref()?.index, direction })
    }

    pub fn points(&self) -> impl Iterator<Item = Point> {
        self.0.values().flatten().flat_map(|link| crate::kernel::points(link.index))
    }

    pub fn are_all_watched(&self) -> bool {
        !self.0.is_empty() && self.0.values().all(Option::is_some)
    }
}
