//! The changes to another CA's certificates that it has still to hear of.
//!
//! No queue is kept. `told` is what that CA last agreed to, so whatever changes a status is followed,
//! a restore too.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_database::{Error, Row, sql};
use muhar_validation::CrlReason;

use super::register::Register;
use super::requests::{LEASE, LONGEST_WAIT};
use super::schema::is_untold;
use super::statuses::revocation;

pub(crate) struct Untold {
    pub(crate) serial: Vec<u8>,
    /// Empty if a restore has entered it.
    pub(crate) der: Vec<u8>,
    pub(crate) issuer: String,
    pub(crate) not_after: Timestamp,
    /// Whether no signer has accepted it.
    pub(crate) is_unaccepted: bool,
    pub(crate) reason: CrlReason,
    /// What `told` is to be, and what it was.
    wanted: &'static str,
    before: String,
}

impl Untold {
    fn read(row: &Row) -> Result<Self, Error> {
        let status = row.get::<String>("status")?;
        let (wanted, reason) = match &*status {
            "pending" | "valid" => ("valid", CrlReason::RemoveFromCRL),
            "revoked" => ("revoked", revocation(row)?.reason),
            _ => ("held", CrlReason::CertificateHold),
        };
        Ok(Self {
            serial: row.decode("serial", hex::decode::<String>)?,
            der: row.get("der")?,
            issuer: row.get("issuer")?,
            not_after: row.time("not_after")?,
            is_unaccepted: status == "held",
            reason,
            wanted,
            before: row.get("told")?,
        })
    }
}

impl Register {
    /// One that is due, and that no other node will now take up. Until its answer is stored, the CA
    /// may or may not know.
    pub(crate) async fn claim_untold(&self) -> Result<Option<Untold>, Error> {
        let now = Timestamp::now();
        let query = sql(concat!(
            "SELECT * FROM certificates WHERE ",
            is_untold!(),
            " AND (tell_at <= $1 OR tell_at > $2) ORDER BY tell_at LIMIT 1"
        ));
        let Some(row) = self
            .store
            .row(query.bind(now).bind(now + 2 * LONGEST_WAIT))
            .await?
        else {
            return Ok(None);
        };
        let claim = sql("UPDATE certificates SET told = 'unsure', tell_at = $2 WHERE serial = $1 AND tell_at = $3 AND told = $4")
            .bind(row.get::<String>("serial")?)
            .bind(now + LEASE)
            .bind(row.get::<i64>("tell_at")?)
            .bind(row.get::<String>("told")?);
        match self.store.commit([claim.guarded()]).await {
            Err(Error::Conflict) => Ok(None),
            other => other.and_then(|()| Untold::read(&row).map(Some)),
        }
    }

    pub(crate) async fn mark_told(
        &self,
        untold: &Untold,
        transaction: Option<[u8; 16]>,
    ) -> Result<(), Error> {
        let serial = hex::encode(&untold.serial);
        let update = sql("UPDATE certificates SET told = $2, tell_at = 0 WHERE serial = $1");
        let update = update.bind(&*serial).bind(untold.wanted);
        let entry = Entry::new(Event::CaAsked, "ca", Timestamp::now())
            .serial(serial)
            .reason(untold.wanted);
        let entry = transaction.map(|id| entry.reference(hex::encode(id)));
        self.log.commit([update], entry).await
    }

    pub(crate) async fn tell_later(
        &self,
        untold: &Untold,
        may_have_heard: bool,
        wait: SignedDuration,
    ) -> Result<(), Error> {
        let update = sql("UPDATE certificates SET told = $2, tell_at = $3 WHERE serial = $1");
        let told = if may_have_heard {
            "unsure"
        } else {
            &untold.before
        };
        let update = update.bind(hex::encode(&untold.serial)).bind(told);
        self.store
            .commit([update.bind(Timestamp::now() + wait)])
            .await
    }

    /// The serial numbers of a few that have been tried in vain.
    pub(crate) async fn stuck(&self) -> Result<Vec<String>, Error> {
        let query = sql(concat!(
            "SELECT serial FROM certificates WHERE ",
            is_untold!(),
            " AND tell_at > 0 LIMIT 10"
        ));
        self.store
            .rows(query)
            .await?
            .iter()
            .map(|row| row.get("serial"))
            .collect()
    }
}
