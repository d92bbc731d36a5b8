//! The routes that ASPs call (Remote 4.2 and 4.5; eSign 3.3, 3.3 and 3.6; eSign 2.1).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::post;
use axum::{Extension, Router};
use muhar_esign::{Dialect, ErrorCode, Fault, Flow, MAX_BODY_BYTES, xml_in_body};
use muhar_network::{content_type, read_body};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::limits::too_many;
use super::pages;
use crate::flows::asp::{AspRequests, Exchange};
use crate::rules::limits::ClientAddress;

#[derive(Clone, Copy, Eq, PartialEq)]
enum Kind {
    Sign,
    /// As eSign 2.1, to be answered in its dialect.
    SignLegacy,
    Query,
}

struct Overloaded;

type Requests = State<Arc<AspRequests>>;
type Client = Extension<ClientAddress>;
type Answer = Result<Response, Overloaded>;

pub(crate) fn routes(requests: Arc<AspRequests>, esp_name: &str) -> Router {
    let sign = |flow: Flow| post(sign).layer(Extension(flow));
    let legacy = post(sign_legacy).with_state((requests.clone(), esp_name.into()));
    Router::new()
        .route("/remote/1.0/sign", sign(Flow::Remote))
        .route("/remote/1.0/status", post(status))
        .route("/remote/1.0/receipt", post(receipt))
        .route("/esign/3.3/sign", sign(Flow::OneTime))
        .route("/esign/3.3/status", post(status))
        .route("/esign/3.3/receipt", post(receipt))
        .route("/esign/2.1/status", post(status))
        .route("/esign/2.1/signdoc", legacy.clone())
        .route("/esign/2.1/signdoc/", legacy)
        .with_state(requests)
}

async fn sign(
    State(requests): Requests,
    Extension(flow): Extension<Flow>,
    client: Client,
    request: Request,
) -> Answer {
    let (mut exchange, xml) = receive(&requests, client, request, Kind::Sign).await?;
    let answer = exchange.initiate(xml, flow).await;
    Ok(respond(exchange, answer).await)
}

async fn sign_legacy(
    State((requests, esp_name)): State<(Arc<AspRequests>, Arc<str>)>,
    client: Client,
    request: Request,
) -> Answer {
    let (headers, mut back) = (request.headers().clone(), None);
    let (mut exchange, xml) = receive(&requests, client, request, Kind::SignLegacy).await?;
    Ok(match exchange.initiate_legacy(xml, &mut back).await {
        Ok((_, Some(acknowledgement))) => respond(exchange, Ok(acknowledgement)).await,
        // A page of its own, so that reloading it does not send the request again.
        Ok((reference, None)) => {
            let reference = reference.to_string();
            let txnref = utf8_percent_encode(&reference, NON_ALPHANUMERIC);
            Redirect::to(&format!("/esign/3.3/auth?txnref={txnref}")).into_response()
        }
        Err(fault) if exchange.is_from_server() => respond(exchange, Err(fault)).await,
        Err(fault) => {
            let form = exchange.refusal_form(&fault, back).await;
            pages::legacy_refusal(&esp_name, &headers, &fault, form)
        }
    })
}

async fn status(State(requests): Requests, client: Client, request: Request) -> Answer {
    let (mut exchange, xml) = receive(&requests, client, request, Kind::Query).await?;
    let answer = exchange.check_status(xml).await;
    Ok(respond(exchange, answer.map_err(Fault::for_status)).await)
}

/// Takes a status request. A refusal is that route's too.
async fn receipt(State(requests): Requests, client: Client, request: Request) -> Answer {
    let (mut exchange, xml) = receive(&requests, client, request, Kind::Query).await?;
    Ok(match exchange.fetch_receipt(xml).await {
        Ok(json) => ([(CONTENT_TYPE, "application/json")], json).into_response(),
        Err(fault) => respond(exchange, Err(fault.for_status())).await,
    })
}

/// Refuses when the KMS is overloaded. Gives the request's XML too.
async fn receive(
    requests: &AspRequests,
    Extension(client): Client,
    request: Request,
    kind: Kind,
) -> Result<(Exchange<'_>, Result<String, Fault>), Overloaded> {
    let (head, body) = request.into_parts();
    let body = read_body(body, MAX_BODY_BYTES).await;
    let media = content_type(&head.headers);
    let dialect = (kind == Kind::SignLegacy).then(|| {
        let mode = head.headers.get("sec-fetch-mode");
        let is_navigation = mode.is_some_and(|mode| mode == "navigate");
        Dialect::of(media, body.as_deref().unwrap_or_default(), is_navigation)
    });
    let exchange = Exchange::open(requests, client, dialect, kind != Kind::Query);
    let exchange = exchange.await.ok_or(Overloaded)?;
    let body = body.map_err(|error| ErrorCode::Format.because(error));
    let xml = body.and_then(|body| Ok(xml_in_body(media, &body)?));
    Ok((exchange, xml))
}

/// A refusal is HTTP 200 too, since SDKs read no other body.
async fn respond(exchange: Exchange<'_>, answer: Result<String, Fault>) -> Response {
    let signed = match answer {
        Ok(xml) => Ok(xml),
        Err(fault) if exchange.may_sign_refusal() => exchange.sign_refusal(&fault).await,
        Err(fault) => {
            let why = format!("Too many refused requests, so this refusal is not signed. {fault}");
            return too_many(why);
        }
    };
    match signed {
        Ok(xml) => ([(CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response(),
        Err(refusal) => unavailable("5", refusal.message),
    }
}

/// Unsigned, since the ESP's key is part of what is overloaded.
impl IntoResponse for Overloaded {
    fn into_response(self) -> Response {
        let message =
            "The service is overloaded, and has not read this request. Send it again shortly.";
        unavailable("1", message)
    }
}

fn unavailable(retry_seconds: &'static str, message: impl IntoResponse) -> Response {
    let headers = [(RETRY_AFTER, retry_seconds)];
    (StatusCode::SERVICE_UNAVAILABLE, headers, message).into_response()
}
