//! The SAM's database: sealed records, used grants, notices for the CA and the audit log. A
//! resident SAM's also has its device's tree, head and last batch.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Outcome};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Schema, Statement, Store, sql};
use muhar_protocol::{Blob, CertificateId, GrantId, KeyId, KeyNotice, Signed, Username};
use muhar_sam_core::{KeyRef, SealedRecord};

use crate::writes::{json, slot};

pub(crate) const SCHEMA: Schema = Schema {
    service: "sam",
    migrations: &[
        &[
            muhar_audit_writer::TABLES,
            muhar_lifecycle::TABLES,
            "CREATE TABLE keys (
            key_id TEXT PRIMARY KEY, account TEXT NOT NULL, certificate_id TEXT NOT NULL UNIQUE,
            revision BIGINT NOT NULL, not_after BIGINT NOT NULL,
            generation BIGINT NOT NULL REFERENCES generations, record BYTEA NOT NULL)",
            "CREATE INDEX keys_by_account ON keys (account)",
            "CREATE INDEX keys_by_expiry ON keys (not_after)",
            "CREATE INDEX keys_by_generation ON keys (generation, key_id)",
            "CREATE TABLE used_grants (id TEXT PRIMARY KEY, expires BIGINT NOT NULL)",
            "CREATE INDEX used_grants_by_expiry ON used_grants (expires)",
            "CREATE TABLE swept (time BIGINT NOT NULL)",
            "INSERT INTO swept VALUES (0)",
            "CREATE TABLE notices (certificate_id TEXT PRIMARY KEY, notice TEXT NOT NULL, waiting_since BIGINT NOT NULL)",
            "CREATE INDEX notices_waiting ON notices (waiting_since) WHERE waiting_since > 0",
        ],
        &[
            muhar_lifecycle::CLOCKS,
            muhar_lifecycle::SETBACKS,
            "DROP TABLE swept",
            "ALTER TABLE notices ADD COLUMN is_final BIGINT NOT NULL DEFAULT 0",
            "UPDATE notices SET is_final = 1 WHERE certificate_id NOT IN (SELECT certificate_id FROM keys)",
        ],
        &[
            muhar_lifecycle::DEVICE_HEAD,
            "CREATE TABLE tree (place TEXT PRIMARY KEY, node BYTEA NOT NULL)",
            "CREATE TABLE batches (id TEXT PRIMARY KEY, number BIGINT NOT NULL, encrypted BYTEA NOT NULL)",
        ],
        &[muhar_audit_writer::ARCHIVE_TABLES],
    ],
};

/// For a notice that the CA refused.
const RETRY: SignedDuration = SignedDuration::from_hours(1);

pub(crate) struct Ledger(pub(crate) Log);

impl Ledger {
    pub(crate) async fn record(
        &self,
        certificate: CertificateId,
    ) -> Result<Option<SealedRecord>, Error> {
        record(self.0.store(), certificate).await
    }

    pub(crate) async fn keys(&self, query: Statement) -> Result<Vec<(KeyId, KeyRef)>, Error> {
        keys(self.0.store(), query).await
    }

    /// Only a key that has had a notice can be suspended.
    pub(crate) async fn ever_suspended(
        &self,
        account: &Username,
    ) -> Result<Vec<SealedRecord>, Error> {
        let query = sql(
            "SELECT keys.*, is_final FROM keys JOIN notices USING (certificate_id) WHERE account = $1",
        );
        self.0
            .store()
            .rows(query.bind(account))
            .await?
            .iter()
            .map(read_record)
            .collect()
    }

    pub(crate) async fn is_used(&self, grant: GrantId) -> Result<bool, Error> {
        let query = sql("SELECT id FROM used_grants WHERE id = $1").bind(grant);
        Ok(self.0.store().row(query).await?.is_some())
    }

    pub(crate) async fn waiting_notices(&self) -> Result<Vec<Signed<KeyNotice>>, Error> {
        let query = sql(
            "SELECT notice FROM notices WHERE waiting_since > 0 AND waiting_since NOT BETWEEN $1 AND $2
            ORDER BY waiting_since LIMIT 100", );
        // One that is dated beyond any retry was dated by a wrong clock.
        let query = query
            .bind(Timestamp::now() + SignedDuration::from_secs(1))
            .bind(Timestamp::now() + RETRY);
        let read = |row: &Row| row.decode("notice", |json: String| serde_json::from_str(&json));
        self.0.store().rows(query).await?.iter().map(read).collect()
    }

    /// A newer notice about the same certificate goes on waiting.
    pub(crate) async fn mark_delivered(
        &self,
        notice: &Signed<KeyNotice>,
        entry: Entry,
    ) -> Result<(), Error> {
        let again = match entry.outcome {
            Outcome::Ok => Timestamp::UNIX_EPOCH,
            _ => Timestamp::now() + RETRY,
        };
        let update =
            sql("UPDATE notices SET waiting_since = $3 WHERE certificate_id = $1 AND notice = $2");
        let update = update.bind(slot(notice)).bind(json(notice)).bind(again);
        match self.0.commit([update.guarded()], [entry]).await {
            Err(Error::Conflict) => Ok(()),
            other => other,
        }
    }
}

/// Whichever account's it is. A row that was put back after its key's revocation is marked so (I10).
pub(crate) async fn record(
    store: &Store,
    certificate: CertificateId,
) -> Result<Option<SealedRecord>, Error> {
    let query = sql("SELECT keys.*, coalesce(is_final, 0) AS is_final
        FROM keys LEFT JOIN notices USING (certificate_id) WHERE certificate_id = $1");
    store
        .row(query.bind(certificate))
        .await?
        .as_ref()
        .map(read_record)
        .transpose()
}

/// The query must give rows of `keys`.
pub(crate) async fn keys(store: &Store, query: Statement) -> Result<Vec<(KeyId, KeyRef)>, Error> {
    let read = |row: &Row| {
        Ok((
            row.parse("key_id")?,
            (row.parse("account")?, row.parse("certificate_id")?),
        ))
    };
    store.rows(query).await?.iter().map(read).collect()
}

fn read_record(row: &Row) -> Result<SealedRecord, Error> {
    Ok(SealedRecord {
        key_id: row.parse("key_id")?,
        account: row.parse("account")?,
        certificate_id: row.parse("certificate_id")?,
        revision: row.get("revision")?,
        is_revoked: row.get::<i64>("is_final")? != 0,
        sealed: Blob(row.get("record")?),
    })
}
