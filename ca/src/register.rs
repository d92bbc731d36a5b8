//! Every certificate that the CA has issued, and its status.
//!
//! A certificate is `pending` until a SAM says that its signer accepted it, and then `valid`. One
//! that is declined or abandoned is `held`: revoked, until a SAM says otherwise. The KMS can cause
//! that by its silence, so it must not be final (I3).

use jiff::Timestamp;
use muhar_audit::{Entry, Event, Log, TABLES};
use muhar_pki::Certificate;
use muhar_protocol::{CertificateId, KeyAttestation};
use muhar_store::{Error, Row, Schema, Store, sql};

pub(crate) const SCHEMA: Schema = Schema {
    service: "ca",
    migrations: &[&[
        TABLES[0],
        TABLES[1],
        "CREATE TABLE certificates (
            id TEXT PRIMARY KEY, serial TEXT NOT NULL UNIQUE, account TEXT NOT NULL,
            key_id TEXT NOT NULL UNIQUE, der BYTEA NOT NULL, not_after BIGINT NOT NULL,
            status TEXT NOT NULL, accept_by BIGINT NOT NULL, revoked_at BIGINT NOT NULL)",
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
            "INSERT INTO certificates VALUES ($1, $2, $3, $4, $5, $6, 'pending', $7, 0)
            ON CONFLICT DO NOTHING",
        )
        .bind(id)
        .bind(hex::encode(certificate.serial()))
        .bind(&key.username)
        .bind(key.key_id)
        .bind(certificate.der())
        .bind(certificate.not_after())
        .bind(accept_by);
        self.log
            .commit([insert.guarded()], [entry.certificate_id(id)])
            .await
    }

    /// Whether the certificate is now valid.
    pub(crate) async fn confirm(&self, id: CertificateId, entry: Entry) -> Result<bool, Error> {
        let update = sql("UPDATE certificates SET status = 'valid'
            WHERE id = $1 AND status IN ('pending', 'held')");
        match self.log.commit([update.bind(id).guarded()], [entry]).await {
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
        let id: CertificateId = row.parse("id")?;
        let update = sql("UPDATE certificates SET status = 'held', revoked_at = $2
            WHERE id = $1 AND status = 'pending'");
        let update = update.bind(id).bind(entry.time).guarded();
        let entry = entry
            .account(row.parse("account")?)
            .key_id(row.parse("key_id")?);
        match self.log.commit([update], [entry.certificate_id(id)]).await {
            Err(Error::Conflict) => Ok(()),
            other => other,
        }
    }
}
