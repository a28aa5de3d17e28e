//! Finds the rungs of a bitrate ladder that best explain a run of segment sizes.
//!
//! A segment's size is its rung's bitrate times how hard the scene is. That varies several-fold, so
//! the nearest rung is often wrong. This is the Viterbi algorithm over rungs, where a switch has a
//! price and so has an unlikely scene.

use itertools::Itertools;

/// How far a segment usually is from its rung, in mean steps between sizes, and beyond how many of
/// those its price grows only in proportion. Encoders cap their peaks, and nothing stops a still
/// scene from being tiny.
const ABOVE: (f64, f64) = (0.8, 3.0);
const BELOW: (f64, f64) = (1.0, 1.2);
/// Even constant-bitrate video misses its nominal rate by about this much, as a logarithm.
const LEAST_STEP: f64 = 0.12;
const SWITCH_PENALTY: f64 = 3.0;

/// Levels a third of an octave apart, for smoothing where no ladder is known.
pub fn any_kbps() -> Vec<f64> {
    (0..37).map(|step| (32.0 * (f64::from(step) / 3.0).exp2()).round()).collect()
}

/// The rung of each of `rates[first..]`. The earlier rates are settled, the last on `previous`.
pub fn likeliest_rungs(
    ladder: &[f64],
    rates: &[f64],
    first: usize,
    previous: Option<usize>,
) -> Vec<usize> {
    let step = steps(rates).sum::<f64>() / (rates.len().max(2) - 1) as f64;
    rungs_at_step(ladder, rates, first, previous, step, |_| SWITCH_PENALTY)
}

/// From each rate to the next, as logarithms.
pub fn steps(rates: &[f64]) -> impl Iterator<Item = f64> {
    rates.iter().map(|rate| rate.ln()).tuple_windows().map(|(one, next)| (next - one).abs())
}

/// The same, given the usual step between the sizes of one rung and the price of a switch at each index.
pub fn rungs_at_step(
    ladder: &[f64],
    rates: &[f64],
    first: usize,
    previous: Option<usize>,
    step: f64,
    penalty: impl Fn(usize) -> f64,
) -> Vec<usize> {
    let [ladder, rates] =
        [ladder, rates].map(|values| values.iter().map(|value| value.ln()).collect_vec());
    let step = step.max(LEAST_STEP);
    let [above, below] = [ABOVE, BELOW].map(|(spread, outlier)| ((step * spread).recip(), outlier));
    let price = |excess: f64| {
        let (scale, outlier) = if excess > 0.0 { above } else { below };
        let spreads = excess.abs() * scale;
        let within = if spreads < outlier { spreads } else { outlier };
        within * (spreads - within / 2.0)
    };
    let rungs =
        if previous.is_some() { (0..ladder.len()).collect() } else { near(&ladder, &rates) };
    let levels = rungs.iter().map(|&rung| ladder[rung]).collect_vec();

    let start = |&rung| if previous.is_none_or(|it| it == rung) { 0.0 } else { f64::INFINITY };
    let mut totals = rungs.iter().map(start).collect_vec();
    // For each rate, the cheapest rung before it, and which rungs are best reached from there.
    let mut cheapest_before = Vec::with_capacity(rates.len());
    let mut switches = vec![false; rates.len().saturating_sub(first) * rungs.len()];
    let (mut place, mut least) = cheapest(&totals);
    let rows = switches.chunks_mut(rungs.len().max(1));
    for ((index, rate), switches) in rates.iter().enumerate().skip(first).zip(rows) {
        let by_switch = least + penalty(index);
        cheapest_before.push(place);
        (place, least) = (0, f64::INFINITY);
        let rungs = totals.iter_mut().zip(&levels).zip(switches);
        for (rung, ((total, level), is_switch)) in rungs.enumerate() {
            *is_switch = *total > by_switch;
            *total = if *is_switch { by_switch } else { *total } + price(rate - level);
            if *total < least {
                (place, least) = (rung, *total);
            }
        }
    }

    let mut path = vec![0; cheapest_before.len()];
    for (index, switches) in switches.chunks(rungs.len().max(1)).enumerate().rev() {
        path[index] = rungs[place];
        if switches[place] {
            place = cheapest_before[index];
        }
    }
    path
}

/// The rungs among the rates, and the nearest on each side. No other can be the likeliest.
fn near(ladder: &[f64], rates: &[f64]) -> Vec<usize> {
    let (least, most) = rates.iter().copied().minmax().into_option().unwrap_or_default();
    let levels = || ladder.iter().copied();
    let lowest = levels().filter(|&level| level <= least).fold(f64::NEG_INFINITY, f64::max);
    let highest = levels().filter(|&level| level >= most).fold(f64::INFINITY, f64::min);
    levels().positions(|level| (lowest..=highest).contains(&level)).collect()
}

fn cheapest(prices: &[f64]) -> (usize, f64) {
    prices
        .iter()
        .copied()
        .enumerate()
        .min_by(|one, other| one.1.total_cmp(&other.1))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LADDER: [f64; 4] = [300.0, 700.0, 1500.0, 3000.0];
    /// Five-fold from the easiest to the hardest.
    const SCENES: [f64; 15] =
        [1.1, 1.3, 0.7, 0.5, 1.0, 1.6, 1.4, 0.9, 0.32, 0.6, 1.2, 1.0, 0.8, 1.3, 1.1];

    #[test]
    fn hard_and_easy_scenes_are_no_switches_and_switches_are_found() {
        for rungs in [[2, 2, 2], [0, 2, 1], [3, 2, 3]] {
            let truth = rungs.iter().flat_map(|&rung| [rung; SCENES.len()]).collect_vec();
            let rates = truth
                .iter()
                .zip(SCENES.iter().cycle())
                .map(|(&rung, scene)| LADDER[rung] * scene)
                .collect_vec();
            assert_eq!(likeliest_rungs(&LADDER, &rates, 0, None), truth);
            assert_eq!(likeliest_rungs(&LADDER, &rates, 8, Some(rungs[0])), truth[8..]);
        }
    }
}
