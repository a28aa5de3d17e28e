//! `tree watch --dir`

use std::fs;
use std::io::Write;

use itertools::Itertools;
use rustix::process::{Pid, Signal, kill_process};

use super::Desk;
use crate::support::eventually;

const WATCH: &str = "watch paper.json --dir in --settle 10ms --interval 10ms";
const TABLE: &str = "Framerate,Bitrate,TI\n25,32,70\n";
const RESULT: &str = "Framerate,Bitrate,TI,predicted_class,confidence,meets_target,remedies\n\
                      25,32,70,yes,,true,\n";

fn list(desk: &Desk, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(desk.path(folder)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).sorted().collect()
}

#[test]
fn half_written_files_wait_and_bad_ones_are_set_aside() {
    let desk = Desk::new();
    desk.write("in/bad.csv", format!("{TABLE}fast,32,70\n"));
    let mut slow = fs::File::create(desk.path("in/a-slow.csv")).unwrap();
    slow.write_all(TABLE.as_bytes()).unwrap();
    let mut watcher = desk.spawn(WATCH);
    desk.wait_for_log("bad.csv is set aside");
    assert_eq!(list(&desk, "in/failed"), ["bad.csv", "bad.csv.reason.txt"]);
    assert_eq!(
        desk.read("in/failed/bad.csv.reason.txt"),
        "line 3: column \"Framerate\": \"fast\" is not a number\n"
    );
    desk.refuses(WATCH, "another watcher");
    assert!(list(&desk, "in/results").is_empty());

    slow.write_all(b"10,40,70\n").unwrap();
    drop(slow);
    desk.wait_for_log("a-slow.csv: 2 rows");
    let remedies = "raise Framerate from 10 to above 12.5; or raise TI from 70 to above 87";
    assert_eq!(
        desk.read("in/results/a-slow.csv"),
        format!("{RESULT}10,40,70,no,,false,{remedies}\n")
    );

    desk.write("in/a-slow.csv", TABLE);
    desk.wait_for_log("-a-slow.csv: 1 rows");
    assert_eq!((list(&desk, "in/done").len(), list(&desk, "in/results").len()), (2, 2));
    kill_process(Pid::from_child(&watcher.0), Signal::TERM).unwrap();
    assert!(watcher.0.wait().unwrap().success());
}

#[test]
fn a_restart_carries_on_from_each_step_of_version_1() {
    let desk = Desk::new();
    desk.write("in/.qoe-watch/1/claimed/a.csv", TABLE);
    desk.write("in/.qoe-watch/1/claimed/b.csv", TABLE);
    desk.write("in/.qoe-watch/1/unpublished/b.csv", "half a res");
    desk.write("in/done/c.csv", TABLE);
    desk.write("in/.qoe-watch/1/unpublished/c.csv", RESULT);
    desk.text(&format!("{WATCH} --once"));
    for name in ["a.csv", "b.csv", "c.csv"] {
        assert_eq!(desk.read(&format!("in/results/{name}")), RESULT);
        assert_eq!(desk.read(&format!("in/done/{name}")), TABLE);
    }
    desk.write("in/.qoe-watch/2/state", "");
    desk.refuses(WATCH, "a later release");
}

#[test]
fn kills_lose_no_file_and_repeat_none() {
    let desk = Desk::new();
    let table = TABLE.to_owned() + &"10,32,70\n".repeat(999);
    let names = (10..70).map(|number| format!("{number}.csv")).collect_vec();
    for name in &names {
        desk.write(&format!("in/{name}"), &table);
    }
    // Results are taken away as they come, so one that is made again would show.
    let mut taken = Vec::new();
    while taken.len() < names.len() {
        let watcher = desk.spawn(WATCH);
        eventually(|| list(&desk, "in/results").pop().ok_or_else(|| desk.read("log")));
        drop(watcher);
        for name in list(&desk, "in/results") {
            assert_eq!(desk.read(&format!("in/results/{name}")).lines().count(), 1001);
            fs::remove_file(desk.path(&format!("in/results/{name}"))).unwrap();
            taken.push(name);
        }
    }
    desk.text(&format!("{WATCH} --once"));
    taken.extend(list(&desk, "in/results"));
    taken.sort();
    assert_eq!((&taken, &list(&desk, "in/done")), (&names, &names));
}
