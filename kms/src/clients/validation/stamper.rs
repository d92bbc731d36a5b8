//! The client of one TSA.

use anyhow::{Context, Result, ensure};
use cms::content_info::ContentInfo;
use der::Encode;
use der::asn1::ObjectIdentifier;
use jiff::Timestamp;
use muhar_files::SettingPath;
use muhar_pki::Certificate;
use muhar_validation::Anchors;
use muhar_validation::timestamp::Request;
use parking_lot::Mutex;
use serde::Deserialize;

use super::fetch::Fetcher;

/// The `[timestamp]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tsa {
    url: url::Url,
    /// The TSA's root, where it is not the subscribers'.
    pub(crate) ca_certificates: Option<SettingPath>,
    policy: Option<String>,
}

pub struct Stamper {
    url: String,
    policy: Option<ObjectIdentifier>,
    anchors: Anchors,
    fetcher: Fetcher,
    /// Of the last token.
    chain: Mutex<Vec<Certificate>>,
}

impl Tsa {
    pub(crate) fn stamper(&self, subscribers: &Anchors) -> Result<Stamper> {
        let anchors = match &self.ca_certificates {
            Some(file) => Anchors::read(file).context("timestamp.ca_certificates")?,
            None => subscribers.clone(),
        };
        ensure!(
            ["http", "https"].contains(&self.url.scheme()),
            "timestamp.url must be an http or https URL"
        );
        let policy = self.policy.as_deref().map(str::parse).transpose().ok();
        let policy = policy.context("timestamp.policy must be an OID, like 1.2.3.4")?;
        Stamper::new(self.url.to_string(), policy, anchors)
    }
}

impl Stamper {
    pub fn new(url: String, policy: Option<ObjectIdentifier>, anchors: Anchors) -> Result<Self> {
        Ok(Self {
            url,
            policy,
            anchors,
            fetcher: Fetcher::new()?,
            chain: Mutex::default(),
        })
    }

    /// The TSA's chain. Its revocation data is signed, so it is needed before there is a signature
    /// to stamp; the first time, a trial token shows it.
    pub async fn chain(&self, now: Timestamp) -> Result<Vec<Certificate>> {
        let known = self.chain.lock().clone();
        match !known.is_empty() && known.iter().all(|certificate| certificate.is_valid_at(now)) {
            true => Ok(known),
            false => Ok(self.ask(b"", now).await?.1),
        }
    }

    /// So that the next [`chain`](Self::chain) finds a revoked certificate's successor.
    pub fn forget_chain(&self) {
        self.chain.lock().clear();
    }

    /// A verified token over the data, and the chain of whoever signed it.
    pub async fn ask(
        &self,
        data: &[u8],
        now: Timestamp,
    ) -> Result<(ContentInfo, Vec<Certificate>)> {
        let request = Request::over(data, self.policy)?;
        let response =
            self.fetcher
                .ask(&self.url, "application/timestamp-query", request.to_der()?);
        let (token, chain) = request.verify(&response.await?, &self.anchors, now)?;
        self.chain.lock().clone_from(&chain);
        Ok((token, chain))
    }
}
