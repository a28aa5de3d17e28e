//! `tree remedy`

use serde_json::json;

use super::{Desk, each};
use crate::support::{assert_has, stderr};

const EXAMPLE: &str = "remedy paper.json --point SI=67,TI=70,Bitrate=32,Framerate=10 --target yes";

#[test]
fn the_papers_example_has_two_remedies_and_one_with_ti_fixed() {
    let desk = Desk::new();
    let advice = desk.json(EXAMPLE);
    assert_has(&advice, &json!({"class": "no", "confidence": null, "meets_target": false}));
    let change = |attribute, from: f64, value: f64| json!({"attribute": attribute, "op": ">", "value": value, "from": from, "limit": null});
    let frame_rate = json!([change("Framerate", 10.0, 12.5)]);
    let both = json!([change("Bitrate", 32.0, 32.0), change("TI", 70.0, 87.0)]);
    assert_eq!(each(&advice["remedies"], "changes"), [frame_rate.clone(), both]);
    assert_eq!(
        each(&desk.json(&format!("{EXAMPLE} --fixed TI"))["remedies"], "changes"),
        [frame_rate]
    );
    assert!(desk.text(EXAMPLE).contains("raise Framerate from 10 to above 12.5"));
}

#[test]
fn costs_come_from_a_file_and_flags_override_it() {
    let desk = Desk::new();
    desk.write("costs.toml", "\u{feff}[Framerate]\r\nup = 4\r\nsteps = [10, 15, 25]\r\n");
    for (flags, costs) in [
        ("", json!([17.0, 20.0])),
        ("--cost Framerate=2 --cost TI=0.5", json!([8.5, 10.0])),
        ("--cost-up TI=inf --cost-down Framerate=9", json!([20.0])),
        ("--min Framerate=20 --max TI=80", json!([60.0])),
        ("--steps Framerate=13 --fixed Bitrate", json!([12.0])),
        ("--fixed Bitrate,Framerate", json!([])),
    ] {
        let advice = desk.json(&format!("{EXAMPLE} --costs costs.toml {flags}"));
        assert_eq!(json!(each(&advice["remedies"], "cost")), costs, "{flags}");
    }
    desk.write("costs.toml", "[TI]\nfixd = true\n");
    desk.refuses(&format!("{EXAMPLE} --costs costs.toml"), "line 2: unknown field `fixd`");
}

#[test]
fn mistakes_in_a_question_are_named() {
    let desk = Desk::new();
    desk.write("v1.json", include_str!("../../fixtures/tree-v1.json"));
    for (flags, cause) in [
        ("--point loss=high", "\"high\" is not a number"),
        ("--point codec=vp9", "\"vp9\" is not one of"),
        ("--point loss=1,loss=2", "given twice"),
        ("--point loss=1 --target great", "\"great\" is not one of the classes"),
        ("--point loss=1 --fixed los", "\"los\", but the model has no such attribute"),
        ("--point loss=1 --order poor,good", "leaves out \"fair\""),
    ] {
        desk.refuses(&format!("remedy v1.json {flags}"), cause);
    }
}

#[test]
fn an_order_is_never_assumed_in_silence() {
    let desk = Desk::new();
    let said = |arguments| stderr(&desk.run(arguments));
    desk.write("tree.txt", "x <= 1: 10\nx > 1\n| x <= 2: 9\n| x > 2: 1");
    assert!(said("import tree.txt --out m.json").contains(r#"["1", "9", "10"]"#));
    desk.write("tree.txt", "x <= 1: gold\nx > 1\n| x <= 2: silver\n| x > 2: tin");
    assert_eq!(desk.json("import tree.txt --out m.json")["order"], json!(null));
    assert!(said("remedy m.json --point x=0 --target silver").contains("only \"silver\" itself"));
    let ordered = desk.json("remedy m.json --point x=0 --target silver --order tin,silver,gold");
    assert_has(&ordered, &json!({"meets_target": true, "remedies": []}));
}

#[test]
fn a_table_gives_the_change_that_rescues_most() {
    let desk = Desk::new();
    desk.write("rows.csv", "TI,Bitrate,Framerate\n70,32,10\n90,32,10\n70,32,25\n");
    assert_eq!(
        desk.text("remedy paper.json --data rows.csv --target yes --format csv"),
        "rescued,change\n2,raise Framerate to above 12.5\n1,raise Bitrate to above 32\n"
    );
    assert_has(
        &desk.json("remedy paper.json --data rows.csv"),
        &json!({"rows": 3, "under_target": 2}),
    );
}
