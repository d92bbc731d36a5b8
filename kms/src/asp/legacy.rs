//! eSign 2.1: the signer's browser brings the request, and takes the answer back.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Redirect, Response as HttpResponse};
use jiff::Timestamp;
use muhar_esign::redirect::TxnRef;
use muhar_esign::{ErrorCode, Fault, Message, Response, legacy, web_url};
use muhar_protocol::ResCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use super::{Exchange, overloaded};
use crate::limits::Client;
use crate::{Asp, Kms, Origin, pages};

pub(super) async fn sign(
    State(kms): State<Arc<Kms>>,
    Extension(client): Extension<Client>,
    request: Request,
) -> HttpResponse {
    let headers = request.headers().clone();
    let Some((mut exchange, xml)) = Exchange::new(&kms, client, request, true).await else {
        return overloaded();
    };
    let mut back = None;
    let fault = match exchange.initiate_legacy(xml, &mut back).await {
        // A page of its own, so that reloading it does not send the request again.
        Ok(reference) => {
            let reference = reference.to_string();
            return Redirect::to(&format!(
                "/esign/3.3/auth?txnref={}",
                utf8_percent_encode(&reference, NON_ALPHANUMERIC)
            ))
            .into_response();
        }
        Err(fault) => fault,
    };
    let response = Response::failed(&fault, exchange.txn, ResCode::random(), Timestamp::now());
    tracing::info!("refusal {}: {:?}", response.res_code, fault.to_string());
    let signed = match back.filter(|_| exchange.is_paid_for || kms.limits.may_sign_refusal(client))
    {
        Some((asp, url)) => kms
            .esp
            .get()
            .sign(legacy::response(&response))
            .await
            .ok()
            .map(|xml| (asp.name, url, xml)),
        None => None,
    };
    pages::legacy_refusal(
        &kms,
        &headers,
        &format!("{} {}", legacy::code(fault.code as u16), fault.message),
        signed,
    )
}

impl Exchange<'_> {
    /// `back` is set once it is known where a refusal may be taken.
    async fn initiate_legacy(
        &mut self,
        xml: Result<String, Fault>,
        back: &mut Option<(Asp, Url)>,
    ) -> Result<TxnRef, Fault> {
        let xml = xml.map_err(|fault| Fault {
            code: ErrorCode::Malformed,
            ..fault
        })?;
        let (message, now) = (legacy::parse(&xml)?, Timestamp::now());
        let sender = self.sender(&message).await;
        *back = self.way_back(&message, sender.as_ref().ok()).await;
        if message.claim(&["aspId"])?.is_empty() {
            return Err(ErrorCode::NoAspId.because("set aspId"));
        }
        let asp = sender?;
        let request = legacy::read(asp.verify(&message, now)?, now)?;
        self.charge(&asp)?;
        if back.is_none() {
            return Err(
                ErrorCode::Format.because("responseUrl is not at an origin registered to this ASP")
            );
        }
        let res_code = ResCode::random();
        self.begin(res_code, &request, &xml, now).await?;
        Ok(TxnRef {
            txn: request.txn,
            res_code,
        })
    }

    /// The `responseUrl`, if it is the sender's. Where the sender is unknown, any ASP's will do.
    async fn way_back(&self, message: &Message<'_>, sender: Option<&Asp>) -> Option<(Asp, Url)> {
        let url = web_url(message.claim(&["responseUrl"]).ok()?).ok()?;
        let asp = match sender {
            Some(asp) => asp
                .origins
                .iter()
                .any(|origin| Origin::holds(origin, &url))
                .then(|| asp.clone()),
            None => self.kms.asps.owner(&url).await.ok()?,
        };
        Some((asp?, url))
    }
}
