//! The pages that a signer is sent to (Remote 4.1 and 4.3), the way back to the ASP, and the portal.

pub(crate) mod assets;
mod frame;
pub(crate) mod headers;
mod views;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::response::Response;
use axum::routing::{MethodRouter, get};
use muhar_esign::redirect::{TxnRef, TxnReq, TxnRsp};
use muhar_esign::{Fault, Flow, Form, SignerId, legacy, time};
use muhar_network::{content_type, read_body};
use muhar_protocol::{CertificateId, Hosting};
use muhar_signer_api::{Context, ProblemKind};

use self::frame::Frame;
use self::views::{
    AccountPage, ApplyPage, EnrolPage, OutcomePage, PortalPage, RevokePage, SignPage,
};
use crate::flows::asp::ReturnForm;
use crate::flows::signer::CheckedContext;
use crate::flows::transactions::Transactions;
use crate::records::asps::Registry;
use crate::records::certificates::{Certificates, Status};
use crate::records::transactions::{End, Transaction};
use crate::rules::problem::{Because, Problem, parse_redirect, unusable};

const MAX_FORM_BYTES: usize = 64 << 10;
/// The Remote text spells it `txref`.
const TXNREF: [&str; 2] = ["txnref", "txref"];

pub(crate) struct Pages {
    /// The ESP's name, as signers see it.
    pub(crate) name: String,
    pub(crate) hosting: Hosting,
    pub(crate) asps: Registry,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) transactions: Arc<Transactions>,
}

pub(crate) fn routes(pages: Pages) -> Router {
    Router::new()
        .route("/remote/1.0/enrol", page(enrol))
        .route("/remote/1.0/auth", page(auth))
        .route("/esign/3.3/auth", page(auth))
        .route("/esign/2.1/auth", page(auth))
        .route("/account", page(account))
        .route("/account/open", page(apply))
        .route("/signer/enrolled", page(enrolled))
        .route("/portal", page(portal))
        .route("/portal/enrol", page(renew))
        .route("/portal/revoke", page(revoke))
        .merge(assets::routes())
        .fallback(page(not_found))
        .with_state(Arc::new(pages))
}

/// For an eSign 2.1 request that the signer's browser brought.
pub(super) fn legacy_refusal(
    esp_name: &str,
    headers: &HeaderMap,
    fault: &Fault,
    back: Option<ReturnForm>,
) -> Response {
    let problem = unusable(format!(
        "{} {}",
        legacy::code(fault.code as u16),
        fault.message
    ));
    OutcomePage {
        frame: &Frame::new(esp_name, &Form::url_encoded(b""), headers),
        title: "This request cannot be used",
        message: &problem.message,
        detail: problem.detail.as_deref(),
        success: false,
        back,
    }
    .show()
}

/// A page takes its fields by GET or POST, and changes nothing, so other sites may send people to it.
fn page<F>(handler: fn(Arc<Pages>, Arc<Frame>, Form) -> F) -> MethodRouter<Arc<Pages>>
where
    F: Future<Output = Result<Response, Problem>> + Send + 'static,
{
    let show = move |State(pages): State<Arc<Pages>>, request: Request| async move {
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_FORM_BYTES).await.unwrap_or_default();
        let query = Form::url_encoded(head.uri.query().unwrap_or_default().as_bytes());
        let form = Form::from_body(content_type(&head.headers), &body).and(query);
        let frame = Arc::new(Frame::new(&pages.name, &form, &head.headers));
        let shown = handler(pages, frame.clone(), form).await;
        shown.unwrap_or_else(|problem| OutcomePage::problem(&frame, &problem))
    };
    get(show).post(show)
}

async fn enrol(pages: Arc<Pages>, frame: Arc<Frame>, form: Form) -> Result<Response, Problem> {
    let txnreq = form.text(&["txnreq"]).unwrap_or_default();
    let (field, context) = match form.text(&TXNREF) {
        Some(txnref) => ("txnref", Context::Txnref(txnref.into())),
        None => ("txnreq", Context::Txnreq(txnreq.into())),
    };
    let context = CheckedContext::new(&context, &pages.transactions, &pages.asps).await?;
    let page = EnrolPage {
        frame: &frame,
        asp: context.asp.as_ref().map(|asp| &*asp.name),
        field,
        value: &context.value,
        username: fixed_username(&context.signer),
    };
    Ok(views::render(&page))
}

async fn portal(_: Arc<Pages>, frame: Arc<Frame>, _: Form) -> Result<Response, Problem> {
    Ok(views::render(&PortalPage { frame: &frame }))
}

async fn revoke(_: Arc<Pages>, frame: Arc<Frame>, _: Form) -> Result<Response, Problem> {
    Ok(views::render(&RevokePage { frame: &frame }))
}

async fn account(_: Arc<Pages>, frame: Arc<Frame>, _: Form) -> Result<Response, Problem> {
    Ok(views::render(&AccountPage { frame: &frame }))
}

async fn apply(_: Arc<Pages>, frame: Arc<Frame>, _: Form) -> Result<Response, Problem> {
    Ok(views::render(&ApplyPage { frame: &frame }))
}

async fn renew(_: Arc<Pages>, frame: Arc<Frame>, _: Form) -> Result<Response, Problem> {
    Ok(views::render(&EnrolPage {
        frame: &frame,
        asp: None,
        field: "portal",
        value: "",
        username: None,
    }))
}

/// The end of an enrolment that an ASP asked for.
async fn enrolled(pages: Arc<Pages>, frame: Arc<Frame>, form: Form) -> Result<Response, Problem> {
    let txnreq = form.text(&["txnreq"]).unwrap_or_default();
    let context = Context::Txnreq(txnreq.into());
    let context = CheckedContext::new(&context, &pages.transactions, &pages.asps).await?;
    let entry = match form.text(&["certificate"]).and_then(|id| id.parse().ok()) {
        Some(id) => pages.certificates.find(id).await?,
        None => None,
    };
    let entry =
        entry.filter(|entry| entry.status != Status::Offered && entry.context == context.digest());
    let (title, message) = match entry {
        Some(_) => (
            "Your certificate is ready",
            "Use your signing PIN whenever you sign.",
        ),
        None => ("Enrolment cancelled", "You have no new certificate."),
    };
    let request = parse_redirect::<TxnReq>(txnreq)?;
    let (txn, success) = (request.txn, entry.is_some());
    let outcome = entry.map(|entry| entry.account.to_string());
    let outcome = outcome.ok_or_else(|| "The user cancelled the enrolment".into());
    let back = ReturnForm {
        asp: context.asp.map(|asp| asp.name).unwrap_or_default(),
        url: request.redirect_url,
        fields: vec![("txnrsp", TxnRsp { txn, outcome }.to_string())],
        at_once: true,
    };
    Ok(OutcomePage {
        frame: &frame,
        title,
        message,
        detail: None,
        success,
        back: Some(back),
    }
    .show())
}

async fn auth(pages: Arc<Pages>, frame: Arc<Frame>, form: Form) -> Result<Response, Problem> {
    let reference = parse_redirect::<TxnRef>(form.text(&TXNREF).unwrap_or_default())?;
    let transaction = pages.transactions.current(&reference).await?;
    if let Some(ended @ Transaction { end: Some(end), .. }) = &transaction {
        return outcome(&pages.asps, &frame, ended, end).await;
    }
    let (transaction, asp) = pages.transactions.check_waiting(transaction).await?;
    let (request, expires) = (&transaction.request, time::in_ist(transaction.expires));
    let page = SignPage {
        frame: &frame,
        asp: &asp,
        reference: &reference,
        documents: &request.documents,
        username: fixed_username(&request.signer),
        signer_hint: request.signer.as_ref().and_then(hint),
        needs_code: pages.hosting == Hosting::Ca || request.flow != Flow::Remote,
        one_time: request.one_time_algorithm().map(CertificateId::one_time),
        attempts_left: transaction.attempts_left(),
        has_failed: transaction.failures > 0,
        expires: format!(
            "{} {} {}",
            expires.day(),
            frame.t(&expires.strftime("%B").to_string()),
            expires.strftime("%Y, %H:%M IST")
        ),
    };
    Ok(page.show())
}

async fn outcome(
    asps: &Registry,
    frame: &Frame,
    transaction: &Transaction,
    end: &End,
) -> Result<Response, Problem> {
    let asp = asps.find_enabled(&transaction.request.asp).await?;
    let reference = transaction.reference();
    let txnref = |name| (name, reference.to_string());
    let fields = match (transaction.dialect, transaction.request.flow) {
        (Some(dialect), _) => {
            dialect.fields(&end.response, reference.txn.as_str(), reference.res_code)
        }
        (None, Flow::Remote) => TXNREF.map(txnref).into(),
        (None, _) => vec![txnref(TXNREF[0])],
    };
    let url = transaction.request.redirect_url.clone();
    let back = asp.zip(url).map(|(asp, url)| ReturnForm {
        asp: asp.name,
        url,
        fields,
        // An end that the signer did not choose is left on the screen to be read.
        at_once: !matches!(end.error, 113 | 114),
    });
    let (title, message) = end.in_words();
    Ok(OutcomePage {
        frame,
        title,
        message,
        detail: None,
        success: end.error == 0,
        back,
    }
    .show())
}

async fn not_found(_: Arc<Pages>, _: Arc<Frame>, _: Form) -> Result<Response, Problem> {
    Err(ProblemKind::NotFound.because(
        "There is no page here. Signing starts from the application that has your document.",
    ))
}

fn fixed_username(signer: &Option<SignerId>) -> Option<&str> {
    match signer {
        Some(SignerId::Username(username)) => Some(username.as_str()),
        _ => None,
    }
}

/// Repeats the end of what the ASP sent, and nothing from an account.
fn hint(signer: &SignerId) -> Option<String> {
    let end = signer.value().get(6..)?;
    match signer {
        SignerId::Username(_) => None,
        SignerId::Bare(_) => hint(&signer.as_number()),
        SignerId::Mobile(_) => Some(format!(
            "Use the account whose mobile number ends in {end}."
        )),
        SignerId::Pan(_) => Some(format!("Use the account whose PAN ends in {end}.")),
    }
}
