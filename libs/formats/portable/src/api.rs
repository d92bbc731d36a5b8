//! The KMS's calls that the SAM's core answers (Remote 5.4 to 5.8).

use alloc::vec::Vec;

use muhar_x509::KeyAlgorithm;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use crate::refusal::{Code, Refusal};
use crate::{
    Blob, CertificateId, DocHash, EnrolmentReceipt, Envelope, Grant, Intent, KeyAttestation, KeyId,
    Nonce, RequestDone, SessionToken, Signed, TransportKey, Username,
};

/// A request, with the route it goes to and the reply it gets.
pub trait Operation: Serialize + DeserializeOwned + Send + Sync + 'static {
    const PATH: &str;
    /// Whether it leaves something in one node's memory, or needs what was left there.
    const IS_IN_MEMORY: bool;
    type Reply: Serialize + DeserializeOwned + Send;
}

/// Declares a request and makes it an [`Operation`].
#[macro_export]
macro_rules! operation {
    (
        $(#[$doc:meta])* $path:literal $($in_memory:ident)?: $name:ident -> $reply:ty
        { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Deserialize, Serialize)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl $crate::api::Operation for $name {
            const PATH: &str = $path;
            const IS_IN_MEMORY: bool = !stringify!($($in_memory)?).is_empty();
            type Reply = $reply;
        }
    };
}

operation! {
    /// Remote 5.4.
    "/sam/1/enrolment/initiate" in_memory: InitiateEnrolment -> EnrolmentInitiated {
        username: Username,
        grant: Signed<Grant>,
        #[serde(default)]
        algorithm: KeyAlgorithm,
        /// For a one-time key: what the grant approves. Only [`SignOnce`] can then use the key.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        intent: Option<Intent>,
    }
}

operation! {
    /// Remote 5.5.
    "/sam/1/enrolment/complete" in_memory: EnrolCertificate -> CertificateEnrolled {
        username: Username,
        key_id: KeyId,
        certificate: Blob,
        /// A sealed [`NewPin`](crate::NewPin).
        pin: Envelope,
    }
}

operation! {
    /// Ends an open enrolment. After it, [`RepeatReceipt`] gives the last word on the certificate.
    "/sam/1/enrolment/abandon" in_memory: AbandonEnrolment -> Done {
        username: Username,
        key_id: KeyId,
    }
}

operation! {
    /// Asks again for the reply to [`EnrolCertificate`], for a KMS that lost it.
    "/sam/1/enrolment/receipt": RepeatReceipt -> CertificateEnrolled {
        username: Username,
        certificate_id: CertificateId,
    }
}

operation! {
    /// Remote 5.6. The reply is alike whether or not the certificate exists.
    "/sam/1/signing/initiate" in_memory: InitiateSigning -> Challenge {
        username: Username,
        certificate_id: CertificateId,
    }
}

operation! {
    /// Remote 5.7. The intent holds the KYC Username and the Certificate ID.
    "/sam/1/signing/authenticate" in_memory: AuthenticateSigner -> SignerAuthenticated {
        intent: Intent,
        /// A sealed [`PinProof`](crate::PinProof).
        proof: Envelope,
        /// Needed with `hosting = "ca"`.
        grant: Option<Signed<Grant>>,
    }
}

operation! {
    /// Remote 5.8.
    "/sam/1/signing/perform" in_memory: PerformSigning -> SigningPerformed {
        username: Username,
        certificate_id: CertificateId,
        session_token: SessionToken,
        /// One for each approved document, in order.
        documents: Vec<ToSign>,
    }
}

operation! {
    /// eSign 3.3, 3.1.1: signs with a one-time key, and destroys it whatever the outcome.
    "/sam/1/signing/once" in_memory: SignOnce -> SigningPerformed {
        key_id: KeyId,
        certificate: Blob,
        /// One for each approved document, in order.
        documents: Vec<ToSign>,
    }
}

operation! {
    /// Changes or resets a key's PIN, or revokes it. The nonce is from [`InitiateSigning`].
    "/sam/1/keys/manage" in_memory: ManageKey -> Signed<RequestDone> {
        username: Username,
        certificate_id: CertificateId,
        grant: Signed<Grant>,
        /// A sealed [`KeyRequest`](crate::KeyRequest).
        request: Envelope,
    }
}

operation! {
    /// [`ManageKey`] for a key that a restore has lost. It can only revoke.
    "/sam/1/keys/revoke-lost" in_memory: RevokeLostKey -> Signed<RequestDone> {
        request: ManageKey,
        certificate: Blob,
    }
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct ToSign {
    pub hash: DocHash,
    /// For a CMS signature, the DER `SET` of its signed attributes.
    pub signed_attributes: Option<Blob>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Challenge {
    pub username: Username,
    pub nonce: Nonce,
    pub encryption_key: Signed<TransportKey>,
}

#[derive(Deserialize, Serialize)]
pub struct Done {}

#[derive(Deserialize, Serialize)]
pub struct EnrolmentInitiated {
    pub key_id: KeyId,
    pub nonce: Nonce,
    pub csr: Blob,
    pub attestation: Signed<KeyAttestation>,
    pub encryption_key: Signed<TransportKey>,
    /// The charter requires one to come with the PIN.
    #[serde(default, skip_serializing_if = "core::ops::Not::not")]
    pub needs_passkey: bool,
}

#[derive(Deserialize, Serialize)]
pub struct CertificateEnrolled {
    pub username: Username,
    pub certificate_id: CertificateId,
    pub receipt: Signed<EnrolmentReceipt>,
}

#[derive(Deserialize, Serialize)]
pub struct SignerAuthenticated {
    pub username: Username,
    pub certificate_id: CertificateId,
    pub session_token: SessionToken,
}

#[derive(Deserialize, Serialize)]
pub struct SigningPerformed {
    pub username: Username,
    /// PKCS#1 v1.5, or DER-encoded ECDSA, in the order of the documents.
    pub signatures: Vec<Blob>,
    pub certificate: Blob,
}
