//! A conversation with a KMS that is not trusted: every key it offers must be vouched for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use muhar_http_client::Endpoint;
use muhar_pki::{PrivateKey, PublicKey, sha256};
use muhar_protocol::api::{Challenge, Operation, SendCode};
use muhar_protocol::{
    AccessToken, BindingSecret, Blob, CONSENT, Credential, Digest, Envelope, Factor, KycLogin,
    Nonce, Otp, Pin, Purpose, RevocationCode, SecondFactor, Service, Signed, TransportKey,
    Username, to_be_signed, trust_fingerprint,
};
use muhar_signer_api::{BeginLogin, DescribeAccounts, GetKeys, LoginBegun, Problem, RequestCode};
use muhar_terminal::plain;
use url::Url;

use super::secrets::Secrets;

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
    /// Read one JSON object with those needed of kyc_pin, otp, pin, new_pin and revocation_code, and ask nothing.
    #[arg(long)]
    secrets_stdin: bool,
    /// Seal secrets only to the SAM and KYC service with this fingerprint.
    #[arg(long, value_name = "FINGERPRINT")]
    trust: Option<Digest>,
    /// Have the one-time code sent to you now, and type it when it comes.
    #[arg(long, value_name = "HOW", conflicts_with_all = ["secrets_stdin", "key", "token"])]
    send_code: Option<Channel>,
    /// In place of a code, sign with the key that `add-key` saved.
    #[arg(long, value_name = "FILE", conflicts_with = "token")]
    key: Option<PathBuf>,
    /// In place of a code, use the access token that `add-token` saved.
    #[arg(long, value_name = "FILE")]
    token: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Channel {
    Sms,
    Email,
}

/// The factors of one login, gathered before its nonce is asked for.
pub(super) struct Factors {
    pub(super) purpose: Purpose,
    pin: Option<Pin>,
    second: Second,
}

enum Second {
    Code(Otp),
    Key(PrivateKey),
    Token(AccessToken),
    RevocationCode(RevocationCode),
}

pub(super) struct Session {
    pub(super) username: Username,
    pub(super) secrets: Secrets,
    pub(super) secret: BindingSecret,
    pub(super) sam_key: PublicKey,
    pub(super) kyc_key: PublicKey,
    /// The transaction that a code for signing is asked for.
    pub(super) txnref: Option<String>,
    endpoint: Endpoint,
    is_upstream: bool,
    send_code: Option<Channel>,
    key: Option<PathBuf>,
    token: Option<PathBuf>,
}

impl Factors {
    pub(super) fn revocation_code(code: RevocationCode) -> Self {
        Self {
            purpose: Purpose::Revoke,
            pin: None,
            second: Second::RevocationCode(code),
        }
    }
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
            is_upstream: call(&endpoint, DescribeAccounts {}).await?.is_upstream,
            txnref: None,
            endpoint,
            send_code: arguments.send_code,
            key: arguments.key,
            token: arguments.token,
        })
    }

    pub(super) async fn call<O: Operation>(&self, request: O) -> Result<O::Reply> {
        call(&self.endpoint, request).await
    }

    pub(super) async fn factors(&self, purpose: Purpose) -> Result<Factors> {
        let pin = (purpose.needs_kyc_pin() || self.is_upstream)
            .then(|| self.secrets.kyc_pin())
            .transpose()?;
        if let Some(by) = self.send_code {
            self.request_code(purpose, by, pin.as_ref()).await?;
        }
        let second = match (&self.key, &self.token) {
            (Some(path), _) => Second::Key(self.read_key(path).context("--key")?),
            (_, Some(path)) => Second::Token(
                muhar_files::read_secret(path)
                    .and_then(|text| Ok(text.parse()?))
                    .context("--token")?,
            ),
            _ => Second::Code(self.secrets.otp()?),
        };
        Ok(Factors {
            purpose,
            pin,
            second,
        })
    }

    /// `intent` is what a one-time signature is to sign.
    pub(super) fn login(
        &self,
        factors: Factors,
        intent: Option<Digest>,
        challenge: &Challenge,
    ) -> Result<Envelope> {
        let mut login = self.first_factor(factors.purpose, factors.pin.as_ref(), &challenge.nonce);
        login.intent = intent;
        login.second = match factors.second {
            Second::Code(code) => SecondFactor::Code(code),
            Second::Token(token) => SecondFactor::Token(token),
            Second::RevocationCode(code) => SecondFactor::RevocationCode(code),
            Second::Key(key) => SecondFactor::Key(Blob(key.sign(&sha256(
                to_be_signed(&login.reference(&challenge.nonce)).as_bytes(),
            ))?)),
        };
        self.seal(
            Service::Kyc,
            &login,
            &challenge.encryption_key,
            &challenge.nonce,
        )
    }

    pub(super) async fn begin(&self) -> Result<LoginBegun> {
        self.call(BeginLogin {
            username: self.username.clone(),
        })
        .await
    }

    pub(super) async fn request_code(
        &self,
        purpose: Purpose,
        by: Channel,
        pin: Option<&Pin>,
    ) -> Result<()> {
        let LoginBegun { ceremony, kyc } = self.begin().await?;
        let seal = |pin: Pin| {
            self.seal(
                Service::Kyc,
                &self.first_factor(purpose, Some(&pin), &kyc.nonce),
                &kyc.encryption_key,
                &kyc.nonce,
            )
        };
        let login = self
            .is_upstream
            .then(|| seal(pin.cloned().map_or_else(|| self.secrets.kyc_pin(), Ok)?))
            .transpose()?;
        let by = match by {
            Channel::Sms => Factor::Sms,
            Channel::Email => Factor::Email,
        };
        self.call(RequestCode {
            ceremony,
            txnref: self.txnref.clone(),
            request: SendCode {
                username: self.username.clone(),
                purpose,
                by,
                login,
            },
        })
        .await?;
        eprintln!(
            "If the account can be reached that way, a code is on its way. One is sent a minute at most."
        );
        Ok(())
    }

    fn first_factor(&self, purpose: Purpose, pin: Option<&Pin>, nonce: &Nonce) -> KycLogin {
        let login = KycLogin::begin(
            self.username.clone(),
            purpose,
            self.secret.clone(),
            pin,
            nonce,
        );
        KycLogin {
            pin_hash: pin.filter(|_| self.is_upstream).map(Pin::hash),
            ..login
        }
    }

    fn read_key(&self, path: &Path) -> Result<PrivateKey> {
        if self.secrets.can_ask() {
            eprintln!("Your key signs: {CONSENT}");
        }
        PrivateKey::read(path)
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
