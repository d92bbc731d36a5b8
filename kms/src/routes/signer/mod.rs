//! The signer's side: enrolment, signing and the portal, as JSON.

use std::any::Any;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{CONTENT_TYPE, HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use muhar_network::link::on_behalf_of;
use muhar_network::read_body;
use muhar_protocol::api::{Operation, Refusal};
use muhar_protocol::{Blob, CeremonyId};
use muhar_signer_api::{
    AcceptCertificate, ApproveOnce, ApproveSigning, CarryErrand, GetKeys, Keys, ListWaiting, LogIn,
    ProblemKind, RequestCertificate, RequestCode, SubmitKeyRequest,
};
use tracing::{Instrument, Span};

use crate::Kms;
use crate::rules::problem::{self, Because, Problem};

const MAX_BODY_BYTES: usize = 16 << 10;
/// An errand may hold one part of an upload.
const MAX_ERRAND_BYTES: usize = 768 << 10;

pub(crate) fn routes() -> Router<Arc<Kms>> {
    Router::new()
        .merge(route(keys))
        .merge(route(Kms::begin_enrolment))
        .merge(route(Kms::request_certificate))
        .merge(route(Kms::accept_certificate))
        .merge(route(Kms::decline_certificate))
        .merge(route(Kms::describe_signing))
        .merge(route(Kms::begin_signing))
        .merge(route(Kms::approve_signing))
        .merge(route(|kms, request| {
            kms.transactions.clone().cancel(request)
        }))
        .merge(route(Kms::approve_once))
        .merge(route(Kms::list_waiting))
        .merge(route(Kms::describe_accounts))
        .merge(route(Kms::request_code))
        .merge(route(Kms::carry_errand))
        .merge(route(Kms::begin_login))
        .merge(route(Kms::log_in))
        .merge(route(Kms::list_certificates))
        .merge(route(Kms::choose_certificate))
        .merge(route(Kms::list_history))
        .merge(route(Kms::fetch_receipt))
        .merge(route(Kms::begin_key_request))
        .merge(route(Kms::submit_key_request))
}

impl Kms {
    /// Begins a ceremony at nodes that work. If one fails, it is passed over on the next try.
    pub(crate) async fn begin<T, F: Future<Output = Result<T, Refusal>>>(
        &self,
        begin: impl Fn(CeremonyId) -> F,
    ) -> Result<T, Refusal> {
        let mut spare = self.sam.nodes() + self.kyc.nodes() - 2;
        loop {
            let mut candidates = std::iter::repeat_with(CeremonyId::random).take(1000);
            let ceremony =
                candidates.find(|&ceremony| self.sam.suits(ceremony) && self.kyc.suits(ceremony));
            match begin(ceremony.unwrap_or_else(CeremonyId::random)).await {
                Err(_) if spare > 0 => spare -= 1,
                outcome => return outcome,
            }
        }
    }
}

async fn keys(kms: Arc<Kms>, _: GetKeys) -> Result<Keys, Problem> {
    Ok(Keys {
        sam: Blob(kms.sam_key.to_der()),
        kyc: Blob(kms.kyc_key.to_der()),
    })
}

fn route<O, F>(handler: fn(Arc<Kms>, O) -> F) -> Router<Arc<Kms>>
where
    O: Operation,
    F: Future<Output = Result<O::Reply, Problem>> + Send + 'static,
{
    let answer = move |State(kms): State<Arc<Kms>>, Extension(client), request: Request| async move {
        let work = async {
            let (request, span) = read::<O>(request).await?;
            if sends_code(&request) && !kms.limits.codes.take(client) {
                return Err(ProblemKind::TooMany.because("Too many codes have been asked for from your network. Wait a moment and try again."));
            }
            // An enrolment may wait long for its key, and has the SAM's own queue to bound it.
            let is_bounded = O::PATH != RequestCertificate::PATH;
            let permit = is_bounded
                .then(|| {
                    kms.limits
                        .admission
                        .admit()
                        .ok_or_else(problem::unavailable)
                })
                .transpose()?;
            // Taken first and given back on success, so that many at once cannot overdraw it.
            let is_login = [
                RequestCertificate::PATH,
                AcceptCertificate::PATH,
                ApproveSigning::PATH,
                LogIn::PATH,
                ApproveOnce::PATH,
                ListWaiting::PATH,
                CarryErrand::PATH,
                RequestCode::PATH,
                SubmitKeyRequest::PATH,
            ]
            .contains(&O::PATH);
            if is_login && !kms.limits.failed_logins.take(client) {
                return Err(ProblemKind::TooMany.because(
                    "Too many attempts have come from your network. Wait a moment and try again.",
                ));
            }
            // Its own task, so that a signer who hangs up cannot stop it halfway.
            let work = on_behalf_of(client.0, handler(kms.clone(), request)).instrument(span);
            let reply = tokio::spawn(async move { (work.await, drop(permit)).0 })
                .await
                .map_err(problem::broken)?;
            if is_login
                && reply
                    .as_ref()
                    .err()
                    .is_none_or(|problem| problem.kind == ProblemKind::Unavailable)
            {
                kms.limits.failed_logins.refund(&client);
            }
            reply
        };
        match work.await {
            Ok(reply) => json(StatusCode::OK, &reply),
            Err(problem) => refusal(problem),
        }
    };
    Router::new().route(O::PATH, post(answer))
}

fn sends_code(request: &dyn Any) -> bool {
    request.is::<RequestCode>()
        || request
            .downcast_ref::<CarryErrand>()
            .is_some_and(|errand| errand.request.sends_code)
}

/// The span puts the request's ceremony, if it has one, on all that is logged meanwhile.
async fn read<O: Operation>(request: Request) -> Result<(O, Span), Problem> {
    #[derive(serde::Deserialize)]
    struct Named {
        ceremony: CeremonyId,
    }
    let refuse = |why: &dyn std::fmt::Display| {
        ProblemKind::BadRequest.because(format!("The request was refused: {why}."))
    };
    let (head, body) = request.into_parts();
    let body = read_body(
        body,
        if O::PATH == CarryErrand::PATH {
            MAX_ERRAND_BYTES
        } else {
            MAX_BODY_BYTES
        },
    )
    .await
    .map_err(|error| refuse(&error))?;
    if !is_own_json(&head.headers) {
        return Err(refuse(
            &"it must be JSON, and must not come from another site",
        ));
    }
    let request = serde_json::from_slice(&body).map_err(|error| refuse(&error))?;
    let span = serde_json::from_slice(&body)
        .map(|Named { ceremony }| tracing::info_span!("call", id = %ceremony));
    Ok((request, span.unwrap_or(Span::none())))
}

/// There are no cookies to ride on. This also keeps other sites from spending a signer's attempts.
fn is_own_json(headers: &HeaderMap) -> bool {
    let text = |name: &str| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    let is_own = match (text("sec-fetch-site"), text(ORIGIN.as_str())) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == text(HOST.as_str())),
        (None, None) => true,
    };
    is_own && text(CONTENT_TYPE.as_str()).is_some_and(|kind| kind.starts_with("application/json"))
}

fn json(status: StatusCode, body: &impl serde::Serialize) -> Response {
    let body = serde_json::to_vec(body).expect("replies are plain data");
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

fn refusal(problem: Problem) -> Response {
    let status = problem.status();
    let body = muhar_signer_api::Problem {
        kind: problem.kind,
        message: problem.message,
        attempts_left: problem.attempts_left,
    };
    json(status, &body)
}
