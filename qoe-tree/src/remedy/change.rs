//! A change as it is shown to people and programs.

use serde::Serialize;

use super::movement::{self, Direction, Movement};
use super::rule::Setting;
use crate::attribute::index_of;
use crate::model::Model;
use crate::region::Extent;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Operator {
    #[serde(rename = ">")]
    Above,
    #[serde(rename = "<=")]
    AtMost,
    #[serde(rename = "=")]
    Equals,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Change {
    pub attribute: String,
    pub op: Operator,
    pub value: Setting,
    /// The present value, if it is known.
    pub from: Option<Setting>,
    /// The far end of the box, if it has one: `>` may go up to it, and `<=` must stay above it.
    pub limit: Option<f64>,
}

impl Change {
    pub(super) fn new(movement: &Movement, model: &Model) -> Self {
        let attribute = &model.attributes[movement.attribute];
        let setting = |encoded: f64| match &attribute.values {
            Some(values) => Setting::Label(values[index_of(encoded)].clone()),
            None => Setting::Number(encoded),
        };
        let limit = match (movement.operator, movement.extent) {
            (Operator::Above, Extent::Interval { at_most, .. }) => Some(at_most),
            (Operator::AtMost, Extent::Interval { above, .. }) => {
                Some(movement::clear_of(above, model.tolerance))
            }
            _ => None,
        };
        Self {
            attribute: attribute.name.clone(),
            op: movement.operator,
            value: setting(movement.value),
            from: movement.from.map(setting),
            limit: limit.filter(|limit| limit.is_finite()),
        }
    }

    /// In plain words, like "raise Framerate from 10 to above 12.5".
    pub(super) fn describe(&self, direction: Direction) -> String {
        let verb = match direction {
            Direction::Up => "raise",
            Direction::Down => "lower",
            Direction::Set => "set",
        };
        let from = self.from.as_ref().map(|from| format!(" from {from}")).unwrap_or_default();
        let value = &self.value;
        let to = match (self.op, self.limit) {
            (Operator::Above, None) => format!("above {value}"),
            (Operator::Above, Some(limit)) => format!("above {value} (at most {limit})"),
            (Operator::AtMost, None) => format!("{value} or less"),
            (Operator::AtMost, Some(limit)) => format!("{value} or less (above {limit})"),
            (Operator::Equals, _) => value.to_string(),
        };
        format!("{verb} {}{from} to {to}", self.attribute)
    }
}
