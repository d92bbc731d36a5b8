//! Carries a bank's signed eKYC to the KYC service, and its answer back (eSign 3.3, 4.2.2).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use jiff::Timestamp;
use muhar_esign::{Message, bank, xml_in_body};
use muhar_network::link::on_behalf_of;
use muhar_network::{content_type, read_body};
use muhar_protocol::api::SubmitBankKyc;
use muhar_protocol::{Blob, CeremonyId, ResCode};

use crate::Kms;
use crate::routes::limits::too_many;
use crate::rules::limits::ClientAddress;

/// In base64 it must fit one message between services.
const MAX_XML_BYTES: usize = 700 << 10;

pub(crate) fn routes() -> Router<Arc<Kms>> {
    Router::new().route("/ekyc/1.0/bank", post(receive))
}

async fn receive(
    State(kms): State<Arc<Kms>>,
    Extension(client): Extension<ClientAddress>,
    request: Request,
) -> Response {
    // A refusal costs an audit entry, as a failed login does.
    if !kms.limits.failed_logins.take(client) {
        return too_many("Too many refused requests. Wait a second and try again.".into());
    }
    let mut txn = String::new();
    let xml = on_behalf_of(client.0, carry(&kms, client, request, &mut txn))
        .await
        .unwrap_or_else(|(code, message)| {
            bank::response(
                &txn,
                ResCode::random(),
                Some((code, &message)),
                Timestamp::now(),
            )
        });
    ([(CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response()
}

/// Notes the `txn` for a refusal to repeat.
async fn carry(
    kms: &Kms,
    client: ClientAddress,
    request: Request,
    txn: &mut String,
) -> Result<String, (u16, String)> {
    let (head, body) = request.into_parts();
    let body = read_body(body, MAX_XML_BYTES)
        .await
        .map_err(|error| (401, error.to_string()))?;
    let xml = xml_in_body(content_type(&head.headers), &body)
        .map_err(|error| (401, error.to_string()))?;
    if xml.len() > MAX_XML_BYTES {
        return Err((401, "the request is larger than 700 KB in UTF-8".into()));
    }
    if let Ok(message) = Message::parse(&xml, bank::ROOT) {
        *txn = message.txn_to_echo().into();
    }
    let _permit = kms
        .limits
        .admission
        .admit()
        .ok_or((499, "the service is overloaded; try again shortly".into()))?;
    let answer = kms
        .kyc
        .call(
            CeremonyId::random(),
            SubmitBankKyc {
                xml: Blob(xml.into()),
            },
        )
        .await;
    let answer = answer.map_err(|refusal| (499, refusal.message))?;
    if answer.is_accepted {
        kms.limits.failed_logins.refund(&client);
    }
    Ok(answer.xml)
}
