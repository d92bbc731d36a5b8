//! Every certificate that the CA has issued, and its status.
//!
//! A certificate is `pending` until a SAM says that its signer accepted it, and then `valid`. One
//! that is declined or abandoned is `held`: revoked, until a SAM says otherwise. The KMS can cause
//! that by its silence, so it must not be final (I3). One that a SAM has `suspended` is on
//! hold until the SAM resumes it. One that is `revoked` stays so. A one-time key's is `valid` at once.

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_lifecycle::{Clock, Node};
use muhar_pki::Certificate;
use muhar_protocol::{
    CaRevocation, CertificateId, KeyId, KeyNotice, Purpose, Reason, Standing, Username,
};

use super::rows::{Issuer, NewRow, changed, date_if_revoked, tell_sam};

/// One of an account's certificates.
pub struct Listing {
    /// In hex.
    pub serial: String,
    pub status: String,
    pub not_after: Timestamp,
}

/// Whose key a certificate is for.
#[derive(Clone)]
pub(crate) struct Holder {
    pub(crate) account: Username,
    pub(crate) key_id: KeyId,
    pub(crate) is_one_time: bool,
    /// It is put on hold unless it is confirmed by then.
    pub(crate) accept_by: Timestamp,
}

#[derive(Clone)]
pub(crate) struct Register {
    pub(crate) store: Store,
    pub(crate) log: Log,
    pub(crate) clock: Clock,
}

impl Register {
    pub(crate) fn new(node: &Node) -> Self {
        Self {
            store: node.store().clone(),
            log: node.log.clone(),
            clock: node.clock.clone(),
        }
    }

    /// [`Error::Conflict`] means that the key already has a certificate.
    pub(crate) async fn add(
        &self,
        certificate: &Certificate,
        issuer: &Issuer,
        holder: &Holder,
        also: Option<Statement>,
        entry: Entry,
    ) -> Result<(), Error> {
        let row = NewRow {
            accept_by: holder.accept_by,
            // Its key can sign only what was approved, and its revocation data goes into that signature.
            status: if holder.is_one_time {
                "valid"
            } else {
                "pending"
            },
            ..NewRow::pending(
                certificate,
                issuer,
                (&holder.account, holder.key_id),
                entry.time,
            )
        };
        let mut entry = about(certificate, issuer, entry);
        entry.purpose = holder.is_one_time.then_some(Purpose::SignOnce);
        let changes = [row.insert().guarded()].into_iter().chain(also);
        self.log.commit(changes, [entry]).await
    }

    /// Publishes a SAM's notice, unless a later one has come or the certificate is revoked.
    pub(crate) async fn follow(
        &self,
        certificate: &Certificate,
        issuer: &Issuer,
        notice: &KeyNotice,
        entry: Entry,
    ) -> Result<(), Error> {
        let (status, reason, event) = match notice.standing {
            Standing::Active => ("valid", "", Event::CertificateConfirmed),
            Standing::Suspended => ("suspended", "", Event::CertificateHeld),
            Standing::Revoked(reason) => ("revoked", reason.as_str(), Event::CertificateRevoked),
        };
        // A date in the future, from the SAM's clock, would leave the certificate good until then.
        let since = notice.time.min(entry.time);
        let id = CertificateId::of(certificate.der());
        let update = sql(
            "UPDATE certificates SET status = $2, reason = $3, noticed_ms = $4,
                revoked_at = CASE WHEN status = 'valid' OR $5 < revoked_at THEN $5 ELSE revoked_at END
            WHERE id = $1 AND status <> 'revoked' AND (noticed_ms < $4 OR $2 = 'revoked')",
        );
        let update = update
            .bind(id)
            .bind(status)
            .bind(reason)
            .bind(notice.time.as_millisecond())
            .bind(since);
        // A CA that was restored may never have heard of it.
        let insert = NewRow::pending(
            certificate,
            issuer,
            (&notice.username, notice.key_id),
            since,
        )
        .insert();
        let entry = Entry { event, ..entry }
            .account(notice.username.clone())
            .key_id(notice.key_id);
        // One that is out of force already keeps its date.
        let known = self.by_serial(certificate.serial()).await?;
        let date = match known.filter(|_| event == Event::CertificateRevoked) {
            Some(row) => date_if_revoked(&row, since)?,
            None => since,
        };
        let entry = about(certificate, issuer, entry).effective(date);
        let entry = entry.reason(match notice.standing {
            Standing::Active => "resumed",
            Standing::Suspended => status,
            Standing::Revoked(_) => reason,
        });
        let changes = [
            insert,
            update.guarded(),
            changed(&hex::encode(certificate.serial())),
        ];
        match self.log.commit(changes, [entry]).await {
            Err(Error::Conflict) => Ok(()),
            other => other,
        }
    }

    pub(crate) async fn is_of(
        &self,
        certificate: &Certificate,
        account: &Username,
    ) -> Result<bool, Error> {
        let query = sql("SELECT id FROM certificates WHERE id = $1 AND account = $2");
        let id = CertificateId::of(certificate.der());
        let row = self.store.row(query.bind(id).bind(account)).await?;
        Ok(row.is_some())
    }

    /// Whether the certificate is now accepted.
    pub(crate) async fn confirm(&self, id: CertificateId, entry: Entry) -> Result<bool, Error> {
        // It goes round again if the certificate is held meanwhile.
        loop {
            let query = sql("SELECT serial, status FROM certificates WHERE id = $1");
            let Some(row) = self.store.row(query.bind(id)).await? else {
                return Ok(false);
            };
            let (serial, status) = (row.get::<String>("serial")?, row.get::<String>("status")?);
            if !["pending", "held"].contains(&&*status) {
                return Ok(status != "revoked");
            }
            // No CRL lists a pending one.
            let relisted = (status == "held").then(|| changed(&serial));
            let update =
                sql("UPDATE certificates SET status = 'valid' WHERE id = $1 AND status = $2");
            let changes = [update.bind(id).bind(status).guarded()]
                .into_iter()
                .chain(relisted);
            match self.log.commit(changes, [entry.clone()]).await {
                Err(Error::Conflict) => {}
                other => return other.map(|()| true),
            }
        }
    }

    /// Holds the certificate if it is still pending.
    pub(crate) async fn withdraw(&self, id: CertificateId, entry: Entry) -> Result<(), Error> {
        let query = sql("SELECT * FROM certificates WHERE id = $1");
        match self.store.row(query.bind(id)).await? {
            Some(row) => self.hold(&row, entry.reason("declined")).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn hold_abandoned(&self) -> Result<(), Error> {
        let overdue = sql(
            "SELECT * FROM certificates WHERE status = 'pending' AND accept_by < $1 LIMIT 1000",
        );
        for row in self.store.rows(overdue.bind(self.clock.now())).await? {
            let entry = Entry::new(Event::CertificateHeld, "ca", Timestamp::now());
            self.hold(&row, entry.reason("abandoned")).await?;
        }
        Ok(())
    }

    async fn hold(&self, row: &Row, entry: Entry) -> Result<(), Error> {
        let update =
            sql("UPDATE certificates SET status = 'held' WHERE id = $1 AND status = 'pending'");
        let update = update.bind(row.get::<String>("id")?).guarded();
        match self.change(row, [update], entry).await {
            Err(Error::Conflict) => Ok(()),
            other => other,
        }
    }

    /// Whether there is such a certificate. [`Error::Conflict`] means that it was already revoked.
    pub(crate) async fn revoke(
        &self,
        serial: &[u8],
        reason: Reason,
        at: Option<Timestamp>,
        actor: &str,
    ) -> Result<bool, Error> {
        let Some(row) = self.by_serial(serial).await? else {
            return Ok(false);
        };
        let (status, entry) = (
            row.get::<String>("status")?,
            Entry::new(Event::CertificateRevoked, actor, Timestamp::now()),
        );
        let date = date_if_revoked(&row, at.unwrap_or(entry.time))?;
        // A date only ever moves earlier, and a reason that was given stays.
        let reason = match row.parse("reason") {
            Ok(_) if at.is_none() || date.as_second() >= row.get("revoked_at")? => {
                return Err(Error::Conflict);
            }
            Ok(given) if reason == Reason::Unspecified => given,
            _ => reason,
        };
        let entry = entry.reason(reason.as_str()).effective(date);
        let update = sql(
            "UPDATE certificates SET status = 'revoked', reason = $2, revoked_at = $3 WHERE serial = $1 AND status = $4",
        );
        let update = update
            .bind(hex::encode(serial))
            .bind(reason.as_str())
            .bind(date)
            .bind(status);
        let unnoted = tell_sam(&hex::encode(serial));
        self.change(&row, [update.guarded(), unnoted], entry)
            .await
            .map(|()| true)
    }

    /// For a certificate that has no row: one of the CA's own, or one that a restore has forgotten.
    pub(crate) async fn revoke_unlisted(
        &self,
        serial: &[u8],
        issuer: &Issuer,
        reason: Reason,
        latest_end: Timestamp,
        entry: Entry,
    ) -> Result<(), Error> {
        let row = NewRow {
            holder: None,
            serial,
            der: &[],
            issuer: &issuer.label,
            not_after: latest_end,
            status: "revoked",
            reason: reason.as_str(),
            accept_by: Timestamp::UNIX_EPOCH,
            since: entry.effective.unwrap_or(entry.time),
        };
        let serial = hex::encode(serial);
        let changes = [row.insert().guarded(), changed(&serial)];
        let entry = Entry {
            issuer: issuer.id,
            ..entry
        };
        let entry = entry
            .reason(reason.as_str())
            .serial(serial)
            .not_after(latest_end);
        self.log.commit(changes, [entry]).await
    }

    async fn change(
        &self,
        row: &Row,
        changes: impl IntoIterator<Item = Statement>,
        entry: Entry,
    ) -> Result<(), Error> {
        // One that was revoked as forgotten has only its serial number.
        let entry = Entry {
            account: row.parse("account").ok(),
            key_id: row.parse("key_id").ok(),
            certificate_id: row.parse("id").ok(),
            ..entry
        };
        let entry = entry
            .serial(row.get("serial")?)
            .not_after(row.time("not_after")?);
        let relisted = changed(&row.get::<String>("serial")?);
        self.log
            .commit(changes.into_iter().chain([relisted]), [entry])
            .await
    }

    /// The operator's revocations, but for those that the KMS has noted.
    pub(crate) async fn unnoted(
        &self,
        noted: &[CertificateId],
    ) -> Result<Vec<(Username, CaRevocation)>, Error> {
        if !noted.is_empty() {
            let delete = |&id: &CertificateId| sql("DELETE FROM unnoted WHERE id = $1").bind(id);
            self.store.commit(noted.iter().map(delete)).await?;
        }
        // At random, so that none that the SAM refuses can hold up the rest.
        let query = sql("SELECT id, account, reason, revoked_at FROM certificates
            WHERE id IN (SELECT id FROM unnoted ORDER BY random() LIMIT 100)");
        let read = |row: &Row| {
            let revocation = CaRevocation {
                certificate_id: row.parse("id")?,
                reason: row.parse("reason")?,
                time: row.time("revoked_at")?,
            };
            Ok((row.parse("account")?, revocation))
        };
        self.store.rows(query).await?.iter().map(read).collect()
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
        let rows = self.store.rows(query.bind(account)).await?;
        rows.iter().map(listing).collect()
    }

    pub(crate) async fn by_serial(&self, serial: &[u8]) -> Result<Option<Row>, Error> {
        self.store
            .row(sql("SELECT * FROM certificates WHERE serial = $1").bind(hex::encode(serial)))
            .await
    }
}

/// A catch-up needs these, for a certificate that the backup never knew.
pub(crate) fn about(certificate: &Certificate, issuer: &Issuer, entry: Entry) -> Entry {
    Entry {
        issuer: issuer.id,
        ..entry
    }
    .certificate_id(CertificateId::of(certificate.der()))
    .serial(hex::encode(certificate.serial()))
    .not_after(certificate.not_after())
}
