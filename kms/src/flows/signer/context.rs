//! What an enrolment is for: the portal, a waiting transaction, or an ASP's `txnreq`.

use muhar_esign::SignerId;
use muhar_esign::redirect::TxnReq;
use muhar_protocol::Digest;
use muhar_signer_api::Context;

use crate::flows::transactions::Transactions;
use crate::records::asps::{Asp, Registry};
use crate::rules::problem::{Problem, parse_redirect, unusable};

pub(crate) struct CheckedContext {
    /// None at the portal.
    pub(crate) asp: Option<Asp>,
    /// Whom a waiting transaction is for.
    pub(crate) signer: Option<SignerId>,
    /// The context in its one spelling.
    pub(crate) value: String,
}

impl CheckedContext {
    pub(crate) async fn new(
        context: &Context,
        transactions: &Transactions,
        asps: &Registry,
    ) -> Result<Self, Problem> {
        let (asp, signer, value) = match context {
            Context::Portal => (None, None, "portal".into()),
            Context::Txnref(txnref) => {
                let (transaction, asp) = transactions.waiting(txnref).await?;
                let value = transaction.reference().to_string();
                (Some(asp), transaction.request.signer, value)
            }
            // It is unsigned and names no ASP, so only its origin can keep it from being an open
            // redirect.
            Context::Txnreq(txnreq) => {
                let request = parse_redirect::<TxnReq>(txnreq)?;
                let asp = asps.owner(&request.redirect_url).await?.ok_or_else(|| {
                    let origin = request.redirect_url.origin().ascii_serialization();
                    unusable(format!("it would send the signer to {origin}, which is not registered to any application here"))
                })?;
                (Some(asp), None, request.to_string())
            }
        };
        Ok(Self { asp, signer, value })
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(self.value.as_bytes())
    }
}
