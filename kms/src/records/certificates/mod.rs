//! The KMS's index of certificates, from which it picks the one to sign under.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::Event;
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, Turns, sql};
use muhar_esign::{KycData, SignerId};
use muhar_pki::Certificate;
use muhar_protocol::api::KeyNews;
use muhar_protocol::{CeremonyId, CertificateId, Digest, KeyId, Standing, Username, mac_fields};

use crate::records::news;
use crate::records::transactions::Transaction;

/// How often an unsettled row is looked at.
const SETTLE_INTERVAL: SignedDuration = SignedDuration::from_secs(15);
/// Of one account's certificates, only the first this many are candidates.
const MAX_CANDIDATES: i64 = 100;

pub(crate) struct Certificates {
    log: Log,
    store: Store,
    secret: Vec<u8>,
    pub(crate) locks: Turns,
}

pub(crate) struct Entry {
    pub(crate) id: CertificateId,
    pub(crate) account: Username,
    pub(crate) key_id: KeyId,
    pub(crate) certificate: Certificate,
    pub(crate) ceremony: CeremonyId,
    /// The hash of the `txnreq` or `txnref` under which it was enrolled.
    pub(crate) context: Digest,
    pub(crate) created: Timestamp,
    pub(crate) status: Status,
    mobile: Digest,
    pan: Digest,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Status {
    /// The signer is looking at it.
    Offered,
    /// The SAM has its PIN.
    Accepted,
    /// The CA knows that too.
    Active,
    /// The SAM has said that its key is locked.
    Locked,
    Suspended,
    Revoked,
    /// The SAM was restored to a time before its key.
    Lost,
}

impl Status {
    const NAMES: [(Self, &str); 7] = [
        (Self::Offered, "offered"),
        (Self::Accepted, "accepted"),
        (Self::Active, "active"),
        (Self::Locked, "locked"),
        (Self::Suspended, "suspended"),
        (Self::Revoked, "revoked"),
        (Self::Lost, "lost"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    fn news(self, before: Self) -> Option<KeyNews> {
        match (before, self) {
            (_, Self::Locked) => Some(KeyNews::Locked),
            (_, Self::Suspended) => Some(KeyNews::Suspended),
            (_, Self::Revoked) => Some(KeyNews::Revoked),
            (_, Self::Lost) => Some(KeyNews::Lost),
            (Self::Suspended, Self::Active) => Some(KeyNews::Resumed),
            _ => None,
        }
    }

    pub(crate) fn named(name: String) -> Result<Self, ()> {
        Self::NAMES
            .iter()
            .find(|known| known.1 == name)
            .map(|known| known.0)
            .ok_or(())
    }
}

/// A certificate that has just been issued.
pub(crate) struct Offer<'a> {
    pub(crate) account: &'a Username,
    pub(crate) key_id: KeyId,
    pub(crate) certificate: &'a Certificate,
    pub(crate) ceremony: CeremonyId,
    pub(crate) context: Digest,
    pub(crate) holder: &'a KycData,
}

/// The certificate to sign under, or a decoy that looks like one from outside.
pub(crate) struct Choice {
    pub(crate) id: CertificateId,
    pub(crate) key_id: KeyId,
    pub(crate) entry: Option<Entry>,
}

impl Certificates {
    pub(crate) async fn create(store: &Store) -> Result<(), Error> {
        let insert = sql("INSERT INTO secrets VALUES ('index', $1)");
        store
            .commit([insert.bind(&muhar_pki::random::<32>()[..])])
            .await
    }

    pub(crate) async fn open(log: Log) -> Result<Self, Error> {
        let store = log.store().clone();
        let row = store
            .row(sql("SELECT value FROM secrets WHERE name = 'index'"))
            .await?;
        let row = row.ok_or_else(|| Error::Database("the ceremony did not finish".into()))?;
        Ok(Self {
            secret: row.get("value")?,
            store,
            log,
            locks: Turns::default(),
        })
    }

    /// Of the KYC data only two keyed hashes are kept, to match a `signerid` against.
    pub(crate) async fn offer(&self, offer: Offer<'_>) -> Result<(), Error> {
        let now = Timestamp::now();
        let insert = sql(
            "INSERT INTO certificates VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, 'offered', $10, $9)",
        )
        .bind(CertificateId::of(offer.certificate.der()))
        .bind(offer.account)
        .bind(offer.key_id)
        .bind(offer.certificate.der())
        .bind(self.keyed("mobile", &offer.holder.mobile))
        .bind(self.keyed("pan", &offer.holder.pan))
        .bind(offer.ceremony)
        .bind(offer.context)
        .bind(now.as_millisecond())
        .bind(now + SETTLE_INTERVAL);
        let id = CertificateId::of(offer.certificate.der());
        let entry = indexed(offer.account, id, Status::Offered.name())
            .key_id(offer.key_id)
            .ceremony(offer.ceremony);
        self.log
            .commit([insert, Self::put_first(id)], [entry])
            .await
    }

    pub(crate) async fn find(&self, id: CertificateId) -> Result<Option<Entry>, Error> {
        let row = self
            .store
            .row(sql("SELECT * FROM certificates WHERE id = $1").bind(id))
            .await?;
        row.as_ref().map(Entry::read).transpose()
    }

    /// The one that its holder last chose or enrolled comes first.
    pub(crate) async fn of_account(&self, account: &Username) -> Result<Vec<Entry>, Error> {
        let query = sql(
            "SELECT * FROM certificates WHERE account = $1 AND status <> 'offered'
            ORDER BY status = 'revoked', chosen_ms DESC LIMIT $2",
        );
        let rows = self
            .store
            .rows(query.bind(account).bind(MAX_CANDIDATES))
            .await?;
        rows.iter().map(Entry::read).collect()
    }

    /// By count and not by clock, which may have been wrong at an earlier choice.
    pub(crate) fn put_first(id: CertificateId) -> Statement {
        sql("UPDATE certificates SET chosen_ms = 1 + (SELECT max(chosen_ms) FROM certificates AS own
             WHERE own.account = certificates.account) WHERE id = $1").bind(id)
    }

    /// The current certificate that was enrolled for this transaction; or else the first unlocked
    /// one of the algorithm it prefers; or else the first. A suspended, expired or revoked one is
    /// the last resort, so that its holder is told why.
    ///
    /// A `signerid` plays no part. If it did, two requests could be compared to find an account.
    pub(crate) async fn choose(
        &self,
        account: &Username,
        transaction: &Transaction,
    ) -> Result<Choice, Error> {
        let mut candidates = self.of_account(account).await?;
        candidates.retain(|entry| entry.status != Status::Lost);
        let context = Digest::of(transaction.reference().to_string().as_bytes());
        let rank = |entry: &Entry| {
            let is_preferred =
                transaction.request.prefers_rsa == Some(entry.certificate.public_key().is_rsa());
            (
                entry.status == Status::Revoked,
                !entry.is_current(),
                entry.status == Status::Suspended,
                entry.context != context,
                !is_preferred || entry.status == Status::Locked,
            )
        };
        Ok(match candidates.into_iter().min_by_key(rank) {
            Some(entry) => Choice {
                id: entry.id,
                key_id: entry.key_id,
                entry: Some(entry),
            },
            None => self.decoy(account),
        })
    }

    pub(crate) fn belongs_to(&self, entry: &Entry, signer: &SignerId) -> bool {
        match signer {
            SignerId::Username(username) => *username == entry.account,
            SignerId::Mobile(mobile) => self.keyed("mobile", mobile) == entry.mobile,
            SignerId::Pan(pan) => self.keyed("pan", pan) == entry.pan,
            SignerId::Bare(_) => self.belongs_to(entry, &signer.asked_of(&entry.account)),
        }
    }

    /// The same for a name every time, as a real certificate's identifiers would be.
    fn decoy(&self, account: &Username) -> Choice {
        let key = self.keyed("decoy key", account.as_str()).0;
        Choice {
            id: CertificateId(self.keyed("decoy certificate", account.as_str()).0),
            key_id: KeyId(std::array::from_fn(|index| key[index])),
            entry: None,
        }
    }

    pub(crate) async fn unsettled(&self, now: Timestamp) -> Result<Vec<CertificateId>, Error> {
        let query = sql(
            "SELECT id FROM certificates
            WHERE status IN ('offered', 'accepted') AND settle_at NOT BETWEEN $1 AND $2 ORDER BY settle_at LIMIT 100", );
        // A later date than that was set by a wrong clock.
        self.store
            .rows(query.bind(now).bind(now + 10 * SETTLE_INTERVAL))
            .await?
            .iter()
            .map(|row| row.parse("id"))
            .collect()
    }

    /// The next hundred, by id, of those that were offered since then, or were lost before.
    pub(crate) async fn offered_since(
        &self,
        since: Timestamp,
        after: &str,
    ) -> Result<Vec<Entry>, Error> {
        let query = sql(
            "SELECT * FROM certificates WHERE id > $1 AND (created_ms >= $2 OR status = 'lost')
             ORDER BY id LIMIT 100",
        );
        self.store
            .rows(query.bind(after).bind(since.as_millisecond()))
            .await?
            .iter()
            .map(Entry::read)
            .collect()
    }

    pub(crate) async fn postpone(&self, id: CertificateId) -> Result<(), Error> {
        let update = sql("UPDATE certificates SET settle_at = $2 WHERE id = $1").bind(id);
        self.store
            .commit([update.bind(Timestamp::now() + SETTLE_INTERVAL)])
            .await
    }

    /// A revocation is final, and only the SAM's notice ends a suspension.
    pub(crate) async fn mark(&self, id: CertificateId, status: Status) -> Result<(), Error> {
        self.change(id, status, |old| {
            old != Status::Suspended || matches!(status, Status::Revoked | Status::Lost)
        })
        .await
    }

    pub(crate) async fn follow(&self, id: CertificateId, standing: Standing) -> Result<(), Error> {
        match standing {
            Standing::Active => {
                self.change(id, Status::Active, |old| old == Status::Suspended)
                    .await
            }
            Standing::Suspended => self.mark(id, Status::Suspended).await,
            Standing::Revoked(_) => self.mark(id, Status::Revoked).await,
        }
    }

    /// The new status, its entry and the holder's news are one commit.
    async fn change(
        &self,
        id: CertificateId,
        status: Status,
        may_leave: impl Fn(Status) -> bool,
    ) -> Result<(), Error> {
        let is_to_change = |old| old != status && old != Status::Revoked && may_leave(old);
        while let Some(old) = self.find(id).await?.filter(|old| is_to_change(old.status)) {
            let update = sql("UPDATE certificates SET status = $2 WHERE id = $1 AND status = $3")
                .bind(id)
                .bind(status.name())
                .bind(old.status.name());
            let news = status
                .news(old.status)
                .map(|news| news::add(&old.account, news));
            let entry = indexed(&old.account, id, status.name());
            match self
                .log
                .commit([update.guarded()].into_iter().chain(news), [entry])
                .await
            {
                Err(Error::Conflict) => {}
                other => return other,
            }
        }
        Ok(())
    }

    pub(crate) async fn remove(&self, entry: &Entry) -> Result<(), Error> {
        let delete = sql("DELETE FROM certificates WHERE id = $1").bind(entry.id);
        self.log
            .commit([delete], [indexed(&entry.account, entry.id, "withdrawn")])
            .await
    }

    pub(crate) fn keyed(&self, label: &str, value: &str) -> Digest {
        Digest(mac_fields(
            &self.secret,
            &[label.as_bytes(), value.as_bytes()],
        ))
    }
}

impl Entry {
    pub(crate) fn is_current(&self) -> bool {
        self.status != Status::Revoked && self.certificate.is_valid_at(Timestamp::now())
    }

    /// Whether the SAM should have its key.
    pub(crate) fn is_enrolled(&self) -> bool {
        self.is_current() && self.status != Status::Offered
    }

    fn read(row: &Row) -> Result<Self, Error> {
        Ok(Self {
            id: row.parse("id")?,
            account: row.parse("account")?,
            key_id: row.parse("key_id")?,
            certificate: row.decode("der", |der: Vec<u8>| Certificate::from_der(&der))?,
            ceremony: row.parse("ceremony")?,
            context: row.parse("context")?,
            created: row.decode("created_ms", Timestamp::from_millisecond)?,
            status: row.decode("status", Status::named)?,
            mobile: row.parse("mobile")?,
            pan: row.parse("pan")?,
        })
    }
}

fn indexed(account: &Username, id: CertificateId, status: &'static str) -> muhar_audit::Entry {
    muhar_audit::Entry::new(Event::CertificateIndexed, "kms", Timestamp::now())
        .account(account.clone())
        .certificate_id(id)
        .reason(status)
}
