//! Calls to peers, webhooks and agents.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use qoe_files::text;
use qoe_files::tls::{self, cryptography};
use reqwest::{Method, RequestBuilder, Response, Url, redirect};

use super::{Remote, Token};

/// Shorter than the time for which an agent keeps an idle connection.
const IDLE_TIME: Duration = Duration::from_secs(3);
const CONNECT_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Client {
    inner: reqwest::Client,
    url: Url,
    token: Option<Token>,
}

impl Client {
    pub fn new(remote: &Remote) -> Result<Self> {
        // This fails only if a provider is installed already.
        let _ = cryptography().install_default();
        // The token goes to the configured server and no other.
        let mut builder = reqwest::Client::builder().no_proxy().redirect(redirect::Policy::none());
        if let Some(path) = &remote.ca_file {
            builder = builder.tls_backend_preconfigured(tls::trusting(path)?);
        } else if remote.url.0.scheme() == "http" {
            // A router may have no certificate store, and plain HTTP needs none.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self {
            inner: builder
                .pool_idle_timeout(IDLE_TIME)
                .connect_timeout(CONNECT_TIME)
                .build()
                .context("cannot set up TLS")?,
            url: remote.url.0.clone(),
            token: Token::read_if_given(remote.token_file.as_deref())?,
        })
    }

    /// Scheme, host and port: the part of the URL that is safe to log.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    /// `route` is added to the configured URL's path, unless that ends with it already.
    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        let mut url = self.url.clone();
        if !url.path().ends_with(route) {
            url.set_path(&format!("{}{route}", self.url.path().trim_end_matches('/')));
        }
        let request = self.inner.request(method, url);
        match &self.token {
            Some(token) => request.bearer_auth(token.reveal()),
            None => request,
        }
    }
}

/// Sends the request. Any answer is `Ok`.
pub async fn send(request: RequestBuilder) -> Result<Response> {
    Ok(request.send().await.map_err(reqwest::Error::without_url)?)
}

/// The body of a successful answer, if it is no longer than `limit`.
pub async fn body(mut response: Response, limit: usize) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        ensure!(body.len() + chunk.len() <= limit, "the answer is longer than {limit} bytes");
        body.extend_from_slice(&chunk);
    }
    if !response.status().is_success() {
        let start = String::from_utf8_lossy(&body[..body.len().min(200)]);
        bail!("it answered {}: {}", response.status(), start.trim());
    }
    Ok(body)
}

/// Logs when a remote starts to fail and when it recovers, not at every attempt.
#[derive(Clone, Default)]
pub struct Outage(bool);

impl Outage {
    pub fn note<T>(&mut self, what: &str, outcome: &Result<T>) {
        match (outcome, self.0) {
            (Err(error), false) => {
                log::warn!("{what}: {}", text::for_terminal(&format!("{error:#}")));
            }
            (Ok(_), true) => log::info!("{what}: answering again"),
            _ => {}
        }
        self.0 = outcome.is_err();
    }
}
