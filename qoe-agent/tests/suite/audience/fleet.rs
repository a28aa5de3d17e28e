//! The recording rules give, from several agents, what one agent would from all their clients.

use std::fmt::Write;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use qoe_lab::http::post;

use super::{lines, mqoe};
use crate::support::agent::{Agent, quiet_link};
use crate::support::{eventually, number, stderr, temporary_file};

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/prometheus/mqoe.rules.yml");
const CLIENTS: [&[(u32, &str, u32)]; 2] = [
    &[(0, "a", 1000), (1, "b", 500), (4, "a", 2000), (5, "b", 500), (8, "a", 2000)],
    &[(0, "c", 4000), (2, "c", 300), (3, "c", 4000), (9, "c", 1200)],
];

#[test]
#[ignore = "needs root and promtool"]
fn recording_rules_combine_agents_exactly_and_only_within_one_window() {
    let namespaces = [quiet_link(), quiet_link()];
    let agents = namespaces.each_ref().map(|namespace| {
        Agent::configured(namespace, "interfaces = ['eth0']\n[mqoe]\nwindow = 3\nlateness = 1")
    });
    let start = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() / 3 * 3 + 3;
    let log = |rows| {
        lines("time,client,bitrate_kbps,group\n", rows, |time, client, kbps| {
            format!("{start}.{time},{client},{kbps},tv")
        })
    };
    for (namespace, rows) in namespaces.iter().zip(CLIENTS) {
        assert_eq!(post(namespace, 9871, "/v1/segments", &log(rows)).unwrap().0, 200);
    }

    // In the second minute, agent 0 has moved on to another window and agent 1 has not.
    let mut test = format!(
        "rule_files: ['{RULES}']\nevaluation_interval: 1m\ntests:\n- interval: 1m\n  input_series:\n"
    );
    for (instance, agent) in agents.iter().enumerate() {
        let metrics = eventually(|| {
            Some(agent.get("/metrics"))
                .filter(|text| text.contains("qoe_mqoe_fairness_ratio"))
                .ok_or("no window".into())
        });
        for line in metrics.lines().filter(|line| line.starts_with("qoe_mqoe_")) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
            let next = if instance == 0 { "7" } else { value };
            writeln!(test, "  - {{series: '{name}{{instance=\"{instance}\",{labels}', values: '{value} {next}'}}").unwrap();
        }
    }
    test.push_str("  promql_expr_test:\n");
    let all = CLIENTS.concat();
    let whole = &mqoe(log(&all), "")["windows"][0];
    for (rule, field) in [
        ("clients", "clients"),
        ("bitrate_kbps", "bitrate_kbps"),
        ("rf_kbps", "mqoe_rf"),
        ("sd_kbps", "mqoe_sd"),
        ("mo_kbps", "mqoe_mo"),
        ("fairness_ratio", "fairness"),
    ] {
        for minute in [0, 1] {
            let expression =
                format!("abs(fleet:qoe_mqoe_{rule} - {}) < bool 1e-5", number(&whole[field]));
            let samples = r#"[{labels: '{group="tv",source="reported"}', value: 1}]"#;
            writeln!(
                test,
                "  - {{expr: '{expression}', eval_time: {minute}m, exp_samples: {samples}}}"
            )
            .unwrap();
        }
    }
    let file = temporary_file(test);
    let output =
        Command::new("promtool").args(["test", "rules"]).arg(file.path()).output().unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        stderr(&output)
    );
}
