//! Trees beside those of Weka's J48, and accuracy on viewers' ratings.

use std::fs;
use std::path::Path;

use itertools::Itertools;
use serde_json::json;

use super::{Desk, each};
use crate::support::{assert_near, number, score};

/// Trains on `data.arff`, and compares with Weka's report on it.
fn assert_like_weka(desk: &Desk, report: &str) {
    let figures = |label: &str| -> Vec<f64> {
        let lines = report.lines().filter(|line| line.starts_with(label));
        lines
            .map(|line| line.split_whitespace().rev().find_map(|word| word.parse().ok()).unwrap())
            .collect()
    };
    let trained = desk.json("train data.arff --out trained.json");
    let tree = report.lines().skip_while(|line| !line.starts_with("-----")).skip(2);
    let tree: Vec<_> = tree.take_while(|line| !line.is_empty()).collect();
    assert_eq!(desk.json("show trained.json")["tree"], json!(tree));
    assert_near(&trained["leaves"], figures("Number of Leaves")[0], 0.0);
    assert_near(&trained["size"], figures("Size of the tree")[0], 0.0);
    let percentages = figures("Correctly Classified");
    assert_near(&trained["training_accuracy"], percentages[0] / 100.0, 1e-6);
    assert_near(&trained["cv_accuracy"], percentages[1] / 100.0, 1e-6);

    desk.write("report.txt", report);
    desk.text("import report.txt --out imported.json");
    assert_eq!(desk.json("show imported.json")["tree"], json!(tree));
}

#[test]
fn unknown_values_and_weights_give_j48s_tree() {
    let desk = Desk::new();
    desk.write("data.arff", include_str!("../../fixtures/tree-random.arff"));
    assert_like_weka(&desk, include_str!("../../fixtures/tree-random.j48.txt"));
}

/// A desk on which `corpus` is the folder that `QOE_CORPUS` names.
fn with_corpus() -> Desk {
    let (desk, corpus) =
        (Desk::new(), std::env::var_os("QOE_CORPUS").expect("QOE_CORPUS is not set"));
    std::os::unix::fs::symlink(Path::new(&corpus).canonicalize().unwrap(), desk.path("corpus"))
        .unwrap();
    desk
}

#[test]
#[ignore = "needs QOE_CORPUS"]
fn corpus_sets_give_j48s_trees_and_import_alike() {
    let desk = with_corpus();
    let files = fs::read_dir(desk.path("corpus/arff")).unwrap().map(|entry| entry.unwrap().path());
    let sets =
        files.filter(|path| path.extension().is_some_and(|ending| ending == "arff")).collect_vec();
    assert!(!sets.is_empty());
    for set in sets {
        eprintln!("{}", set.display());
        desk.write("data.arff", fs::read(&set).unwrap());
        assert_like_weka(&desk, &fs::read_to_string(set.with_extension("j48.txt")).unwrap());
        let classes =
            |model| each(&desk.json(&format!("predict {model} data.arff"))["rows"], "class");
        assert_eq!(classes("imported.json"), classes("trained.json"));
    }
}

#[test]
#[ignore = "needs QOE_CORPUS"]
fn corpus_ratings_are_learnt_as_documented() {
    let poqemon = "QoA_VLCresolution,QoA_VLCbitrate,QoA_VLCframerate,QoA_VLCdropped,QoA_VLCaudiorate,\
                   QoA_VLCaudioloss,QoA_BUFFERINGcount,QoA_BUFFERINGtime,QoS_type,QoS_operator";
    let upec = "resolution,bitrate_video,framerate_video,dropped_video,bitrate_audio,dropped_audio,begin_time";
    let desk = with_corpus();
    for (table, accuracy, majority) in [
        ("inrs/BaseDataset.csv".to_owned(), 0.806, 0.544),
        (format!("poqemon/pokemon.csv --only {poqemon}"), 0.940, 0.863),
        (format!("upec-lab/QoEcontrolledLab.csv --only {upec}"), 0.909, 0.577),
    ] {
        let report =
            desk.json(&format!("train corpus/subjective/{table} --cut 3 --out model.json"));
        assert_near(&report["cv_accuracy"], accuracy, 0.0005);
        assert_near(&report["majority_accuracy"], majority, 0.0005);
    }
    desk.refuses(
        "train corpus/subjective/poqemon/pokemon.arff --out model.json",
        "line 1039: \"16\"",
    );
}

#[test]
#[ignore = "needs QOE_CORPUS"]
fn corpus_ratings_agree_with_g1071_as_documented() {
    let table = with_corpus().read("corpus/subjective/inrs/ParametricDataset.csv");
    let mut reader = csv::Reader::from_reader(table.as_bytes());
    let agreements = reader.deserialize().map(|row| {
        let row: serde_json::Map<_, _> = row.unwrap();
        let [bitrate, fps, loss] =
            ["VideoBitRate", "VideoFrameRate", "VideoPacketLossRate"].map(|name| &row[name]);
        let mos =
            score(&format!("--bitrate {bitrate} --resolution 1280x720 --fps {fps} --loss {loss}%"));
        (mos >= 3.0) == (number(&row["MOS"]) >= 3.0)
    });
    let counts = agreements.counts();
    assert_eq!((counts[&true], counts[&false]), (83, 77));
}
