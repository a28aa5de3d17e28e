//! The interfaces that are watched, or should be.

use std::collections::{BTreeMap, BTreeSet};

use qoe_common::key::{Direction, Point};

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub index: u32,
    pub has_carrier: bool,
    /// At ingress and at egress.
    pub hooks: [&'static str; 2],
}

#[derive(Debug, Default)]
pub struct Links {
    /// `None` is an interface that the configuration names in full and that is not watched.
    pub by_name: BTreeMap<String, Option<Link>>,
    /// Were watched once, by name or pattern.
    pub gone: BTreeSet<String>,
}

impl Links {
    pub fn point(&self, name: &str, direction: Direction) -> Option<Point> {
        Some(Point { interface: self.by_name.get(name)?.as_ref()?.index, direction })
    }

    pub fn points(&self) -> impl Iterator<Item = Point> {
        self.by_name.values().flatten().flat_map(|link| crate::kernel::points(link.index))
    }

    pub fn are_all_watched(&self) -> bool {
        !self.by_name.is_empty() && self.by_name.values().all(Option::is_some)
    }
}
