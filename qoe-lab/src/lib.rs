//! Throwaway networks and traffic for the demo, the tests and the experiments.
//!
//! This crate is internal to qoe-agent. Its API may change at any time.

mod line;
mod namespace;
mod video;

pub use line::Line;
pub use namespace::{Namespace, Process};
pub use video::{Sent, Video};
