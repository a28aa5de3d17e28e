//! Learns C4.5 decision trees, and finds the changes that move a point into a better class.
//!
//! Nothing here does I/O or reads a clock. Trees are flat lists of nodes and no walk recurses, so
//! depth costs no stack.
//!
//! ```text
//! Dataset  ->  Learner  ->  Model  ->  Prediction
//!     JSON, J48's text  ->         ->  Region  ->  Advisor  ->  Remedy, Rescue
//! ```

mod attribute;
mod dataset;
mod evaluate;
mod folds;
mod learn;
mod model;
mod region;
mod remedy;
mod text;

pub use attribute::{Attribute, MAX_VALUES, Value};
pub use dataset::{Dataset, MAX_CELLS, MAX_CLASSES};
pub use evaluate::Confusion;
pub use learn::Learner;
pub use model::{Model, Prediction};
pub use region::Region;
pub use remedy::{
    Advice, Advisor, Change, Costs, Operator, Remedy, Rescue, Rescues, Rule, Setting,
};
