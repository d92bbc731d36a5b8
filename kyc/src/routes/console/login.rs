//! An officer's login, its cookie, and the token that each form carries.

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::StatusCode;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use muhar_audit::Event;
use muhar_esign::Form;
use muhar_network::{Peer, network, read_body};
use muhar_protocol::api::Code;
use muhar_protocol::{BindingSecret, PinHash};
use zeroize::Zeroizing;

use super::pages::{Console, Page, Rejection, notice, show};
use crate::records::officer::OfficerSession;
use crate::records::sealed_records::Stored;

const MAX_FORM_BYTES: usize = 16 << 10;
const COOKIE_NAME: &str = "muhar-console=";

/// A request from an officer who is logged in.
pub(super) struct LoggedIn {
    pub(super) session: Stored<OfficerSession>,
    /// Every form carries it, and no other site can know it.
    pub(super) token: Zeroizing<String>,
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    error: &'a str,
}

pub(super) async fn page() -> Response {
    show(StatusCode::OK, &LoginPage { error: "" })
}

pub(super) async fn log_in(
    State(console): State<Arc<Console>>,
    Extension(peer): Extension<Peer>,
    request: Request,
) -> Page {
    let refuse = |status, error| Ok(show(status, &LoginPage { error }));
    if !console.logins.take(network(peer.client(request.headers()))) {
        return refuse(
            StatusCode::TOO_MANY_REQUESTS,
            "There have been too many attempts. Wait a moment.",
        );
    }
    let form = read_form(request).await;
    let text = |name| form.text(&[name]).unwrap_or_default().trim();
    let (Ok(name), Ok(code)) = (text("name").parse(), text("code").parse()) else {
        return refuse(
            StatusCode::BAD_REQUEST,
            "Give your officer's name, your password and the six digits from your authenticator app.",
        );
    };
    let secret = match console.officers.log_in(name, text("password"), &code).await {
        Err(refusal) if refusal.code == Code::NotAuthenticated => {
            return refuse(
                StatusCode::FORBIDDEN,
                "Those details were not accepted. Each code works once, and five failures bring a pause of 15 minutes or more.",
            );
        }
        other => other?,
    };
    let value = serde_json::json!(secret);
    let value = value.as_str().unwrap_or_default();
    let secure = if console.has_tls { "; Secure" } else { "" };
    let cookie = format!("{COOKIE_NAME}{value}; Path=/; HttpOnly; SameSite=Strict{secure}");
    Ok(([(SET_COOKIE, cookie)], Redirect::to("/")).into_response())
}

pub(super) async fn log_out(
    State(console): State<Arc<Console>>,
    login: LoggedIn,
    request: Request,
) -> Page {
    login.form(request).await?;
    let (session, event) = (login.session, Event::OfficerLoggedOut);
    let (deleted, entry) = (session.delete(), session.entry(event));
    console.log.commit([deleted], [entry]).await?;
    Ok(Redirect::to("/login").into_response())
}

impl FromRequestParts<Arc<Console>> for LoggedIn {
    type Rejection = Rejection;

    async fn from_request_parts(
        parts: &mut Parts,
        console: &Arc<Console>,
    ) -> Result<Self, Rejection> {
        let lines = parts.headers.get_all(COOKIE).iter();
        let value = lines
            .filter_map(|line| line.to_str().ok())
            .flat_map(|line| line.split(';'))
            .find_map(|cookie| cookie.trim().strip_prefix(COOKIE_NAME))
            .unwrap_or_default();
        if let Ok(secret) = value.parse::<BindingSecret>()
            && let Some(session) = console.officers.session(&secret).await?
        {
            let token = PinHash::of(value).reveal();
            return Ok(Self { session, token });
        }
        Err(Rejection(Redirect::to("/login").into_response().into()))
    }
}

impl LoggedIn {
    pub(super) async fn form(&self, request: Request) -> Result<Form, Rejection> {
        let form = read_form(request).await;
        match PinHash::of(form.text(&["token"]).unwrap_or_default()) == PinHash::of(&self.token) {
            true => Ok(form),
            false => Err(notice(
                StatusCode::FORBIDDEN,
                "That form is from an earlier login. Open the page again.",
            )),
        }
    }
}

async fn read_form(request: Request) -> Form {
    let body = read_body(request.into_body(), MAX_FORM_BYTES).await;
    Form::url_encoded(&Zeroizing::new(body.unwrap_or_default()))
}
