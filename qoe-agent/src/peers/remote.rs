//! Asks another agent for counters.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::body::Bytes;
use qoe_core::paths::format::{Reply, Request};
use qoe_core::units::Name;
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;

use super::{MAX_BODY_BYTES, ROUTE};
use crate::http::{Client, Outage, Remote, client};

/// A peer that takes longer is of no use to a measurement made every second.
const TIMEOUT: Duration = Duration::from_millis(700);
/// A reply may have this much for each flow that was asked, and twice as much for each point.
const MAX_ITEM_BYTES: usize = 8 << 10;

#[derive(Clone)]
pub struct Peer {
    pub name: Name,
    client: Client,
    outage: Outage,
}

impl Peer {
    pub fn new(name: Name, remote: &Remote) -> Result<Self> {
        let client = Client::new(remote).with_context(|| format!("peer {name}"))?;
        Ok(Self { name, client, outage: Outage::default() })
    }

    /// `None` on any failure, which is logged once.
    pub async fn read(&mut self, request: &Request) -> Option<Reply> {
        let reply = self.exchange_in_time(request).await;
        let verdict = match &reply {
            Ok(reply) => all_are_watched(request, reply),
            Err(error) => Err(anyhow::anyhow!("{error:#}")),
        };
        self.outage.note(&format!("peer {}", self.name), &verdict);
        reply.ok()
    }

    /// Fails unless the peer answers for every interface.
    pub async fn probe(&self, request: &Request) -> Result<Reply> {
        let reply = self.exchange_in_time(request).await?;
        all_are_watched(request, &reply).map(|()| reply)
    }

    async fn exchange_in_time(&self, request: &Request) -> Result<Reply> {
        let outcome = tokio::time::timeout(TIMEOUT, self.exchange(request)).await;
        outcome.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer within {TIMEOUT:?}")))
    }

    async fn exchange(&self, request: &Request) -> Result<Reply> {
        let body = Bytes::from(serde_json::to_vec(request)?);
        let post = || {
            self.client
                .request(Method::POST, ROUTE)
                .header(CONTENT_TYPE, "application/json")
                .body(body.clone())
        };
        // The peer may have closed a kept connection just as the request went out.
        let response = match client::send(post()).await {
            Ok(response) => response,
            Err(_) => client::send(post()).await?,
        };
        let items: usize = request.points.iter().map(|point| 2 + point.flows.len()).sum();
        let limit = MAX_BODY_BYTES.min((1 + items) * MAX_ITEM_BYTES);
        let reply = serde_json::from_slice(&client::body(response, limit).await?);
        let reply: Reply = reply.context("its answer is not a reply of counters")?;
        reply.check(request)?;
        Ok(reply)
    }
}

fn all_are_watched(request: &Request, reply: &Reply) -> Result<()> {
    for (query, reading) in request.points.iter().zip(&reply.points) {
        ensure!(
            reading.is_some(),
            "it does not watch {}; add that to its `interfaces`",
            query.interface
        );
    }
    Ok(())
}
