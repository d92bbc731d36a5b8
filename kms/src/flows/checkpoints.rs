//! Publishes every log's latest checkpoint, so that anyone can keep them and hold us to them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use muhar_audit_writer::StoredLog;
use muhar_network::link::Client;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::{GetCheckpoints, Published};
use tokio::sync::Mutex;

use crate::Kms;

/// However many people ask, each service is asked this often.
const FRESHNESS: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Cache(Mutex<Option<(Instant, Vec<Published>)>>);

pub(crate) fn routes() -> Router<Arc<Kms>> {
    Router::new()
        .route("/checkpoints", get(all))
        .route("/checkpoints/{*log}", get(one))
}

async fn all(State(kms): State<Arc<Kms>>) -> Response {
    let json = serde_json::to_vec_pretty(&latest(&kms).await).expect("checkpoints are plain data");
    ([(CONTENT_TYPE, "application/json")], json).into_response()
}

async fn one(State(kms): State<Arc<Kms>>, Path(log): Path<String>) -> Response {
    match latest(&kms)
        .await
        .into_iter()
        .find(|published| published.log == log)
    {
        Some(published) => published.checkpoint.into_response(),
        None => (
            StatusCode::NOT_FOUND,
            "There is no such log, or its service is down. /checkpoints lists them.",
        )
            .into_response(),
    }
}

/// A service that does not answer is left out.
async fn latest(kms: &Kms) -> Vec<Published> {
    let mut cache = kms.cache.0.lock().await;
    if let Some((_, latest)) = cache
        .as_ref()
        .filter(|(time, _)| time.elapsed() < FRESHNESS)
    {
        return latest.clone();
    }
    let (sam, kyc, ca, own) = tokio::join!(
        ask(&kms.sam),
        ask(&kms.kyc),
        ask(&kms.ca),
        StoredLog::published(kms.log.store())
    );
    let latest = [sam, kyc, ca, own.unwrap_or_default()].concat();
    cache.insert((Instant::now(), latest)).1.clone()
}

async fn ask(service: &Client) -> Vec<Published> {
    let answer = tokio::time::timeout(
        TIMEOUT,
        service.call(CeremonyId::random(), GetCheckpoints {}),
    )
    .await;
    answer
        .ok()
        .and_then(Result::ok)
        .map(|reply| reply.logs)
        .unwrap_or_default()
}
