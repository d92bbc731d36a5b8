//! The things that a client seals (I1).
//!
//! Each names the signer's account, directly, through the intent or through a login. Otherwise a KMS could steer a
//! signer's PIN at an account of its own, and learn from the verdict there.

use std::str::FromStr;

use zeroize::Zeroizing;

use crate::ids::{deserialize_from_text, secret_bytes};
use crate::{
    CertificateId, Credential, Digest, Intent, Invalid, KeyId, Nonce, Pin, Proof, Purpose, Reason,
    Username, hash_fields, pack, unpack,
};

secret_bytes!(
    /// Ties a client's KYC envelope to its SAM envelope. The KMS sees only its hash (I3).
    BindingSecret
);

impl BindingSecret {
    pub fn random() -> Self {
        Self(muhar_pki::random())
    }

    /// What a grant says of the secret.
    pub fn binding(&self) -> Digest {
        hash_fields(&[b"muhar/1 binding", &self.0])
    }
}

/// A one-time code. Spaces, as authenticator apps show them, are dropped.
pub struct Otp(Zeroizing<String>);

impl Otp {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Otp {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let mut code = Zeroizing::new(String::with_capacity(typed.len()));
        code.extend(typed.split_whitespace());
        match code.len() == 6 && code.bytes().all(|byte| byte.is_ascii_digit()) {
            true => Ok(Self(code)),
            false => Err(Invalid("a one-time code has six digits")),
        }
    }
}

deserialize_from_text!(Otp);

/// For the SAM: the certificate that the signer accepts, and its PIN (Remote 5.5).
pub struct NewPin {
    pub username: Username,
    pub secret: BindingSecret,
    pub certificate_id: CertificateId,
    pub pin: Pin,
}

impl Credential for NewPin {
    const INFO: &str = "muhar/1 new pin";

    fn encode(&self) -> Zeroizing<Vec<u8>> {
        let fields = [
            self.username.as_str().as_bytes(),
            &self.secret.0,
            &self.certificate_id.0,
            self.pin.as_bytes(),
        ];
        pack(&fields)
    }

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

impl PinProof {
    pub fn new(
        pin: &Pin,
        key: &KeyId,
        nonce: &Nonce,
        intent: &Intent,
        secret: BindingSecret,
    ) -> Self {
        let intent = intent.digest();
        Self {
            secret,
            proof: pin.key_verifier(key).prove(nonce, &intent),
            intent,
        }
    }
}

impl Credential for PinProof {
    const INFO: &str = "muhar/1 pin proof";

    fn encode(&self) -> Zeroizing<Vec<u8>> {
        let fields = [&self.secret.0[..], &self.intent.0, &self.proof.0];
        pack(&fields)
    }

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
    ChangePin { old: Proof, new: Pin },
    ResetPin(Pin),
    Revoke(Reason),
}

impl KeyAction {
    /// What the grant must be for.
    pub fn purpose(&self) -> Purpose {
        match self {
            Self::ChangePin { .. } => Purpose::ChangePin,
            Self::ResetPin(_) => Purpose::ResetPin,
            Self::Revoke(_) => Purpose::Revoke,
        }
    }
}

impl Credential for KeyRequest {
    const INFO: &str = "muhar/1 key request";

    fn encode(&self) -> Zeroizing<Vec<u8>> {
        let (proof, text): (&[u8], _) = match &self.action {
            KeyAction::ChangePin { old, new } => (&old.0, new.as_bytes()),
            KeyAction::ResetPin(new) => (&[], new.as_bytes()),
            KeyAction::Revoke(reason) => (&[], reason.as_str().as_bytes()),
        };
        let (username, purpose) = (self.username.as_str(), self.action.purpose().as_str());
        pack(&[
            username.as_bytes(),
            purpose.as_bytes(),
            &self.secret.0,
            &self.certificate_id.0,
            proof,
            text,
        ])
    }

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [username, purpose, secret, certificate_id, proof, text] = unpack(plaintext)?;
        Some(Self {
            username: parse(username)?,
            secret: BindingSecret(secret.try_into().ok()?),
            certificate_id: CertificateId(certificate_id.try_into().ok()?),
            action: match (parse(purpose)?, proof) {
                (Purpose::ChangePin, _) => KeyAction::ChangePin {
                    old: Proof(proof.try_into().ok()?),
                    new: parse(text)?,
                },
                (Purpose::ResetPin, []) => KeyAction::ResetPin(parse(text)?),
                (Purpose::Revoke, []) => KeyAction::Revoke(parse(text)?),
                _ => return None,
            },
        })
    }
}

/// For the KYC service, beside a [`KycLogin`] with the same secret: the account's next PIN.
pub struct NewKycPin {
    pub secret: BindingSecret,
    pub pin: Pin,
}

impl Credential for NewKycPin {
    const INFO: &str = "muhar/1 new kyc pin";

    fn encode(&self) -> Zeroizing<Vec<u8>> {
        pack(&[&self.secret.0, self.pin.as_bytes()])
    }

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [secret, pin] = unpack(plaintext)?;
        Some(Self {
            secret: BindingSecret(secret.try_into().ok()?),
            pin: parse(pin)?,
        })
    }
}

pub(crate) fn parse<T: FromStr>(bytes: &[u8]) -> Option<T> {
    str::from_utf8(bytes).ok()?.parse().ok()
}
