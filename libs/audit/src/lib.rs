//! Audit entries and their place in a log.
//!
//! A log is a gapless sequence of one-line JSON objects. The stored line is final, so it can serve
//! as a Merkle leaf. Logs go to outsiders: an entry has no field for a secret or for KYC data.

use jiff::Timestamp;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{
    AspId, CeremonyId, CertificateId, Digest, Document, GrantId, Intent, KeyId, Purpose, ResCode,
    TxnId, Username,
};
use muhar_store::{Error, Statement, Store, sql};
use serde::Serialize;

/// The tables of a log, for a service's first migration.
pub const TABLES: [&str; 2] = [
    "CREATE TABLE audit_logs (name TEXT PRIMARY KEY, size BIGINT NOT NULL)",
    "CREATE TABLE audit_entries (
        log TEXT NOT NULL, seq BIGINT NOT NULL, entry TEXT NOT NULL, PRIMARY KEY (log, seq))",
];

/// A named log in a service's database.
#[derive(Clone)]
pub struct Log {
    name: &'static str,
    store: Store,
}

impl Log {
    /// Starts a log with its first entry.
    pub async fn create(name: &'static str, store: &Store) -> Result<Self, Error> {
        let log = Self::open(name, store);
        let start = sql("INSERT INTO audit_logs VALUES ($1, 0)").bind(name);
        let entry = Entry::by_operator(Event::Initialised);
        log.commit([start], [entry]).await?;
        Ok(log)
    }

    pub fn open(name: &'static str, store: &Store) -> Self {
        Self {
            name,
            store: store.clone(),
        }
    }

    /// Makes the changes and their entries durable together, or neither.
    pub async fn commit(
        &self,
        changes: impl IntoIterator<Item = Statement>,
        entries: impl IntoIterator<Item = Entry>,
    ) -> Result<(), Error> {
        let appends = entries.into_iter().flat_map(|entry| self.append(&entry));
        self.store.commit(changes.into_iter().chain(appends)).await
    }

    pub async fn record(&self, entry: Entry) -> Result<(), Error> {
        self.commit([], [entry]).await
    }

    /// Records a refusal, and gives what the caller may be told: no verdict without its entry.
    pub async fn refuse(&self, entry: Entry, refusal: Refusal) -> Refusal {
        match self.record(entry.refused(refusal.code)).await {
            Ok(()) => refusal,
            Err(error) => error.into(),
        }
    }

    /// The database numbers the entry under the log's row lock, so numbers follow commit order.
    fn append(&self, entry: &Entry) -> [Statement; 2] {
        let json = serde_json::to_string(entry).expect("an entry is plain data");
        let grow = sql("UPDATE audit_logs SET size = size + 1 WHERE name = $1").bind(self.name);
        let insert = sql(r#"INSERT INTO audit_entries
            SELECT name, size - 1,
                '{"v":1,"log":"' || name || '","seq":' || CAST(size - 1 AS TEXT) || ',' || $2
            FROM audit_logs WHERE name = $1"#);
        let after_brace = &json[1..];
        [
            grow.guarded(),
            insert.bind(self.name).bind(after_brace).guarded(),
        ]
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Initialised,
    Started,
    Stopped,
    /// A message with a wrong HMAC, or a stale, repeated or malformed one.
    MessageRejected,

    KeyGenerated,
    CertificateEnrolled,
    PinChecked,
    KeyLocked,
    Signed,

    AccountAdded,
    AccountAuthenticated,
    AccountPaused,
    AccountUnlocked,

    CertificateIssued,
    CertificateConfirmed,
    CertificateHeld,
    CertificateRevoked,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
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
    /// Pairs a `signed` entry with the `pin_checked` that allowed it.
    approval: Digest,
    documents: Vec<Document>,
    /// Wrong attempts in a row, after this one.
    failures: u32,
    /// The revision of the key's sealed record, after this event.
    revision: i64,
    reason: &'static str,
}

impl Entry {
    /// For what is done on the service's own host: a command, a start, a stop.
    pub fn by_operator(event: Event) -> Self {
        Self::new(event, "operator", Timestamp::now())
    }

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
