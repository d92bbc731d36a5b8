//! The officers' console: a queue, the evidence, and a decision. Its pages run no script.

mod files;

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use askama::Template;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use muhar_esign::Form;
use muhar_files::SettingPath;
use muhar_network::{Peer, Rate, network, read_body};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{BindingSecret, PinHash};
use serde::Deserialize;
use zeroize::Zeroizing;

use super::listener::Address;
use crate::flows::officer_login::OfficerSession;
use crate::records::sealed_records::Stored;
use crate::setup::service::Kyc;

mod review;

const MAX_FORM_BYTES: usize = 16 << 10;
const COOKIE_NAME: &str = "muhar-console=";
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

struct Console {
    kyc: Arc<Kyc>,
    has_tls: bool,
    logins: Rate<IpAddr>,
}

/// A request from an officer who is logged in.
struct LoggedIn {
    session: Stored<OfficerSession>,
    /// Every form carries it, and no other site can know it.
    token: Zeroizing<String>,
}

/// A page in place of the one that was asked for.
struct Rejection(Box<Response>);

type Page = Result<Response, Rejection>;

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    error: &'a str,
}

#[derive(Template)]
#[template(path = "notice.html")]
struct NoticePage<'a> {
    message: &'a str,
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

pub(crate) fn routes(kyc: Arc<Kyc>, settings: &Settings) -> Router {
    let console = Console {
        kyc,
        has_tls: settings.certificate.is_some(),
        logins: Rate::per_second(NonZeroU32::MIN),
    };
    Router::new()
        .route("/", get(review::queue))
        .route(
            "/login",
            get(async || show(StatusCode::OK, &LoginPage { error: "" })).post(log_in),
        )
        .route("/logout", post(log_out))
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

async fn log_in(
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
    let secret = match console
        .kyc
        .begin_officer_session(name, text("password"), &code)
        .await
    {
        Err(refusal) if refusal.code == Code::NotAuthenticated => {
            return refuse(
                StatusCode::FORBIDDEN,
                "Those details were not accepted. Each code works once, and five failures bring a pause of 15 minutes or more.",
            );
        }
        other => other?,
    };
    let (value, secure) = (
        serde_json::json!(secret),
        if console.has_tls { "; Secure" } else { "" },
    );
    let cookie = format!(
        "{COOKIE_NAME}{}; Path=/; HttpOnly; SameSite=Strict{secure}",
        value.as_str().unwrap_or_default()
    );
    Ok(([(SET_COOKIE, cookie)], Redirect::to("/")).into_response())
}

async fn log_out(State(console): State<Arc<Console>>, login: LoggedIn, request: Request) -> Page {
    login.form(request).await?;
    console
        .kyc
        .node
        .log
        .commit(
            [login.session.delete()],
            [login.session.entry(muhar_audit::Event::OfficerLoggedOut)],
        )
        .await
        .map_err(Refusal::from)?;
    Ok(Redirect::to("/login").into_response())
}

impl FromRequestParts<Arc<Console>> for LoggedIn {
    type Rejection = Rejection;

    async fn from_request_parts(
        parts: &mut Parts,
        console: &Arc<Console>,
    ) -> Result<Self, Rejection> {
        let cookies = parts
            .headers
            .get_all(COOKIE)
            .iter()
            .filter_map(|line| line.to_str().ok());
        let value = cookies
            .flat_map(|line| line.split(';'))
            .find_map(|cookie| cookie.trim().strip_prefix(COOKIE_NAME))
            .unwrap_or_default();
        if let Ok(secret) = value.parse::<BindingSecret>()
            && let Some(session) = console.kyc.officer_session(&secret).await?
        {
            return Ok(Self {
                session,
                token: PinHash::of(value).reveal(),
            });
        }
        Err(Rejection(Redirect::to("/login").into_response().into()))
    }
}

impl LoggedIn {
    async fn form(&self, request: Request) -> Result<Form, Rejection> {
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
    Form::url_encoded(&Zeroizing::new(
        read_body(request.into_body(), MAX_FORM_BYTES)
            .await
            .unwrap_or_default(),
    ))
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

fn show(status: StatusCode, page: &impl Template) -> Response {
    page.render()
        .map(|html| (status, Html(html)))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response()
}

fn notice(status: StatusCode, message: &str) -> Rejection {
    Rejection(show(status, &NoticePage { message }).into())
}

fn not_found() -> Rejection {
    notice(
        StatusCode::NOT_FOUND,
        "There is no such application or page.",
    )
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        notice(
            StatusCode::SERVICE_UNAVAILABLE,
            &format!("That could not be done: {refusal}. Open the queue to see how things stand."),
        )
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        *self.0
    }
}
