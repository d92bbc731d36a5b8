//! The SAM's four master keys, and the core's HSM on PKCS#11.

use muhar_hsm::{Device, KeyKind, KeyName};
use muhar_pki::{KeyAlgorithm, PublicKey};
use muhar_protocol::api::Refusal;
use muhar_protocol::{Digest, Envelope, SharedSecret, Signed, Statement};
use zeroize::Zeroizing;

use crate::core::Hsm;

const WRAPPING: KeyName = KeyName::first("sam-wrapping");
const SEALING: KeyName = KeyName::first("sam-sealing");
pub(crate) const TRANSPORT: KeyName = KeyName::first("sam-transport");
pub(crate) const IDENTITY: KeyName = KeyName::first("sam-identity");

pub(crate) const KEYS: [(KeyName, KeyKind); 4] = [
    (WRAPPING, KeyKind::Wrapping),
    (SEALING, KeyKind::Sealing),
    (TRANSPORT, KeyKind::Transport),
    (IDENTITY, KeyKind::Signing(KeyAlgorithm::P256)),
];

/// So that a device that lacks the mechanism fails at start-up, and not at each enrolment.
pub(crate) fn try_wrapping(device: &Device) -> Result<(), muhar_hsm::Error> {
    let (_, wrapped) = device.generate_wrapped(WRAPPING, KeyAlgorithm::P256)?;
    device
        .unwrap(WRAPPING, KeyAlgorithm::P256, &wrapped)
        .map(drop)
}

impl Hsm for Device {
    fn generate(&self, algorithm: KeyAlgorithm) -> Result<(PublicKey, Vec<u8>), Refusal> {
        Ok(self.generate_wrapped(WRAPPING, algorithm)?)
    }

    fn sign(
        &self,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>, Refusal> {
        let key = self.unwrap(WRAPPING, algorithm, wrapped)?;
        digests.iter().map(|digest| Ok(key.sign(digest)?)).collect()
    }

    fn seal(&self, context: &Digest, record: &[u8]) -> Result<Vec<u8>, Refusal> {
        Ok(self.seal(SEALING, context, record)?)
    }

    fn open(&self, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        Ok(self.open(SEALING, context, sealed)?)
    }

    fn agree(&self, envelope: &Envelope) -> Result<SharedSecret, Refusal> {
        Ok(self.agree(TRANSPORT, envelope)?)
    }

    fn state<T: Statement>(&self, statement: &T) -> Result<Signed<T>, Refusal> {
        Ok(self.sign_statement(IDENTITY, statement)?)
    }
}
