//! Calls to a KMS that is not trusted: every key it offers must be vouched for.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use muhar_http_client::Endpoint;
use muhar_pki::PublicKey;
use muhar_protocol::api::{Challenge, Operation};
use muhar_protocol::{Digest, Envelope, Grant, Sealable, Service, Signed, trust_fingerprint};
use muhar_signer_api::{GetKeys, Problem};
use url::Url;

pub struct Kms {
    endpoint: Endpoint,
    pub(crate) sam_key: PublicKey,
    pub(crate) kyc_key: PublicKey,
}

/// In the server's own words, which must be escaped before they are shown.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub struct Refusal {
    pub(crate) text: String,
    /// After a wrong PIN: the grant that stands for the second factor in another try.
    pub(crate) retry: Option<Signed<Grant>>,
}

impl Kms {
    pub async fn connect(url: &Url, ca_certificate: Option<&Path>) -> Result<Self> {
        let endpoint = Endpoint::new(url, ca_certificate)?;
        let keys = call(&endpoint, GetKeys {}).await?;
        Ok(Self {
            endpoint,
            sam_key: PublicKey::from_der(&keys.sam)?,
            kyc_key: PublicKey::from_der(&keys.kyc)?,
        })
    }

    /// Of the keys that it says are the SAM's and the KYC service's.
    pub fn fingerprint(&self) -> Digest {
        trust_fingerprint(&self.sam_key, &self.kyc_key)
    }

    pub fn check_fingerprint(&self, trusted: Digest) -> Result<()> {
        let offered = self.fingerprint();
        ensure!(
            trusted == offered,
            "the server's keys have the fingerprint {offered}; no secret was sent"
        );
        Ok(())
    }

    pub(crate) async fn call<O: Operation>(&self, request: O) -> Result<O::Reply> {
        call(&self.endpoint, request).await
    }

    pub(crate) fn seal(
        &self,
        service: Service,
        credential: &impl Sealable,
        challenge: &Challenge,
    ) -> Result<Envelope> {
        let identity = match service {
            Service::Sam => &self.sam_key,
            _ => &self.kyc_key,
        };
        let key = challenge.encryption_key.verify(identity);
        let key = key
            .filter(|key| key.service == service)
            .context("the server offered an encryption key that its owner has not signed")?;
        ensure!(
            jiff::Timestamp::now() < key.expires,
            "the server offered an encryption key that has run out; if this machine's clock is right, tell your CA"
        );
        Ok(Envelope::seal(credential, &key, &challenge.nonce)?)
    }
}

async fn call<O: Operation>(endpoint: &Endpoint, request: O) -> Result<O::Reply> {
    let request = serde_json::to_vec(&request)?;
    let (status, body) = endpoint.post(O::PATH, "application/json", request).await?;
    let strange = || format!("the server's answer ({status}) is not a Muhar KMS's; check --url");
    if status.is_success() {
        return serde_json::from_slice(&body).ok().with_context(strange);
    }
    let problem: Problem = serde_json::from_slice(&body).ok().with_context(strange)?;
    let detail = problem
        .detail
        .map(|detail| format!(" ({detail})"))
        .unwrap_or_default();
    let left = problem
        .attempts_left
        .map(|left| format!(" Attempts left: {left}."));
    bail!(Refusal {
        text: format!("{}{detail}{}", problem.message, left.unwrap_or_default()),
        retry: problem.grant.filter(|_| problem.attempts_left.is_some()),
    })
}
