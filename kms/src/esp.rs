//! The ESP's key, which signs every response. It is in a token of the KMS's own, or in a file.

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_esign::{Response, XmlDraft};
use muhar_hsm::{KeyKind, KeyName, Token};
use muhar_pki::{
    Certificate, CertificateDraft, CsrDraft, KeyAlgorithm, PrivateKey, PublicKey, Role, attribute,
};
use muhar_protocol::api::{Code, Refusal};
use muhar_server::tls;

use crate::Settings;

const KEY: KeyName = KeyName::first("esp-signing");
/// RSA, because not every ASP's SDK verifies ECDSA.
const ALGORITHM: KeyAlgorithm = KeyAlgorithm::Rsa2048;
const KEYS: [(KeyName, KeyKind); 1] = [(KEY, KeyKind::Signing(ALGORITHM))];
const VALIDITY: SignedDuration = SignedDuration::from_hours(3 * 365 * 24);

pub(crate) struct Esp {
    key: Key,
    certificate: Certificate,
}

enum Key {
    Token(Token),
    File(PrivateKey),
}

/// What `init` has left to do, once it knows that it will overwrite nothing.
pub(crate) enum Plan {
    Supplied,
    InToken(Token),
    InFile,
}

impl Esp {
    pub(crate) async fn prepare(settings: &Settings, token: Option<Token>) -> Result<Plan> {
        if settings.esp.key.as_ref().is_some_and(|key| key.exists()) {
            return Self::open(settings, None).await.map(|_| Plan::Supplied);
        }
        muhar_config::ensure_absent(&settings.esp.certificate).context("esp.certificate")?;
        let Some(token) = token else {
            return Ok(Plan::InFile);
        };

        token.run(|device| device.ensure_absent(&KEYS)).await?;
        Ok(Plan::InToken(token))
    }

    pub(crate) async fn open(settings: &Settings, token: Option<Token>) -> Result<Self> {
        let key = match (token, &settings.esp.key) {
            (Some(token), _) => Key::Token(token),
            (None, file) => {
                Key::File(PrivateKey::read(file.as_ref().context("esp.key")?).context("esp.key")?)
            }
        };
        let path = &settings.esp.certificate;
        let certificate = tls::current_certificate(path).context("esp.certificate")?;
        ensure!(
            key.public().await?.to_der() == certificate.public_key().to_der(),
            "esp.certificate: {} is not for the ESP's key",
            path.display()
        );
        Ok(Self { key, certificate })
    }

    pub(crate) async fn sign(
        &self,
        response: &Response,
        error_details: bool,
    ) -> Result<String, Refusal> {
        let draft = XmlDraft::new(
            response.to_xml(error_details),
            self.certificate.public_key(),
        );
        let signature = self.key.sign(draft.digest()).await;
        let signed = signature.and_then(|value| Ok(draft.finish(&value, Some(&self.certificate))?));
        signed.map_err(|error| {
            tracing::error!("the ESP's key cannot sign: {error:#}");
            Code::Unavailable.because("the ESP's key is unavailable")
        })
    }
}

impl Plan {
    /// Makes the key, a self-signed certificate, and a CSR with which to get a better one.
    pub(crate) async fn create(self, settings: &Settings) -> Result<()> {
        let key = match self {
            Self::Supplied => return Ok(()),
            Self::InToken(token) => {
                token.run(|device| device.create_keys(&KEYS)).await?;
                Key::Token(token)
            }
            Self::InFile => {
                let (key, file) = (PrivateKey::generate(ALGORITHM)?, settings.esp.key.as_ref());
                muhar_config::write_new_private(file.context("esp.key")?, key.to_pem()?)?;
                Key::File(key)
            }
        };
        let (public, now) = (key.public().await?, Timestamp::now());
        let subject = muhar_pki::name(&[(attribute::C, "IN"), (attribute::CN, &settings.name)])?;
        let csr = CsrDraft::new(subject.clone(), &public);
        let draft = CertificateDraft::new(
            Role::MessageSigner,
            subject,
            &public,
            None,
            now,
            now + VALIDITY,
        )?;

        let path = &settings.esp.certificate;
        let signature = key.sign(draft.digest()?).await?;
        muhar_config::write_new_public(path, draft.finish(&signature)?.to_pem())?;
        let signature = key.sign(csr.digest()?).await?;
        let csr = muhar_pki::to_pem("CERTIFICATE REQUEST", &csr.finish(&signature)?);
        muhar_config::write_new_public(&path.with_added_extension("csr"), csr)
    }
}

impl Key {
    async fn public(&self) -> Result<PublicKey> {
        match self {
            Self::Token(token) => token
                .run(|device| device.public_key(KEY))
                .await
                .context("token.label"),
            Self::File(key) => Ok(key.public_key().clone()),
        }
    }

    async fn sign(&self, digest: [u8; 32]) -> Result<Vec<u8>> {
        match self {
            Self::Token(token) => Ok(token.run(move |device| device.sign(KEY, &digest)).await?),
            Self::File(key) => Ok(key.sign(&digest)?),
        }
    }
}
