//! What the console's pages share: their state, and the pages that stand in for others.

use std::net::IpAddr;
use std::sync::Arc;

use askama::Template;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use jiff::Timestamp;
use muhar_audit_writer::Log;
use muhar_esign::time;
use muhar_network::Rate;
use muhar_protocol::api::Refusal;

use crate::flows::officer_login::OfficerLogin;
use crate::flows::opening::decision::Decisions;
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::SealedRecords;

pub(super) struct Console {
    pub(super) log: Log,
    pub(super) records: SealedRecords,
    pub(super) identifiers: Identifiers,
    pub(super) officers: OfficerLogin,
    pub(super) decisions: Arc<Decisions>,
    pub(super) has_tls: bool,
    pub(super) logins: Rate<IpAddr>,
}

/// A page in place of the one that was asked for.
pub(super) struct Rejection(pub(super) Box<Response>);

pub(super) type Page = Result<Response, Rejection>;

#[derive(Template)]
#[template(path = "notice.html")]
struct NoticePage<'a> {
    message: &'a str,
}

pub(super) fn show(status: StatusCode, page: &impl Template) -> Response {
    page.render()
        .map(|html| (status, Html(html)))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response()
}

pub(super) fn notice(status: StatusCode, message: &str) -> Rejection {
    Rejection(show(status, &NoticePage { message }).into())
}

pub(super) fn not_found() -> Rejection {
    notice(
        StatusCode::NOT_FOUND,
        "There is no such application or page.",
    )
}

pub(super) fn in_india(time: &Timestamp) -> String {
    time::in_ist(*time)
        .strftime("%-d %B %Y, %H:%M IST")
        .to_string()
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        notice(
            StatusCode::SERVICE_UNAVAILABLE,
            &format!("That could not be done: {refusal}. Open the queue to see how things stand."),
        )
    }
}

impl From<muhar_database::Error> for Rejection {
    fn from(error: muhar_database::Error) -> Self {
        Refusal::from(error).into()
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        *self.0
    }
}
