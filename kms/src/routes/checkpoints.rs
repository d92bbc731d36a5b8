//! Publishes every log's latest checkpoint, so that anyone can keep them and hold us to them.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use crate::flows::checkpoints::Checkpoints;

pub(crate) fn routes(checkpoints: Checkpoints) -> Router {
    Router::new()
        .route("/checkpoints", get(all))
        .route("/checkpoints/{*log}", get(one))
        .with_state(Arc::new(checkpoints))
}

async fn all(State(checkpoints): State<Arc<Checkpoints>>) -> Response {
    let latest = checkpoints.latest().await;
    let json = serde_json::to_vec_pretty(&latest).expect("checkpoints are plain data");
    ([(CONTENT_TYPE, "application/json")], json).into_response()
}

async fn one(State(checkpoints): State<Arc<Checkpoints>>, Path(log): Path<String>) -> Response {
    let latest = checkpoints.latest().await;
    let unknown = "There is no such log, or its service is down. /checkpoints lists them.";
    match latest.into_iter().find(|published| published.log == log) {
        Some(published) => published.checkpoint.into_response(),
        None => (StatusCode::NOT_FOUND, unknown).into_response(),
    }
}
