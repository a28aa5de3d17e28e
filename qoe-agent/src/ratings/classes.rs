//! The classes of a table of ratings, and their order.

use anyhow::{Result, ensure};
use itertools::Itertools;
use qoe_tree::Model;

/// A numeric column with more values than this is a score, and needs cuts.
const MAX_UNCUT_CLASSES: usize = 32;
/// Absolute category rating (ITU-T P.910), worst first.
const RATING_SCALE: [&str; 5] = ["bad", "poor", "fair", "good", "excellent"];

/// The names of the classes, and the class of each row.
pub type Classes = (Vec<String>, Vec<Option<usize>>);

/// A score on a cut belongs to the class above it.
pub fn cut(scores: &[Option<f64>], cuts: &[f64], labels: &[String]) -> Result<Classes> {
    let rises = cuts.is_sorted_by(|a, b| a < b) && cuts.iter().all(|cut| cut.is_finite());
    ensure!(rises, "the cuts must be rising numbers, like 2.5,3.5");
    let wanted = cuts.len() + 1;
    ensure!(labels.is_empty() || labels.len() == wanted, "the cuts need {wanted} labels");
    let name = |class: usize| match (class.checked_sub(1).map(|below| cuts[below]), cuts.get(class))
    {
        _ if !labels.is_empty() => labels[class].clone(),
        (Some(low), Some(high)) => format!("{low}-to-{high}"),
        (Some(low), None) => format!("{low}-or-more"),
        (None, _) => format!("under-{}", cuts[0]),
    };
    let class = |score: f64| cuts.partition_point(|&cut| cut <= score);
    Ok(((0..wanted).map(name).collect(), scores.iter().map(|score| score.map(class)).collect()))
}

/// A class for each number that occurs.
pub fn of_numbers(scores: &[Option<f64>]) -> Result<Classes> {
    let values: Vec<f64> =
        scores.iter().flatten().copied().sorted_by(f64::total_cmp).dedup().collect();
    ensure!(
        values.len() <= MAX_UNCUT_CLASSES,
        "it has {} different numbers; make classes of them with --cut, like --cut 3",
        values.len()
    );
    let class = |score: f64| values.partition_point(|&value| value < score);
    let classes = scores.iter().map(|score| score.map(class)).collect();
    Ok((values.iter().map(f64::to_string).collect(), classes))
}

/// Sets the order that was given. Without one, numbers and the rating scale order themselves, aloud.
pub fn settle_order(model: &mut Model, given: &[String]) -> Result<()> {
    if !given.is_empty() {
        return model.set_order(given);
    }
    let by_rank = |rank: &dyn Fn(&str) -> Option<f64>| {
        let ranked = model.classes().iter().map(|class| Some((rank(class)?, class.clone())));
        let ranked = ranked.collect::<Option<Vec<_>>>()?.into_iter();
        Some(ranked.sorted_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, class)| class).collect_vec())
    };
    let on_scale = |class: &str| {
        Some(RATING_SCALE.iter().position(|word| word.eq_ignore_ascii_case(class))? as f64)
    };
    if let Some(order) = by_rank(&|class| class.parse().ok()).or_else(|| by_rank(&on_scale)) {
        log::info!(
            "taking the classes to run from worst to best as {order:?}; --order changes that"
        );
        model.set_order(&order)?;
    }
    Ok(())
}
