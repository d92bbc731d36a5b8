//! The JSON calls that the pages and `muhar signer` both make. Credentials in them are sealed.

use jiff::Timestamp;
use muhar_esign::{InputHash, SignerId};
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::api::{
    Challenge, Done, ErrandDone, Offer, Receipt, RunErrand, SendCode, Validity,
};
use muhar_protocol::{
    AspId, Blob, CeremonyId, CertificateId, DocHash, Envelope, Grant, Hosting, KeyAttestation,
    KeyId, Nonce, RequestDone, ResCode, Signed, TransportKey, TxnId, Username, operation,
};
use serde::{Deserialize, Serialize};

operation! {
    "/signer/1/keys": GetKeys -> Keys {}
}

operation! {
    "/signer/1/enrolment/begin": BeginEnrolment -> LoginBegun {
        context: Context,
        username: Username,
    }
}

operation! {
    /// Authenticates the account, and has a key made and certified.
    "/signer/1/enrolment/authenticate": RequestCertificate -> CertificateOffered {
        context: Context,
        ceremony: CeremonyId,
        username: Username,
        login: Envelope,
        algorithm: KeyAlgorithm,
        /// Within what [`DescribeValidity`] gives.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        validity_days: Option<u16>,
    }
}

operation! {
    /// Null if the CA offers no choice.
    "/signer/1/enrolment/validity": DescribeValidity -> Option<Validity> {}
}

operation! {
    "/signer/1/enrolment/accept": AcceptCertificate -> Done {
        certificate_id: CertificateId,
        pin: Envelope,
        /// The credential id of a passkey that the envelope binds, for the KMS to remember.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        passkey_id: Option<Blob>,
    }
}

operation! {
    "/signer/1/enrolment/decline": DeclineCertificate -> Done {
        certificate_id: CertificateId,
    }
}

operation! {
    "/signer/1/signing/describe": DescribeSigning -> SigningDescribed {
        txnref: String,
    }
}

operation! {
    /// The reply is alike whether or not the account or a certificate exists.
    "/signer/1/signing/begin": BeginSigning -> SigningBegun {
        txnref: String,
        username: Username,
    }
}

operation! {
    "/signer/1/signing/approve": ApproveSigning -> Done {
        txnref: String,
        ceremony: CeremonyId,
        username: Username,
        /// The ids of the ticked documents.
        documents: Vec<u8>,
        /// The ids of those whose hashes the client has worked out for itself. It is only its word.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        checked: Vec<u8>,
        proof: Envelope,
        /// Needed with `hosting = "ca"`.
        login: Option<Envelope>,
        /// The grant that a login with no second factor rests on: an enrolment's, or a failed try's.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        earlier: Option<Signed<Grant>>,
    }
}

operation! {
    /// For a one-time transaction. The ceremony is from [`BeginLogin`].
    "/signer/1/signing/once": ApproveOnce -> Done {
        txnref: String,
        ceremony: CeremonyId,
        username: Username,
        /// The ids of the ticked documents.
        documents: Vec<u8>,
        /// The ids of those whose hashes the client has worked out for itself. It is only its word.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        checked: Vec<u8>,
        login: Envelope,
    }
}

operation! {
    /// The transactions whose `signerid` names the account (eSign 3.3, 4.3.4.1).
    "/signer/1/signing/waiting": ListWaiting -> Vec<Waiting> {
        ceremony: CeremonyId,
        username: Username,
        login: Envelope,
    }
}

operation! {
    "/signer/1/account/offer": DescribeAccounts -> Offer {}
}

operation! {
    "/signer/1/account/send-code": RequestCode -> Done {
        ceremony: CeremonyId,
        request: SendCode,
        /// A code for signing is sent only while a transaction waits.
        txnref: Option<String>,
    }
}

operation! {
    "/signer/1/account/errand": CarryErrand -> ErrandDone {
        ceremony: CeremonyId,
        request: RunErrand,
    }
}

operation! {
    "/signer/1/signing/cancel": CancelSigning -> Done {
        txnref: String,
        /// eSign 2.1 has an error code of its own for this.
        #[serde(default)]
        code_was_sent: bool,
    }
}

operation! {
    /// The reply is alike whether or not the account exists.
    "/signer/1/portal/begin": BeginLogin -> LoginBegun {
        username: Username,
    }
}

operation! {
    /// A login for any purpose opens the portal. With `new_pin` it changes the KYC PIN too.
    "/signer/1/portal/authenticate": LogIn -> LoggedIn {
        ceremony: CeremonyId,
        username: Username,
        login: Envelope,
        new_pin: Option<Envelope>,
    }
}

operation! {
    "/signer/1/portal/certificates": ListCertificates -> Vec<HeldCertificate> {
        session: String,
    }
}

operation! {
    "/signer/1/portal/choose": ChooseCertificate -> Done {
        session: String,
        certificate_id: CertificateId,
    }
}

operation! {
    "/signer/1/portal/history": ListHistory -> History {
        session: String,
        /// The `place` of the last signing that was shown.
        before: Option<String>,
    }
}

operation! {
    "/signer/1/portal/receipt": FetchReceipt -> Receipt {
        session: String,
        place: String,
    }
}

operation! {
    "/signer/1/portal/challenge": BeginKeyRequest -> Challenge {
        session: String,
        ceremony: CeremonyId,
        certificate_id: CertificateId,
    }
}

operation! {
    "/signer/1/portal/manage": SubmitKeyRequest -> Signed<RequestDone> {
        session: String,
        ceremony: CeremonyId,
        certificate_id: CertificateId,
        grant: Signed<Grant>,
        request: Envelope,
        /// The credential id of a passkey that the envelope binds, for the KMS to remember.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        passkey_id: Option<Blob>,
    }
}

/// What brought a person to enrol: an ASP's request for that, a transaction that waits, or the portal.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Context {
    Txnreq(String),
    Txnref(String),
    Portal,
}

/// The identity keys, as DER `SubjectPublicKeyInfo`.
#[derive(Deserialize, Serialize)]
pub struct Keys {
    pub sam: Blob,
    pub kyc: Blob,
}

#[derive(Deserialize, Serialize)]
pub struct LoginBegun {
    pub ceremony: CeremonyId,
    pub kyc: Challenge,
}

#[derive(Deserialize, Serialize)]
pub struct CertificateOffered {
    pub certificate: Blob,
    pub summary: Summary,
    pub attestation: Signed<KeyAttestation>,
    pub nonce: Nonce,
    pub encryption_key: Signed<TransportKey>,
    /// The CA requires a passkey to come with the PIN.
    #[serde(default)]
    pub needs_passkey: bool,
    /// The login's, with which the first signature needs no other code.
    #[serde(default)]
    pub grant: Option<Signed<Grant>>,
}

#[derive(Deserialize, Serialize)]
pub struct LoggedIn {
    pub session: String,
    pub grant: Signed<Grant>,
}

#[derive(Deserialize, Serialize)]
pub struct HeldCertificate {
    pub certificate: Blob,
    pub key_id: KeyId,
    pub summary: Summary,
    pub not_after: Timestamp,
    /// One of active, locked, suspended, lost, revoked and expired.
    pub status: String,
    /// Whether signing takes this one, where the ASP prefers no other algorithm.
    pub is_chosen: bool,
    /// The credential id of its passkey, if it has one. It is empty if the KMS has lost it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passkey_id: Option<Blob>,
}

#[derive(Deserialize, Serialize)]
pub struct History {
    pub signings: Vec<PastSigning>,
    pub has_more: bool,
}

#[derive(Deserialize, Serialize)]
pub struct PastSigning {
    pub place: String,
    pub time: Timestamp,
    pub asp_name: String,
    pub txn: TxnId,
    pub res_code: ResCode,
    /// Of the certificate, in hex.
    pub serial: String,
    pub documents: Vec<PastDocument>,
}

#[derive(Deserialize, Serialize)]
pub struct PastDocument {
    pub info: String,
    pub hash: DocHash,
}

/// A certificate in words.
#[derive(Deserialize, Serialize)]
pub struct Summary {
    pub name: String,
    pub place: String,
    pub issuer: String,
    pub validity: String,
    pub key: String,
    pub serial: String,
}

impl Summary {
    pub fn of(certificate: &Certificate) -> Self {
        use muhar_pki::attribute::{C, POSTAL_CODE, ST};
        let [from, to] = [certificate.not_before(), certificate.not_after()]
            .map(|time| muhar_esign::time::in_ist(time).strftime("%-d %B %Y"));
        let place = [ST, POSTAL_CODE, C].map(|kind| certificate.subject_attribute(kind));
        let key = match certificate.public_key().algorithm() {
            Some(KeyAlgorithm::P256) => "ECDSA P-256",
            Some(KeyAlgorithm::Rsa2048) => "RSA-2048",
            Some(KeyAlgorithm::Rsa3072) => "RSA-3072",
            None => "other",
        };
        Self {
            name: certificate.common_name().into(),
            place: place.into_iter().flatten().collect::<Vec<_>>().join(", "),
            issuer: certificate.issuer_common_name().into(),
            validity: format!("{from} to {to}"),
            key: key.into(),
            serial: hex::encode(certificate.serial()),
        }
    }
}

#[derive(Deserialize, Serialize)]
pub struct SigningDescribed {
    pub asp: AspId,
    pub asp_name: String,
    pub signer: Option<SignerId>,
    pub documents: Vec<InputHash>,
    pub hosting: Hosting,
    pub attempts_left: i64,
    /// The kind of key to be made, if it is a one-time transaction.
    pub one_time: Option<KeyAlgorithm>,
    /// The ids of the documents whose URLs are at the ASP's own origins.
    #[serde(default)]
    pub fetchable: Vec<u8>,
    /// The ASP takes only signatures of documents that the client has checked.
    #[serde(default)]
    pub requires_check: bool,
}

#[derive(Deserialize, Serialize)]
pub struct Waiting {
    pub txnref: String,
    pub asp_name: String,
    pub expires: Timestamp,
    pub documents: Vec<InputHash>,
}

#[derive(Deserialize, Serialize)]
pub struct SigningBegun {
    pub ceremony: CeremonyId,
    pub certificate_id: CertificateId,
    pub key_id: KeyId,
    pub sam: Challenge,
    pub kyc: Option<Challenge>,
    /// The credential id of the key's passkey, if it has one. It is empty if the KMS has lost it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passkey_id: Option<Blob>,
}

/// The body of every answer but HTTP 200. The message is for the signer to read.
#[derive(Debug, Deserialize, Serialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub message: String,
    /// Of the transaction, after an attempt that counted.
    pub attempts_left: Option<i64>,
    /// In English, for a developer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// If the second factor was right. With it, the same approval can be tried again without another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grant: Option<Signed<Grant>>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    BadRequest,
    NotFound,
    NotAuthenticated,
    NoCertificate,
    WeakPin,
    /// The nonce or the enrolment ran out. Starting again will help.
    Expired,
    /// The portal needs a new login.
    LoggedOut,
    /// The transaction has its final answer.
    Ended,
    TooMany,
    /// Nothing was decided. Trying again may help.
    Unavailable,
}
