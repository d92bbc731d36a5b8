//! What a visitor needs to try opening an account: a specimen Aadhaar file, and an officer's login.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use askama::Template;
use axum::extract::State;
use axum::http::Uri;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use muhar_esign::{Form, Node, SignerId, XmlDraft, aadhaar, time};
use muhar_kyc::UsedCodes;
use muhar_pki::PrivateKey;

use super::Site;
use super::authenticator::Authenticator;
use super::pages::{Page, show};

const SHARE_CODE: &str = "1234";
const LAST_FOUR: &str = "0003";
const PORTRAIT_SIDE: i32 = 160;

pub(super) struct Fixtures {
    /// Only this demo's KYC service takes it for UIDAI's.
    uidai: PrivateKey,
    console_url: String,
    officer: String,
    password: String,
    authenticator: Authenticator,
}

#[derive(Template)]
#[template(path = "ekyc.html")]
struct EkycPage<'a> {
    site: &'a Site,
    fixtures: &'a Fixtures,
    code: String,
}

impl Fixtures {
    pub(super) fn open(
        demo: &Path,
        state: &crate::folder::State,
        used: UsedCodes,
    ) -> Result<Option<Self>> {
        let Some(officer) = &state.officer else {
            return Ok(None);
        };
        Ok(Some(Self {
            uidai: PrivateKey::read(&demo.join("test-uidai/key.pem"))?,
            console_url: state.ports.console_url(),
            officer: officer.name.to_string(),
            password: officer.password.to_string(),
            authenticator: Authenticator::new(
                format!("officer:{}", officer.name),
                &officer.totp_secret,
                used,
            )?,
        }))
    }
}

pub(super) async fn page(State(site): State<Arc<Site>>) -> Page {
    let fixtures = fixtures(&site)?;
    show(&EkycPage {
        site: &site,
        fixtures,
        code: fixtures.authenticator.code().await?,
    })
}

pub(super) async fn code(State(site): State<Arc<Site>>) -> Page {
    Ok(fixtures(&site)?.authenticator.code().await?.into_response())
}

pub(super) async fn aadhaar(State(site): State<Arc<Site>>, uri: Uri) -> Page {
    let form = Form::url_encoded(uri.query().unwrap_or_default().as_bytes());
    let name = form
        .text(&["name"])
        .filter(|name| !name.contains(char::is_control))
        .context("Give a name")?;
    let mobile = form
        .text(&["mobile"])
        .and_then(SignerId::mobile)
        .context("Give a mobile number of ten digits")?;
    let identity = Node::new("Poi")
        .with("name", name)
        .with("dob", "01-01-1990")
        .with("gender", "F")
        .with("e", "")
        .with("m", aadhaar::hash(mobile.value(), SHARE_CODE, LAST_FOUR));
    let place = Node::new("Poa")
        .with("house", "1")
        .with("street", "Example Street")
        .with("vtc", "Sample Nagar")
        .with("state", "Delhi")
        .with("pc", "110001")
        .with("country", "India");
    let reference = format!(
        "{LAST_FOUR}{}000",
        time::in_ist(jiff::Timestamp::now()).strftime("%Y%m%d%H%M%S")
    );
    let data = Node::new("UidData")
        .child(identity)
        .child(place)
        .child(Node::new("Pht").base64(&portrait()?));
    let root = Node::new("OfflinePaperlessKyc").with("referenceId", reference);
    let xml = XmlDraft::sign(root.child(data), &fixtures(&site)?.uidai, None)?;
    let disposition = "attachment; filename=specimen-aadhaar.xml";
    let headers = [
        (CONTENT_TYPE, "application/octet-stream"),
        (CONTENT_DISPOSITION, disposition),
    ];
    Ok((headers, xml).into_response())
}

fn fixtures(site: &Site) -> Result<&Fixtures> {
    site.ekyc
        .as_ref()
        .context("This demo has no officer or test keys; start one in a new --dir")
}

/// A head and shoulders, in grey.
fn portrait() -> Result<Vec<u8>> {
    let shade = |at: i32| {
        let is_within = |(y, radius): (i32, i32)| {
            (at % PORTRAIT_SIDE - 80).pow(2) + (at / PORTRAIT_SIDE - y).pow(2) < radius.pow(2)
        };
        if [(60, 32), (165, 66)].into_iter().any(is_within) {
            110
        } else {
            225
        }
    };
    let (pixels, mut file): (Vec<u8>, _) =
        ((0..PORTRAIT_SIDE.pow(2)).map(shade).collect(), Vec::new());
    png::Encoder::new(&mut file, PORTRAIT_SIDE as u32, PORTRAIT_SIDE as u32)
        .write_header()?
        .write_image_data(&pixels)?;
    Ok(file)
}
