use qoe_tree::Model;
use qoe_tree::Value::{Nominal, Number, Unknown};

use crate::{PAPER, printed};

/// Written by the first release. Every later one must read it.
const VERSION_1: &str = include_str!("../../../qoe-agent/tests/fixtures/tree-v1.json");

#[test]
fn a_version_1_model_still_opens() {
    let model = Model::from_json(VERSION_1).unwrap();
    assert_eq!(model.order().unwrap(), ["poor", "fair", "good"]);
    let classify = |point: &[_]| {
        let prediction = model.classify(point);
        (model.classes()[prediction.class].as_str(), prediction.confidence.unwrap())
    };
    assert_eq!(classify(&[Number(1.0), Nominal(0)]), ("fair", 0.75));
    assert_eq!(classify(&[Number(1.1)]), ("poor", 1.0));
    // 6 fair rows of the 12 with little loss.
    assert_eq!(classify(&[Number(0.0), Unknown]).1.to_string(), "0.5");
    assert_eq!(Model::from_json(&model.to_json().unwrap()).unwrap(), model);
}

#[test]
fn damaged_models_are_refused_with_the_cause() {
    for (from, to, cause) in [
        ("\"version\":1", "\"version\":2,\"forest\":[]", "version 2 and this release reads 1"),
        ("qoe-tree", "other", "\"format\""),
        ("[1,4]", "[1,0]", "node 0: its child 0 is out of place"),
        ("[1,4]", "[1,3]", "two parents"),
        ("[1,4]", "[1]", "has 2 branches"),
        ("\"attribute\":1", "\"attribute\":7", "no such attribute"),
        ("\"threshold\":1.0,", "", "needs a threshold"),
        ("\"class\":2", "\"class\":3", "its class does not exist"),
        ("9.0", "-9.0", "a weight is negative"),
        (",\"weights\":[0.0,0.0,9.0]", "", "node 4 is neither"),
        ("[\"poor\",\"fair\",", "[\"poor\",", "leaves out \"fair\""),
        ("av1", "h264", "appears twice"),
        ("]}]}", "", "damaged"),
    ] {
        let error = format!("{:#}", Model::from_json(&VERSION_1.replace(from, to)).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn j48_text_prints_as_it_was_read() {
    let odd = "at 10:30 = a: b: yes (2.5/0.25)\nat 10:30 = <0\n|   x <= -1: no (0.0)\n\
               |   x > -1: no (2) (3.0)\n";
    for text in [PAPER, odd, ": yes (14.0)\n"] {
        let report =
            format!("=== Run ===\n\nJ48 pruned tree\n------\n\n{text}\nNumber of Leaves : 3");
        for text_or_report in [text, &report] {
            let model = Model::from_j48(text_or_report).unwrap();
            assert_eq!(printed(&Model::from_json(&model.to_json().unwrap()).unwrap()), text);
        }
    }
    assert_eq!(Model::from_j48(PAPER).unwrap().classify(&[Number(20.0)]).confidence, None);
}

#[test]
fn a_row_stays_on_its_side_of_a_threshold_that_was_printed_short() {
    let model = Model::from_j48("x <= 0.111111: low\nx > 0.111111: high").unwrap();
    assert_eq!([1.0 / 9.0, 0.111_113].map(|x| model.classify(&[Number(x)]).class), [0, 1]);
}

#[test]
fn damaged_text_is_refused_by_line() {
    for (text, cause) in [
        ("", "no tree"),
        ("hello", "line 1: there is no test"),
        ("a <= 1: x", "line 1: \"a\" needs a `<=` and then a `>`"),
        ("a <= 1: x\na > 2: y", "on one number"),
        ("a <= 1: x\na > 1", "line 2: the branch has neither"),
        ("a <= 1: x\na > 1: y (3.", "line 2: the leaf's counts are cut off"),
        ("a <= 1: x\nb > 1: y", "line 2 should test \"a\""),
        ("a <= 1\n| | b = c: x", "line 2 is indented too far"),
        ("a = b: x\na != b: y", "without -B"),
        ("a = b: x (1.0/2.0)\na = c: y", "more errors than rows"),
        ("a = b: x\na = c: y\nNumber of Leaves : 3\nSize of the tree : 4", "the report says 4"),
    ] {
        let error = format!("{:#}", Model::from_j48(text).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn names_stay_text_in_graphviz() {
    let dot = Model::from_j48("a\"]\\N = &lt;: x\na\"]\\N = \x1b: y").unwrap().to_graphviz();
    for label in [r#"label="a\"]\\N""#, r#"label="= &amp;lt;""#, r#"label="= \\u{1b}""#] {
        assert!(dot.contains(label), "{dot}");
    }
}
