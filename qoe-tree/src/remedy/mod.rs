//! The changes that move a point into a target class or a better one.

mod change;
mod movement;
mod rescues;
mod rule;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

pub use self::change::{Change, Operator};
use self::movement::Movement;
pub use self::rescues::{Rescue, Rescues};
use self::rule::Freedom;
pub use self::rule::{Costs, Rule, Setting};
use crate::attribute::Value;
use crate::model::{Model, Origin, Prediction};
use crate::region::Region;

/// A model with a target and costs. Making one walks the tree; advice scans the target's leaves.
#[derive(Clone, Debug)]
pub struct Advisor {
    model: Model,
    /// By class.
    is_good: Vec<bool>,
    /// By attribute.
    freedoms: Vec<Freedom>,
    goals: Vec<Region>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Advice {
    pub class: String,
    pub confidence: Option<f64>,
    pub meets_target: bool,
    /// Cheapest first, with unknown costs last. Empty if the point meets the target.
    pub remedies: Vec<Remedy>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Remedy {
    /// Unknown if a number that must be set is unknown now.
    pub cost: Option<f64>,
    /// The class that it reaches.
    pub class: String,
    pub confidence: Option<f64>,
    pub changes: Vec<Change>,
    /// The changes in plain words.
    pub text: String,
}

struct Plan<'a> {
    goal: &'a Region,
    movements: Vec<Movement>,
    cost: Option<f64>,
}

impl Plan<'_> {
    /// Whether `other` asks for all that this does, or more.
    fn dominates(&self, other: &Self) -> bool {
        self.movements.len() <= other.movements.len()
            && self.movements.iter().all(|own| other.movements.iter().any(|m| own.is_part_of(m)))
    }
}

impl Advisor {
    /// Better classes meet the target too, if the model has an [order](Model::order).
    pub fn new(model: Model, target: &str, costs: &Costs) -> Result<Self> {
        let target = model.class_named(target).context("the target")?;
        let mut is_good = vec![false; model.classes.len()];
        is_good[target] = true;
        for &class in model.order.iter().flatten().skip_while(|&&class| class != target) {
            is_good[class] = true;
        }
        for name in costs.keys() {
            ensure!(
                model.origin == Origin::Imported || model.attribute_named(name).is_some(),
                "there is a cost rule for {name:?}, but the model has no such attribute"
            );
        }
        let free = Rule::default();
        let freedoms = model.attributes.iter().map(|attribute| {
            let rule = costs.get(&attribute.name).unwrap_or(&free);
            rule.freedom(attribute).with_context(|| format!("the rule for {:?}", attribute.name))
        });
        let freedoms = freedoms.collect::<Result<_>>()?;
        let mut goals = model.regions();
        goals.retain(|region| is_good[region.prediction.class]);
        Ok(Self { model, is_good, freedoms, goals })
    }

    pub fn model(&self) -> &Model {
        &self.model
    }

    pub fn meets_target(&self, prediction: Prediction) -> bool {
        self.is_good.get(prediction.class) == Some(&true)
    }

    /// The point's class and up to `most` remedies, none of which contains another.
    pub fn advise(&self, point: &[Value], most: usize) -> Advice {
        let prediction = self.model.classify(point);
        let meets_target = self.meets_target(prediction);
        let plans = if meets_target { Vec::new() } else { self.best_plans(point, most) };
        Advice {
            class: self.model.classes[prediction.class].clone(),
            confidence: prediction.confidence,
            meets_target,
            remedies: plans.iter().map(|plan| self.remedy(plan)).collect(),
        }
    }

    fn best_plans(&self, point: &[Value], most: usize) -> Vec<Plan<'_>> {
        let mut plans: Vec<_> = self.plans(point).collect();
        let cost = |plan: &Plan| plan.cost.unwrap_or(f64::INFINITY);
        plans.sort_by(|a, b| {
            cost(a).total_cmp(&cost(b)).then(a.movements.len().cmp(&b.movements.len()))
        });
        let mut kept: Vec<Plan> = Vec::new();
        for plan in plans {
            // A dearer plan cannot dominate a cheaper one.
            if kept.len() >= most && kept.last().is_none_or(|last| cost(last) < cost(&plan)) {
                break;
            }
            if !kept.iter().any(|other| other.dominates(&plan)) {
                kept.retain(|other| !plan.dominates(other));
                kept.push(plan);
            }
        }
        kept.truncate(most);
        kept
    }

    /// One for each box of the target that the rules let the point enter.
    fn plans(&self, point: &[Value]) -> impl Iterator<Item = Plan<'_>> {
        let tolerance = self.model.tolerance;
        let values: Vec<_> =
            (0..self.freedoms.len()).map(|i| self.model.encoded(point, i)).collect();
        self.goals.iter().filter_map(move |goal| {
            let outside = goal.extents.iter().filter(|(attribute, extent)| {
                !values[*attribute].is_some_and(|value| extent.contains(value, tolerance))
            });
            let movements = outside.map(|&side| {
                Movement::entering(side, values[side.0], &self.freedoms[side.0], tolerance)
            });
            let movements = movements.collect::<Option<Vec<_>>>()?;
            let cost = movements.iter().map(|movement| movement.cost).sum();
            Some(Plan { goal, movements, cost })
        })
    }

    fn remedy(&self, plan: &Plan) -> Remedy {
        let changes: Vec<_> = plan.movements.iter().map(|m| Change::new(m, &self.model)).collect();
        let words = changes.iter().zip(&plan.movements).map(|(c, m)| c.describe(m.direction));
        Remedy {
            cost: plan.cost.filter(|cost| cost.is_finite()),
            class: self.model.classes[plan.goal.prediction.class].clone(),
            confidence: plan.goal.prediction.confidence,
            text: words.collect::<Vec<_>>().join(" and "),
            changes,
        }
    }
}
