//! `tree` and its subcommands.

mod directory;
mod j48;
mod postgresql;
mod remedies;
mod sqlite;
mod tables;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use qoe_lab::Process;
use serde_json::Value;

use crate::support::{PROGRAM, json, stderr};

const PAPER: &str = include_str!("../../fixtures/tree-paper.txt");

/// A scratch folder that commands run in. It starts with the paper's tree as `paper.json`.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.write("paper.txt", PAPER);
        desk.text("import paper.txt --order no,yes --out paper.json");
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// `qoe-agent tree` with arguments split at white space.
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.arg("tree").args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// Its standard error goes to the file `log`. Dropping it sends SIGKILL.
    fn spawn(&self, arguments: &str) -> Process {
        let log = fs::File::create(self.path("log")).unwrap();
        Process(self.command(arguments).stderr(log).spawn().unwrap())
    }

    #[track_caller]
    fn text(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}", stderr(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, arguments: &str) -> Value {
        json(&self.run(&format!("{arguments} --format json")))
    }

    /// Asserts a failure that names the cause, and gives all that was said.
    #[track_caller]
    fn refuses(&self, arguments: &str, cause: &str) -> String {
        let output = self.run(arguments);
        let said = stderr(&output);
        assert!(matches!(output.status.code(), Some(1 | 2)) && said.contains(cause), "{said}");
        said
    }

    fn wait_for_log(&self, words: &str) {
        crate::support::eventually(|| {
            let log = self.read("log");
            if log.contains(words) { Ok(()) } else { Err(log) }
        });
    }
}

/// One field of each object in a list.
fn each(list: &Value, field: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}
