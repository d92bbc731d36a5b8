//! Signed statements, by which one service vouches to another past the KMS (I3).

use std::marker::PhantomData;

use jiff::Timestamp;
use muhar_pki::{HashAlgorithm, PublicKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Blob, CertificateId, Digest, GrantId, KeyId, Nonce, Standing, Username, hash_fields};

pub trait Statement: Serialize + DeserializeOwned {
    /// Signed with the body, so that one kind cannot pass for another.
    const LABEL: &str;
}

/// The KYC service's word that a person has just authenticated.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Grant {
    pub id: GrantId,
    pub username: Username,
    pub purpose: Purpose,
    pub factors: Vec<Factor>,
    pub expires: Timestamp,
    /// See [`BindingSecret`](crate::BindingSecret).
    pub binding: Digest,
}

impl Statement for Grant {
    const LABEL: &str = "muhar/1 grant";
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Purpose {
    Enrol,
    Sign,
    /// To see one's certificates and history. The SAM does nothing for it.
    Portal,
    ChangePin,
    ResetPin,
    Revoke,
    ChangeKycPin,
}

impl Purpose {
    const NAMES: [(Self, &str); 7] = [
        (Self::Enrol, "enrol"),
        (Self::Sign, "sign"),
        (Self::Portal, "portal"),
        (Self::ChangePin, "change-pin"),
        (Self::ResetPin, "reset-pin"),
        (Self::Revoke, "revoke"),
        (Self::ChangeKycPin, "change-kyc-pin"),
    ];

    pub fn as_str(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        let found = Self::NAMES.iter().find(|known| known.1.as_bytes() == name);
        found.map(|known| known.0)
    }

    /// Managing a key takes two factors (Remote 3.1). Where its own PIN is given, that is the
    /// first. The portal takes one (eSign 3.3, 4.5).
    pub fn factors(self) -> &'static [Factor] {
        match self {
            Self::Sign | Self::ChangePin | Self::Portal => &[Factor::Totp],
            Self::Enrol | Self::ResetPin | Self::Revoke | Self::ChangeKycPin => {
                &[Factor::Pin, Factor::Totp]
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Factor {
    Pin,
    Totp,
}

/// A SAM's word that it generated this key in its HSM, for this account, under this grant.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct KeyAttestation {
    pub username: Username,
    pub key_id: KeyId,
    /// The hash of the DER `SubjectPublicKeyInfo`.
    pub public_key: Digest,
    pub grant: GrantId,
    /// When the SAM forgets the key, unless its certificate is accepted first.
    pub expires: Timestamp,
}

impl Statement for KeyAttestation {
    const LABEL: &str = "muhar/1 key attestation";
}

/// A SAM's word that the signer accepted this certificate and set its PIN.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct EnrolmentReceipt {
    pub username: Username,
    pub key_id: KeyId,
    pub certificate_id: CertificateId,
}

impl Statement for EnrolmentReceipt {
    const LABEL: &str = "muhar/1 enrolment receipt";
}

/// A SAM's word on a key's standing, which the CA then publishes. The latest one holds.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct KeyNotice {
    pub username: Username,
    pub key_id: KeyId,
    /// Whole, for a CA that was restored to a time before it was issued.
    pub certificate: Blob,
    pub standing: Standing,
    pub time: Timestamp,
}

impl Statement for KeyNotice {
    const LABEL: &str = "muhar/1 key notice";
}

/// A SAM's word to a client that it did what that client's envelope asked.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct RequestDone {
    pub nonce: Nonce,
    pub purpose: Purpose,
    pub binding: Digest,
}

impl Statement for RequestDone {
    const LABEL: &str = "muhar/1 key request done";
}

/// A service's word that envelopes for it are sealed to this key.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct TransportKey {
    pub service: Service,
    pub version: u32,
    /// An uncompressed P-256 point.
    pub point: Blob,
    /// So that a KMS cannot go on offering a key that has been retired.
    #[serde(default)]
    pub expires: Timestamp,
}

impl Statement for TransportKey {
    const LABEL: &str = "muhar/1 transport key";
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Service {
    Sam,
    Kyc,
    /// Not a service: shares are sealed to officers as credentials are to services.
    Officer,
}

/// A statement that waits for its signature.
pub struct Unsigned<T>(Signed<T>);

impl<T: Statement> Unsigned<T> {
    pub fn new(statement: &T) -> Self {
        let body = serde_json::to_vec(statement).expect("statements are plain data");
        Self(Signed {
            body: Blob(body),
            signature: Blob::default(),
            kind: PhantomData,
        })
    }

    pub fn digest(&self) -> [u8; 32] {
        self.0.digest()
    }

    pub fn finish(mut self, signature: Vec<u8>) -> Signed<T> {
        self.0.signature = Blob(signature);
        self.0
    }
}

/// The exact JSON that was signed, and its signature.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(bound = "", deny_unknown_fields)]
pub struct Signed<T> {
    body: Blob,
    signature: Blob,
    #[serde(skip)]
    kind: PhantomData<T>,
}

impl<T: Statement> Signed<T> {
    pub fn verify(&self, signer: &PublicKey) -> Option<T> {
        let verified = signer.verify(HashAlgorithm::Sha256, &self.digest(), &self.signature);
        verified.ok()?;
        serde_json::from_slice(&self.body).ok()
    }

    /// What it says, whoever wrote it. For a reader that has no key yet, or that passes it on.
    pub fn unverified(&self) -> Option<T> {
        serde_json::from_slice(&self.body).ok()
    }

    /// What was signed.
    pub fn digest(&self) -> [u8; 32] {
        hash_fields(&[T::LABEL.as_bytes(), &self.body]).0
    }
}

/// What `muhar signer --trust` pins: the identity keys, which outlive the transport keys they sign.
pub fn trust_fingerprint(sam: &PublicKey, kyc: &PublicKey) -> Digest {
    hash_fields(&[b"muhar/1 trust", &sam.to_der(), &kyc.to_der()])
}
