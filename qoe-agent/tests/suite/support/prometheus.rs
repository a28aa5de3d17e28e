//! A Prometheus that scrapes the agent in its namespace every second.

use std::process::{Command, Stdio};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use qoe_lab::http::request;
use qoe_lab::{Namespace, Process};
use serde_json::Value;

pub struct Prometheus<'a> {
    namespace: &'a Namespace,
    _process: Process,
    _folder: tempfile::TempDir,
}

impl<'a> Prometheus<'a> {
    pub fn start(namespace: &'a Namespace) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = "scrape_configs:\n- {job_name: qoe-agent, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9871']}]}";
        std::fs::write(folder.path().join("config"), config).unwrap();
        let mut command = Command::new("prometheus");
        command.args([
            "--web.listen-address=127.0.0.1:9090",
            "--config.file=config",
            "--storage.tsdb.path=data",
        ]);
        let process = namespace.spawn(command.current_dir(&folder).stderr(Stdio::null())).unwrap();
        Self { namespace, _process: process, _folder: folder }
    }

    /// The first sample of the answer, if it is a number.
    pub fn query(&self, expression: &str) -> Result<f64, String> {
        let path =
            format!("/api/v1/query?query={}", utf8_percent_encode(expression, NON_ALPHANUMERIC));
        let (_, body) =
            request(self.namespace, 9090, &path, "").map_err(|error| error.to_string())?;
        let answer: Value = serde_json::from_str(&body).unwrap_or_default();
        let value = answer["data"]["result"][0]["value"][1]
            .as_str()
            .and_then(|value| value.parse::<f64>().ok());
        value.filter(|value| value.is_finite()).ok_or(body)
    }
}
