//! The requests to another CA whose outcome is not known.
//!
//! Each is stored before it is sent, and goes in the commit that records what came of it. One with a
//! `doubt` can be settled only by a person who looks at that CA.

use der::{Decode, Encode};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_cmp::Body;
use muhar_database::{Error, Row, Statement, sql};
use muhar_pki::{Name, PublicKey};

use super::register::{Holder, Register};

/// Longer than an exchange can take, so that no other node takes it up meanwhile.
pub(crate) const LEASE: SignedDuration = SignedDuration::from_mins(1);
/// A date further ahead than this was set by a wrong clock.
pub(crate) const LONGEST_WAIT: SignedDuration = SignedDuration::from_hours(1);

pub(crate) struct OpenRequest {
    /// The CMP transaction.
    pub(crate) id: [u8; 16],
    pub(crate) holder: Holder,
    pub(crate) subject: Name,
    pub(crate) key: PublicKey,
    pub(crate) body: Body,
    pub(crate) asked: Timestamp,
    /// How often it has been repeated.
    pub(crate) attempts: i64,
    pub(crate) doubt: String,
}

impl OpenRequest {
    pub(crate) fn entry(&self, event: Event) -> Entry {
        Entry::new(event, "ca", Timestamp::now())
            .account(self.holder.account.clone())
            .key_id(self.holder.key_id)
            .reference(hex::encode(self.id))
    }

    pub(crate) fn delete(&self) -> Statement {
        sql("DELETE FROM requests WHERE id = $1").bind(hex::encode(self.id))
    }

    fn read(row: &Row) -> Result<Self, Error> {
        let asked = row.time("asked")?;
        Ok(Self {
            id: row.decode("id", |id: String| <[u8; 16] as hex::FromHex>::from_hex(id))?,
            holder: Holder {
                account: row.parse("account")?,
                key_id: row.parse("key_id")?,
                is_one_time: row.get::<i64>("is_one_time")? != 0,
                accept_by: asked,
            },
            subject: row.decode("subject", |der: Vec<u8>| Name::from_der(&der))?,
            key: row.decode("public_key", |der: Vec<u8>| PublicKey::from_der(&der))?,
            body: row.decode("body", |der: Vec<u8>| Body::from_der(&der))?,
            asked,
            attempts: row.get("attempts")?,
            doubt: row.get("doubt")?,
        })
    }
}

impl Register {
    /// [`Error::Conflict`] means that the key has a certificate, or a request for one.
    pub(crate) async fn open_request(
        &self,
        request: &OpenRequest,
        entry: Entry,
    ) -> Result<(), Error> {
        let (holder, unencodable) = (&request.holder, || {
            Error::Database("the request does not encode".into())
        });
        let insert = sql("INSERT INTO requests SELECT $1, $2, $3, $4, $5, $6, $7, $8, 0, $9, ''
            WHERE NOT EXISTS (SELECT id FROM certificates WHERE key_id = $2) ON CONFLICT DO NOTHING")
        .bind(hex::encode(request.id))
        .bind(holder.key_id)
        .bind(&holder.account)
        .bind(i64::from(holder.is_one_time))
        .bind(&*request.subject.to_der().map_err(|_| unencodable())?)
        .bind(&*request.key.to_der())
        .bind(&*request.body.to_der().map_err(|_| unencodable())?)
        .bind(request.asked)
        .bind(request.asked + LEASE);
        self.log
            .commit([insert.guarded()], [entry.reason("requested")])
            .await
    }

    /// For one that is known to have left no certificate in force.
    pub(crate) async fn close_request(
        &self,
        request: &OpenRequest,
        entry: Entry,
    ) -> Result<(), Error> {
        self.log.commit([request.delete()], [entry]).await
    }

    pub(crate) async fn doubt_request(
        &self,
        request: &OpenRequest,
        doubt: &str,
    ) -> Result<(), Error> {
        let entry = request.entry(Event::CaAsked).reason("in-doubt");
        let id = hex::encode(request.id);
        tracing::error!("CMP transaction {id}: {doubt}; see `muhar ca requests`");
        let update = sql("UPDATE requests SET doubt = $2 WHERE id = $1")
            .bind(id)
            .bind(doubt);
        self.log.commit([update], [entry]).await
    }

    pub(crate) async fn postpone_request(
        &self,
        request: &OpenRequest,
        attempts: i64,
        wait: SignedDuration,
    ) -> Result<(), Error> {
        let update = sql("UPDATE requests SET attempts = $2, due = $3 WHERE id = $1");
        let update = update.bind(hex::encode(request.id)).bind(attempts);
        self.store
            .commit([update.bind(Timestamp::now() + wait.min(LONGEST_WAIT))])
            .await
    }

    /// One that is due to be repeated, and that no other node will now take up.
    pub(crate) async fn claim_request(&self) -> Result<Option<OpenRequest>, Error> {
        let now = Timestamp::now();
        let query = sql(
            "SELECT * FROM requests WHERE doubt = '' AND (due <= $1 OR due > $2) ORDER BY due LIMIT 1",
        );
        let Some(row) = self
            .store
            .row(query.bind(now).bind(now + 2 * LONGEST_WAIT))
            .await?
        else {
            return Ok(None);
        };
        let claim = sql("UPDATE requests SET due = $2 WHERE id = $1 AND due = $3");
        let claim = claim
            .bind(row.get::<String>("id")?)
            .bind(now + LEASE)
            .bind(row.get::<i64>("due")?);
        match self.store.commit([claim.guarded()]).await {
            Err(Error::Conflict) => Ok(None),
            other => other.and_then(|()| OpenRequest::read(&row).map(Some)),
        }
    }

    /// The oldest thousand.
    pub(crate) async fn open_requests(&self) -> Result<Vec<OpenRequest>, Error> {
        let rows = self
            .store
            .rows(sql("SELECT * FROM requests ORDER BY asked LIMIT 1000"))
            .await?;
        rows.iter().map(OpenRequest::read).collect()
    }
}
