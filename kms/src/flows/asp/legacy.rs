//! eSign 2.1: the signer's browser takes the answer back, and in most dialects brings the request.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Redirect, Response as HttpResponse};
use jiff::Timestamp;
use muhar_esign::redirect::TxnRef;
use muhar_esign::{Dialect, ErrorCode, Fault, Message, Response, legacy, web_url};
use muhar_protocol::ResCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use super::{Exchange, overloaded};
use crate::Kms;
use crate::records::asps::Asp;
use crate::routes::pages;
use crate::rules::limits::ClientAddress;

/// Marks a request as one that is to be answered in its dialect.
#[derive(Clone)]
pub(super) struct Route;

pub(super) async fn sign(
    State(kms): State<Arc<Kms>>,
    Extension(client): Extension<ClientAddress>,
    request: Request,
) -> HttpResponse {
    let headers = request.headers().clone();
    let Some((mut exchange, xml)) = Exchange::new(&kms, client, request, true).await else {
        return overloaded();
    };
    let mut back = None;
    match exchange.initiate_legacy(xml, &mut back).await {
        Ok((_, Some(acknowledgement))) => exchange.respond(Ok(acknowledgement)).await,
        // A page of its own, so that reloading it does not send the request again.
        Ok((reference, None)) => Redirect::to(&format!(
            "/esign/3.3/auth?txnref={}",
            utf8_percent_encode(&reference.to_string(), NON_ALPHANUMERIC)
        ))
        .into_response(),
        Err(fault) if exchange.is_from_server() => exchange.respond(Err(fault)).await,
        Err(fault) => exchange.show_refusal(&fault, back, &headers).await,
    }
}

impl Exchange<'_> {
    fn is_from_server(&self) -> bool {
        self.dialect == Some(Dialect::Emudhra)
    }

    /// Gives a server its acknowledgement too. `back` is set once it is known where a refusal may
    /// be taken.
    async fn initiate_legacy(
        &mut self,
        xml: Result<String, Fault>,
        back: &mut Option<(Asp, Url)>,
    ) -> Result<(TxnRef, Option<String>), Fault> {
        let xml = xml.map_err(|fault| Fault {
            code: ErrorCode::Malformed,
            ..fault
        })?;
        let (message, now) = (legacy::parse(&xml)?, Timestamp::now());
        let sender = self.sender(&message).await;
        *back = self.return_url(&message, sender.as_ref().ok()).await;
        if message.claim(&["aspId"])?.is_empty() {
            return Err(ErrorCode::NoAspId.because("set aspId"));
        }
        let asp = sender?;
        let dialect = self.dialect.unwrap_or_default();
        let request = dialect.read(asp.verify(&message, now)?, now)?;
        self.charge(&asp)?;
        if back.is_none() {
            return Err(
                ErrorCode::Format.because("responseUrl is not at an origin registered to this ASP")
            );
        }
        let res_code = ResCode::random();
        let acknowledgement = match self.is_from_server() {
            true => Some(self.pending(res_code).await?),
            false => None,
        };
        self.begin(res_code, &request, &xml, now).await?;
        let txn = request.txn;
        Ok((TxnRef { txn, res_code }, acknowledgement))
    }

    async fn show_refusal(
        self,
        fault: &Fault,
        back: Option<(Asp, Url)>,
        headers: &HeaderMap,
    ) -> HttpResponse {
        let (kms, res_code) = (self.kms, ResCode::random());
        let response = Response::failed(fault, None, res_code, Timestamp::now());
        tracing::info!("refusal {res_code}: {:?}", fault.to_string());
        let mut form = None;
        if let Some((asp, url)) = back
            && (self.is_charged || kms.limits.may_sign_refusal(self.client))
            && let Ok(xml) = kms.esp.get().sign(self.to_xml(&response)).await
        {
            let fields = self
                .dialect
                .unwrap_or_default()
                .fields(&xml, &self.txn, res_code);
            form = Some((asp.name, url, fields));
        }
        let message = format!("{} {}", legacy::code(fault.code as u16), fault.message);
        pages::legacy_refusal(kms, headers, &message, form)
    }

    /// The `responseUrl`, if it is the sender's. Where the sender is unknown, any ASP's will do.
    async fn return_url(&self, message: &Message<'_>, sender: Option<&Asp>) -> Option<(Asp, Url)> {
        let url = web_url(message.claim(&["responseUrl"]).ok()?).ok()?;
        let asp = match sender {
            Some(asp) => asp.owns(&url).then(|| asp.clone()),
            None => self.kms.asps.owner(&url).await.ok()?,
        };
        Some((asp?, url))
    }
}
