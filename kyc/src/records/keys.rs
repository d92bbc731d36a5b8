//! The service's keys in the token.

use muhar_custody::{KeyKind, KeyName};
use muhar_esign::XmlDraft;
use muhar_hsm::Device;
use muhar_lifecycle::Node;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Signed, Statement};

pub(crate) const SEALING: KeyName = KeyName::first("kyc-sealing");
pub(crate) const TRANSPORT: KeyName = KeyName::first("kyc-transport");
pub(crate) const IDENTITY: KeyName = KeyName::first("kyc-identity");

pub(crate) const KEYS: [(KeyName, KeyKind); 3] = [
    (SEALING, KeyKind::Sealing),
    (TRANSPORT, KeyKind::Transport),
    (IDENTITY, KeyKind::Signing(KeyAlgorithm::P256)),
];

/// The identity key, in whichever version the charter has in use.
#[derive(Clone)]
pub(crate) struct IdentityKey(pub(crate) Node);

impl IdentityKey {
    pub(crate) async fn state<T: Statement + Send + 'static>(
        &self,
        body: T,
    ) -> Result<Signed<T>, Refusal> {
        self.run(move |device, key| device.sign_statement(key, &body))
            .await
    }

    /// None unless the key in use signed it.
    pub(crate) async fn verify<T: Statement + Send + 'static>(
        &self,
        signed: Signed<T>,
    ) -> Result<Option<T>, Refusal> {
        self.run(move |device, key| Ok(signed.verify(&device.public_key(key)?)))
            .await
    }

    pub(crate) async fn sign_xml(&self, message: muhar_esign::Node) -> Result<String, Refusal> {
        self.run(move |device, key| sign_xml(device, key, message))
            .await
    }

    /// For several signatures on one session.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Device, KeyName) -> Result<T, muhar_hsm::Error> + Send + 'static,
    ) -> Result<T, Refusal> {
        let key = self.0.charter().in_use(IDENTITY);
        let token = self
            .0
            .token()
            .map_err(|error| Code::Unavailable.because(error))?;
        Ok(token.run(move |device| job(device, key)).await?)
    }
}

pub(crate) fn sign_xml(
    device: &Device,
    key: KeyName,
    message: muhar_esign::Node,
) -> Result<String, muhar_hsm::Error> {
    let draft = XmlDraft::new(message, &device.public_key(key)?);
    let signature = device.sign(key, &draft.digest())?;
    draft
        .finish(&signature, None)
        .map_err(|_| muhar_hsm::Error::Malformed)
}
