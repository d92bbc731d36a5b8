//! The officers' console: a queue, the evidence, and a decision. Its pages run no script.

mod files;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use muhar_audit_writer::Log;
use muhar_files::SettingPath;
use muhar_network::Rate;
use serde::Deserialize;

use self::pages::{Console, not_found};
use super::listener::Address;
use crate::flows::officer_login::OfficerLogin;
use crate::flows::opening::decision::Decisions;
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::SealedRecords;

mod login;
mod pages;
mod queue;
mod review;

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self' data:; media-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";
const STYLE: &str = concat!(
    include_str!("../../../../kms/assets/muhar.css"),
    include_str!("../../../assets/console.css")
);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    listen: SocketAddr,
    certificate: Option<SettingPath>,
    key: Option<SettingPath>,
}

impl Settings {
    pub(crate) fn address(&self) -> Address<'_> {
        Address {
            table: "console",
            socket: self.listen,
            certificate: self.certificate.as_ref(),
            key: self.key.as_ref(),
        }
    }
}

pub(crate) fn routes(
    log: Log,
    records: SealedRecords,
    identifiers: Identifiers,
    officers: OfficerLogin,
    decisions: Arc<Decisions>,
    settings: &Settings,
) -> Router {
    let console = Console {
        log,
        records,
        identifiers,
        officers,
        decisions,
        has_tls: settings.certificate.is_some(),
        logins: Rate::per_second(NonZeroU32::MIN),
    };
    Router::new()
        .route("/", get(queue::queue))
        .route("/login", get(login::page).post(login::log_in))
        .route("/logout", post(login::log_out))
        .route(
            "/applications/{id}",
            get(review::application).post(review::decide),
        )
        .route("/applications/{id}/{file}", get(files::file))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], STYLE)))
        .fallback(async || not_found())
        .layer(axum::middleware::from_fn(protect))
        .with_state(Arc::new(console))
}

/// The handler has its own task, so that an officer who hangs up cannot stop it halfway.
async fn protect(request: Request, next: Next) -> Response {
    let mut response = tokio::spawn(next.run(request))
        .await
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response();
    let headers = response.headers_mut();
    headers
        .entry(CONTENT_SECURITY_POLICY)
        .or_insert(HeaderValue::from_static(POLICY));
    for (name, value) in [
        ("cache-control", "no-store"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "no-referrer"),
        ("x-content-type-options", "nosniff"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}
