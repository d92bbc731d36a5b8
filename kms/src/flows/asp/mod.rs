//! What ASPs ask for, and the checks that each of their requests passes.

mod initiate;
mod legacy;
mod status;

use std::sync::Arc;

use jiff::Timestamp;
use muhar_audit_writer::Log;
use muhar_esign::{Dialect, ErrorCode, Fault, Message, Response, Status, StatusRequest, Verified};
use muhar_network::Live;
use muhar_protocol::ResCode;
use muhar_protocol::api::Refusal;
use url::Url;

use super::transactions::Transactions;
use crate::clients::esp::Esp;
use crate::clients::receipts::Receipts;
use crate::records::asps::{Asp, Registry};
use crate::records::mac_key::MacKey;
use crate::rules::admission::Permit;
use crate::rules::limits::{ClientAddress, Limits};

pub(crate) struct AspRequests {
    pub(crate) log: Log,
    pub(crate) asps: Registry,
    pub(crate) mac_key: Arc<MacKey>,
    pub(crate) limits: Arc<Limits>,
    pub(crate) esp: Live<Esp>,
    pub(crate) receipts: Arc<Receipts>,
    pub(crate) transactions: Arc<Transactions>,
}

/// The form that takes the signer back to an ASP.
pub(crate) struct ReturnForm {
    pub(crate) asp: String,
    pub(crate) url: Url,
    pub(crate) fields: Vec<(&'static str, String)>,
    pub(crate) at_once: bool,
}

/// One request, and what is known of it so far with which to address a refusal.
pub(crate) struct Exchange<'a> {
    _permit: Permit,
    flow: &'a AspRequests,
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
    /// Nothing, if the KMS has no room for the request.
    pub(crate) async fn open(
        flow: &'a AspRequests,
        client: ClientAddress,
        dialect: Option<Dialect>,
        is_new_work: bool,
    ) -> Option<Self> {
        Some(Self {
            _permit: match is_new_work {
                true => flow.limits.admission.admit_new().await?,
                false => flow.limits.admission.admit()?,
            },
            flow,
            client,
            is_charged: false,
            txn: String::new(),
            dialect,
            error_details: true,
        })
    }

    /// Spends one of the address's signed refusals, unless an ASP was charged for the request.
    pub(crate) fn may_sign_refusal(&self) -> bool {
        self.is_charged || self.flow.limits.may_sign_refusal(self.client)
    }

    pub(crate) async fn sign_refusal(&self, fault: &Fault) -> Result<String, Refusal> {
        self.sign(&logged_refusal(fault)).await
    }

    /// The ASP that a message claims to be from.
    async fn sender(&mut self, message: &Message<'_>) -> Result<Asp, Fault> {
        self.txn = message.txn_to_echo().into();
        let id = message.claimed_asp()?;
        let asp = self.flow.asps.find(&id).await.map_err(unavailable)?;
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
        self.is_charged = self.flow.limits.charge(&asp.id, self.client);
        match self.is_charged {
            true => Ok(()),
            false => Err(ErrorCode::Other
                .because("this ASP is over its rate limit; wait a second and try again")),
        }
    }

    async fn pending(&self, res_code: ResCode) -> Result<String, Fault> {
        let response = Response::new(Status::Pending, None, res_code, Timestamp::now());
        self.sign(&response).await.map_err(unavailable)
    }

    async fn sign(&self, response: &Response) -> Result<String, Refusal> {
        let node = match self.dialect {
            Some(dialect) => dialect.response(response),
            None => response.to_xml(self.error_details),
        };
        self.flow.esp.get().sign(node.with("txn", &self.txn)).await
    }
}

fn logged_refusal(fault: &Fault) -> Response {
    let response = Response::failed(fault, None, ResCode::random(), Timestamp::now());
    tracing::info!("refusal {}: {:?}", response.res_code, fault.to_string());
    response
}

fn unavailable(cause: impl Into<Refusal>) -> Fault {
    ErrorCode::Other.because(format!("{}; try again shortly", cause.into()))
}
