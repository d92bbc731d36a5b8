//! A conversation with a KMS that is not trusted: every key it offers must be vouched for.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use muhar_kms::api::{GetKeys, Problem};
use muhar_pki::PublicKey;
use muhar_protocol::api::{Challenge, Operation};
use muhar_protocol::{
    BindingSecret, Credential, Digest, Envelope, KycLogin, Nonce, Otp, Pin, Purpose, Service,
    Signed, TransportKey, Username, trust_fingerprint,
};
use url::Url;

use super::secrets::Secrets;
use muhar_endpoint::Endpoint;
use muhar_node::terminal::plain;

#[derive(Args)]
pub(crate) struct Connection {
    /// The KMS, like https://esp.example.
    #[arg(long)]
    url: Url,
    /// The CA of the KMS's TLS certificate, in place of the system's CAs.
    #[arg(long, value_name = "PEM")]
    ca_cert: Option<PathBuf>,
    /// Your KYC account.
    #[arg(long, value_name = "NAME")]
    username: Username,
    /// Read one JSON object with those needed of kyc_pin, otp, pin and new_pin, and ask nothing.
    #[arg(long)]
    secrets_stdin: bool,
    /// Seal secrets only to the SAM and KYC service with this fingerprint.
    #[arg(long, value_name = "FINGERPRINT")]
    trust: Option<Digest>,
}

pub(super) struct Session {
    pub(super) username: Username,
    pub(super) secrets: Secrets,
    pub(super) secret: BindingSecret,
    pub(super) sam_key: PublicKey,
    pub(super) kyc_key: PublicKey,
    endpoint: Endpoint,
}

impl Session {
    pub(super) async fn open(arguments: Connection) -> Result<Self> {
        let secrets = match arguments.secrets_stdin {
            true => Secrets::from_stdin()?,
            false => Secrets::Prompted,
        };
        let endpoint = Endpoint::new(&arguments.url, arguments.ca_cert.as_deref())?;
        let keys = call(&endpoint, GetKeys {}).await?;
        let (sam_key, kyc_key) = (
            PublicKey::from_der(&keys.sam)?,
            PublicKey::from_der(&keys.kyc)?,
        );
        let offered = trust_fingerprint(&sam_key, &kyc_key);
        match arguments.trust {
            Some(trusted) => ensure!(
                trusted == offered,
                "--trust: the server's keys have the fingerprint {offered}; no secret was sent"
            ),
            None if secrets.can_ask() => eprintln!(
                "The server's keys are not pinned. Check their fingerprint with your CA, and give it to --trust:\n{offered}\n"
            ),
            None => {}
        }
        Ok(Self {
            username: arguments.username,
            secrets,
            secret: BindingSecret::random(),
            sam_key,
            kyc_key,
            endpoint,
        })
    }

    pub(super) async fn call<O: Operation>(&self, request: O) -> Result<O::Reply> {
        call(&self.endpoint, request).await
    }

    pub(super) fn login(
        &self,
        purpose: Purpose,
        pin: Option<&Pin>,
        otp: Otp,
        challenge: &Challenge,
    ) -> Result<Envelope> {
        let Challenge {
            nonce,
            encryption_key,
            ..
        } = challenge;
        let login = KycLogin::new(
            self.username.clone(),
            purpose,
            self.secret.clone(),
            pin,
            otp,
            nonce,
        );
        self.seal(Service::Kyc, &login, encryption_key, nonce)
    }

    pub(super) fn seal(
        &self,
        service: Service,
        credential: &impl Credential,
        key: &Signed<TransportKey>,
        nonce: &Nonce,
    ) -> Result<Envelope> {
        let identity = match service {
            Service::Sam => &self.sam_key,
            Service::Kyc | Service::Officer => &self.kyc_key,
        };
        let key = key.verify(identity).filter(|key| key.service == service);
        let key =
            key.context("the server offered an encryption key that its owner has not signed")?;
        ensure!(
            jiff::Timestamp::now() < key.expires,
            "the server offered an encryption key that has run out; if this machine's clock is right, tell your CA"
        );
        Ok(Envelope::seal(credential, &key, nonce)?)
    }
}

async fn call<O: Operation>(endpoint: &Endpoint, request: O) -> Result<O::Reply> {
    let (status, body) = endpoint
        .post(O::PATH, "application/json", serde_json::to_vec(&request)?)
        .await?;
    let strange = || format!("the server's answer ({status}) is not a Muhar KMS's; check --url");
    if status.is_success() {
        return serde_json::from_slice(&body).ok().with_context(strange);
    }
    let problem: Problem = serde_json::from_slice(&body).ok().with_context(strange)?;
    let left = problem
        .attempts_left
        .map(|left| format!(" Attempts left: {left}."));
    Err(anyhow!(
        "{}{}",
        plain(&problem.message),
        left.unwrap_or_default()
    ))
}
