//! The operations that a KMS calls, and the flow that answers each.

use std::sync::Arc;

use muhar_audit::{Call, Event};
use muhar_network::link::Routes;
use muhar_protocol::api::{
    Challenge, Code, Done, GetOffer, InitiateAuthentication, IsNamedBy, Named, Offer, Refusal,
    SendCode,
};
use muhar_protocol::{Factor, Purpose};
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::errand::Errands;
use crate::flows::codes::CodeSender;
use crate::flows::envelopes::Envelopes;
use crate::flows::login::Login;
use crate::flows::notifications::Notifications;
use crate::flows::opening::bank::BankIntake;
use crate::flows::upstream::{UpstreamLogin, kept_upstream};
use crate::records::account::Account;
use crate::records::sealed_records::SealedRecords;

pub(crate) const MAX_SENDING: usize = 1024;

pub(crate) struct Link {
    pub(crate) offer: Offer,
    pub(crate) records: SealedRecords,
    pub(crate) envelopes: Arc<Envelopes>,
    pub(crate) login: Login,
    pub(crate) upstream: Option<Arc<UpstreamLogin>>,
    pub(crate) codes: Arc<CodeSender>,
    /// A permit for each code that waits to be sent.
    pub(crate) sending: Arc<Semaphore>,
    pub(crate) errands: Errands,
    pub(crate) notifications: Arc<Notifications>,
    pub(crate) bank: BankIntake,
}

pub(crate) fn routes(routes: Routes<Link>) -> Routes<Link> {
    routes
        .route(async |link: Arc<Link>, _, _: GetOffer| Ok(link.offer.clone()))
        .route(initiate)
        .route(async |link: Arc<Link>, call, request| link.login.authenticate(call, request).await)
        .route(request_code)
        .route(async |link: Arc<Link>, call, request| link.errands.run(call, request).await)
        .route(async |link: Arc<Link>, _, request| link.notifications.queue(request).await)
        .route(is_named_by)
        .route(async |link: Arc<Link>, call, request| link.bank.receive(call, request).await)
}

async fn initiate(
    link: Arc<Link>,
    call: Call,
    request: InitiateAuthentication,
) -> Result<Challenge, Refusal> {
    link.envelopes.challenge(&call, request.username)
}

/// It answers before it reads anything, so neither the reply nor its time tells of the account.
async fn request_code(link: Arc<Link>, call: Call, request: SendCode) -> Result<Done, Refusal> {
    let (by, purpose) = (request.by, request.purpose);
    let is_sendable = matches!(by, Factor::Sms | Factor::Email) && link.offer.factors.contains(&by);
    if !is_sendable || purpose == Purpose::Access {
        return Err(Code::NotOffered.because("codes are not sent that way"));
    }
    let Ok(permit) = link.sending.clone().try_acquire_owned() else {
        return Err(Code::Unavailable.because("too many codes are waiting to be sent"));
    };
    let work = async move {
        let outcome = match &link.upstream {
            Some(upstream) => upstream.request_code(&call, request).await,
            None => {
                let entry = call.entry(Event::CodeSent);
                link.codes.send(entry, &request.username, purpose, by).await
            }
        };
        if let Err(refusal) = outcome {
            tracing::error!("a code was not sent: {refusal}");
        }
        drop(permit);
    };
    tokio::spawn(work.in_current_span());
    Ok(Done {})
}

async fn is_named_by(link: Arc<Link>, _: Call, request: IsNamedBy) -> Result<Named, Refusal> {
    if link.upstream.is_some() {
        return Err(kept_upstream());
    }
    let Ok(signer) = request.signer.parse() else {
        return Err(Code::BadRequest.because("that is not a signerid"));
    };
    let account = link.records.get::<Account>(&request.username).await?;
    let is_named = account.is_some_and(|account| account.is_named_by(&signer));
    Ok(Named { is_named })
}
