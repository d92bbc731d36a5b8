//! The connection to a demo's KMS.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use muhar_demo::SAMPLE_ASP;
use muhar_pki::{Certificate, PrivateKey};
use muhar_protocol::api::Operation;
use muhar_protocol::{PinProof, Sender};
use muhar_signer_api::{Problem, ProblemKind};
use parking_lot::Mutex;
use reqwest::header::CONTENT_TYPE;
use url::Url;

/// It calls as the sample site, whose key is P-256, and whose origins are on localhost.
pub struct Driver {
    url: Url,
    http: reqwest::Client,
    pub(super) asp_key: PrivateKey,
    pub(super) esp: Certificate,
    /// Signers' ECDH, done ahead.
    pub(super) senders: Mutex<Vec<Sender<PinProof>>>,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// It may or may not have been carried out, and may be tried again.
    #[error("{0}")]
    Unavailable(String),
    #[error("{}", .0.message)]
    Refused(Problem),
}

impl CallError {
    /// Whether an overloaded KMS turned the request away.
    pub fn is_shed(&self) -> bool {
        matches!(self, Self::Unavailable(cause) if cause == "HTTP 503")
    }
}

impl Driver {
    pub fn new(demo: &Path, url: &str) -> Result<Self> {
        let ca =
            reqwest::Certificate::from_der(Certificate::read(&demo.join("tls-ca.pem"))?.der())?;
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([ca])
            .timeout(Duration::from_secs(60));
        Ok(Self {
            url: url.parse()?,
            http: http.pool_idle_timeout(Duration::from_secs(20)).build()?,
            asp_key: PrivateKey::read(&demo.join(SAMPLE_ASP).join("key.pem"))?,
            esp: Certificate::read(&demo.join("kms/esp.pem"))?,
            senders: Mutex::default(),
        })
    }

    pub async fn call<O: Operation>(&self, request: O) -> Result<O::Reply, CallError> {
        let unreadable = |error: serde_json::Error| CallError::Unavailable(error.to_string());
        let request = serde_json::to_vec(&request).map_err(unreadable)?;
        let (status, body) = self.post(O::PATH, "application/json", request).await?;
        if status == 200 {
            return serde_json::from_slice(&body).map_err(unreadable);
        }
        let problem: Problem = serde_json::from_slice(&body).map_err(unreadable)?;
        Err(match problem.kind {
            ProblemKind::Unavailable => CallError::Unavailable(problem.message),
            _ => CallError::Refused(problem),
        })
    }

    pub(super) async fn post_xml(&self, path: &str, xml: String) -> Result<Vec<u8>, CallError> {
        match self.post(path, "application/xml", xml.into()).await? {
            (200, body) => Ok(body),
            (status, _) => Err(CallError::Unavailable(format!("HTTP {status}"))),
        }
    }

    async fn post(
        &self,
        path: &str,
        kind: &'static str,
        body: Vec<u8>,
    ) -> Result<(u16, Vec<u8>), CallError> {
        let mut url = self.url.clone();
        url.set_path(path);
        let exchange = async {
            let request = self.http.post(url).header(CONTENT_TYPE, kind);
            let response = request.body(body).send().await?;
            reqwest::Result::Ok((response.status().as_u16(), response.bytes().await?.into()))
        };
        exchange
            .await
            .map_err(|error| CallError::Unavailable(format!("{:#}", anyhow::Error::from(error))))
    }
}
