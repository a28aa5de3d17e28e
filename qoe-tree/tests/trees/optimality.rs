//! Remedies against brute force, on random trees whose thresholds are whole numbers.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use qoe_tree::{Advisor, Change, Costs, Model, Operator, Rule, Setting, Value};

use crate::names;

const NUMERIC: [&str; 3] = ["a", "b", "c"];
const COLOURS: [&str; 3] = ["red", "green", "blue"];
const CLASSES: [&str; 3] = ["poor", "fair", "good"];
const TOP: u8 = 5;
/// How far brute force steps over a threshold.
const NUDGE: f64 = 1.0 / 1024.0;

#[derive(Clone, Debug)]
enum Tree {
    Leaf(usize),
    Split { attribute: usize, threshold: u8, children: Vec<Tree> },
}

fn tree() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![3 => Just(0), 1 => Just(1), 1 => Just(2)].prop_map(Tree::Leaf);
    let split = |inner: BoxedStrategy<Tree>| {
        (0..4usize, 0..TOP, prop::collection::vec(inner, 3)).prop_map(
            |(attribute, threshold, children)| Tree::Split { attribute, threshold, children },
        )
    };
    split(split(leaf.prop_recursive(3, 40, 3, split).boxed()).boxed())
}

fn model(tree: &Tree) -> Model {
    fn add(tree: &Tree, nodes: &mut Vec<serde_json::Value>) -> usize {
        let index = nodes.len();
        nodes.push(serde_json::Value::Null);
        nodes[index] = match tree {
            Tree::Leaf(class) => serde_json::json!({"class": class}),
            Tree::Split { attribute, threshold, children } => {
                let threshold = (*attribute < 3).then_some(threshold);
                let children = children.iter().take(if threshold.is_some() { 2 } else { 3 });
                let children: Vec<_> = children.map(|child| add(child, nodes)).collect();
                serde_json::json!({"attribute": attribute, "threshold": threshold, "children": children})
            }
        };
        index
    }
    let mut nodes = Vec::new();
    add(tree, &mut nodes);
    let file = serde_json::json!({
        "format": "qoe-tree", "version": 1, "origin": "trained", "class_name": "class",
        "classes": CLASSES, "order": CLASSES, "tolerance": 0, "nodes": nodes,
        "attributes": [{"name": "a"}, {"name": "b"}, {"name": "c"}, {"name": "d", "values": COLOURS}],
    });
    Model::from_json(&file.to_string()).unwrap()
}

fn cost() -> impl Strategy<Value = Option<f64>> {
    prop_oneof![8 => (0..5u8).prop_map(f64::from), 1 => Just(f64::INFINITY)].prop_map(Some)
}

fn numeric_rule() -> impl Strategy<Value = Rule> {
    let whole = |range: std::ops::RangeInclusive<u8>| range.prop_map(f64::from);
    let steps = prop::collection::vec(whole(0..=TOP).prop_map(Setting::Number), 1..4);
    let (min, max) = (prop::option::of(whole(0..=2)), prop::option::of(whole(2..=TOP)));
    (cost(), cost(), prop::bool::weighted(0.1), min, max, prop::option::weighted(0.3, steps))
        .prop_map(|(up, down, fixed, min, max, steps)| Rule {
            cost: None,
            up,
            down,
            fixed,
            min,
            max,
            steps,
        })
}

/// What the rule charges for a move, or `None` if it forbids it.
fn price(rule: &Rule, from: Value, to: Value) -> Option<f64> {
    let cost = match (from, to) {
        _ if from == to => return Some(0.0),
        (Value::Number(from), Value::Number(to)) => {
            let is_allowed = rule.min.is_none_or(|min| to >= min)
                && rule.max.is_none_or(|max| to <= max)
                && rule.steps.as_ref().is_none_or(|steps| steps.contains(&Setting::Number(to)));
            (if to > from { rule.up } else { rule.down }).filter(|_| is_allowed)?
                * (to - from).abs()
        }
        _ => rule.cost?,
    };
    (!rule.fixed && cost.is_finite()).then_some(cost)
}

fn brute_force(model: &Model, target: usize, rules: &[Rule], point: &[Value]) -> Option<f64> {
    let mut reached = vec![(Vec::new(), 0.0)];
    for (rule, &from) in rules.iter().zip(point) {
        let numbers = (0..=TOP).map(f64::from).flat_map(|x| [x, x + NUDGE]).map(Value::Number);
        let options: Vec<_> = match from {
            Value::Nominal(_) => (0..3).map(Value::Nominal).collect(),
            _ => numbers.chain([from]).collect(),
        };
        let extend = |(start, sum): &(Vec<Value>, f64)| {
            let go =
                |&to: &Value| Some(([start, &[to][..]].concat(), sum + price(rule, from, to)?));
            options.iter().filter_map(go).collect::<Vec<_>>()
        };
        reached = reached.iter().flat_map(extend).collect();
    }
    let good = reached.into_iter().filter(|(point, _)| model.classify(point).class >= target);
    good.map(|(_, cost)| cost).reduce(f64::min)
}

fn applied(model: &Model, point: &[Value], changes: &[Change]) -> Vec<Value> {
    let mut point = point.to_vec();
    for change in changes {
        let attribute = model.attribute_named(&change.attribute).unwrap();
        point[attribute] = match (&change.value, change.op) {
            (Setting::Number(x), Operator::Above) => Value::Number(x.next_up()),
            (Setting::Number(x), _) => Value::Number(*x),
            (Setting::Label(label), _) => model.attributes()[attribute].value_named(label).unwrap(),
        };
    }
    point
}

fn point() -> impl Strategy<Value = Vec<Value>> {
    let number = (0..=2 * TOP).prop_map(|halves| Value::Number(f64::from(halves) / 2.0));
    ([number.clone(), number.clone(), number], 0..3usize)
        .prop_map(|(numbers, colour)| [&numbers[..], &[Value::Nominal(colour)]].concat())
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(45),
        failure_persistence: None,
        ..Config::with_cases(600)
    })]

    #[test]
    fn every_remedy_works_and_brute_force_finds_none_cheaper(
        tree in tree(),
        numeric in prop::collection::vec(numeric_rule(), NUMERIC.len()),
        cost in cost(),
        point in point(),
        target in 1..3usize,
    ) {
        let model = model(&tree);
        prop_assume!(model.classify(&point).class < target);
        let rules = [numeric, vec![Rule { cost, ..Rule::default() }]].concat();
        let costs: Costs = names("a b c d").into_iter().zip(rules.clone()).collect();
        let advisor = Advisor::new(model.clone(), CLASSES[target], &costs).unwrap();
        let remedies = advisor.advise(&point, usize::MAX).remedies;
        for remedy in &remedies {
            let after = applied(&model, &point, &remedy.changes);
            let class = model.classify(&after).class;
            prop_assert!(class >= target && CLASSES[class] == remedy.class, "{remedy:?}");
            let prices = (0..4).map(|i| price(&rules[i], point[i], after[i]));
            let paid: f64 = prices.sum::<Option<f64>>().expect("the rules allow the remedy");
            prop_assert!((paid - remedy.cost.unwrap()).abs() < 1e-9, "{remedy:?} costs {paid}");
        }
        prop_assert!(remedies.is_sorted_by_key(|remedy| remedy.cost));
        prop_assert_eq!(&advisor.advise(&point, 1).remedies[..], &remedies[..remedies.len().min(1)]);
        let cheapest = remedies.first().and_then(|remedy| remedy.cost);
        let found = brute_force(&model, target, &rules, &point);
        prop_assert_eq!(found.is_some(), cheapest.is_some());
        prop_assert!(found >= cheapest, "{found:?} is cheaper than {remedies:?}");
    }

    #[test]
    fn a_remedy_works_whatever_is_unknown(tree in tree(), mut point in point(), unknown in 0..4usize) {
        point[unknown] = Value::Unknown;
        let advisor = Advisor::new(model(&tree), "fair", &Costs::new()).unwrap();
        for remedy in advisor.advise(&point, usize::MAX).remedies {
            let after = applied(advisor.model(), &point, &remedy.changes);
            prop_assert!(advisor.advise(&after, 0).meets_target, "{remedy:?}");
        }
    }
}
