//! The SAM's database: sealed records, used grants, notices for the CA and the audit log.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Outcome};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Schema, Statement, sql};
use muhar_protocol::{CertificateId, GrantId, KeyNotice, Signed, Standing, Username};
use muhar_sam_core::{Durable, Journal, SealedRecord, Write};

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
    ],
};

/// A used grant is remembered this long after it expires, in case a clock is set back.
const GRANT_MEMORY: SignedDuration = SignedDuration::from_hours(24);

/// For a notice that the CA refused.
const RETRY: SignedDuration = SignedDuration::from_hours(1);

pub(crate) struct Ledger(pub(crate) Log);

impl Ledger {
    /// A row that was put back after its key's revocation is as if absent (I10).
    pub(crate) async fn record(
        &self,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<Option<SealedRecord>, Error> {
        let query = sql("SELECT * FROM keys WHERE certificate_id = $1
            AND NOT EXISTS (SELECT 1 FROM notices WHERE certificate_id = $1 AND is_final = 1)")
        .bind(certificate);
        let record = self.records(query).await?.pop();
        Ok(record.filter(|record| record.account == *account))
    }

    /// Whether any account has it.
    pub(crate) async fn holds(&self, certificate: CertificateId) -> Result<bool, Error> {
        let query = sql("SELECT key_id FROM keys WHERE certificate_id = $1").bind(certificate);
        Ok(self.0.store().row(query).await?.is_some())
    }

    /// Only a key that has had a notice can be suspended.
    pub(crate) async fn ever_suspended(
        &self,
        account: &Username,
    ) -> Result<Vec<SealedRecord>, Error> {
        let text = "SELECT keys.* FROM keys JOIN notices USING (certificate_id) WHERE account = $1";
        self.records(sql(text).bind(account)).await
    }

    /// For an officer's order: the record even of a revoked key, and whether it is one.
    pub(crate) async fn record_for_order(
        &self,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<(Option<SealedRecord>, bool), Error> {
        let query = sql("SELECT * FROM keys WHERE certificate_id = $1 AND account = $2");
        let query = query.bind(certificate).bind(account);
        let record = self.records(query).await?.pop();
        Ok((record, self.record(account, certificate).await?.is_none()))
    }

    /// The query must give whole rows of `keys`.
    pub(crate) async fn records(&self, query: Statement) -> Result<Vec<SealedRecord>, Error> {
        let read = |row: &Row| {
            Ok(SealedRecord {
                key_id: row.parse("key_id")?,
                account: row.parse("account")?,
                certificate_id: row.parse("certificate_id")?,
                revision: row.get("revision")?,
                sealed: row.get("record")?,
            })
        };
        self.0.store().rows(query).await?.iter().map(read).collect()
    }

    pub(crate) async fn is_used(&self, grant: Option<GrantId>) -> Result<bool, Error> {
        let Some(grant) = grant else {
            return Ok(false);
        };
        let query = sql("SELECT id FROM used_grants WHERE id = $1").bind(grant);
        Ok(self.0.store().row(query).await?.is_some())
    }

    pub(crate) async fn forget_grants(&self, now: Timestamp) -> Result<(), Error> {
        let forget = sql("DELETE FROM used_grants WHERE expires < $1").bind(now - GRANT_MEMORY);
        self.0.store().commit([forget]).await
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

    pub(crate) async fn commit(&self, journal: &Journal) -> Result<Durable, Error> {
        let changes: Vec<_> = journal.writes().iter().map(statement).collect();
        self.0.commit(changes, journal.entries()).await?;
        Ok(Durable)
    }
}

/// Replaces a record with itself under newer keys, unless it has changed since it was read.
pub(crate) fn renewal(record: &SealedRecord) -> Statement {
    let text = "UPDATE keys SET generation = $3, record = $4 WHERE key_id = $1 AND revision = $2";
    with(sql(text), record)
}

/// Each is guarded, so that of two nodes that read the same state only one gets to answer (I6).
fn statement(write: &Write) -> Statement {
    match write {
        Write::UseGrant(id, expires) => {
            let insert = sql("INSERT INTO used_grants VALUES ($1, $2) ON CONFLICT DO NOTHING");
            insert.bind(*id).bind(*expires).guarded()
        }
        Write::Insert(record, not_after) => {
            let insert =
                sql("INSERT INTO keys VALUES ($1, $5, $6, $2, $7, $3, $4) ON CONFLICT DO NOTHING");
            with(insert, record)
                .bind(&record.account)
                .bind(record.certificate_id)
                .bind(*not_after)
                .guarded()
        }
        Write::Update(record) => {
            let update = sql("UPDATE keys SET revision = $2, generation = $3, record = $4
                WHERE key_id = $1 AND revision = $2 - 1");
            with(update, record).guarded()
        }
        Write::KeepUntil(key, time) => {
            let update = sql("UPDATE keys SET not_after = $2 WHERE key_id = $1");
            update.bind(*key).bind(*time)
        }
        Write::Destroy(key, revision) => {
            let delete = sql("DELETE FROM keys WHERE key_id = $1 AND revision = $2");
            delete.bind(*key).bind(*revision).guarded()
        }
        Write::Notice(notice) => {
            let put = sql("INSERT INTO notices VALUES ($1, $2, $3, $4) ON CONFLICT (certificate_id)
                DO UPDATE SET notice = $2, waiting_since = $3, is_final = $4 WHERE notices.is_final = 0");
            let is_final = notice
                .unverified()
                .is_some_and(|notice| matches!(notice.standing, Standing::Revoked(_)));
            put.bind(slot(notice))
                .bind(json(notice))
                .bind(Timestamp::now())
                .bind(i64::from(is_final))
        }
    }
}

/// Binds the Key ID, the revision, the generation and the sealed bytes.
fn with(statement: Statement, record: &SealedRecord) -> Statement {
    let generation = muhar_hsm::key_version(&record.sealed).unwrap_or_default();
    statement
        .bind(record.key_id)
        .bind(record.revision)
        .bind(generation)
        .bind(&record.sealed[..])
}

/// The certificate's id. A notice about a lost key has one of its own for each account that asks, so
/// that a stranger's takes nobody's place.
fn slot(notice: &Signed<KeyNotice>) -> String {
    let name = |notice: KeyNotice| match (CertificateId::of(&notice.certificate), notice.key_id) {
        (id, KeyNotice::LOST_KEY) => format!("{id} {}", notice.username),
        (id, _) => id.to_string(),
    };
    notice.unverified().map(name).unwrap_or_default()
}

fn json(notice: &Signed<KeyNotice>) -> String {
    serde_json::to_string(notice).expect("a notice is plain data")
}
