//! The HTTP routes. `docs/api.md` describes them.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Query, Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{self, Next};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::sync::{Semaphore, watch};

use super::{Instruments, flows, metrics, segments};
use crate::audience::service::Audiences;
use crate::config::{Config, Token};
use crate::hints::{HintLog, STREAM_ROUTE};
use crate::peer::{self, Local, format};
use crate::routing::View;

const MAX_SUBSCRIBERS: usize = 16;
const KEEP_ALIVE: Duration = Duration::from_secs(5);
const HINT_SCHEMA: &str = include_str!("../hints/hint.schema.json");

pub struct Api {
    pub local: Local,
    pub routing: watch::Receiver<Arc<View>>,
    pub hints: Arc<HintLog>,
    pub(super) audiences: Arc<Audiences>,
    pub(super) instruments: Instruments,
    pub(super) node: Option<String>,
    pub(super) max_flow_series: usize,
    token: Option<Token>,
    subscribers: Arc<Semaphore>,
    long_work: Arc<Semaphore>,
}

impl Api {
    pub fn new(
        config: &Config,
        token: Option<Token>,
        local: Local,
        routing: watch::Receiver<Arc<View>>,
        hints: Arc<HintLog>,
        audiences: Arc<Audiences>,
        instruments: Instruments,
    ) -> Self {
        let (node, max_flow_series) = (config.node.clone(), config.max_flow_series as usize);
        let subscribers = Arc::new(Semaphore::new(MAX_SUBSCRIBERS));
        let long_work = Arc::new(Semaphore::new(1));
        Self {
            local,
            routing,
            hints,
            audiences,
            instruments,
            node,
            max_flow_series,
            token,
            subscribers,
            long_work,
        }
    }

    /// Runs long work on another thread, so that scrapes and peers do not wait for it.
    pub(super) async fn aside(&self, work: impl FnOnce() -> Response + Send + 'static) -> Response {
        let turn = Arc::clone(&self.long_work).acquire_owned().await;
        let answer = tokio::task::spawn_blocking(move || (work(), turn).0).await;
        answer
            .unwrap_or_else(|error| refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()))
    }

    pub fn view(&self) -> Arc<View> {
        Arc::clone(&self.routing.borrow())
    }
}

pub(super) type Shared = State<Arc<Api>>;

pub fn router(api: Arc<Api>) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/v1/flows", get(flows))
        .route(
            "/v1/routes",
            get(async |State(api): Shared| Json(json!({ "routes": api.view().routes }))),
        )
        .route(
            "/v1/hints",
            get(async |State(api): Shared| Json(json!({ "hints": api.hints.in_force() }))),
        )
        .route(
            "/v1/hints/schema",
            get(async || ([(CONTENT_TYPE, "application/schema+json")], HINT_SCHEMA)),
        )
        .route("/v1/mqoe", get(segments::windows))
        .route(
            "/v1/segments",
            post(segments::post).layer(DefaultBodyLimit::max(segments::MAX_BODY_BYTES)),
        )
        .route(STREAM_ROUTE, get(hint_stream))
        .route(peer::ROUTE, post(counters).layer(DefaultBodyLimit::max(peer::MAX_BODY_BYTES)))
        .fallback(async || {
            refusal(StatusCode::NOT_FOUND, "no such route; try /metrics or /v1/flows")
        })
        .layer(middleware::from_fn_with_state(Arc::clone(&api), authorise))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(api)
}

pub(super) fn refusal(status: StatusCode, cause: &str) -> Response {
    (status, Json(json!({ "error": cause }))).into_response()
}

async fn authorise(State(api): Shared, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).map_or(&[][..], |header| header.as_bytes());
    if api.token.as_ref().is_none_or(|token| token.authorises(header)) {
        return next.run(request).await;
    }
    let refusal =
        refusal(StatusCode::UNAUTHORIZED, "send the token as `Authorization: Bearer TOKEN`");
    ([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
}

async fn readiness(State(api): Shared) -> Response {
    let published = api.local.latest();
    if published.is_stale() {
        return refusal(StatusCode::SERVICE_UNAVAILABLE, "snapshots have stalled");
    }
    if published.missing_interface().is_some() {
        return refusal(StatusCode::SERVICE_UNAVAILABLE, "a watched interface is gone");
    }
    "ready\n".into_response()
}

async fn metrics(State(api): Shared) -> Response {
    match metrics::render(&api) {
        Ok(text) => {
            ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
        }
        Err(error) => refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

async fn flows(State(api): Shared, page: Result<Query<flows::Page>, QueryRejection>) -> Response {
    match page {
        Ok(page) => ([(CONTENT_TYPE, "application/json")], flows::body(api.local.latest(), &page))
            .into_response(),
        Err(error) => refusal(StatusCode::BAD_REQUEST, &error.body_text()),
    }
}

async fn hint_stream(State(api): Shared, headers: HeaderMap) -> Response {
    let Ok(place) = Arc::clone(&api.subscribers).try_acquire_owned() else {
        return refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            &format!("there are {MAX_SUBSCRIBERS} subscribers already"),
        );
    };
    let last_id = headers
        .get("last-event-id")
        .map(|id| id.to_str().ok().and_then(|id| id.trim().parse().ok()));
    if last_id == Some(None) {
        return refusal(StatusCode::BAD_REQUEST, "Last-Event-ID must be the id of a hint");
    }
    let batches =
        stream::unfold((api, last_id.flatten(), place), async |(api, mut cursor, place)| {
            let hints = api.hints.next(&mut cursor).await;
            Some((stream::iter(hints), (api, cursor, place)))
        });
    let events =
        batches.flatten().map(|hint| Event::default().id(hint.id.to_string()).json_data(&*hint));
    Sse::new(events).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)).into_response()
}

async fn counters(State(api): Shared, body: Result<Bytes, BytesRejection>) -> Response {
    /// The version is read alone first, so that another format is not blamed for its fields.
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u32,
    }
    let body = match body {
        Ok(body) => body,
        Err(error) => return refusal(error.status(), &error.body_text()),
    };
    let request = match serde_json::from_slice(&body) {
        Ok(Versioned { version: format::VERSION }) => {
            serde_json::from_slice(&body).map_err(|error| error.to_string())
        }
        Ok(Versioned { version }) => {
            Err(format!("this agent reads version {}, not {version}", format::VERSION))
        }
        Err(error) => Err(error.to_string()),
    };
    match request {
        Ok(request) => Json(api.local.answer(&request)).into_response(),
        Err(cause) => refusal(StatusCode::BAD_REQUEST, &cause),
    }
}
