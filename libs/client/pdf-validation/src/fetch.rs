//! Asks CAs and a TSA. What they send is signed, so the transport need not be trusted.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use der::Encode;
use jiff::Timestamp;
use muhar_pki::Certificate;
use muhar_validation::{Anchors, crl, ocsp, timestamp};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, RequestBuilder};
use url::Url;

use crate::evidence::Evidence;
use crate::trust::Path;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 16 << 20;

pub(crate) struct Fetcher {
    direct: Client,
    /// Through any proxy that the environment names.
    outward: Client,
}

impl Fetcher {
    pub(crate) fn new() -> Result<Self> {
        // A redirect could lead to a server that no certificate names.
        let builder = || {
            Client::builder()
                .redirect(reqwest::redirect::Policy::none())
                .timeout(TIMEOUT)
        };
        Ok(Self {
            direct: builder().no_proxy().build()?,
            outward: builder().build()?,
        })
    }

    /// Adds each CA's present word on its certificates, and gives the causes of any failures. The paths
    /// end at trusted roots, so a PDF cannot name an address of its own.
    pub(crate) async fn refresh<'a>(
        &self,
        paths: impl Iterator<Item = &'a Path>,
        evidence: &mut Evidence,
    ) -> Vec<String> {
        let (mut asked, mut failures) = (Vec::new(), Vec::new());
        for (certificate, issuer) in paths.flat_map(Path::links) {
            if !asked.contains(&certificate) {
                asked.push(certificate);
                let outcome = self.ask_about(certificate, issuer, evidence).await;
                failures.extend(outcome.err().map(|cause| format!("{cause:#}")));
            }
        }
        failures
    }

    /// A verified token.
    pub(crate) async fn timestamp(
        &self,
        url: &Url,
        hash: [u8; 32],
        roots: &Anchors,
    ) -> Result<Vec<u8>> {
        let ask = async {
            let request = timestamp::Request::over_hash(hash, None)?;
            let answer = self
                .post(url, "application/timestamp-query", request.to_der()?)
                .await?;
            let (token, _) = request.verify(&answer, roots, Timestamp::now())?;
            anyhow::Ok(token.to_der()?)
        };
        ask.await
            .with_context(|| format!("no timestamp came from {}", server(url)))
    }

    /// By OCSP, or else from a CRL.
    async fn ask_about(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let responders = ocsp::urls(certificate).into_iter().map(|url| (url, true));
        let lists = crl::urls(certificate).into_iter().map(|url| (url, false));
        let mut outcome = Ok(());
        for (url, is_ocsp) in responders.chain(lists) {
            let url = Url::parse(&url)?;
            let answer = if is_ocsp {
                let request = ocsp::Request::about(std::slice::from_ref(certificate), issuer)?;
                self.post(&url, "application/ocsp-request", request.to_der()?)
                    .await
            } else {
                read(self.client(&url).get(url.clone())).await
            };
            let cause = match answer.map(|der| evidence.add(der, certificate, issuer)) {
                Ok(true) => return Ok(()),
                Ok(false) => anyhow!(
                    "its answer is not its CA's word on {:?}",
                    certificate.common_name()
                ),
                Err(cause) => cause,
            };
            outcome = Err(cause.context(format!("asking {}", server(&url))));
        }
        outcome
    }

    async fn post(&self, url: &Url, content_type: &str, body: Vec<u8>) -> Result<Vec<u8>> {
        read(
            self.client(url)
                .post(url.clone())
                .header(CONTENT_TYPE, content_type)
                .body(body),
        )
        .await
    }

    fn client(&self, url: &Url) -> &Client {
        if muhar_esign::is_loopback(url) {
            &self.direct
        } else {
            &self.outward
        }
    }
}

/// A TSA's URL may hold a password.
fn server(url: &Url) -> String {
    url.origin().ascii_serialization()
}

async fn read(request: RequestBuilder) -> Result<Vec<u8>> {
    let sent = request
        .send()
        .await
        .and_then(reqwest::Response::error_for_status);
    let (mut response, mut answer) = (sent.map_err(reqwest::Error::without_url)?, Vec::new());
    while let Some(chunk) = response
        .chunk()
        .await
        .map_err(reqwest::Error::without_url)?
    {
        answer.extend(chunk);
        ensure!(answer.len() <= MAX_ANSWER_BYTES, "its answer is over 16 MB");
    }
    Ok(answer)
}
