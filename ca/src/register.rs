//! Every certificate that the CA has issued, and its status.
//!
//! A certificate is `pending` until a SAM says that its signer accepted it, and then `valid`. One
//! that is declined or abandoned is `held`: revoked, until a SAM says otherwise. The KMS can cause
//! that by its silence, so it must not be final (I3). One that the operator has `revoked` stays so.

use jiff::Timestamp;
use muhar_audit::{Entry, Event, Log, TABLES};
use muhar_pki::Certificate;
use muhar_protocol::{CertificateId, KeyAttestation, Username};
use muhar_store::{Error, Row, Schema, Statement, Store, sql};
use muhar_validation::ocsp::Status;
use muhar_validation::{CrlReason, Revocation};

use crate::{Listing, Reason};

pub(crate) const SCHEMA: Schema = Schema {
    service: "ca",
    migrations: &[&[
        TABLES[0],
        TABLES[1],
        TABLES[2],
        "CREATE TABLE certificates (
            id TEXT PRIMARY KEY, serial TEXT NOT NULL UNIQUE, account TEXT NOT NULL,
            key_id TEXT NOT NULL UNIQUE, der BYTEA NOT NULL, not_after BIGINT NOT NULL,
            status TEXT NOT NULL, accept_by BIGINT NOT NULL, revoked_at BIGINT NOT NULL,
            reason TEXT NOT NULL)",
        "CREATE INDEX certificates_by_account ON certificates (account)",
        "CREATE TABLE revocations (version BIGINT NOT NULL)",
        "INSERT INTO revocations VALUES (0)",
        "CREATE INDEX certificates_by_status ON certificates (status, accept_by)",
    ]],
};

pub(crate) struct Register {
    pub(crate) store: Store,
    pub(crate) log: Log,
}

impl Register {
    /// [`Error::Conflict`] means that the key already has a certificate.
    pub(crate) async fn add(
        &self,
        certificate: &Certificate,
        key: &KeyAttestation,
        accept_by: Timestamp,
        entry: Entry,
    ) -> Result<(), Error> {
        let id = CertificateId::of(certificate.der());
        let insert = sql(
            "INSERT INTO certificates VALUES ($1, $2, $3, $4, $5, $6, 'pending', $7, $8, '')
            ON CONFLICT DO NOTHING",
        )
        .bind(id)
        .bind(hex::encode(certificate.serial()))
        .bind(&key.username)
        .bind(key.key_id)
        .bind(certificate.der())
        .bind(certificate.not_after())
        .bind(accept_by)
        .bind(entry.time);
        self.log
            .commit([insert.guarded()], [entry.certificate_id(id)])
            .await
    }

    /// Whether the certificate is now valid.
    pub(crate) async fn confirm(&self, id: CertificateId, entry: Entry) -> Result<bool, Error> {
        let update = sql("UPDATE certificates SET status = 'valid'
            WHERE id = $1 AND status IN ('pending', 'held')");
        match self
            .log
            .commit([changed(), update.bind(id).guarded()], [entry])
            .await
        {
            Err(Error::Conflict) => {
                let valid = sql("SELECT id FROM certificates WHERE id = $1 AND status = 'valid'");
                Ok(self.store.row(valid.bind(id)).await?.is_some())
            }
            other => other.map(|()| true),
        }
    }

    /// Holds the certificate if it is still pending.
    pub(crate) async fn withdraw(&self, id: CertificateId, entry: Entry) -> Result<(), Error> {
        match self
            .store
            .row(sql("SELECT * FROM certificates WHERE id = $1").bind(id))
            .await?
        {
            Some(row) => self.hold(&row, entry.reason("declined")).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn hold_abandoned(&self, now: Timestamp) -> Result<(), Error> {
        let overdue = sql(
            "SELECT * FROM certificates WHERE status = 'pending' AND accept_by < $1 LIMIT 1000",
        );
        for row in self.store.rows(overdue.bind(now)).await? {
            let entry = Entry::new(Event::CertificateHeld, "ca", now);
            self.hold(&row, entry.reason("abandoned")).await?;
        }
        Ok(())
    }

    async fn hold(&self, row: &Row, entry: Entry) -> Result<(), Error> {
        let update =
            sql("UPDATE certificates SET status = 'held' WHERE id = $1 AND status = 'pending'");
        match self
            .change(row, update.bind(row.get::<String>("id")?), entry)
            .await
        {
            Err(Error::Conflict) => Ok(()),
            other => other,
        }
    }

    /// Whether there is such a certificate. [`Error::Conflict`] means that it was already revoked.
    pub(crate) async fn revoke(&self, serial: &[u8], reason: Reason) -> Result<bool, Error> {
        let Some(row) = self.by_serial(serial).await? else {
            return Ok(false);
        };
        let entry = Entry::by_operator(Event::CertificateRevoked).reason(reason.0);
        // One that was never valid keeps its first date.
        let update = sql("UPDATE certificates SET status = 'revoked', reason = $2,
                revoked_at = CASE status WHEN 'valid' THEN $3 ELSE revoked_at END
            WHERE serial = $1 AND status <> 'revoked'");
        let update = update
            .bind(hex::encode(serial))
            .bind(reason.0)
            .bind(entry.time);
        self.change(&row, update, entry).await.map(|()| true)
    }

    async fn change(&self, row: &Row, update: Statement, entry: Entry) -> Result<(), Error> {
        let entry = entry
            .account(row.parse("account")?)
            .key_id(row.parse("key_id")?);
        self.log
            .commit(
                [changed(), update.guarded()],
                [entry.certificate_id(row.parse("id")?)],
            )
            .await
    }

    /// A pending certificate is on hold too.
    pub(crate) async fn status(&self, serial: &[u8]) -> Result<Status, Error> {
        Ok(match self.by_serial(serial).await? {
            None => Status::Unknown,
            Some(row) if row.get::<String>("status")? == "valid" => Status::Good,
            Some(row) => Status::Revoked(revocation(&row)?),
        })
    }

    /// For the CRL. A pending certificate is left out: the list would outlive its acceptance.
    pub(crate) async fn revoked(
        &self,
        unexpired_at: Timestamp,
    ) -> Result<Vec<(Vec<u8>, Revocation)>, Error> {
        let query = sql("SELECT serial, revoked_at, reason FROM certificates
            WHERE status IN ('held', 'revoked') AND not_after >= $1 ORDER BY serial");
        let entry = |row: &Row| {
            Ok((
                row.decode("serial", hex::decode::<String>)?,
                revocation(row)?,
            ))
        };
        self.store
            .rows(query.bind(unexpired_at))
            .await?
            .iter()
            .map(entry)
            .collect()
    }

    /// Rises with every change of a status, by any process.
    pub(crate) async fn revocations_version(&self) -> Result<i64, Error> {
        let row = self
            .store
            .row(sql("SELECT version FROM revocations"))
            .await?;
        row.ok_or_else(|| Error::Database("`revocations` is empty".into()))?
            .get("version")
    }

    pub(crate) async fn of_account(&self, account: &Username) -> Result<Vec<Listing>, Error> {
        let query = sql("SELECT * FROM certificates WHERE account = $1 ORDER BY accept_by");
        let listing = |row: &Row| {
            Ok(Listing {
                serial: row.get("serial")?,
                status: row.get("status")?,
                not_after: row.time("not_after")?,
            })
        };
        self.store
            .rows(query.bind(account))
            .await?
            .iter()
            .map(listing)
            .collect()
    }

    async fn by_serial(&self, serial: &[u8]) -> Result<Option<Row>, Error> {
        self.store
            .row(sql("SELECT * FROM certificates WHERE serial = $1").bind(hex::encode(serial)))
            .await
    }
}

fn changed() -> Statement {
    sql("UPDATE revocations SET version = version + 1")
}

/// Until a certificate has been valid, `revoked_at` is when it was issued.
fn revocation(row: &Row) -> Result<Revocation, Error> {
    let reason = row.get::<String>("reason")?.parse::<Reason>();
    Ok(Revocation {
        time: row.time("revoked_at")?,
        reason: reason.map_or(CrlReason::CertificateHold, |reason| reason.1),
    })
}
