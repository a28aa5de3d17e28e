//! The tables that `tree train` and `tree predict` read, and what they write.

use serde_json::json;

use super::Desk;
use crate::support::{assert_has, stderr};

const RATINGS: &str =
    "link,loss,mos\ndsl,0,4.5\ndsl,0.25,3\nfibre,0,4\ndsl,1.5,2.9\nfibre,2,1\n,3,2\n";
const ARFF_HEADER: &str = "% note\n@RELATION r\n@attribute link {dsl, 'fibre'}\n\
                           @Attribute \"loss\" REAL [0,9]\n@attribute mos numeric\n@DATA\n";

#[test]
fn a_table_gives_one_model_however_it_was_saved() {
    let desk = Desk::new();
    let model = |content: &[u8]| {
        desk.write("table", content);
        desk.text("train table --cut 3 --out model.json");
        desk.read("model.json")
    };
    let plain = model(RATINGS.as_bytes());
    assert_has(
        &desk.json("show model.json"),
        &json!({
            "tree": ["loss <= 0.25: 3-or-more (3.0)", "loss > 0.25: under-3 (3.0)"],
            "order": ["under-3", "3-or-more"],
        }),
    );
    let european = format!("Ratings\r\n\r\n{}", RATINGS.replace(',', ";").replace('.', ","));
    let dense =
        format!("{ARFF_HEADER}{}", RATINGS.split_once('\n').unwrap().1.replace("\n,", "\n?,"));
    let sparse = "{2 4.5},{2}\n{1 .25, 2 3} % note\n{0 fibre,1 1.5,2 1}, {2}\n{1 2,0 ?}\n";
    for content in [
        european.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [b"% caf\xe9\n", dense.as_bytes()].concat(),
        format!("{ARFF_HEADER}{sparse}").into_bytes(),
    ] {
        assert_eq!(model(&content), plain);
    }
}

#[test]
fn a_bad_table_is_refused_by_cause_and_the_old_model_stays() {
    let desk = Desk::new();
    let before = desk.read("paper.json");
    let many = |rows: usize, last: &str| {
        (0..rows).fold("x,y\n".to_owned(), |table, row| format!("{table}{row},{row}\n")) + last
    };
    for (content, flags, cause) in [
        (String::new(), "", "it is empty"),
        ("a,b\n".into(), "", "it has no rows"),
        ("1,2\n3,4\n".into(), "", "must name the columns"),
        ("a,a,b\n1,2,3\n".into(), "", "\"a\" appears twice"),
        ("a,b\n1,?\n".into(), "--cut 3", "no row has a class"),
        (many(20, "2O,1\n"), "", "column \"x\": line 22: \"2O\" is not a number"),
        (many(20, "7"), "", "line 22: the last row lacks cells"),
        (many(20, "Total,190\n"), "", "line 22: the last row seems to sum up"),
        (many(40, ""), "", "--cut"),
        (RATINGS.into(), "--class rating", "\"rating\" is not one of the columns"),
        (RATINGS.into(), "--cut 3,2", "rising"),
        (RATINGS.into(), "--cut 3 --labels bad", "need 2 labels"),
        (format!("{ARFF_HEADER}dsl,1,2\ncable,1,2\n"), "", "line 8: \"cable\" is not a declared"),
        (format!("{ARFF_HEADER}dsl,1\n"), "", "line 7: it has 2 values for 3"),
        (format!("{ARFF_HEADER}{{3 1}}\n"), "", "line 7: a sparse index"),
        (format!("{ARFF_HEADER}dsl,1,2,{{-1}}\n"), "", "line 7: a weight"),
        ("@relation r\n@attribute bag relational\n".into(), "", "line 2: \"bag\" has the type"),
    ] {
        desk.write("table", content);
        desk.refuses(&format!("train table {flags} --out paper.json"), cause);
    }
    assert_eq!(desk.read("paper.json"), before);
    desk.refuses("import paper.txt --out ./paper.txt", "would replace");
}

#[test]
fn labels_that_look_alike_are_pointed_out() {
    let desk = Desk::new();
    desk.write("table", "link,rating\nc\u{e2}ble,a\nCa\u{302}ble.,b\n");
    let said = stderr(&desk.run("train table --out model.json"));
    assert!(said.contains("\"link\" has both \"c\u{e2}ble\" and"), "{said}");
}

#[test]
fn predict_adds_to_each_row_and_keeps_text_as_text() {
    let desk = Desk::new();
    desk.write("model.json", include_str!("../../fixtures/tree-v1.json"));
    desk.write(
        "rows.csv",
        "note;Codec;loss;confidence\n\"a;b\";h264;0,50;-1,5\n=1+1;vp9;007;\x1b\n",
    );
    assert_eq!(
        desk.text("predict model.json rows.csv"),
        "note;Codec;loss;confidence;predicted_class;confidence_2\n\
         \"a;b\";h264;0,50;-1,5;fair;0,7500\n'=1+1;vp9;007;\x1b;poor;1,0000\n"
    );
    assert!(!desk.text("predict model.json rows.csv --format table").contains('\x1b'));
    let row = &desk.json("predict model.json rows.csv --target fair")["rows"][0];
    assert_has(row, &json!({"line": 2, "class": "fair", "confidence": 0.75, "meets_target": true}));
    desk.refuses(
        "predict paper.json rows.csv",
        r#"needs the columns ["Framerate", "Bitrate", "TI"]"#,
    );
}

#[test]
fn show_gives_regions_and_graphviz() {
    let desk = Desk::new();
    let regions = desk.text("show paper.json --format csv");
    assert!(
        regions.contains("\nyes,,,Framerate <= 12.5 and Bitrate > 32 and TI > 87\n"),
        "{regions}"
    );
    assert_eq!(desk.text("show paper.json --format dot").matches(" -> ").count(), 6);
}
