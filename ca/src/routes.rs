//! The routes at the URLs in the CA's certificates. This listener has no way to issue one.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_network::{Peer, Rate, network, read_body};
use muhar_validation::{ocsp, timestamp};
use serde::Deserialize;

use crate::flows::publishing::Issuer::{Issuing, Root};
use crate::flows::publishing::{Issuer, Publisher};

const MAX_REQUEST_BYTES: usize = 16 << 10;

/// The `[public]` table: the plain HTTP listener behind `authority.url`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PublicSettings {
    pub(crate) listen: SocketAddr,
    /// Requests a second.
    #[serde(default = "twenty")]
    per_address: NonZeroU32,
    /// The KMSs, which ask before every signature. This host is always exempt.
    #[serde(default)]
    exempt: Vec<IpAddr>,
}

fn twenty() -> NonZeroU32 {
    NonZeroU32::new(20).expect("it is not zero")
}

struct RateLimit {
    rate: Rate<IpAddr>,
    exempt: Vec<IpAddr>,
}

type Shared = State<Arc<Publisher>>;

pub(crate) fn public(publisher: Publisher, settings: &PublicSettings) -> Router {
    let limit = Arc::new(RateLimit {
        rate: Rate::per_second(settings.per_address),
        exempt: settings.exempt.iter().copied().map(network).collect(),
    });
    Router::new()
        .route("/root.cer", get(|state| get_certificate(state, Root)))
        .route("/issuing.cer", get(|state| get_certificate(state, Issuing)))
        .route("/root.crl", get(|state| get_crl(state, Root)))
        .route("/issuing.crl", get(|state| get_crl(state, Issuing)))
        .route("/ocsp", post(post_ocsp))
        .route("/ocsp/{*request}", get(get_ocsp))
        .route("/tsa", post(post_tsa))
        .layer(axum::middleware::from_fn_with_state(limit, admit))
        .with_state(Arc::new(publisher))
}

async fn admit(
    State(limit): State<Arc<RateLimit>>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    let client = peer.client(request.headers());
    let is_local = client.is_loopback() || client == network(std::net::Ipv6Addr::LOCALHOST.into());
    match is_local || limit.exempt.contains(&client) || limit.rate.take(client) {
        true => next.run(request).await,
        false => StatusCode::TOO_MANY_REQUESTS.into_response(),
    }
}

async fn get_certificate(State(publisher): Shared, issuer: Issuer) -> Response {
    let der = publisher.certificate(issuer).der().to_vec();
    ([(CONTENT_TYPE, "application/pkix-cert")], der).into_response()
}

async fn get_crl(State(publisher): Shared, issuer: Issuer) -> Response {
    match publisher.crl(issuer).await {
        Some(der) => answer("application/pkix-crl", der),
        None => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

async fn post_ocsp(State(publisher): Shared, body: Body) -> Response {
    let request = read_body(body, MAX_REQUEST_BYTES).await.unwrap_or_default();
    answer_ocsp(&publisher, &request).await
}

/// RFC 6960, A.1.
async fn get_ocsp(State(publisher): Shared, Path(request): Path<String>) -> Response {
    let request = BASE64_STANDARD.decode(request).unwrap_or_default();
    answer_ocsp(&publisher, &request).await
}

async fn post_tsa(State(publisher): Shared, body: Body) -> Response {
    let request = read_body(body, MAX_REQUEST_BYTES).await.unwrap_or_default();
    let reply = publisher.timestamp(&request).await;
    let der = reply.unwrap_or_else(timestamp::Refusal::to_der);
    answer("application/timestamp-reply", der)
}

async fn answer_ocsp(publisher: &Publisher, request: &[u8]) -> Response {
    let response = publisher.ocsp(request).await;
    let der = response.unwrap_or_else(ocsp::Refusal::to_der);
    answer("application/ocsp-response", der)
}

/// No cache may stand between a revocation and those who ask.
fn answer(kind: &'static str, der: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-cache")], der).into_response()
}
