//! The CA that this one stands in front of: the `[cmp]` table, and one exchange with its server.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_cmp::{Answer, MEDIA_TYPE, Request};
use muhar_files::SettingPath;
use muhar_pki::{Certificate, Name};
use muhar_validation::Anchors;
use reqwest::header::{CONNECTION, CONTENT_TYPE};
use serde::Deserialize;

use crate::rules::authority::WebUrl;

/// A request and its confirmation must both fit in the KMS's wait.
const TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CmpSettings {
    url: WebUrl,
    /// Where the CA tells its profiles apart by URL.
    one_time_url: Option<WebUrl>,
    /// The CAs that may issue, up to their roots.
    pub(crate) ca_chain: SettingPath,
    /// Whoever signs the answers, if not an issuing CA itself.
    pub(crate) server_certificate: Option<SettingPath>,
    tls_ca_certificates: Option<SettingPath>,
}

pub(crate) struct Upstream {
    /// For lasting certificates and revocations, and for one-time certificates.
    urls: [String; 2],
    http: reqwest::Client,
    pub(crate) anchors: Anchors,
    /// The lowest CAs of `ca_chain`, the newest last.
    pub(crate) issuers: Vec<Certificate>,
    servers: Vec<Certificate>,
}

pub(crate) enum Failure {
    /// The CA cannot have heard.
    Unsent(anyhow::Error),
    /// It may or may not have acted.
    Unanswered(anyhow::Error),
}

impl CmpSettings {
    pub(crate) fn upstream(&self) -> Result<Upstream> {
        let anchors = Anchors::read(&self.ca_chain).context("cmp.ca_chain")?;
        let mut issuers = Certificate::lowest(&Certificate::read_all(&self.ca_chain)?);
        ensure!(
            issuers.iter().all(Certificate::is_ca),
            "cmp.ca_chain must hold CAs' certificates alone"
        );
        issuers.sort_by_key(Certificate::not_before);
        let servers = match &self.server_certificate {
            Some(file) => {
                Certificate::lowest(&Certificate::read_all(file).context("cmp.server_certificate")?)
            }
            None => issuers.clone(),
        };
        let mut http = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .user_agent("Muhar")
            .http1_title_case_headers()
            // A connection that the server had closed would look like a lost answer.
            .pool_max_idle_per_host(0)
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(TIMEOUT);
        if let Some(file) = &self.tls_ca_certificates {
            let all = Certificate::read_all_der(file).context("cmp.tls_ca_certificates")?;
            let all = all.iter().map(|der| reqwest::Certificate::from_der(der));
            http = http.tls_certs_only(all.collect::<Result<Vec<_>, _>>()?);
        }
        Ok(Upstream {
            urls: [&self.url, self.one_time_url.as_ref().unwrap_or(&self.url)]
                .map(|url| url.0.clone()),
            http: http
                .build()
                .context("cannot load the system's CA certificates")?,
            anchors,
            issuers,
            servers,
        })
    }
}

impl Upstream {
    /// Whom requests for certificates are addressed to.
    pub(crate) fn name(&self) -> &Name {
        self.issuers[self.issuers.len() - 1].subject()
    }

    pub(crate) fn issuer_of(&self, certificate: &Certificate) -> Option<&Certificate> {
        self.issuers
            .iter()
            .find(|issuer| certificate.verify_issued_by(issuer).is_ok())
    }

    pub(crate) async fn exchange(
        &self,
        request: &Request,
        signed: Vec<u8>,
        is_one_time: bool,
    ) -> Result<Answer, Failure> {
        let post = self.http.post(&self.urls[usize::from(is_one_time)]);
        let sent = post
            .header(CONTENT_TYPE, MEDIA_TYPE)
            // OpenSSL's server cancels a transaction if a connection closes unannounced.
            .header(CONNECTION, "close")
            .body(signed)
            .send()
            .await;
        let response = sent.map_err(|error| match error.is_connect() {
            true => Failure::Unsent(error.without_url().into()),
            false => Failure::Unanswered(error.without_url().into()),
        })?;
        self.read(request, response)
            .await
            .map_err(Failure::Unanswered)
    }

    /// Whether anything answers HTTP there. It sends no CMP message.
    pub(crate) async fn probe(&self) -> Result<()> {
        for url in &self.urls {
            self.http
                .head(url)
                .send()
                .await
                .map_err(reqwest::Error::without_url)?;
        }
        Ok(())
    }

    /// A server may send a refusal with any HTTP status.
    async fn read(&self, request: &Request, mut response: reqwest::Response) -> Result<Answer> {
        let (status, mut body) = (response.status(), Vec::new());
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(reqwest::Error::without_url)?
        {
            body.extend_from_slice(&chunk);
            ensure!(
                body.len() <= MAX_ANSWER_BYTES,
                "the answer is over {} KB",
                MAX_ANSWER_BYTES >> 10
            );
        }
        let mut servers = self.servers.clone();
        servers.retain(|server| server.is_valid_at(Timestamp::now()));
        let answer = request.read_answer(&body, &servers);
        answer.with_context(|| format!("HTTP {status}"))
    }
}

impl Failure {
    pub(crate) fn cause(&self) -> String {
        match self {
            Self::Unsent(cause) => format!("cannot reach the CMP server: {cause:#}"),
            Self::Unanswered(cause) => format!("no answer from the CMP server: {cause:#}"),
        }
    }
}
