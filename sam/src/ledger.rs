//! The SAM's database: sealed records, used grants and the audit log.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Log, TABLES};
use muhar_protocol::{CertificateId, GrantId, Username};
use muhar_store::{Error, Schema, Statement, Store, sql};

use crate::core::{Durable, Journal, SealedRecord, Write};

pub(crate) const SCHEMA: Schema = Schema {
    service: "sam",
    migrations: &[&[
        TABLES[0],
        TABLES[1],
        TABLES[2],
        "CREATE TABLE keys (
            key_id TEXT PRIMARY KEY, account TEXT NOT NULL, certificate_id TEXT NOT NULL UNIQUE,
            revision BIGINT NOT NULL, record BYTEA NOT NULL)",
        "CREATE TABLE used_grants (id TEXT PRIMARY KEY, expires BIGINT NOT NULL)",
        "CREATE INDEX used_grants_by_expiry ON used_grants (expires)",
    ]],
};

/// A used grant is remembered this long after it expires, in case a clock is set back.
const GRANT_MEMORY: SignedDuration = SignedDuration::from_hours(24);

pub(crate) struct Ledger {
    pub(crate) store: Store,
    log: Log,
}

impl Ledger {
    pub(crate) fn new(store: Store, log: Log) -> Self {
        Self { store, log }
    }

    pub(crate) async fn record(
        &self,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<Option<SealedRecord>, Error> {
        let query = sql("SELECT * FROM keys WHERE account = $1 AND certificate_id = $2");
        let Some(row) = self
            .store
            .row(query.bind(account).bind(certificate))
            .await?
        else {
            return Ok(None);
        };
        Ok(Some(SealedRecord {
            key_id: row.parse("key_id")?,
            account: account.clone(),
            certificate_id: certificate,
            revision: row.get("revision")?,
            sealed: row.get("record")?,
        }))
    }

    pub(crate) async fn is_used(&self, grant: Option<GrantId>) -> Result<bool, Error> {
        let Some(grant) = grant else {
            return Ok(false);
        };
        let query = sql("SELECT id FROM used_grants WHERE id = $1").bind(grant);
        Ok(self.store.row(query).await?.is_some())
    }

    pub(crate) async fn commit(&self, journal: &Journal) -> Result<Durable, Error> {
        let changes: Vec<_> = journal.writes().iter().flat_map(statements).collect();
        self.log.commit(changes, journal.entries()).await?;
        Ok(Durable)
    }
}

/// Each is guarded, so that of two nodes that read the same state only one gets to answer (I6).
fn statements(write: &Write) -> Vec<Statement> {
    match write {
        Write::UseGrant(id, expires) => vec![
            sql("INSERT INTO used_grants VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(*id)
                .bind(*expires)
                .guarded(),
            sql("DELETE FROM used_grants WHERE expires < $1").bind(Timestamp::now() - GRANT_MEMORY),
        ],
        Write::Insert(record) => vec![
            sql("INSERT INTO keys VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING")
                .bind(record.key_id)
                .bind(&record.account)
                .bind(record.certificate_id)
                .bind(record.revision)
                .bind(&record.sealed[..])
                .guarded(),
        ],
        Write::Update(record) => vec![
            sql("UPDATE keys SET revision = $2, record = $3
                WHERE key_id = $1 AND revision = $2 - 1")
            .bind(record.key_id)
            .bind(record.revision)
            .bind(&record.sealed[..])
            .guarded(),
        ],
    }
}
