//! The sample site's own pages.

use std::sync::Arc;

use anyhow::anyhow;
use askama::Template;
use axum::extract::{Request, State};
use axum::http::header::HOST;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Response};
use muhar_esign::Form;
use muhar_esign::redirect::{TxnReq, TxnRsp};
use muhar_protocol::{Hosting, ResCode};

use super::Site;

pub(super) type Page = Result<Response, Failure>;

pub(super) struct Failure(anyhow::Error);

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let page = Notice {
            title: "That did not work",
            message: format!("{:#}.", self.0),
            success: false,
        };
        let page = Html(page.render().unwrap_or_default());
        (StatusCode::BAD_REQUEST, page).into_response()
    }
}

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    site: &'a Site,
    code: String,
    txnreq: TxnReq,
}

#[derive(Template)]
#[template(path = "authenticator.html")]
struct AuthenticatorPage<'a> {
    site: &'a Site,
    code: String,
}

#[derive(Template)]
#[template(path = "notice.html")]
pub(super) struct Notice {
    pub(super) title: &'static str,
    pub(super) message: String,
    pub(super) success: bool,
}

pub(super) fn show(page: &impl Template) -> Page {
    Ok(Html(page.render()?).into_response())
}

pub(super) async fn home(State(site): State<Arc<Site>>) -> Page {
    let txnreq = TxnReq {
        txn: ResCode::random().to_string().parse()?,
        redirect_url: format!("{}/enrolled", site.url).parse()?,
    };
    show(&Home {
        code: site.authenticator.code().await?,
        site: &site,
        txnreq,
    })
}

pub(super) async fn authenticator(State(site): State<Arc<Site>>) -> Page {
    show(&AuthenticatorPage {
        code: site.authenticator.code().await?,
        site: &site,
    })
}

pub(super) async fn code(State(site): State<Arc<Site>>) -> Page {
    Ok(site.authenticator.code().await?.into_response())
}

/// `txnrsp` is unsigned, so it is fit only to show, never to decide by.
pub(super) async fn enrolled(body: String) -> Page {
    let form = Form::url_encoded(body.as_bytes());
    let answer = form.text(&["txnrsp"]).unwrap_or_default().parse::<TxnRsp>();
    show(&match answer.map_err(|rule| anyhow!(rule))?.outcome {
        Ok(username) => Notice {
            title: "Enrolled",
            message: format!("{username} has a certificate, and can sign now."),
            success: true,
        },
        Err(message) => Notice {
            title: "Not enrolled",
            message: format!("{message}."),
            success: false,
        },
    })
}

/// The pages show the demo user's credentials, so a name that another site points here gets none.
pub(super) async fn protect(request: Request, next: Next) -> Response {
    let host = request.headers().get(HOST);
    let host = host.and_then(|host| host.to_str().ok()?.split(':').next());
    if !matches!(host, Some("localhost" | "127.0.0.1")) {
        let advice = "Open this site as localhost.";
        return (StatusCode::MISDIRECTED_REQUEST, advice).into_response();
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (
            "content-security-policy",
            "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
        ),
        ("cache-control", "no-store"),
        ("x-content-type-options", "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

impl Site {
    fn needs_code_to_sign(&self) -> bool {
        self.hosting == Hosting::Ca
    }
}
