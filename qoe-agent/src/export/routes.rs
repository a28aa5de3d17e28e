//! The HTTP routes. `docs/api.md` describes them.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use tokio::sync::watch;

use super::{Instruments, flows, metrics};
use crate::agent::Published;
use crate::config::Token;

/// A snapshot older than this means that the agent is stuck.
const MAX_SNAPSHOT_AGE: Duration = Duration::from_secs(5);

pub struct Api {
    pub reports: watch::Receiver<Arc<Published>>,
    pub instruments: Instruments,
    pub token: Option<Token>,
    pub node: Option<String>,
    pub max_flow_series: usize,
}

impl Api {
    fn latest(&self) -> Arc<Published> {
        Arc::clone(&self.reports.borrow())
    }
}

pub fn router(api: Api) -> Router {
    let api = Arc::new(api);
    Router::new()
        .route("/metrics", get(metrics))
        .route("/v1/flows", get(flows))
        .fallback(async || {
            refusal(StatusCode::NOT_FOUND, "no such route; try /metrics or /v1/flows")
        })
        .layer(middleware::from_fn_with_state(Arc::clone(&api), authorise))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(api)
}

fn refusal(status: StatusCode, cause: &str) -> Response {
    (status, Json(serde_json::json!({ "error": cause }))).into_response()
}

async fn authorise(State(api): State<Arc<Api>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).map_or(&[][..], |header| header.as_bytes());
    if api.token.as_ref().is_none_or(|token| token.authorises(header)) {
        return next.run(request).await;
    }
    let refusal =
        refusal(StatusCode::UNAUTHORIZED, "send the token as `Authorization: Bearer TOKEN`");
    ([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
}

async fn readiness(State(api): State<Arc<Api>>) -> Response {
    if api.latest().taken.elapsed() > MAX_SNAPSHOT_AGE {
        return refusal(StatusCode::SERVICE_UNAVAILABLE, "snapshots have stalled");
    }
    "ready\n".into_response()
}

async fn metrics(State(api): State<Arc<Api>>) -> Response {
    match metrics::render(&api, &api.latest()) {
        Ok(text) => {
            ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
        }
        Err(error) => refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

async fn flows(
    State(api): State<Arc<Api>>,
    page: Result<Query<flows::Page>, QueryRejection>,
) -> Response {
    match page {
        Ok(page) => {
            ([(CONTENT_TYPE, "application/json")], flows::body(api.latest(), &page)).into_response()
        }
        Err(error) => refusal(StatusCode::BAD_REQUEST, &error.body_text()),
    }
}
