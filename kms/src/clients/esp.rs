//! The ESP's key, which signs every response. It is in a token of the KMS's own, or in a file.

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use muhar_custody::{Charter, KeyName};
use muhar_esign::XmlDraft;
use muhar_files::SettingPath;
use muhar_hsm::Token;
use muhar_lifecycle::Node;
use muhar_network::tls;
use muhar_pki::{
    Certificate, CertificateDraft, CsrDraft, KeyAlgorithm, PrivateKey, PublicKey, Role, attribute,
};
use muhar_protocol::api::{Code, Refusal};
use serde::Deserialize;

pub(crate) const KEY: KeyName = KeyName::first("esp-signing");
/// RSA, because not every ASP's SDK verifies ECDSA.
pub(crate) const ALGORITHM: KeyAlgorithm = KeyAlgorithm::Rsa2048;
const VALIDITY: SignedDuration = SignedDuration::from_hours(3 * 365 * 24);

/// The `[esp]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EspFiles {
    pub(crate) certificate: SettingPath,
    /// In place of a `[token]`.
    pub(crate) key: Option<SettingPath>,
}

pub(crate) struct Esp {
    key: Key,
    certificate: Certificate,
}

pub(crate) enum Key {
    Token(Token, KeyName, PublicKey),
    File(PrivateKey),
}

impl Esp {
    /// During a rotation the token has two keys, and the certificate says which is in use.
    pub(crate) fn open(files: &EspFiles, node: &Node, charter: &Charter) -> Result<Self> {
        let path = &files.certificate;
        let certificate = tls::current_certificate(path).context("esp.certificate")?;
        let mut keys = Key::all(files, node, charter)?.into_iter();
        let key = keys.find(|key| key.public() == certificate.public_key());
        let path = path.display();
        let key =
            key.with_context(|| format!("esp.certificate: {path} is not for the ESP's key"))?;
        Ok(Self { key, certificate })
    }

    pub(crate) fn is_of(&self, generation: u32) -> bool {
        matches!(self.key, Key::Token(_, name, _) if name.version() == generation)
    }

    pub(crate) fn check_valid_at(&self, time: Timestamp) -> Result<(), Refusal> {
        if self.certificate.is_valid_at(time) {
            return Ok(());
        }
        tracing::error!(
            "esp.certificate is valid only from {} to {}; put a new one in its file, and send SIGHUP",
            self.certificate.not_before(),
            self.certificate.not_after()
        );
        Err(Code::Unavailable.because("the ESP's certificate has expired"))
    }

    pub(crate) async fn sign(&self, response: muhar_esign::Node) -> Result<String, Refusal> {
        self.check_valid_at(Timestamp::now())?;
        let draft = XmlDraft::new(response, self.certificate.public_key());
        let signature = self.key.sign(draft.digest()).await;
        let signed = signature.and_then(|value| Ok(draft.finish(&value, Some(&self.certificate))?));
        signed.map_err(|error| {
            tracing::error!("the ESP's key cannot sign: {error:#}");
            Code::Unavailable.because("the ESP's key is unavailable")
        })
    }
}

impl Key {
    pub(crate) fn newest(files: &EspFiles, node: &Node) -> Result<Self> {
        Self::all(files, node, &node.charter())?
            .pop()
            .context("the charter has no key for the ESP")
    }

    /// A request for a certificate, or a self-signed one, as PEM.
    pub(crate) async fn certify(&self, name: &str, is_self_signed: bool) -> Result<String> {
        let subject = muhar_pki::name(&[(attribute::C, "IN"), (attribute::CN, name)])?;
        if is_self_signed {
            let (now, key) = (Timestamp::now(), self.public());
            let end = now + VALIDITY;
            let draft = CertificateDraft::new(Role::MessageSigner, subject, key, None, now, end)?;
            let signature = self.sign(draft.digest()?).await?;
            return Ok(draft.finish(&signature)?.to_pem());
        }
        let csr = CsrDraft::new(subject, self.public());
        let signature = self.sign(csr.digest()?).await?;
        let der = csr.finish(&signature)?;
        Ok(muhar_pki::to_pem("CERTIFICATE REQUEST", &der))
    }

    fn all(files: &EspFiles, node: &Node, charter: &Charter) -> Result<Vec<Self>> {
        if let Some(file) = &files.key {
            return Ok(vec![Self::File(PrivateKey::read(file).context("esp.key")?)]);
        }
        let token = node.token()?;
        let keys = charter.versions(KEY).filter_map(|(name, key)| {
            Some(Self::Token(token.clone(), name, key.record.public_key()?))
        });
        Ok(keys.collect())
    }

    fn public(&self) -> &PublicKey {
        match self {
            Self::Token(_, _, public) => public,
            Self::File(key) => key.public_key(),
        }
    }

    async fn sign(&self, digest: [u8; 32]) -> Result<Vec<u8>> {
        match self {
            &Self::Token(ref token, name, _) => {
                Ok(token.run(move |device| device.sign(name, &digest)).await?)
            }
            Self::File(key) => Ok(key.sign(&digest)?),
        }
    }
}
