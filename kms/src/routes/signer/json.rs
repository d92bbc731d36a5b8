//! The bodies of a signer's requests, and of their answers.

use axum::extract::Request;
use axum::http::header::{CONTENT_TYPE, HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use muhar_network::read_body;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::Operation;
use muhar_signer_api::CarryErrand;
use serde::Serialize;
use tracing::Span;

use crate::rules::problem::{Problem, malformed};

const MAX_BODY_BYTES: usize = 16 << 10;
/// An errand may hold one part of an upload.
const MAX_ERRAND_BYTES: usize = 768 << 10;

/// The span puts the request's ceremony, if it has one, on all that is logged meanwhile.
pub(super) async fn read<O: Operation>(request: Request) -> Result<(O, Span), Problem> {
    #[derive(serde::Deserialize)]
    struct Named {
        ceremony: CeremonyId,
    }
    let (head, body) = request.into_parts();
    let limit = match O::PATH == CarryErrand::PATH {
        true => MAX_ERRAND_BYTES,
        false => MAX_BODY_BYTES,
    };
    let body = read_body(body, limit).await;
    let body = body.map_err(malformed)?;
    if !is_own_json(&head.headers) {
        let why = "it must be JSON, and must not come from another site";
        return Err(malformed(why));
    }
    let request = serde_json::from_slice(&body).map_err(malformed)?;
    let span = serde_json::from_slice(&body)
        .map(|Named { ceremony }| tracing::info_span!("call", id = %ceremony));
    Ok((request, span.unwrap_or(Span::none())))
}

pub(super) fn answer(outcome: Result<impl Serialize, Problem>) -> Response {
    let (status, body) = match outcome {
        Ok(reply) => (StatusCode::OK, serde_json::to_vec(&reply)),
        Err(problem) => {
            let status = problem.status();
            let body = muhar_signer_api::Problem {
                kind: problem.kind,
                message: problem.message,
                attempts_left: problem.attempts_left,
                detail: problem.detail,
                grant: problem.grant.map(|grant| *grant),
            };
            (status, serde_json::to_vec(&body))
        }
    };
    let body = body.expect("replies are plain data");
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

/// There are no cookies to ride on. This also keeps other sites from spending a signer's attempts.
fn is_own_json(headers: &HeaderMap) -> bool {
    let text = |name: &str| Some(headers.get(name)?.to_str().unwrap_or_default());
    let is_own = match (text("sec-fetch-site"), text(ORIGIN.as_str())) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == text(HOST.as_str())),
        (None, None) => true,
    };
    is_own && text(CONTENT_TYPE.as_str()).is_some_and(|kind| kind.starts_with("application/json"))
}
