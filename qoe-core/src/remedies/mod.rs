//! Says whether a video is good enough, and what would make it so.

mod case;
mod freezes;
mod inversion;
mod settings;
mod tree;

use anyhow::Result;
use qoe_tree::Setting;
use serde::{Deserialize, Serialize};

use crate::media::g1071::Model;
use crate::units::Mos;
pub use case::{Case, OtherRoute};
pub use settings::{RemedyPolicy, TreeRule};
use tree::Tree;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Verdict {
    pub meets_target: Option<bool>,
    /// By the configured tree.
    pub class: Option<String>,
    pub class_confidence: Option<f64>,
    pub remedies: Vec<Remedy>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Remedy {
    /// All are needed together.
    pub changes: Vec<Change>,
    pub text: String,
    /// What it reaches: a score or, with a tree, a class.
    pub mos: Option<Mos>,
    pub class: Option<String>,
    pub cost: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub attribute: String,
    pub op: String,
    pub value: Setting,
}

impl Change {
    fn new(attribute: &str, op: &str, value: Setting) -> Self {
        Self { attribute: attribute.into(), op: op.into(), value }
    }
}

#[derive(Debug)]
pub struct Adviser {
    model: Model,
    target: Mos,
    call_target_ratio: f64,
    tree: Option<Tree>,
}

impl Default for Adviser {
    fn default() -> Self {
        let RemedyPolicy { target_mos: target, call_target_ratio, .. } = RemedyPolicy::default();
        Self { model: Model::default(), target, call_target_ratio, tree: None }
    }
}

impl Adviser {
    /// `tree` is the content of the model file that the policy names.
    pub fn new(model: Model, policy: &RemedyPolicy, tree: Option<qoe_tree::Model>) -> Result<Self> {
        let tree = policy.tree.as_ref().zip(tree).map(|(rule, model)| Tree::new(rule, model));
        let RemedyPolicy { target_mos: target, call_target_ratio, .. } = *policy;
        Ok(Self { model, target, call_target_ratio, tree: tree.transpose()? })
    }

    pub const fn has_tree(&self) -> bool {
        self.tree.is_some()
    }

    pub fn judge(&self, case: &Case<'_>) -> Verdict {
        let mut verdict = self.verdict(case, true);
        if verdict.meets_target == Some(false) {
            if case.is_frozen() {
                verdict.remedies = freezes::remedies(self, case);
            }
            verdict.remedies.splice(..0, self.other_route(case));
        }
        verdict
    }

    fn other_route(&self, case: &Case<'_>) -> Option<Remedy> {
        // Freezes that come without loss would come on any route.
        let route = case.other_route?;
        case.raw_loss.is_none_or(|raw| raw > route.loss).then_some(())?;
        // As if nothing were repaired there, which is the least that the route would give.
        let moved = Case::new(case.video, route.loss);
        let there = self.verdict(&moved, false);
        let mos = moved.mos(&self.model).filter(|_| there.class.is_none());
        let gain = there.class.clone().or(mos.map(|mos| format!("{:.1}", mos.0)))?;
        let change = Change::new("route", "=", Setting::Label(route.name.to_string()));
        let text = format!("{} would give {gain}", route.name);
        let remedy = Remedy { changes: vec![change], text, mos, class: there.class, cost: None };
        (there.meets_target == Some(true)).then_some(remedy)
    }

    /// Its remedies leave freezes as they are, so a frozen video gets none here.
    fn verdict(&self, case: &Case<'_>, with_remedies: bool) -> Verdict {
        let (mos, with_remedies) = (case.mos(&self.model), with_remedies && !case.is_frozen());
        // The formula hardly lowers a score that is low already, so the time counts too.
        let moves = 1.0 - case.frozen_ratio.unwrap_or(0.0) >= self.call_target_ratio;
        if let Some(tree) = self.tree_for(case) {
            let mut verdict = tree.judge(case, mos, with_remedies);
            // Few trees have been shown freezes.
            if case.is_frozen() && !(moves && mos >= self.share_of(&case.without_freezes())) {
                verdict.meets_target = Some(false);
            }
            return verdict;
        }
        let is_call = case.video.is_call;
        let target = if is_call { self.share_of(&case.clean()) } else { Some(self.target) };
        let meets_target =
            mos.zip(target).map(|(mos, target)| mos >= target && (moves || !is_call));
        let missed = target.filter(|_| with_remedies && meets_target == Some(false));
        let remedies = missed.map(|target| inversion::remedies(&self.model, case, target));
        Verdict { meets_target, remedies: remedies.unwrap_or_default(), ..Verdict::default() }
    }

    /// A tree that finds fault with a call even when it is clean says nothing of its delivery.
    fn tree_for(&self, case: &Case<'_>) -> Option<&Tree> {
        let accepts = |tree: &Tree, clean: Case<'_>| {
            tree.judge(&clean, clean.mos(&self.model), false).meets_target == Some(true)
        };
        self.tree.as_ref().filter(|tree| !case.video.is_call || accepts(tree, case.clean()))
    }

    /// The least score that is still close to that of `better`.
    fn share_of(&self, better: &Case<'_>) -> Option<Mos> {
        let Mos(mos) = better.mos(&self.model)?;
        Some(Mos((mos - (mos - 1.0) * (1.0 - self.call_target_ratio)).min(mos)))
    }
}

#[cfg(test)]
mod tests;
