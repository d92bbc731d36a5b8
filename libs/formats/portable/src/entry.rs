//! What a log says. Logs go to outsiders, so an entry has no field for a secret or for KYC data.

use alloc::string::String;
use alloc::vec::Vec;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::refusal::Code;
use crate::{
    AspId, CeremonyId, CertificateId, Digest, Document, Factor, GrantId, Intent, KeyId,
    OfficerName, OrderId, Purpose, ResCode, TxnId, Username,
};

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Initialised,
    Started,
    Stopped,
    /// A message with a wrong HMAC, or a stale, repeated or malformed one.
    MessageRejected,
    Reloaded,
    /// The host's clock has left the time that purges go by, which `effective` gives.
    ClockLeapt,
    /// They agree again.
    ClockSettled,
    ClockConfirmed,
    /// The log can be written again, after it could not.
    LogResumed,

    OrderRefused,
    CharterAmended,
    MasterKeysMade,
    MasterKeysActivated,
    RecordsRewrapped,
    MasterKeysRetired,
    BackupStarted,

    /// What had run out was deleted. `reason` says of which kind.
    RecordsPurged,
    /// The log goes on from a backup, or under another token.
    Restored,
    MasterKeysRestored,
    /// The SAM's keys and log are in a device from here on.
    MovedToDevice,
    /// A device's restore or move is over, and it serves signers. `count` is of its records.
    RecoveryEnded,

    KeyGenerated,
    CertificateEnrolled,
    PinChecked,
    KeyLocked,
    /// A restore has raised its count of wrong PINs, to five if its PIN had been replaced.
    FailuresRestored,
    Signed,
    PinChanged,
    PinReset,
    PasskeyBound,
    PasskeyUnbound,
    KeySuspended,
    KeyResumed,
    KeyDestroyed,
    /// The suspension of a key that its holder has since revoked.
    SuspensionLifted,
    /// A holder has asked that the certificate of a key that a restore lost be revoked.
    LostKeyRevoked,
    /// A request to manage a key that was refused before its purpose was known.
    KeyRequested,
    NoticesRepeated,
    /// The CA has it, or has refused it.
    NoticeDelivered,

    AccountAdded,
    AccountAuthenticated,
    AccountPaused,
    AccountUnlocked,
    /// The operator has given back a way to get codes, which a catch-up had taken.
    AccountRecovered,
    KycPinChanged,
    KycPinCleared,
    CodeSent,
    /// By SMS or email, of what `reference` names.
    HolderTold,
    FactorAdded,
    /// The code that was to confirm a new factor was wrong.
    FactorRefused,
    FactorRemoved,
    BankKycReceived,
    PanChecked,
    ApplicationBegun,
    /// The codes that were sent came back, or wrong ones did.
    ApplicationConfirmed,
    ApplicationDescribed,
    ApplicationSubmitted,
    ApplicationEndorsed,
    ApplicationViewed,
    ApplicationApproved,
    ApplicationRejected,
    AccountChanged,
    AccountClosed,
    OfficerAdded,
    OfficerRemoved,
    OfficerAuthenticated,
    OfficerLoggedOut,

    /// One of the CA's own keys has a new certificate: by an order, or for its OCSP responder.
    KeyCertified,
    /// A request to another CA, or its end. `reference` is the CMP transaction.
    CaAsked,
    CertificateIssued,
    CertificateConfirmed,
    CertificateHeld,
    CertificateRevoked,

    AspAdded,
    AspChanged,
    TransactionStarted,
    AttemptFailed,
    TransactionEnded,
    CallbackDelivered,
    CallbackAbandoned,
    TransactionsPurged,
    CertificateChosen,
    /// In the KMS's index. `reason` is the new status, or `withdrawn`.
    CertificateIndexed,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Ok,
    #[serde(untagged)]
    Refused(Code),
}

macro_rules! entry {
    ($($(#[$doc:meta])* $field:ident: $type:ty,)*) => {
        /// What happened, and to what. Fields that do not apply are left out of the line.
        #[derive(Clone, Debug, Serialize)]
        pub struct Entry {
            pub time: Timestamp,
            pub event: Event,
            pub outcome: Outcome,
            pub actor: String,
            $($(#[$doc])* #[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$type>,)*
        }

        impl Entry {
            pub fn new(event: Event, actor: &str, time: Timestamp) -> Self {
                Self { time, event, outcome: Outcome::Ok, actor: actor.into(), $($field: None,)* }
            }

            $(pub fn $field(mut self, $field: $type) -> Self {
                self.$field = Some($field);
                self
            })*
        }
    };
}

entry! {
    /// Ties together the entries of one enrolment or signing, across services.
    ceremony: CeremonyId,
    /// Only an account that exists: people type PINs into the wrong box.
    account: Username,
    key_id: KeyId,
    certificate_id: CertificateId,
    asp: AspId,
    txn: TxnId,
    res_code: ResCode,
    grant: GrantId,
    purpose: Purpose,
    /// The second factor.
    factor: Factor,
    /// An application for an account, or for a change to one.
    application: Digest,
    /// Another party's name for the same event: a bank's, an ESP's or an eKYC provider's.
    reference: String,
    /// The address that a request to the KYC service came from.
    source: core::net::IpAddr,
    /// Pairs a `signed` entry with the `pin_checked` or one-time `key_generated` that allowed it.
    approval: Digest,
    documents: Vec<Document>,
    /// The hash of each document's signature value.
    signatures: Vec<Digest>,
    /// Wrong attempts in a row, after this one.
    failures: u32,
    /// The revision of the key's sealed record, after this event.
    revision: i64,
    reason: &'static str,
    /// In its place, where a device logs what its host says.
    #[serde(rename = "reason")]
    stated_reason: String,
    /// The error code of a final response.
    code: u16,
    count: usize,
    /// An ASP's after the change, or the `PublicKeyRegistration` of a second factor.
    registration: serde_json::Value,
    order: OrderId,
    /// Whose signatures or shares allowed it.
    officers: Vec<OfficerName>,
    /// The public part of the service's charter, after this event.
    charter: serde_json::Value,
    /// When the backup was made.
    backup: Timestamp,
    /// The time that counts, where that is not the entry's own.
    effective: Timestamp,
    /// A certificate's, in hex, and its end.
    serial: String,
    not_after: Timestamp,
    /// The certificate of the CA that issued it.
    issuer: CertificateId,
}

impl Entry {
    pub fn refused(mut self, code: Code) -> Self {
        self.outcome = Outcome::Refused(code);
        self
    }

    /// Adds the transaction and its documents.
    pub fn note_intent(&mut self, intent: &Intent) {
        self.asp = Some(intent.asp.clone());
        self.txn = Some(intent.txn.clone());
        self.res_code = Some(intent.res_code);
        self.documents = Some(intent.documents.clone());
    }
}
