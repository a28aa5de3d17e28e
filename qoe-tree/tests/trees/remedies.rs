use qoe_tree::Value::{Nominal, Number, Unknown};
use qoe_tree::{Advisor, Costs, Model, Rescues, Value};
use serde_json::json;

use crate::{PAPER, names};

const POINT: [Value; 3] = [Number(10.0), Number(32.0), Number(70.0)];
const LADDER: &str = "\
loss <= 1
|   codec = h264: fair (8.0/2.0)
|   codec = av1: good (4.0)
loss > 1
|   loss <= 3: fair (5.0)
|   loss > 3: poor (9.0)";

fn advisor(tree: &str, target: &str, costs: serde_json::Value) -> anyhow::Result<Advisor> {
    Advisor::new(Model::from_j48(tree)?, target, &serde_json::from_value(costs)?)
}

fn advice(advisor: &Advisor, point: &[Value]) -> Vec<String> {
    let remedies = advisor.advise(point, usize::MAX).remedies;
    remedies.iter().map(|remedy| format!("{:?}: {}", remedy.cost, remedy.text)).collect()
}

fn paper(costs: serde_json::Value) -> Vec<String> {
    advice(&advisor(PAPER, "yes", costs).unwrap(), &POINT)
}

#[test]
fn the_papers_example_has_two_remedies_and_one_with_ti_fixed() {
    let frame_rate = "Some(2.5): raise Framerate from 10 to above 12.5";
    let both = "Some(17.0): raise Bitrate from 32 to above 32 and raise TI from 70 to above 87";
    assert_eq!(paper(json!({})), [frame_rate, both]);
    assert_eq!(paper(json!({"TI": {"fixed": true}})), [frame_rate]);
    assert_eq!(paper(json!({"Framerate": {"up": 10, "down": 0}}))[0], both);
    assert_eq!(paper(json!({"Framerate": {"max": 12.5}})), [both]);
    assert_eq!(
        paper(json!({"Framerate": {"steps": [25, 10, 15]}}))[0],
        "Some(5.0): raise Framerate from 10 to 15"
    );
}

#[test]
fn a_better_class_counts_only_where_the_order_is_known() {
    let point = [Number(5.0), Nominal(1)];
    let costs = json!({"loss": {"steps": [0]}});
    let unordered = advisor(LADDER, "fair", costs.clone()).unwrap();
    assert_eq!(
        advice(&unordered, &point),
        ["Some(6.0): lower loss from 5 to 0 and set codec from av1 to h264"]
    );
    let mut model = unordered.model().clone();
    model.set_order(&names("poor fair good")).unwrap();
    let ordered = Advisor::new(model, "fair", &serde_json::from_value(costs).unwrap()).unwrap();
    assert_eq!(advice(&ordered, &point), ["Some(5.0): lower loss from 5 to 0"]);
    assert!(ordered.advise(&[Number(0.0), Nominal(1)], 1).meets_target);
}

#[test]
fn a_remedy_names_the_far_end_of_its_box_and_hides_those_that_contain_it() {
    let advisor = advisor(LADDER, "fair", json!({})).unwrap();
    assert_eq!(
        advice(&advisor, &[Number(5.0), Nominal(0)]),
        ["Some(2.0): lower loss from 5 to 3 or less (above 1)"]
    );
}

#[test]
fn setting_an_unknown_number_has_an_unknown_cost() {
    let advisor = advisor(PAPER, "yes", json!({})).unwrap();
    assert_eq!(
        advice(&advisor, &[Number(10.0), Number(20.0), Unknown]),
        [
            "Some(2.5): raise Framerate from 10 to above 12.5",
            "None: raise Bitrate from 20 to above 32 and set TI to above 87"
        ]
    );
}

#[test]
fn bad_rules_are_named() {
    for (costs, cause) in [
        (json!({"loss": {"cost": -1}}), "\"loss\": a cost must be 0 or more"),
        (json!({"loss": {"min": 2, "max": 1}}), "no greater than `max`"),
        (json!({"loss": {"steps": ["low"]}}), "\"low\" is not a number"),
        (json!({"codec": {"up": 1}}), "it is nominal"),
        (json!({"codec": {"steps": ["vp9"]}}), "\"vp9\" is not one of"),
        (json!({"loss": {"price": 1}}), "unknown field `price`"),
    ] {
        let error = format!("{:#}", advisor(LADDER, "fair", costs).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
    let error = Advisor::new(Model::from_j48(LADDER).unwrap(), "best", &Costs::new()).unwrap_err();
    assert!(format!("{error:#}").contains("\"best\" is not one of the classes"));
}

#[test]
fn a_deeper_change_rescues_the_rows_of_a_shallower_one_too() {
    let tree = "loss <= 1: yes\nloss > 1\n| rate <= 5: no\n| rate > 5\n\
                | | loss <= 3: yes\n| | loss > 3: no";
    let advisor = advisor(tree, "yes", json!({})).unwrap();
    let mut rescues = Rescues::new(&advisor);
    for (loss, rate) in [(0.0, 1.0), (2.0, 1.0), (4.0, 1.0), (4.0, 9.0)] {
        rescues.add(&[Number(loss), Number(rate)]);
    }
    let ranked: Vec<_> = rescues.ranked().into_iter().map(|r| (r.rescued, r.text)).collect();
    assert_eq!(
        ranked,
        [(3, "lower loss to 1 or less".into()), (1, "raise rate to above 5".into())]
    );
}
