//! The calls that the KMS makes to the services behind it (Remote 5).
//!
//! The Transaction ID, Time Stamp, Status and access credentials of every call are the link's.

use jiff::Timestamp;
use muhar_pki::KeyAlgorithm;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use crate::refusal::{Code, Refusal};
use crate::{
    Blob, CertificateId, DocHash, EnrolmentReceipt, Envelope, Factor, Grant, Hosting, Intent,
    KeyAttestation, KeyId, KeyNotice, Nonce, Purpose, RequestDone, ResCode, SessionToken, Signed,
    TransportKey, Username,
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
    /// Remote 5.1. The reply is alike whether or not the account exists.
    "/kyc/1/initiate" in_memory: InitiateAuthentication -> Challenge {
        username: Username,
    }
}

operation! {
    /// Remote 5.2.
    "/kyc/1/authenticate" in_memory: AuthenticateAccount -> AccountAuthenticated {
        username: Username,
        /// A sealed [`KycLogin`](crate::KycLogin).
        login: Envelope,
        /// A sealed [`NewKycPin`](crate::NewKycPin), when that is the login's purpose.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        new_pin: Option<Envelope>,
        /// Only a login for a waiting transaction may sign, so that only it can pause signing.
        #[serde(default)]
        is_for_transaction: bool,
    }
}

operation! {
    /// What the KYC service is set up to do. It is the same for everyone.
    "/kyc/1/offer": GetOffer -> Offer {}
}

operation! {
    /// eSign 3.3, 4.3.2. The reply is alike whether or not the account exists, or a code was sent.
    "/kyc/1/send-code" in_memory: SendCode -> Done {
        username: Username,
        purpose: Purpose,
        /// `sms` or `email`.
        by: Factor,
        /// For an upstream provider, which wants the PIN first: a login with no second factor.
        login: Option<Envelope>,
    }
}

operation! {
    /// Opens or manages an account. The nonce is from [`InitiateAuthentication`].
    "/kyc/1/errand" in_memory: RunErrand -> ErrandDone {
        username: Username,
        /// A sealed [`Errand`](crate::Errand).
        errand: Envelope,
        /// Whether it has a code sent, which the KMS rations.
        sends_code: bool,
    }
}

operation! {
    /// Whether a `signerid` by mobile number or PAN names this account today.
    "/kyc/1/named": IsNamedBy -> Named {
        username: Username,
        signer: String,
    }
}

operation! {
    /// Has an account's holder told. The reply is alike whether or not the account exists.
    "/kyc/1/tell": TellHolder -> Done {
        username: Username,
        news: KeyNews,
    }
}

operation! {
    /// eSign 3.3, 4.2.2.2.
    "/kyc/1/bank": SubmitBankKyc -> BankKycAnswered {
        xml: Blob,
    }
}

operation! {
    /// Remote 5.3. The certificate is put on hold unless [`ConfirmCertificate`] follows.
    "/ca/1/generate": GenerateCertificate -> CertificateGenerated {
        username: Username,
        kyc_response: String,
        csr: Blob,
        attestation: Signed<KeyAttestation>,
    }
}

operation! {
    /// Tells the CA that the signer accepted a certificate. It may be repeated.
    "/ca/1/confirm": ConfirmCertificate -> Done {
        receipt: Signed<EnrolmentReceipt>,
    }
}

operation! {
    /// Puts on hold a certificate that the signer declined. A confirmed one is left as it is.
    "/ca/1/withdraw": WithdrawCertificate -> Done {
        certificate_id: CertificateId,
    }
}

operation! {
    /// Has the CA publish a key's standing. It may be repeated.
    "/ca/1/notify": NotifyCa -> Done {
        notice: Signed<KeyNotice>,
    }
}

operation! {
    /// Up to a hundred certificates that the CA's operator has revoked, and the KMS has not noted.
    "/ca/1/revoked": GetRevoked -> Revoked {
        /// From the last reply. They are not given again.
        noted: Vec<CertificateId>,
    }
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
    /// The SAM's entry for a transaction's signing, with its proof.
    "/sam/1/signing/receipt": GetReceipt -> Receipt {
        res_code: ResCode,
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

operation! {
    /// Keys that were enrolled since then may be lost.
    "/sam/1/restore": GetLastRestore -> LastRestore {}
}

operation! {
    /// The oldest notices that have not reached the CA, and the SAM's hosting mode.
    "/sam/1/notices": GetNotices -> Notices {}
}

operation! {
    "/sam/1/notices/delivered": NoticeDelivered -> Done {
        notice: Signed<KeyNotice>,
        /// The CA would not take it. It goes on waiting, and is offered again in an hour.
        was_refused: bool,
    }
}

operation! {
    /// Every service answers it, for all of its nodes.
    "/audit/1/checkpoints": GetCheckpoints -> Checkpoints {}
}

impl AuthenticateAccount {
    /// With no new PIN, and no leave to sign.
    pub fn new(username: Username, login: Envelope) -> Self {
        Self {
            username,
            login,
            new_pin: None,
            is_for_transaction: false,
        }
    }

    pub fn for_transaction(username: Username, login: Envelope) -> Self {
        Self {
            is_for_transaction: true,
            ..Self::new(username, login)
        }
    }
}

#[derive(Deserialize, Serialize)]
pub struct Named {
    pub is_named: bool,
}

#[derive(Deserialize, Serialize)]
pub struct Revoked {
    pub certificates: Vec<CertificateId>,
}

#[derive(Deserialize, Serialize)]
pub struct LastRestore {
    pub restore: Option<Restore>,
}

/// At `time`, a service's database went back to how it was at `since`.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Restore {
    pub time: Timestamp,
    pub since: Timestamp,
}

/// What has happened to one of a holder's keys.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyNews {
    PinChanged,
    Locked,
    Suspended,
    Resumed,
    Revoked,
    Lost,
}

#[derive(Deserialize, Serialize)]
pub struct Notices {
    pub hosting: Hosting,
    pub notices: Vec<Signed<KeyNotice>>,
}

/// An audit entry, and the proof that it is under a checkpoint.
#[derive(Deserialize, Serialize)]
pub struct Receipt {
    /// The line, exactly.
    pub entry: String,
    pub index: u64,
    /// RFC 6962's audit path, in base64.
    pub proof: Vec<String>,
    pub checkpoint: String,
}

#[derive(Deserialize, Serialize)]
pub struct Checkpoints {
    pub logs: Vec<Published>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Published {
    pub log: String,
    pub key: String,
    pub checkpoint: String,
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
pub struct AccountAuthenticated {
    pub username: Username,
    pub grant: Signed<Grant>,
    /// The signed `eKycResp`, only where a certificate is to be issued.
    pub kyc_response: Option<String>,
    /// Only for a list of waiting transactions: the other signer ids that name the account.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Offer {
    pub factors: Vec<Factor>,
    /// The kinds of account that a person may apply for.
    pub kinds: Vec<String>,
    pub checks_pan: bool,
    /// WebAuthn's relying party.
    pub passkey_domain: Option<String>,
    /// Another provider keeps the accounts, and every login takes the KYC PIN and its hash.
    pub is_upstream: bool,
}

#[derive(Deserialize, Serialize)]
pub struct ErrandDone {
    /// JSON, sealed under the errand's reply key with its nonce.
    pub reply: Blob,
}

#[derive(Deserialize, Serialize)]
pub struct BankKycAnswered {
    pub is_accepted: bool,
    /// The `BankKYCResp`.
    pub xml: String,
}

#[derive(Deserialize, Serialize)]
pub struct CertificateGenerated {
    pub username: Username,
    pub certificate: Blob,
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
