//! The KMS's index of certificates, from which it picks the one to sign under.
//!
//! A row is `offered` while the signer looks at it, `accepted` once the SAM has its PIN, and
//! `active` once the CA knows that too. Only an active one signs.

use jiff::{SignedDuration, Timestamp};
use muhar_esign::{KycData, SignRequest, SignerId};
use muhar_pki::Certificate;
use muhar_protocol::{CeremonyId, CertificateId, Digest, KeyId, Username, mac_fields};
use muhar_store::{Error, Row, Store, Turns, sql};

/// How often an unsettled row is looked at.
const SETTLE_INTERVAL: SignedDuration = SignedDuration::from_secs(15);
/// Of one account's certificates, only the newest this many are candidates.
const MAX_CANDIDATES: i64 = 100;

pub(crate) struct Certificates {
    store: Store,
    secret: Vec<u8>,
    pub(crate) turns: Turns,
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
    pub(crate) is_accepted: bool,
}

/// The certificate to sign under, or a decoy that looks like one from outside.
pub(crate) struct Choice {
    pub(crate) id: CertificateId,
    pub(crate) key_id: KeyId,
    pub(crate) certificate: Option<Certificate>,
}

impl Certificates {
    pub(crate) async fn create(store: &Store) -> Result<(), Error> {
        let insert = sql("INSERT INTO secrets VALUES ('index', $1)");
        store
            .commit([insert.bind(&muhar_pki::random::<32>()[..])])
            .await
    }

    pub(crate) async fn open(store: Store) -> Result<Self, Error> {
        let row = store
            .row(sql("SELECT value FROM secrets WHERE name = 'index'"))
            .await?;
        let row = row.ok_or_else(|| Error::Database("`init` did not finish".into()))?;
        Ok(Self {
            secret: row.get("value")?,
            store,
            turns: Turns::default(),
        })
    }

    /// Of the KYC data only two keyed hashes are kept, to match a `signerid` against.
    pub(crate) async fn offer(&self, entry: &Entry, holder: &KycData) -> Result<(), Error> {
        let insert = sql(
            "INSERT INTO certificates VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, 'offered', $10)",
        )
        .bind(entry.id)
        .bind(&entry.account)
        .bind(entry.key_id)
        .bind(entry.certificate.der())
        .bind(self.keyed("mobile", &holder.mobile))
        .bind(self.keyed("pan", &holder.pan))
        .bind(entry.ceremony)
        .bind(entry.context)
        .bind(entry.created.as_millisecond())
        .bind(entry.created + SETTLE_INTERVAL);
        self.store.commit([insert]).await
    }

    pub(crate) async fn find(&self, id: CertificateId) -> Result<Option<Entry>, Error> {
        let row = self
            .store
            .row(sql("SELECT * FROM certificates WHERE id = $1").bind(id))
            .await?;
        row.as_ref().map(Entry::read).transpose()
    }

    /// The newest current certificate that the request allows, of the algorithm it prefers if any.
    pub(crate) async fn choose(
        &self,
        account: &Username,
        request: &SignRequest,
    ) -> Result<Choice, Error> {
        let query = sql(
            "SELECT * FROM certificates WHERE account = $1 AND status = 'active'
            ORDER BY created_ms DESC LIMIT $2",
        );
        let mut candidates = Vec::new();
        for row in self
            .store
            .rows(query.bind(account).bind(MAX_CANDIDATES))
            .await?
        {
            let is_signers = match &request.signer {
                Some(SignerId::Mobile(mobile)) => {
                    self.keyed("mobile", mobile) == row.parse("mobile")?
                }
                Some(SignerId::Pan(pan)) => self.keyed("pan", pan) == row.parse("pan")?,
                Some(SignerId::Username(username)) => username == account,
                None => true,
            };
            let entry = Entry::read(&row)?;
            if is_signers && entry.certificate.is_valid_at(Timestamp::now()) {
                candidates.push(entry);
            }
        }
        let is_unwanted =
            |entry: &Entry| request.prefers_rsa == Some(!entry.certificate.public_key().is_rsa());
        Ok(match candidates.into_iter().min_by_key(is_unwanted) {
            Some(entry) => Choice {
                id: entry.id,
                key_id: entry.key_id,
                certificate: Some(entry.certificate),
            },
            None => self.decoy(account),
        })
    }

    /// The same for a name every time, as a real certificate's identifiers would be.
    fn decoy(&self, account: &Username) -> Choice {
        let key = self.keyed("decoy key", account.as_str()).0;
        Choice {
            id: CertificateId(self.keyed("decoy certificate", account.as_str()).0),
            key_id: KeyId(std::array::from_fn(|index| key[index])),
            certificate: None,
        }
    }

    pub(crate) async fn unsettled(&self, now: Timestamp) -> Result<Vec<CertificateId>, Error> {
        let query = sql(
            "SELECT id FROM certificates WHERE status <> 'active' AND settle_at <= $1
            ORDER BY settle_at LIMIT 100",
        );
        self.store
            .rows(query.bind(now))
            .await?
            .iter()
            .map(|row| row.parse("id"))
            .collect()
    }

    pub(crate) async fn postpone(&self, id: CertificateId) -> Result<(), Error> {
        let update = sql("UPDATE certificates SET settle_at = $2 WHERE id = $1").bind(id);
        self.store
            .commit([update.bind(Timestamp::now() + SETTLE_INTERVAL)])
            .await
    }

    pub(crate) async fn mark_accepted(&self, id: CertificateId) -> Result<(), Error> {
        let update =
            sql("UPDATE certificates SET status = 'accepted' WHERE id = $1 AND status = 'offered'");
        self.store.commit([update.bind(id)]).await
    }

    pub(crate) async fn activate(&self, id: CertificateId) -> Result<(), Error> {
        let update = sql("UPDATE certificates SET status = 'active' WHERE id = $1");
        self.store.commit([update.bind(id)]).await
    }

    pub(crate) async fn remove(&self, id: CertificateId) -> Result<(), Error> {
        self.store
            .commit([sql("DELETE FROM certificates WHERE id = $1").bind(id)])
            .await
    }

    fn keyed(&self, label: &str, value: &str) -> Digest {
        Digest(mac_fields(
            &self.secret,
            &[label.as_bytes(), value.as_bytes()],
        ))
    }
}

impl Entry {
    fn read(row: &Row) -> Result<Self, Error> {
        Ok(Self {
            id: row.parse("id")?,
            account: row.parse("account")?,
            key_id: row.parse("key_id")?,
            certificate: row.decode("der", |der: Vec<u8>| Certificate::from_der(&der))?,
            ceremony: row.parse("ceremony")?,
            context: row.parse("context")?,
            created: row.decode("created_ms", Timestamp::from_millisecond)?,
            is_accepted: row.get::<String>("status")? != "offered",
        })
    }
}
