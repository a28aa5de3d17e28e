//! The routes of moving QoE. Their work is done off the server's thread, one request at a time.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::routes::{Shared, refusal};
use crate::audience::Window;
use crate::audience::service::Rejection;

pub const MAX_BODY_BYTES: usize = 1 << 20;

pub async fn post(State(api): Shared, body: Result<Bytes, BytesRejection>) -> Response {
    let body = match body {
        Ok(body) => body,
        Err(error) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            return refusal(error.status(), "a batch may be 1 MiB; send it in parts");
        }
        Err(error) => return refusal(error.status(), &error.body_text()),
    };
    let audiences = Arc::clone(&api.audiences);
    api.aside(move || match audiences.take(&body) {
        Ok(receipt) => Json(receipt).into_response(),
        Err(Rejection::Unreadable(cause)) => {
            refusal(StatusCode::BAD_REQUEST, &format!("{cause:#}"))
        }
        Err(Rejection::Full) => {
            let cause = "too many segments are waiting for their window to close; none was taken";
            ([(RETRY_AFTER, "10")], refusal(StatusCode::SERVICE_UNAVAILABLE, cause)).into_response()
        }
    })
    .await
}

pub async fn windows(State(api): Shared) -> Response {
    #[derive(Serialize)]
    struct Document {
        windows: Vec<Window>,
    }
    let audiences = Arc::clone(&api.audiences);
    api.aside(move || Json(Document { windows: audiences.windows() }).into_response()).await
}
