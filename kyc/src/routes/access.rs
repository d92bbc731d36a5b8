//! The listener for other ESPs: verifies each request, and signs each answer (eSign 3.3, 4.4).

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use jiff::Timestamp;
use muhar_esign::access::{Answer, Outcome, Request};
use muhar_esign::{SignatureError, xml_in_body};
use muhar_files::SettingPath;
use muhar_network::{Peer, content_type, read_body};
use muhar_pki::PublicKey;
use muhar_protocol::{AspId, GrantId};
use serde::Deserialize;

use super::listener::Address;
use crate::flows::access::{Access, Failure};
use crate::records::keys::IdentityKey;

const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    listen: SocketAddr,
    certificate: Option<SettingPath>,
    key: Option<SettingPath>,
    /// Whether `error` has the cause after the code (4.4.4). Some ESPs read it as a number.
    #[serde(default)]
    error_text: bool,
    pub(crate) esp: Vec<Esp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Esp {
    pub(crate) id: AspId,
    /// The certificate or public key that signs its requests.
    pub(crate) key: SettingPath,
}

struct Endpoint {
    access: Access,
    identity: IdentityKey,
    esps: Vec<(AspId, PublicKey)>,
    error_text: bool,
}

impl Settings {
    pub(crate) fn address(&self) -> Address<'_> {
        Address {
            table: "access",
            socket: self.listen,
            certificate: self.certificate.as_ref(),
            key: self.key.as_ref(),
        }
    }

    pub(crate) fn esps(&self) -> anyhow::Result<Vec<(AspId, PublicKey)>> {
        ensure!(!self.esp.is_empty(), "access.esp lists nobody");
        let read = |esp: &Esp| {
            let (id, key) = (&esp.id, PublicKey::read_alone_or_certified(&esp.key));
            let key = key.with_context(|| format!("access.esp {id}: key"))?;
            Ok((id.clone(), key))
        };
        self.esp.iter().map(read).collect()
    }
}

pub(crate) fn routes(
    access: Access,
    identity: IdentityKey,
    settings: &Settings,
) -> anyhow::Result<Router> {
    Ok(Router::new()
        .route("/ekyc/3.3", post(answer))
        .with_state(Arc::new(Endpoint {
            access,
            identity,
            esps: settings.esps()?,
            error_text: settings.error_text,
        })))
}

/// Its own task, so that a caller who hangs up cannot stop it halfway.
async fn answer(
    State(endpoint): State<Arc<Endpoint>>,
    Extension(peer): Extension<Peer>,
    request: axum::extract::Request,
) -> Response {
    let source = peer.client(request.headers());
    let work = async move {
        let (code, ts) = (GrantId::random(), Timestamp::now());
        let mut answer = Answer {
            signer: String::new(),
            ts,
            txn: String::new(),
            code: code.to_string(),
            outcome: Outcome::Pending,
        };
        let outcome = match endpoint.read(request, &mut answer).await {
            Ok((esp, request)) => endpoint.access.decide(esp, source, request, code).await,
            Err(failure) => Err(failure),
        };
        let cause = outcome.as_ref().err().map(|failure| failure.1.clone());
        answer.outcome = outcome.unwrap_or_else(|Failure(number, cause)| {
            tracing::info!("refusal {code}: {number} {cause:?}");
            Outcome::Failed(match endpoint.error_text {
                true => format!("{number} {cause}"),
                false => number.to_string(),
            })
        });
        let message = cause.into_iter().fold(answer.to_xml(), |message, cause| {
            message.with("errorMessage", cause)
        });
        endpoint.identity.sign_xml(message).await
    };
    match tokio::spawn(work).await {
        Ok(Ok(xml)) => ([(CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response(),
        _ => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

impl Endpoint {
    /// Nothing of a request is repeated in the signed answer before the request has been verified.
    async fn read(
        &self,
        request: axum::extract::Request,
        answer: &mut Answer,
    ) -> Result<(&AspId, Request), Failure> {
        let malformed = |cause: &dyn std::fmt::Display| Failure(101, cause.to_string());
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_BODY_BYTES).await;
        let body = body.map_err(|error| malformed(&error))?;
        let xml =
            xml_in_body(content_type(&head.headers), &body).map_err(|error| malformed(&error))?;
        let message = Request::parse(&xml).map_err(|error| malformed(&error))?;
        let keys = self.esps.iter().map(|esp| (esp, &esp.1));
        let unsigned = |error| match error {
            SignatureError::Value => {
                Failure(104, "no registered ESP has signed the request".into())
            }
            other => Failure(104, other.to_string()),
        };
        let (esp, key) = message.signer_among(keys).map_err(unsigned)?;
        let verified = message.verify(key, false).map_err(unsigned)?;
        [answer.signer, answer.txn] =
            ["signerid", "txn"].map(|name| message.claim(&[name]).unwrap_or_default().into());
        let request = Request::read(verified, answer.ts).map_err(|error| malformed(&error))?;
        Ok((esp, request))
    }
}
