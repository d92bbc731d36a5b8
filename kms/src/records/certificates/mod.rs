//! The KMS's index of certificates, from which it picks the one to sign under.

use std::sync::Arc;
mod entry;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::Event;
use muhar_audit_writer::Log;
use muhar_database::{Error, KeyedLocks, Statement, Store, sql};
use muhar_esign::{KycData, SignerId};
use muhar_pki::Certificate;
use muhar_protocol::api::KeyNews;
use muhar_protocol::{Blob, CeremonyId, CertificateId, Digest, KeyId, Standing, Username};

pub(crate) use self::entry::{Entry, Status};
use super::mac_key::MacKey;
use super::news;

/// How often an unsettled row is looked at.
const SETTLE_INTERVAL: SignedDuration = SignedDuration::from_secs(15);
/// Of one account's certificates, only the first this many are candidates.
const MAX_CANDIDATES: i64 = 100;
/// WebAuthn Level 3, 5.8.3.
const MAX_PASSKEY_ID_BYTES: usize = 1023;

pub(crate) struct Certificates {
    log: Log,
    store: Store,
    mac_key: Arc<MacKey>,
    pub(crate) locks: KeyedLocks,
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

impl Certificates {
    pub(crate) fn new(log: Log, mac_key: Arc<MacKey>) -> Self {
        Self {
            store: log.store().clone(),
            log,
            mac_key,
            locks: KeyedLocks::default(),
        }
    }

    /// Of the KYC data only two keyed hashes are kept, to match a `signerid` against.
    pub(crate) async fn offer(&self, offer: Offer<'_>) -> Result<(), Error> {
        let (id, now) = (CertificateId::of(offer.certificate.der()), Timestamp::now());
        let insert = sql(
            "INSERT INTO certificates VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, 'offered', $10, $9, 'none')",
        )
        .bind(id)
        .bind(offer.account)
        .bind(offer.key_id)
        .bind(offer.certificate.der())
        .bind(self.mac_key.mac("mobile", &offer.holder.mobile))
        .bind(self.mac_key.mac("pan", &offer.holder.pan))
        .bind(offer.ceremony)
        .bind(offer.context)
        .bind(now.as_millisecond())
        .bind(now + SETTLE_INTERVAL);
        let entry = indexed(offer.account, id, Status::Offered.name())
            .key_id(offer.key_id)
            .ceremony(offer.ceremony);
        self.log.commit([insert, put_first(id)], [entry]).await
    }

    pub(crate) async fn find(&self, id: CertificateId) -> Result<Option<Entry>, Error> {
        let query = sql("SELECT * FROM certificates WHERE id = $1");
        let row = self.store.row(query.bind(id)).await?;
        row.as_ref().map(Entry::read).transpose()
    }

    /// The one that its holder last chose or enrolled comes first.
    pub(crate) async fn of_account(&self, account: &Username) -> Result<Vec<Entry>, Error> {
        let query = sql(
            "SELECT * FROM certificates WHERE account = $1 AND status <> 'offered'
            ORDER BY status = 'revoked', chosen_ms DESC LIMIT $2",
        );
        self.entries(query.bind(account).bind(MAX_CANDIDATES)).await
    }

    /// Its holder wants to sign under it from now on.
    pub(crate) async fn prefer(&self, own: Entry) -> Result<(), Error> {
        let entry = muhar_audit::Entry::new(Event::CertificateChosen, "signer", Timestamp::now());
        let entry = entry.account(own.account).certificate_id(own.id);
        self.log.commit([put_first(own.id)], [entry]).await
    }

    /// Only so that a page knows to ask for it. The SAM has the passkey itself.
    pub(crate) async fn note_passkey(
        &self,
        own: &Entry,
        id: Option<&Blob>,
        news: Option<KeyNews>,
    ) -> Result<(), Error> {
        let id = id.map(|id| {
            if id.len() <= MAX_PASSKEY_ID_BYTES {
                hex::encode(&id.0)
            } else {
                String::new()
            }
        });
        let update = sql("UPDATE certificates SET passkey = $2 WHERE id = $1")
            .bind(own.id)
            .bind(id.unwrap_or("none".into()));
        let news = news.map(|news| news::add(&own.account, news));
        self.store.commit([update].into_iter().chain(news)).await
    }

    /// A decoy has a passkey as often as real certificates do, and with an id as long as theirs.
    pub(crate) async fn decoy_passkey(&self, decoy: CertificateId) -> Result<Option<Blob>, Error> {
        let query = sql(
            "SELECT * FROM certificates WHERE id >= $1 AND status <> 'offered' ORDER BY id LIMIT 1",
        );
        let mut like = self.entries(query.clone().bind(decoy)).await?.pop();
        if like.is_none() {
            like = self.entries(query.bind("")).await?.pop();
        }
        let bytes = (0..).flat_map(|block| {
            self.mac_key
                .mac("decoy passkey", &format!("{decoy} {block}"))
                .0
        });
        Ok(like
            .and_then(|like| like.passkey_id)
            .map(|id| Blob(bytes.take(id.len()).collect())))
    }

    pub(crate) fn belongs_to(&self, entry: &Entry, signer: &SignerId) -> bool {
        match signer {
            SignerId::Username(username) => *username == entry.account,
            SignerId::Mobile(mobile) => self.mac_key.mac("mobile", mobile) == entry.mobile,
            SignerId::Pan(pan) => self.mac_key.mac("pan", pan) == entry.pan,
            SignerId::Bare(_) => self.belongs_to(entry, &signer.asked_of(&entry.account)),
        }
    }

    pub(crate) async fn unsettled(&self, now: Timestamp) -> Result<Vec<CertificateId>, Error> {
        let query = sql(
            "SELECT id FROM certificates
            WHERE status IN ('offered', 'accepted') AND settle_at NOT BETWEEN $1 AND $2 ORDER BY settle_at LIMIT 100",
        );
        // A later date than that was set by a wrong clock.
        let query = query.bind(now).bind(now + 10 * SETTLE_INTERVAL);
        let rows = self.store.rows(query).await?;
        rows.iter().map(|row| row.parse("id")).collect()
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
        let query = query.bind(after).bind(since.as_millisecond());
        self.entries(query).await
    }

    pub(crate) async fn postpone(&self, id: CertificateId) -> Result<(), Error> {
        let update = sql("UPDATE certificates SET settle_at = $2 WHERE id = $1").bind(id);
        let update = update.bind(Timestamp::now() + SETTLE_INTERVAL);
        self.store.commit([update]).await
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
            let news = status.news(old.status);
            let news = news.map(|news| news::add(&old.account, news));
            let changes = [update.guarded()].into_iter().chain(news);
            let entry = indexed(&old.account, id, status.name());
            match self.log.commit(changes, [entry]).await {
                Err(Error::Conflict) => {}
                other => return other,
            }
        }
        Ok(())
    }

    pub(crate) async fn remove(&self, entry: &Entry) -> Result<(), Error> {
        let delete = sql("DELETE FROM certificates WHERE id = $1").bind(entry.id);
        let withdrawn = indexed(&entry.account, entry.id, "withdrawn");
        self.log.commit([delete], [withdrawn]).await
    }

    async fn entries(&self, query: Statement) -> Result<Vec<Entry>, Error> {
        let rows = self.store.rows(query).await?;
        rows.iter().map(Entry::read).collect()
    }
}

/// By count and not by clock, which may have been wrong at an earlier choice.
fn put_first(id: CertificateId) -> Statement {
    sql(
        "UPDATE certificates SET chosen_ms = 1 + (SELECT max(chosen_ms) FROM certificates AS own
         WHERE own.account = certificates.account) WHERE id = $1",
    )
    .bind(id)
}

fn indexed(account: &Username, id: CertificateId, status: &'static str) -> muhar_audit::Entry {
    muhar_audit::Entry::new(Event::CertificateIndexed, "kms", Timestamp::now())
        .account(account.clone())
        .certificate_id(id)
        .reason(status)
}
