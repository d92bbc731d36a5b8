//! Initiate eSign and Check Signing Status (Remote 4.2 and 4.5; eSign 3.3, 3.3 and 3.6).

mod legacy;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::response::{IntoResponse, Response as HttpResponse};
use axum::routing::post;
use axum::{Extension, Router};
use jiff::Timestamp;
use muhar_esign::{
    Dialect, ErrorCode, Fault, Flow, MAX_BODY_BYTES, Message, Origin, Response, SignRequest,
    Status, StatusRequest, Verified,
};
use muhar_network::{content_type, read_body};
use muhar_protocol::api::{Code, GetReceipt, Refusal};
use muhar_protocol::{CeremonyId, ResCode};

use crate::Kms;
use crate::records::asps::Asp;
use crate::records::transactions;
use crate::records::transactions::Transaction;
use crate::routes::limits::too_many;
use crate::rules::admission::Permit;
use crate::rules::limits::ClientAddress;

pub(crate) fn routes() -> Router<Arc<Kms>> {
    Router::new()
        .route(
            "/remote/1.0/sign",
            post(sign).layer(Extension(Flow::Remote)),
        )
        .route("/remote/1.0/status", post(status))
        .route("/remote/1.0/receipt", post(receipt))
        .route(
            "/esign/3.3/sign",
            post(sign).layer(Extension(Flow::OneTime)),
        )
        .route("/esign/3.3/status", post(status))
        .route("/esign/3.3/receipt", post(receipt))
        .route("/esign/2.1/status", post(status))
        .route(
            "/esign/2.1/signdoc",
            post(legacy::sign).layer(Extension(legacy::Route)),
        )
        .route(
            "/esign/2.1/signdoc/",
            post(legacy::sign).layer(Extension(legacy::Route)),
        )
}

async fn sign(
    State(kms): State<Arc<Kms>>,
    Extension(flow): Extension<Flow>,
    Extension(client): Extension<ClientAddress>,
    request: Request,
) -> HttpResponse {
    let Some((mut exchange, xml)) = Exchange::new(&kms, client, request, true).await else {
        return overloaded();
    };
    let answer = exchange.initiate(xml, flow).await;
    exchange.respond(answer).await
}

async fn status(
    State(kms): State<Arc<Kms>>,
    Extension(client): Extension<ClientAddress>,
    request: Request,
) -> HttpResponse {
    let Some((mut exchange, xml)) = Exchange::new(&kms, client, request, false).await else {
        return overloaded();
    };
    let answer = exchange.check_status(xml).await;
    exchange.respond(answer.map_err(Fault::for_status)).await
}

/// Takes a status request. A refusal is that route's too.
async fn receipt(
    State(kms): State<Arc<Kms>>,
    Extension(client): Extension<ClientAddress>,
    request: Request,
) -> HttpResponse {
    let Some((mut exchange, xml)) = Exchange::new(&kms, client, request, false).await else {
        return overloaded();
    };
    match exchange.fetch_receipt(xml).await {
        Ok(json) => ([(CONTENT_TYPE, "application/json")], json).into_response(),
        Err(fault) => exchange.respond(Err(fault.for_status())).await,
    }
}

/// One request, and what is known of it so far with which to address a refusal.
struct Exchange<'a> {
    _permit: Permit,
    kms: &'a Kms,
    client: ClientAddress,
    /// Whether an ASP signed it, within its rate.
    is_charged: bool,
    /// As it was sent, whether or not it is valid.
    txn: String,
    /// Where the answer is to be in eSign 2.1.
    dialect: Option<Dialect>,
    error_details: bool,
}

impl<'a> Exchange<'a> {
    /// Gives the request's XML too, or nothing if the KMS has no room for it.
    async fn new(
        kms: &'a Kms,
        client: ClientAddress,
        request: Request,
        is_new_work: bool,
    ) -> Option<(Self, Result<String, Fault>)> {
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_BODY_BYTES).await;
        let mode = head.headers.get("sec-fetch-mode");
        let dialect = head.extensions.get::<legacy::Route>().map(|_| {
            Dialect::of(
                content_type(&head.headers),
                body.as_deref().unwrap_or_default(),
                mode.is_some_and(|mode| mode == "navigate"),
            )
        });
        let exchange = Self {
            _permit: match is_new_work {
                true => kms.limits.admission.admit_new().await?,
                false => kms.limits.admission.admit()?,
            },
            kms,
            client,
            is_charged: false,
            txn: String::new(),
            dialect,
            error_details: true,
        };
        let body = body.map_err(|error| ErrorCode::Format.because(error));
        Some((
            exchange,
            body.and_then(|body| {
                Ok(muhar_esign::xml_in_body(
                    content_type(&head.headers),
                    &body,
                )?)
            }),
        ))
    }

    async fn initiate(&mut self, xml: Result<String, Fault>, flow: Flow) -> Result<String, Fault> {
        let xml = xml?;
        let (message, now) = (Message::parse(&xml, SignRequest::ROOT)?, Timestamp::now());
        let asp = self.sender(&message).await?;
        let (verified, _) = self.admit(&message, &asp, now)?;
        let request = if flow == Flow::Remote {
            SignRequest::read(verified, now)?
        } else {
            SignRequest::read_one_time(verified, now)?
        };
        Origin::check(&asp.origins, &request)?;

        let res_code = ResCode::random();
        let acknowledgement = self.pending(res_code).await?;
        self.begin(res_code, &request, &xml, now).await?;
        Ok(acknowledgement)
    }

    async fn begin(
        &mut self,
        res_code: ResCode,
        request: &SignRequest,
        xml: &str,
        now: Timestamp,
    ) -> Result<(), Fault> {
        self.kms
            .esp
            .get()
            .check_valid_at(now)
            .map_err(unavailable)?;
        let signer = request
            .signer
            .as_ref()
            .map(|signer| self.kms.mac_key.signer_tag(signer));
        match transactions::begin(
            &self.kms.log,
            res_code,
            request,
            self.dialect,
            xml,
            signer,
            now,
        )
        .await
        {
            Ok(()) => Ok(()),
            Err(muhar_database::Error::Conflict) => {
                // It may be someone else's replay.
                self.kms.limits.asps.refund(&request.asp);
                self.is_charged = false;
                Err(ErrorCode::Duplicate.because(
                    "this txn was already used on this day; send a new one, or ask for its status",
                ))
            }
            Err(error) => Err(unavailable(error)),
        }
    }

    async fn check_status(&mut self, xml: Result<String, Fault>) -> Result<String, Fault> {
        let transaction = self.own_transaction(xml).await?;
        match transaction.end {
            Some(end) => Ok(end.response),
            None => {
                // The other dialects have no pending response of their own.
                self.dialect = transaction.dialect.filter(|&its| its == Dialect::Emudhra);
                self.pending(transaction.res_code).await
            }
        }
    }

    async fn fetch_receipt(&mut self, xml: Result<String, Fault>) -> Result<String, Fault> {
        let Transaction { res_code, end, .. } = self.own_transaction(xml).await?;
        if end.is_none_or(|end| end.error != 0) {
            return Err(
                ErrorCode::NotFound.because("this transaction has no signature, and so no receipt")
            );
        }
        let receipt = self
            .kms
            .sam
            .call(CeremonyId::random(), GetReceipt { res_code })
            .await
            .map_err(|refusal| match refusal.code {
                Code::BadRequest => ErrorCode::NotFound.because(refusal),
                _ => unavailable(refusal),
            })?;
        Ok(serde_json::to_string_pretty(&receipt).expect("a receipt is plain data"))
    }

    async fn own_transaction(&mut self, xml: Result<String, Fault>) -> Result<Transaction, Fault> {
        let xml = xml?;
        let (message, now) = (Message::parse(&xml, StatusRequest::ROOT)?, Timestamp::now());
        let asp = self.sender(&message).await?;
        let (_, request) = self.admit(&message, &asp, now)?;

        let not_found = || ErrorCode::NotFound.because("this ASP has no transaction with this txn");
        let newest = transactions::newest(self.kms.log.store(), &asp.id, &request.txn).await;
        let reference = newest.map_err(unavailable)?.ok_or_else(not_found)?;
        let transaction = self
            .kms
            .transactions
            .current(&reference)
            .await
            .map_err(unavailable)?;
        if transaction.is_none()
            && transactions::is_in_doubt(self.kms.log.store(), reference.res_code)
                .await
                .map_err(unavailable)?
        {
            return Err(ErrorCode::Other.because("the service was restored from a backup, and cannot tell how this transaction ended; any final answer that you have for it stands"));
        }
        transaction.ok_or_else(not_found)
    }

    /// The ASP that a message claims to be from.
    async fn sender(&mut self, message: &Message<'_>) -> Result<Asp, Fault> {
        self.txn = message.txn_to_echo().into();
        let id = message.claimed_asp()?;
        let asp = self.kms.asps.find(&id).await.map_err(unavailable)?;
        self.error_details = asp.as_ref().is_none_or(|asp| asp.error_details);
        let unknown =
            || ErrorCode::AspId.because(format!("{id} is not registered here, or is disabled"));
        asp.filter(|asp| asp.enabled).ok_or_else(unknown)
    }

    /// Only a fresh request that verifies counts against the ASP, so a stranger cannot spend its rate.
    fn admit<'m>(
        &mut self,
        message: &'m Message<'_>,
        asp: &Asp,
        now: Timestamp,
    ) -> Result<(Verified<'m>, StatusRequest), Fault> {
        let verified = asp.verify(message, now)?;
        let header = StatusRequest::read(verified, now)?;
        self.charge(asp).map(|()| (verified, header))
    }

    fn charge(&mut self, asp: &Asp) -> Result<(), Fault> {
        self.is_charged = self.kms.limits.charge(&asp.id, self.client);
        match self.is_charged {
            true => Ok(()),
            false => Err(ErrorCode::Other
                .because("this ASP is over its rate limit; wait a second and try again")),
        }
    }

    async fn pending(&self, res_code: ResCode) -> Result<String, Fault> {
        let response = Response::new(Status::Pending, None, res_code, Timestamp::now());
        self.kms
            .esp
            .get()
            .sign(self.to_xml(&response))
            .await
            .map_err(unavailable)
    }

    fn to_xml(&self, response: &Response) -> muhar_esign::Node {
        let node = match self.dialect {
            Some(dialect) => dialect.response(response),
            None => response.to_xml(self.error_details),
        };
        node.with("txn", &self.txn)
    }

    /// A refusal is HTTP 200 too, since SDKs read no other body.
    async fn respond(self, answer: Result<String, Fault>) -> HttpResponse {
        let signed = match answer {
            Ok(xml) => Ok(xml),
            Err(fault) if !self.is_charged && !self.kms.limits.may_sign_refusal(self.client) => {
                return too_many(format!(
                    "Too many refused requests, so this refusal is not signed. {fault}"
                ));
            }
            Err(fault) => {
                let response = Response::failed(&fault, None, ResCode::random(), Timestamp::now());
                tracing::info!("refusal {}: {:?}", response.res_code, fault.to_string());
                self.kms.esp.get().sign(self.to_xml(&response)).await
            }
        };
        match signed {
            Ok(xml) => ([(CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response(),
            Err(refusal) => (
                StatusCode::SERVICE_UNAVAILABLE,
                [(RETRY_AFTER, "5")],
                refusal.message,
            )
                .into_response(),
        }
    }
}

/// Unsigned, since the ESP's key is part of what is overloaded.
fn overloaded() -> HttpResponse {
    let message =
        "The service is overloaded, and has not read this request. Send it again shortly.";
    (
        StatusCode::SERVICE_UNAVAILABLE,
        [(RETRY_AFTER, "1")],
        message,
    )
        .into_response()
}

fn unavailable(cause: impl Into<Refusal>) -> Fault {
    ErrorCode::Other.because(format!("{}; try again shortly", cause.into()))
}
