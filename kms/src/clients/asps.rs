//! Posts final responses to ASPs' endpoints.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use muhar_pki::Certificate;
use reqwest::header::CONTENT_TYPE;
use url::Url;

use super::http;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct AspClient(reqwest::Client);

impl AspClient {
    /// Trusts the CAs in that file, beside the system's.
    pub(crate) fn new(ca_certificates: Option<&Path>) -> Result<Self> {
        let extra = ca_certificates.map_or(Ok(Vec::new()), Certificate::read_all_der);
        let extra = extra.context("callbacks.ca_certificates")?;
        let extra = extra.iter().map(|der| reqwest::Certificate::from_der(der));
        let extra: Vec<_> = extra.collect::<Result<_, _>>()?;
        http::client(reqwest::Client::builder().tls_certs_merge(extra), TIMEOUT).map(Self)
    }

    pub(crate) async fn post(&self, url: Url, response: String) -> Result<()> {
        let post = self.0.post(url).header(CONTENT_TYPE, "application/xml");
        let sent = post.body(response).send().await;
        // The URL's query may hold the ASP's own secret.
        let status = sent.map_err(reqwest::Error::without_url)?.status();
        ensure!(status.is_success(), "the answer was {status}");
        Ok(())
    }
}
