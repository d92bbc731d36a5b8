//! Another eKYC provider, which is asked in eSign 3.3's XML (4.4).

use anyhow::{Context, Result, ensure};
use jiff::SignedDuration;
use muhar_esign::access::{Answer, Outcome, Request};
use muhar_files::SettingPath;
use muhar_http_client::Endpoint;
use muhar_pki::PublicKey;
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use serde::Deserialize;
use url::Url;

const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    url: Url,
    /// The certificate or public key that signs its answers.
    pub(crate) key: SettingPath,
    pub(crate) ca_certificate: Option<SettingPath>,
    /// Ends each `signerid`.
    esp_id: String,
    /// The error codes that mean a fault, and not a wrong PIN or code.
    #[serde(default = "usual_faults")]
    fault_codes: Vec<String>,
}

pub(crate) struct Provider {
    url: Url,
    endpoint: Endpoint,
    key: PublicKey,
    pub(crate) esp_id: String,
    fault_codes: Vec<String>,
}

impl Provider {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            url: settings.url.clone(),
            endpoint: Endpoint::new(&settings.url, settings.ca_certificate.as_deref())
                .context("upstream")?,
            key: PublicKey::read_alone_or_certified(&settings.key).context("upstream.key")?,
            esp_id: settings.esp_id.clone(),
            fault_codes: settings.fault_codes.clone(),
        })
    }

    /// A provider may give a code, a text, or a code and then a text.
    fn is_fault(&self, error: &str) -> bool {
        self.fault_codes.iter().any(|start| {
            let rest = error.strip_prefix(start.as_str());
            rest.is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
        })
    }

    pub(crate) async fn exchange(&self, request: &Request, xml: String) -> Result<Outcome> {
        let post = self.endpoint.request(Method::POST, self.url.clone());
        let post = post
            .timeout(super::TIMEOUT)
            .header(CONTENT_TYPE, "application/xml");
        let (status, body) = self.endpoint.send(post.body(xml)).await?;
        ensure!(status.is_success(), "it answered {status}");
        let answer = Answer::verify(&muhar_esign::decode(&body)?, &self.key)?;
        match &answer.outcome {
            Outcome::Failed(code) => {
                ensure!(!self.is_fault(code), "it answered with error {code:?}")
            }
            _ => ensure!(
                answer.signer.parse().as_ref() == Ok(&request.signer),
                "its answer is for another signer"
            ),
        }
        let is_same_txn = answer.txn == request.txn.as_str();
        ensure!(is_same_txn, "its answer is for another txn");
        let is_in_time = answer.ts.duration_since(request.ts).abs() <= CLOCK_TOLERANCE;
        ensure!(is_in_time, "its answer's ts is over 30 minutes out");
        Ok(answer.outcome)
    }
}

fn usual_faults() -> Vec<String> {
    [
        "101", "103", "104", "105", "106", "107", "110", "112", "199",
    ]
    .map(String::from)
    .into()
}
