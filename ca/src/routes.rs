//! The routes at the URLs in the CA's certificates. This listener has no way to issue one.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::header::{
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, IF_NONE_MATCH, LAST_MODIFIED,
};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_network::{Peer, Rate, network, read_body};
use muhar_validation::{ocsp, timestamp};
use serde::Deserialize;

use crate::flows::crls::Crls;
use crate::flows::publishing::{Publisher, logged};
use crate::records::statuses::Scope;
use crate::rules::keys::ISSUING;

const MAX_REQUEST_BYTES: usize = 16 << 10;
/// A cache on the way can hide a revocation for a minute.
const CRL_CACHING: &str = "public, max-age=60, must-revalidate";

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

pub(crate) fn public(publisher: Publisher, crls: Crls, settings: &PublicSettings) -> Router {
    let limit = Arc::new(RateLimit {
        rate: Rate::per_second(settings.per_address),
        exempt: settings.exempt.iter().copied().map(network).collect(),
    });
    Router::new()
        .route("/{file}", get(get_file))
        .route("/{issuer}/{shard}", get(get_shard))
        .route("/ocsp", post(post_ocsp))
        .route("/ocsp/{*request}", get(get_ocsp))
        .route("/tsa", post(post_tsa))
        .layer(axum::middleware::from_fn_with_state(limit, admit))
        .layer(Extension(Arc::new(crls)))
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

/// An issuer's certificate, or its CRL of all that it has issued.
async fn get_file(
    State(publisher): Shared,
    Extension(crls): Extension<Arc<Crls>>,
    Path(file): Path<String>,
    headers: HeaderMap,
) -> Response {
    let (label, ending) = file.rsplit_once('.').unwrap_or_default();
    match (publisher.issuer(label), ending) {
        (Some(issuer), "cer") => {
            let der = issuer.certificate().der().to_vec();
            ([(CONTENT_TYPE, "application/pkix-cert")], der).into_response()
        }
        (Some(issuer), "crl") => {
            answer_crl(
                crls,
                Scope {
                    issuer,
                    shard: None,
                },
                &headers,
            )
            .await
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

async fn get_shard(
    State(publisher): Shared,
    Extension(crls): Extension<Arc<Crls>>,
    Path((label, file)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    match (publisher.issuer(&label), file.parse().ok()) {
        (Some(issuer), shard @ Some(_)) if issuer.purpose == ISSUING => {
            answer_crl(crls, Scope { issuer, shard }, &headers).await
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

async fn answer_crl(crls: Arc<Crls>, scope: Scope, asked: &HeaderMap) -> Response {
    let Some(crl) = logged("CRL", crls.current(scope).await) else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let tag = format!("\"{}\"", crl.digest);
    let held = asked
        .get_all(IF_NONE_MATCH)
        .iter()
        .filter_map(|tags| tags.to_str().ok());
    let mut held = held.flat_map(|tags| tags.split(',')).map(str::trim);
    let is_held = held.any(|held| held == "*" || held.trim_start_matches("W/") == tag);
    let caching = [
        (ETAG, tag),
        (CACHE_CONTROL, CRL_CACHING.into()),
        (
            LAST_MODIFIED,
            crl.time.strftime("%a, %d %b %Y %T GMT").to_string(),
        ),
    ];
    if is_held {
        return (StatusCode::NOT_MODIFIED, caching).into_response();
    }
    let content = [
        (CONTENT_TYPE, "application/pkix-crl".into()),
        (CONTENT_LENGTH, crl.len().to_string()),
    ];
    let body = Body::from_stream(futures_util::stream::iter(crl.pieces()));
    (caching, content, body).into_response()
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
