//! The signer's API, and what each of its requests may cost.

mod json;

use std::any::Any;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::routing::post;
use axum::{Extension, Router};
use muhar_network::link::on_behalf_of;
use muhar_protocol::Blob;
use muhar_protocol::api::Operation;
use muhar_signer_api::{
    AcceptCertificate, ApproveOnce, ApproveSigning, CarryErrand, GetKeys, Keys, ListWaiting, LogIn,
    ProblemKind, RequestCertificate, RequestCode, SubmitKeyRequest,
};
use tracing::Instrument;

use crate::clients::identities::KeysInUse;
use crate::flows::signer::{Accounts, Enrolment, OneTimeSigning, Portal, RemoteSigning};
use crate::flows::transactions::Transactions;
use crate::rules::limits::{ClientAddress, Limits};
use crate::rules::problem::{Because, Problem, broken, unavailable};

/// The requests whose refusal counts as a failed login.
const LOGINS: [&str; 9] = [
    RequestCertificate::PATH,
    AcceptCertificate::PATH,
    ApproveSigning::PATH,
    LogIn::PATH,
    ApproveOnce::PATH,
    ListWaiting::PATH,
    CarryErrand::PATH,
    RequestCode::PATH,
    SubmitKeyRequest::PATH,
];

const APPROVALS: [&str; 2] = [ApproveSigning::PATH, ApproveOnce::PATH];

type Routes = Router<Arc<Limits>>;

pub(crate) fn keys(keys: KeysInUse) -> Routes {
    async fn get(keys: Arc<KeysInUse>, _: GetKeys) -> Result<Keys, Problem> {
        let [sam, kyc] = keys.find().await?.map(|key| Blob(key.to_der()));
        Ok(Keys { sam, kyc })
    }
    route(&Arc::new(keys), get)
}

pub(crate) fn enrolment(flow: Enrolment) -> Routes {
    let flow = Arc::new(flow);
    route(&flow, Enrolment::begin)
        .merge(route(&flow, Enrolment::describe_validity))
        .merge(route(&flow, Enrolment::request_certificate))
        .merge(route(&flow, Enrolment::accept_certificate))
        .merge(route(&flow, Enrolment::decline_certificate))
}

pub(crate) fn signing(remote: RemoteSigning, one_time: OneTimeSigning) -> Routes {
    let remote = Arc::new(remote);
    route(&remote, RemoteSigning::describe)
        .merge(route(&remote, RemoteSigning::begin))
        .merge(route(&remote, RemoteSigning::approve))
        .merge(route(&remote.transactions, Transactions::cancel))
        .merge(route(&Arc::new(one_time), OneTimeSigning::approve))
}

pub(crate) fn accounts(flow: Accounts) -> Routes {
    let flow = Arc::new(flow);
    route(&flow, Accounts::describe)
        .merge(route(&flow, Accounts::list_waiting))
        .merge(route(&flow, Accounts::request_code))
        .merge(route(&flow, Accounts::carry_errand))
}

pub(crate) fn portal(flow: Portal) -> Routes {
    let flow = Arc::new(flow);
    route(&flow, Portal::begin_login)
        .merge(route(&flow, Portal::log_in))
        .merge(route(&flow, Portal::list_certificates))
        .merge(route(&flow, Portal::choose_certificate))
        .merge(route(&flow, Portal::list_history))
        .merge(route(&flow, Portal::fetch_receipt))
        .merge(route(&flow, Portal::begin_key_request))
        .merge(route(&flow, Portal::submit_key_request))
}

fn route<S, O, F>(flow: &Arc<S>, step: fn(Arc<S>, O) -> F) -> Routes
where
    S: Send + Sync + 'static,
    O: Operation,
    F: Future<Output = Result<O::Reply, Problem>> + Send + 'static,
{
    let flow = flow.clone();
    let handler = move |State(limits): State<Arc<Limits>>, Extension(client), request| async move {
        json::answer(run(&limits, client, request, |request| step(flow, request)).await)
    };
    Router::new().route(O::PATH, post(handler))
}

async fn run<O, F>(
    limits: &Limits,
    client: ClientAddress,
    request: Request,
    step: impl FnOnce(O) -> F,
) -> Result<O::Reply, Problem>
where
    O: Operation,
    F: Future<Output = Result<O::Reply, Problem>> + Send + 'static,
{
    let (request, span) = json::read::<O>(request).await?;
    if sends_code(&request) && !limits.codes.take(client) {
        return Err(ProblemKind::TooMany.because(
            "Too many codes have been asked for from your network. Wait a moment and try again.",
        ));
    }
    // An enrolment may wait long for its key, and has the SAM's own queue to bound it.
    let permit = match O::PATH == RequestCertificate::PATH {
        true => None,
        false => {
            let permit = limits.admission.admit_signer(APPROVALS.contains(&O::PATH));
            Some(permit.await.ok_or_else(unavailable)?)
        }
    };
    // Taken first and given back on success, so that many at once cannot overdraw it.
    let is_login = LOGINS.contains(&O::PATH);
    if is_login && !limits.failed_logins.take(client) {
        return Err(ProblemKind::TooMany.because(
            "Too many attempts have come from your network. Wait a moment and try again.",
        ));
    }
    // Its own task, so that a signer who hangs up cannot stop it halfway.
    let work = on_behalf_of(client.0, step(request)).instrument(span);
    let task = tokio::spawn(async move { (work.await, drop(permit)).0 });
    let reply = task.await.map_err(broken)?;
    let is_refused = matches!(&reply, Err(problem) if problem.kind != ProblemKind::Unavailable);
    if is_login && !is_refused {
        limits.failed_logins.refund(&client);
    }
    reply
}

fn sends_code(request: &dyn Any) -> bool {
    request.is::<RequestCode>()
        || request
            .downcast_ref::<CarryErrand>()
            .is_some_and(|errand| errand.request.sends_code)
}
