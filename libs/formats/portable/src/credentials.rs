//! The things that a client seals (I1).
//!
//! Each names the signer's account, directly, through the intent or through a login. Otherwise a KMS could steer a
//! signer's PIN at an account of its own, and learn from the verdict there.

use crate::{
    CertificateId, Credential, Digest, Pin, Proof, Purpose, Reason, Username, hash_fields, parse,
    secret_bytes, unpack,
};

secret_bytes!(
    /// Ties a client's KYC envelope to its SAM envelope. The KMS sees only its hash (I3).
    BindingSecret
);

impl BindingSecret {
    /// What a grant says of the secret.
    pub fn binding(&self) -> Digest {
        hash_fields(&[b"muhar/1 binding", &self.0])
    }
}

/// For the SAM: the certificate that the signer accepts, and its PIN (Remote 5.5).
pub struct NewPin {
    pub username: Username,
    pub secret: BindingSecret,
    pub certificate_id: CertificateId,
    pub pin: Pin,
}

impl Credential for NewPin {
    const INFO: &str = "muhar/1 new pin";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [username, secret, certificate_id, pin] = unpack(plaintext)?;
        Some(Self {
            username: parse(username)?,
            secret: BindingSecret(secret.try_into().ok()?),
            certificate_id: CertificateId(certificate_id.try_into().ok()?),
            pin: parse(pin)?,
        })
    }
}

/// For the SAM: the signer's approval of an intent (Remote 5.7).
pub struct PinProof {
    pub secret: BindingSecret,
    /// Lets the SAM refuse an altered intent without counting it as a wrong PIN.
    pub intent: Digest,
    pub proof: Proof,
}

impl Credential for PinProof {
    const INFO: &str = "muhar/1 pin proof";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [secret, intent, proof] = unpack(plaintext)?;
        Some(Self {
            secret: BindingSecret(secret.try_into().ok()?),
            intent: Digest(intent.try_into().ok()?),
            proof: Proof(proof.try_into().ok()?),
        })
    }
}

/// For the SAM: what the holder wants done with one key. The KMS can alter none of it (I3).
pub struct KeyRequest {
    pub username: Username,
    pub secret: BindingSecret,
    pub certificate_id: CertificateId,
    pub action: KeyAction,
}

pub enum KeyAction {
    ChangePin {
        old: Proof,
        new: Pin,
    },
    ResetPin(Pin),
    Revoke(Reason),
    /// Each with the proof of the key's PIN.
    BindPasskey(Proof),
    UnbindPasskey(Proof),
}

impl KeyAction {
    /// What the grant must be for.
    pub fn purpose(&self) -> Purpose {
        match self {
            Self::ChangePin { .. } => Purpose::ChangePin,
            Self::ResetPin(_) => Purpose::ResetPin,
            Self::Revoke(_) => Purpose::Revoke,
            Self::BindPasskey(_) => Purpose::BindPasskey,
            Self::UnbindPasskey(_) => Purpose::UnbindPasskey,
        }
    }
}

impl Credential for KeyRequest {
    const INFO: &str = "muhar/1 key request";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [username, purpose, secret, certificate_id, proof, text] = unpack(plaintext)?;
        let proved = || proof.try_into().ok().map(Proof);
        Some(Self {
            username: parse(username)?,
            secret: BindingSecret(secret.try_into().ok()?),
            certificate_id: CertificateId(certificate_id.try_into().ok()?),
            action: match (parse(purpose)?, proof, text) {
                (Purpose::ChangePin, ..) => KeyAction::ChangePin {
                    old: proved()?,
                    new: parse(text)?,
                },
                (Purpose::ResetPin, [], _) => KeyAction::ResetPin(parse(text)?),
                (Purpose::Revoke, [], _) => KeyAction::Revoke(parse(text)?),
                (Purpose::BindPasskey, _, []) => KeyAction::BindPasskey(proved()?),
                (Purpose::UnbindPasskey, _, []) => KeyAction::UnbindPasskey(proved()?),
                _ => return None,
            },
        })
    }
}
