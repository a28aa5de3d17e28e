//! Who may ask, and how much.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use qoe_lab::Namespace;
use qoe_lab::http::{hint_stream, open, post, request};

use crate::support::agent::{Agent, quiet_link};
use crate::support::temporary_file;

fn begin(namespace: &Namespace, message: &str) -> TcpStream {
    let mut stream = namespace.enter(|| Ok(TcpStream::connect("127.0.0.1:9871")?)).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(25))).unwrap();
    stream.write_all(message.as_bytes()).unwrap();
    stream
}

#[test]
#[ignore = "needs root"]
fn only_the_health_routes_are_open_without_the_token() {
    let (namespace, token) = (quiet_link(), temporary_file("\u{feff}s3cret\r\n"));
    let agent = Agent::start(
        &namespace,
        &format!("--iface eth0 --listen 0.0.0.0:9871 --token-file {}", token.path().display()),
    );
    let status = |path, headers| {
        open(&namespace, 9871, &format!("GET {path} HTTP/1.0\r\n{headers}\r\n")).unwrap().0
    };
    let documented = include_str!("../../../docs/api.md").split("`GET ").skip(1);
    for path in documented.map(|rest| rest.split('`').next().unwrap()) {
        let refused = if path.ends_with('z') { 200 } else { 401 };
        assert_eq!(status(path, ""), refused, "{path}");
        assert_eq!(status(path, "Authorization: Bearer s3cre\r\n"), refused, "{path}");
        assert_eq!(status(path, "Authorization: bearer s3cret\r\n"), 200, "{path}");
    }
    for path in ["/v1/segments", "/v1/counters", "/other"] {
        assert_eq!(post(&namespace, 9871, path, "{}").unwrap().0, 401);
    }
    assert!(!request(&namespace, 9871, "/", "").unwrap().1.contains("eth0"));
    assert!(!agent.log().contains("s3cret"));
}

#[test]
#[ignore = "needs root"]
fn oversized_and_slow_requests_are_refused_and_delay_no_other() {
    let namespace = quiet_link();
    let agent = Agent::start(&namespace, "--iface eth0");
    let subscribers: Vec<_> = (0..16).map(|_| hint_stream(&namespace, "").unwrap()).collect();
    assert_eq!(request(&namespace, 9871, "/v1/hints/stream", "").unwrap().0, 503);
    drop(subscribers);

    let posting = |path, len: u64| format!("POST {path} HTTP/1.1\r\nContent-Length: {len}\r\n\r\n");
    let chunk = format!("1000\r\n{}\r\n", " ".repeat(0x1000));
    for (message, status) in [
        (posting("/v1/segments", (1 << 20) + 1), 413),
        (posting("/v1/counters", 1 << 40), 413),
        (
            format!(
                "POST /v1/segments HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{}",
                chunk.repeat(257)
            ),
            413,
        ),
        (format!("GET /metrics HTTP/1.1\r\nLong: {}\r\n\r\n", "a".repeat(17_000)), 431),
    ] {
        assert_eq!(open(&namespace, 9871, &message).unwrap().0, status);
    }

    let points =
        vec![serde_json::json!({"interface": "eth0", "direction": "egress", "flows": []}); 2049];
    let question = serde_json::json!({"version": 1, "points": points}).to_string();
    assert_eq!(post(&namespace, 9871, "/v1/counters", &question).unwrap().0, 400);

    // More than the server holds, so it must make room for those with a whole request.
    let mut heads: Vec<_> =
        (0..100).map(|_| begin(&namespace, "GET /metrics HTTP/1.1\r\n")).collect();
    let body = begin(&namespace, &posting("/v1/segments", 10));
    agent.await_snapshot();
    assert!(std::io::read_to_string(body).unwrap().starts_with("HTTP/1.1 408"));
    heads.last_mut().unwrap().read_to_end(&mut Vec::new()).expect("the agent kept the connection");
}
