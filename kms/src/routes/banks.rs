//! The route to which banks send a signed eKYC (eSign 3.3, 4.2.2).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use jiff::Timestamp;
use muhar_esign::{Message, bank, xml_in_body};
use muhar_network::link::{Client, on_behalf_of};
use muhar_network::{content_type, read_body};
use muhar_protocol::ResCode;

use super::limits::too_many;
use crate::flows::banks;
use crate::rules::limits::{ClientAddress, Limits};

/// In base64 it must fit one message between services.
const MAX_XML_BYTES: usize = 700 << 10;

pub(crate) fn routes(kyc: Arc<Client>, limits: Arc<Limits>) -> Router {
    Router::new().route("/ekyc/1.0/bank", post(receive).with_state((kyc, limits)))
}

async fn receive(
    State((kyc, limits)): State<(Arc<Client>, Arc<Limits>)>,
    Extension(client): Extension<ClientAddress>,
    request: Request,
) -> Response {
    // A refusal costs an audit entry, as a failed login does.
    if !limits.failed_logins.take(client) {
        return too_many("Too many refused requests. Wait a second and try again.".into());
    }
    let mut txn = String::new();
    let work = async { banks::submit(&kyc, &limits, client, read(request, &mut txn).await?).await };
    let answer = on_behalf_of(client.0, work).await;
    let xml = answer.unwrap_or_else(|(code, message)| {
        let refusal = Some((code, &*message));
        bank::response(&txn, ResCode::random(), refusal, Timestamp::now())
    });
    ([(CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response()
}

/// Notes the `txn` for a refusal to repeat.
async fn read(request: Request, txn: &mut String) -> Result<String, (u16, String)> {
    let (head, body) = request.into_parts();
    let body = read_body(body, MAX_XML_BYTES).await;
    let body = body.map_err(|error| (401, error.to_string()))?;
    let xml = xml_in_body(content_type(&head.headers), &body)
        .map_err(|error| (401, error.to_string()))?;
    if xml.len() > MAX_XML_BYTES {
        return Err((401, "the request is larger than 700 KB in UTF-8".into()));
    }
    if let Ok(message) = Message::parse(&xml, bank::ROOT) {
        *txn = message.txn_to_echo().into();
    }
    Ok(xml)
}
