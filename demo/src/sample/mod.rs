//! The demo's sample ASP: choose files, sign them at the ESP, come back, download the results.

mod authenticator;
mod ekyc;
mod inbox;
mod pages;
mod signing;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use muhar_asp::{Client, Key, Settings};
use muhar_kyc::UsedCodes;
use muhar_protocol::{Hosting, Username};
use tokio::sync::Mutex;

use self::authenticator::Authenticator;
use crate::folder::{SAMPLE_ASP, State};

pub(crate) struct Site {
    client: Client,
    authenticator: Authenticator,
    pub(crate) inbox: Arc<inbox::Inbox>,
    /// Absent in a demo that was set up without them.
    ekyc: Option<ekyc::Fixtures>,
    url: String,
    pages_url: String,
    ca_chain: PathBuf,
    hosting: Hosting,
    username: Username,
    kyc_pin: String,
    /// Newest first.
    orders: Mutex<VecDeque<signing::Order>>,
}

impl Site {
    pub(crate) async fn open(demo: &Path, state: &State) -> Result<Self> {
        let user = state.users.first().context("the demo has no user")?;
        let used = UsedCodes::open(&muhar_files::load(&demo.join("kyc.toml"))?).await?;
        let url = state.ports.https_url();
        let mut settings = Settings::new(&url, SAMPLE_ASP, demo.join("kms/esp.pem"));
        settings.ca_cert = Some(demo.join("tls-ca.pem"));
        settings.pages_url = Some(state.ports.pages_url());
        let key = Key::read(&demo.join(SAMPLE_ASP).join("key.pem"), "")?;
        Ok(Self {
            client: Client::new(&settings, key)?,
            inbox: Arc::default(),
            ekyc: ekyc::Fixtures::open(demo, state, used.clone())?,
            authenticator: Authenticator::new(user.username.to_string(), &user.totp_secret, used)?,
            url: state.ports.sample_url(),
            pages_url: state.ports.pages_url(),
            ca_chain: demo.join("ca-chain.pem"),
            hosting: state.hosting,
            username: user.username.clone(),
            kyc_pin: user.kyc_pin.to_string(),
            orders: Mutex::default(),
        })
    }

    pub(crate) fn routes(self) -> Router {
        let style = [
            muhar_kms::STYLESHEET,
            include_str!("../../assets/sample.css"),
        ]
        .concat();
        let script = include_str!("../../assets/authenticator.js");
        Router::new()
            .route("/", get(pages::home))
            .route("/authenticator", get(pages::authenticator))
            .route("/code", get(pages::code))
            .route("/inbox", get(inbox::page))
            .route("/inbox.json", get(inbox::list))
            .route("/sms", post(inbox::receive_sms))
            .route("/ekyc", get(ekyc::page))
            .route("/ekyc/aadhaar", get(ekyc::aadhaar))
            .route("/ekyc/code", get(ekyc::code))
            .route("/enrolled", post(pages::enrolled))
            .route("/sign", post(signing::start))
            .route("/callback", post(signing::callback))
            .route("/return", post(signing::come_back))
            .route("/orders/{txn}", get(signing::result))
            .route("/orders/{txn}/{id}", get(signing::document))
            .route("/orders/{txn}/{id}/signed", get(signing::signed))
            .route("/style.css", get(([(CONTENT_TYPE, "text/css")], style)))
            .route(
                "/authenticator.js",
                get(([(CONTENT_TYPE, "text/javascript")], script)),
            )
            .layer(axum::middleware::from_fn(pages::protect))
            .with_state(Arc::new(self))
    }
}
