//! The calls that the KMS makes to the services behind it (Remote 5).
//!
//! The Transaction ID, Time Stamp, Status and access credentials of every call are the link's.

use jiff::Timestamp;
pub use muhar_portable::api::*;
use serde::{Deserialize, Serialize};

use crate::{
    Blob, CaRevocation, CertificateId, EnrolmentReceipt, Envelope, Factor, Grant, Hosting,
    KeyAttestation, KeyNotice, Purpose, ResCode, Signed, Username, operation,
};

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
        /// The grant of an earlier login with the same binding secret, in place of a second factor.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        earlier: Option<Signed<Grant>>,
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
        /// The signer's choice, for a lasting certificate (Remote 3.2.1).
        #[serde(default, skip_serializing_if = "Option::is_none")]
        validity_days: Option<u16>,
    }
}

operation! {
    /// It is refused while the CA cannot issue, so that no signer spends a code in vain.
    "/ca/1/validity": GetValidity -> Validity {}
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
    /// Has the SAM destroy a key whose certificate the CA's operator has revoked. It may be repeated.
    "/sam/1/keys/revoked-by-ca": FollowCaRevocation -> Done {
        username: Username,
        revocation: Signed<CaRevocation>,
    }
}

operation! {
    /// The SAM's entry for a transaction's signing, with its proof. It is not offered once archived.
    "/sam/1/signing/receipt": GetReceipt -> Receipt {
        res_code: ResCode,
    }
}

operation! {
    /// As much as the SAM's database has of each signing of a transaction. The newest is the receipt.
    "/sam/1/signing/receipts": ListReceipts -> Receipts {
        res_code: ResCode,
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
            earlier: None,
        }
    }

    pub fn for_transaction(username: Username, login: Envelope) -> Self {
        Self {
            is_for_transaction: true,
            ..Self::new(username, login)
        }
    }
}

/// How long a lasting certificate may be, and how long it is if its signer does not say.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Validity {
    pub min_days: u16,
    pub days: u16,
    pub max_days: u16,
}

impl Validity {
    pub fn check(&self, chosen: Option<u16>) -> Result<(), Refusal> {
        let (least, most) = (self.min_days, self.max_days);
        match chosen.is_none_or(|days| (least..=most).contains(&days)) {
            true => Ok(()),
            false => Err(Code::NotApproved
                .because(format!("a certificate lasts from {least} to {most} days"))),
        }
    }
}

#[derive(Deserialize, Serialize)]
pub struct Named {
    pub is_named: bool,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Revoked {
    pub certificates: Vec<CertificateId>,
    /// For the SAM, each with the account of its certificate.
    #[serde(default)]
    pub revocations: Vec<FollowCaRevocation>,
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
    PasskeyBound,
    PasskeyUnbound,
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

#[derive(Default, Deserialize, Serialize)]
pub struct Receipts {
    pub whole: Vec<Receipt>,
    pub archived: Vec<ArchivedReceipt>,
}

/// A receipt without the entry and the start of the path, which are in an object of the log's archive.
#[derive(Deserialize, Serialize)]
pub struct ArchivedReceipt {
    pub object: String,
    pub index: u64,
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
    /// A login for signing may name its intent, and rest on an earlier grant.
    #[serde(default)]
    pub resumes_logins: bool,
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
