//! Just enough HTTP to question a server on a namespace's loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::Namespace;

const PATIENCE: Duration = Duration::from_mins(1);

/// Sends `message`, and returns the status and the body to be read.
pub fn open(
    namespace: &Namespace,
    port: u16,
    message: &str,
) -> Result<(u16, BufReader<TcpStream>)> {
    let mut stream = namespace.enter(|| Ok(TcpStream::connect(("127.0.0.1", port))?))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(message.as_bytes())?;
    let mut body = BufReader::new(stream);
    let head: Vec<String> =
        body.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let status = head.first().and_then(|line| line.split(' ').nth(1)).context("no response")?;
    Ok((status.parse()?, body))
}

fn exchange(namespace: &Namespace, port: u16, message: &str) -> Result<(u16, String)> {
    let (status, body) = open(namespace, port, message)?;
    Ok((status, std::io::read_to_string(body)?))
}

/// A GET. `headers` are whole lines.
pub fn request(
    namespace: &Namespace,
    port: u16,
    path: &str,
    headers: &str,
) -> Result<(u16, String)> {
    exchange(namespace, port, &format!("GET {path} HTTP/1.0\r\n{headers}\r\n"))
}

pub fn post(namespace: &Namespace, port: u16, path: &str, body: &str) -> Result<(u16, String)> {
    exchange(
        namespace,
        port,
        &format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()),
    )
}

/// The data of each server-sent event from an agent's hint stream, as it comes.
pub fn hint_stream(
    namespace: &Namespace,
    headers: &str,
) -> Result<impl Iterator<Item = String> + use<>> {
    let (status, body) =
        open(namespace, 9871, &format!("GET /v1/hints/stream HTTP/1.0\r\n{headers}\r\n"))?;
    anyhow::ensure!(status == 200, "the hint stream answered {status}");
    // A dozen keep-alive comments in a row are a minute without a hint.
    let mut silence = 0;
    let lines = body.lines().map_while(Result::ok).take_while(move |line| {
        silence =
            if line.starts_with("data:") { 0 } else { silence + u32::from(line.starts_with(':')) };
        silence < 12
    });
    Ok(lines.filter_map(|line| Some(line.strip_prefix("data:")?.trim().to_owned())))
}
