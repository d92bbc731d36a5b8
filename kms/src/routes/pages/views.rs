//! What each template is given. Askama escapes every value.

use askama::Template;
use axum::http::StatusCode;
use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse, Response};
use muhar_esign::InputHash;
use muhar_esign::redirect::TxnRef;
use muhar_signer_api::ProblemKind;

use super::frame::Frame;
use super::headers::{LEAVING_POLICY, signing_policy};
use crate::flows::asp::ReturnForm;
use crate::records::asps::Asp;
use crate::rules::problem::Problem;

#[derive(Template)]
#[template(path = "enrol.html")]
pub(super) struct EnrolPage<'a> {
    pub(super) frame: &'a Frame,
    pub(super) asp: Option<&'a str>,
    /// `txnreq`, `txnref` or `portal`.
    pub(super) field: &'a str,
    pub(super) value: &'a str,
    pub(super) username: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "sign.html")]
pub(super) struct SignPage<'a> {
    pub(super) frame: &'a Frame,
    pub(super) asp: &'a Asp,
    pub(super) reference: &'a TxnRef,
    pub(super) documents: &'a [InputHash],
    pub(super) username: Option<&'a str>,
    pub(super) signer_hint: Option<String>,
    pub(super) needs_code: bool,
    /// What stands for the certificate in a one-time intent.
    pub(super) one_time: Option<muhar_protocol::CertificateId>,
    pub(super) attempts_left: i64,
    pub(super) has_failed: bool,
    pub(super) expires: String,
}

#[derive(Template)]
#[template(path = "revoke.html")]
pub(super) struct RevokePage<'a> {
    pub(super) frame: &'a Frame,
}

#[derive(Template)]
#[template(path = "portal.html")]
pub(super) struct PortalPage<'a> {
    pub(super) frame: &'a Frame,
}

#[derive(Template)]
#[template(path = "account.html")]
pub(super) struct AccountPage<'a> {
    pub(super) frame: &'a Frame,
}

#[derive(Template)]
#[template(path = "apply.html")]
pub(super) struct ApplyPage<'a> {
    pub(super) frame: &'a Frame,
}

#[derive(Template)]
#[template(path = "outcome.html")]
pub(super) struct OutcomePage<'a> {
    pub(super) frame: &'a Frame,
    pub(super) title: &'a str,
    pub(super) message: &'a str,
    /// In English, for the ASP's developers.
    pub(super) detail: Option<&'a str>,
    pub(super) success: bool,
    pub(super) back: Option<ReturnForm>,
}

impl SignPage<'_> {
    pub(super) fn show(&self) -> Response {
        let sources = self
            .documents
            .iter()
            .filter_map(|document| self.asp.source_of(document));
        (
            [(CONTENT_SECURITY_POLICY, signing_policy(sources))],
            render(self),
        )
            .into_response()
    }
}

impl OutcomePage<'_> {
    pub(super) fn show(&self) -> Response {
        ([(CONTENT_SECURITY_POLICY, LEAVING_POLICY)], render(self)).into_response()
    }

    pub(super) fn problem(frame: &Frame, problem: &Problem) -> Response {
        let title = match problem.kind {
            ProblemKind::Unavailable => "Please try again",
            ProblemKind::NotFound => "Not found",
            _ => "This request cannot be used",
        };
        let page = OutcomePage {
            frame,
            title,
            message: &problem.message,
            detail: problem.detail.as_deref(),
            success: false,
            back: None,
        };
        (problem.status(), render(&page)).into_response()
    }
}

pub(super) fn render(page: &impl Template) -> Response {
    page.render()
        .map(Html)
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response()
}
