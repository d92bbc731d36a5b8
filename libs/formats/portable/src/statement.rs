//! Signed statements, by which one service vouches to another past the KMS (I3).

use alloc::vec::Vec;
use core::marker::PhantomData;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strum::{EnumString, IntoStaticStr};

use crate::{
    Blob, CertificateId, Crypto, Digest, GrantId, Invalid, KeyId, Nonce, Reason, Standing, Suite,
    Username, hash_fields,
};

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
    /// For a one-time signature: the digest of the [`Intent`](crate::Intent) that the person approved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub intent: Option<Digest>,
}

impl Statement for Grant {
    const LABEL: &str = "muhar/1 grant";
}

#[derive(Clone, Copy, Debug, Deserialize, EnumString, Eq, IntoStaticStr, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case", parse_err_ty = Invalid, parse_err_fn = unknown_purpose)]
pub enum Purpose {
    Enrol,
    Sign,
    /// To see one's certificates and history. The SAM does nothing for it.
    Portal,
    ChangePin,
    ResetPin,
    Revoke,
    ChangeKycPin,
    /// To sign with a key that is made for one transaction (eSign 3.3, 3).
    SignOnce,
    /// To change the account's second factors or its KYC data.
    Manage,
    /// To list the transactions that wait for the account (eSign 3.3, 4.3.4.1).
    Waiting,
    /// To set the KYC PIN of an account that has none.
    Activate,
    /// For an ESP to read the KYC data (eSign 3.3, 4.4). No envelope may ask for it.
    Access,
    /// To get a new [`RevocationCode`](crate::RevocationCode).
    RevocationCode,
    /// To give a key a [`Passkey`](crate::Passkey), and to take it off.
    BindPasskey,
    UnbindPasskey,
}

impl Purpose {
    pub fn as_str(self) -> &'static str {
        self.into()
    }

    /// Every purpose takes a second factor. Managing a key takes a PIN too (Remote 3.1), and where
    /// the key's own is given, that is the one. The portal takes one factor (eSign 3.3, 4.5).
    pub fn needs_kyc_pin(self) -> bool {
        use Purpose::*;
        let takes_own_pin = matches!(self, Sign | ChangePin | BindPasskey | UnbindPasskey);
        !takes_own_pin && !matches!(self, Portal | Waiting | Activate)
    }

    pub fn is_met_by(self, factors: &[Factor]) -> bool {
        if factors.contains(&Factor::RevocationCode) {
            return self == Self::Revoke;
        }

        factors.iter().any(|&factor| factor != Factor::Pin)
            && (!self.needs_kyc_pin() || factors.contains(&Factor::Pin))
    }
}

fn unknown_purpose(_: &str) -> Invalid {
    Invalid(
        "a purpose is enrol, sign, sign-once, portal, waiting, manage, activate, change-pin, reset-pin, revoke, revocation-code, bind-passkey, unbind-passkey or change-kyc-pin",
    )
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, IntoStaticStr, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Factor {
    Pin,
    Totp,
    Sms,
    Email,
    Passkey,
    /// Public-key authentication.
    Key,
    /// A mobile access token.
    Token,
    RevocationCode,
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
    /// The key can sign one approved transaction's documents, and nothing else.
    #[serde(default, skip_serializing_if = "core::ops::Not::not")]
    pub is_one_time: bool,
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

impl KeyNotice {
    /// In place of the Key ID of a key that the SAM has lost. It then vouches only that the account
    /// asked, and the CA must see that the certificate is that account's.
    pub const LOST_KEY: KeyId = KeyId([0; 16]);
}

impl Statement for KeyNotice {
    const LABEL: &str = "muhar/1 key notice";
}

/// A CA's word that its operator has revoked a certificate. The SAM then destroys the key.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct CaRevocation {
    pub certificate_id: CertificateId,
    pub reason: Reason,
    pub time: Timestamp,
}

impl Statement for CaRevocation {
    const LABEL: &str = "muhar/1 ca revocation";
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

/// The first key's word that the second takes its place. Each is a DER `SubjectPublicKeyInfo`.
#[derive(Clone, Deserialize, Eq, PartialEq, Serialize)]
pub struct Succession(pub Blob, pub Blob);

impl Statement for Succession {
    const LABEL: &str = "muhar/1 succession";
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
    #[serde(default, skip_serializing_if = "Suite::is_default")]
    pub suite: Suite,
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
    /// Nor is this: officers release their shares to it.
    Device,
}

/// A statement that waits for its signature.
pub struct Unsigned<T>(pub(crate) Signed<T>);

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
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(bound = "", deny_unknown_fields)]
pub struct Signed<T> {
    body: Blob,
    pub(crate) signature: Blob,
    #[serde(skip)]
    kind: PhantomData<T>,
}

impl<T: Statement> Signed<T> {
    /// Under a DER `SubjectPublicKeyInfo`.
    pub fn verify_using(&self, crypto: &impl Crypto, signer: &[u8]) -> Option<T> {
        let is_signed = crypto.verify(signer, &self.digest(), &self.signature);
        is_signed.then(|| self.unverified()).flatten()
    }

    /// What it says, whoever wrote it. For a reader that has no key yet, or that passes it on.
    pub fn unverified(&self) -> Option<T> {
        crate::from_json(&self.body)
    }

    /// What was signed.
    pub fn digest(&self) -> [u8; 32] {
        hash_fields(&[T::LABEL.as_bytes(), &self.body]).0
    }
}
