//! The formulas, and what happens between windows.

use rand::seq::SliceRandom;
use rand::{SeedableRng, rngs::SmallRng};
use serde_json::json;

use super::{EXAMPLE, START, column, csv, lines, mqoe, windows};
use crate::support::{assert_has, assert_near, json, run, stderr, temporary_file};

#[test]
fn the_worked_example_gives_its_values() {
    let document = mqoe(csv(&EXAMPLE), "--top-bitrate 4M");
    let [window] = windows(&document) else { panic!("{document}") };
    assert_has(
        window,
        &json!({"group": null, "start": "2026-12-20T04:30:10Z", "clients": 2, "silent_clients": 0, "estimated": false}),
    );
    let (a, b) = (5000.0 / 3.0 / 1.075, 500.0);
    for (name, expected) in
        [("bitrate_kbps", 1083.33), ("mqoe_rf", 1044.18), ("mqoe_sd", 847.63), ("mqoe_mo", 2500.0)]
    {
        assert_near(&window[name], expected, 0.005);
    }
    assert_near(&window["fairness"], (a - b) / (a + b), 1e-6);
    assert_near(&window["mqoe_rf_ratio"], 1044.18 / 4000.0, 1e-5);
}

#[test]
fn sets_and_flags_change_the_weights() {
    let deviation = 1000.0 * 2f64.sqrt() / 6.0;
    for (flags, gamma, alpha, nu) in
        [("--set 0", 25.0, 0.5, 0.75), ("--set 2 --alpha 2 --nu 1", 5.0, 2.0, 1.0)]
    {
        let window = &mqoe(csv(&EXAMPLE), flags)["windows"][0];
        assert_near(&window["mqoe_rf"], 6500.0 / 6.0 / (1.0 + nu / 2.0 / gamma), 1e-5);
        assert_near(&window["mqoe_sd"], 6500.0 / 6.0 - alpha * deviation, 1e-5);
    }
    for flag in ["--gamma 0", "--nu 1.5", "--alpha -1", "--beta nan", "--set 3", "--window 0"] {
        let output = run(&format!("mqoe - {flag}"), csv(&EXAMPLE).as_bytes());
        assert!(stderr(&output).contains(flag[2..].split(' ').next().unwrap()), "{flag}");
        assert!(!output.status.success());
    }
}

#[test]
fn a_switch_across_windows_counts_and_fades_while_the_client_is_silent() {
    let document = mqoe(csv(&[(0, "a", 1000), (60, "a", 2000), (240, "a", 2000)]), "");
    assert_eq!(column(&document, "clients"), [1.0, 1.0, 0.0, 0.0, 1.0]);
    assert_eq!(column(&document, "silent_clients"), [0.0, 0.0, 1.0, 0.0, 0.0]);
    assert_eq!(column(&document, "mqoe_mo"), [1000.0, 2000.0, 0.0, 0.0, 2000.0]);
    let windows = windows(&document);
    assert_near(&windows[1]["mqoe_rf"], 2000.0 / 1.075, 1e-5);
    assert_has(&windows[2], &json!({"mqoe_rf": 0.0, "bitrate_kbps": null, "fairness": null}));
    assert_near(&windows[4]["mqoe_rf"], 2000.0 / (1.0 + 0.075 / 64.0), 1e-5);
}

#[test]
fn a_client_is_forgotten_after_ten_empty_windows() {
    for (empty_windows, switches) in [(9, 1), (10, 0)] {
        let document = mqoe(csv(&[(0, "a", 1000), (60 * (empty_windows + 1), "a", 2000)]), "");
        assert_eq!(windows(&document)[empty_windows as usize + 1]["switches"], switches);
    }
}

#[test]
fn a_stray_date_does_not_fill_the_years_with_windows() {
    let document = mqoe(format!("{}0,c,1\n", csv(&EXAMPLE)), "--window 1h");
    assert_eq!(windows(&document).len(), 1 + 1440 + 1);
}

#[test]
fn groups_share_their_windows_and_nothing_else() {
    let log = "time,client,bitrate_kbps,group,address\n5,a,100,x,192.0.2.7\n30,a,900,=y,192.0.2.8\n66,a,100,x,2001:db8:1:2::1\n";
    let groups = |flags| {
        let document = mqoe(log, flags);
        let describe = |window: &serde_json::Value| {
            format!("{} {} {}", window["start_unix_seconds"], window["group"], window["mqoe_rf"])
        };
        windows(&document).iter().map(describe).collect::<Vec<_>>().join(", ").replace('"', "")
    };
    assert_eq!(groups(""), "5.0 =y 900.0, 5.0 x 100.0, 65.0 =y 0.0, 65.0 x 100.0");
    assert_eq!(
        groups("--group-by prefix --nu 0"),
        "5.0 192.0.2.0/24 500.0, 65.0 192.0.2.0/24 0.0, 65.0 2001:db8:1::/48 100.0"
    );
    let sheet = String::from_utf8(run("mqoe - --format csv", log.as_bytes()).stdout).unwrap();
    assert!(
        sheet.lines().nth(1).unwrap().starts_with("'=y,1970-01-01T00:00:05Z,false,1,0,1,0,900,"),
        "{sheet}"
    );
}

#[test]
fn the_order_of_rows_and_files_does_not_matter() {
    let names: Vec<_> = (0..50).map(|client| format!("c{client}")).collect();
    let mut rows: Vec<_> = (0..100_000u32)
        .map(|row| (row / 20, &*names[row as usize % 50], 100 + row / 130 % 7))
        .collect();
    let expected = mqoe(csv(&rows), "");
    let from_files = |parts: &[&[(u32, &str, u32)]]| {
        let files: Vec<_> = parts.iter().map(|part| temporary_file(csv(part))).collect();
        let paths: Vec<_> = files.iter().map(|file| file.path().to_str().unwrap()).collect();
        json(&run(&format!("mqoe --format json {}", paths.join(" ")), &[]))
    };
    let is_same = |document: &serde_json::Value| {
        ["mqoe_rf", "mqoe_sd", "mqoe_mo", "switches"].iter().all(|name| {
            let pairs = itertools::zip_eq(column(document, name), column(&expected, name));
            pairs.into_iter().all(|(seen, wanted)| (seen - wanted).abs() < 1e-5)
        })
    };
    assert!(is_same(&from_files(&[&rows[70_000..], &rows[..70_000]])));
    rows.shuffle(&mut SmallRng::seed_from_u64(1));
    assert!(is_same(&from_files(&[&rows])));

    // A pipe cannot be read twice, so it says what it had to leave out.
    let output = run("mqoe - --format json", csv(&rows).as_bytes());
    let counts = &json(&output)["rows"];
    assert_eq!(counts["counted"].as_u64().unwrap() + counts["late"].as_u64().unwrap(), 100_000);
    assert!(stderr(&output).contains("late rows left out"));
}

#[test]
fn too_many_clients_is_an_error_and_not_a_partial_score() {
    let output = run("mqoe - --max-clients 1", csv(&EXAMPLE).as_bytes());
    assert!(!output.status.success() && output.stdout.is_empty());
    assert!(stderr(&output).contains("raise --max-clients"));
}

#[test]
fn the_plot_is_svg_in_which_names_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("plot.svg");
    let log = lines("time,client,bitrate_kbps,group\n", &EXAMPLE, |time, client, kbps| {
        format!("{},{client},{kbps},<b>&", START + time)
    });
    mqoe(log, &format!("--window 2s --plot {}", path.display()));
    let svg = std::fs::read_to_string(path).unwrap();
    let document = roxmltree::Document::parse(&svg).unwrap();
    let texts: Vec<_> =
        document.descendants().filter_map(|node| Some(node.text()?.trim())).collect();
    for label in ["<b>&", "bitrate", "MQoE_RF", "MQoE_SD", "MQoE_MO"] {
        assert!(texts.contains(&label), "{label}");
    }
    // A dot for each of five windows and three scores, and for the three windows with a bitrate.
    assert_eq!(document.descendants().filter(|node| node.has_tag_name("circle")).count(), 18);
}
