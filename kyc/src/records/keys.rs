//! The service's keys in the token.

use muhar_custody::{KeyKind, KeyName};
use muhar_esign::XmlDraft;
use muhar_hsm::Device;
use muhar_pki::KeyAlgorithm;

pub(crate) const SEALING: KeyName = KeyName::first("kyc-sealing");
pub(crate) const TRANSPORT: KeyName = KeyName::first("kyc-transport");
pub(crate) const IDENTITY: KeyName = KeyName::first("kyc-identity");

pub(crate) const KEYS: [(KeyName, KeyKind); 3] = [
    (SEALING, KeyKind::Sealing),
    (TRANSPORT, KeyKind::Transport),
    (IDENTITY, KeyKind::Signing(KeyAlgorithm::P256)),
];

pub(crate) fn sign_xml(
    device: &Device,
    message: muhar_esign::Node,
) -> Result<String, muhar_hsm::Error> {
    let draft = XmlDraft::new(message, &device.public_key(IDENTITY)?);
    let signature = device.sign(IDENTITY, &draft.digest())?;
    draft
        .finish(&signature, None)
        .map_err(|_| muhar_hsm::Error::Malformed)
}
