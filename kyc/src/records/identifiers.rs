//! Values that only one account or message may have: a mobile number, a PAN, a key, a `txn`.
//!
//! The table holds each as an HMAC under a sealed secret, so the database alone does not show them.

use std::sync::Arc;

use jiff::Timestamp;
use muhar_database::{Error, Statement, Store, sql};
use muhar_esign::KycData;
use muhar_protocol::api::Refusal;
use muhar_protocol::{Digest, mac_fields};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::account::Account;
use super::sealed_records::{NEVER, Record, SealedRecords, Stored};

#[derive(Deserialize, Serialize)]
struct Index {
    secret: Zeroizing<[u8; 32]>,
    /// Whether the accounts that are older than the table have been entered in it.
    is_complete: bool,
}

impl Record for Index {
    const KIND: &str = "index";
}

#[derive(Clone)]
pub(crate) struct Identifiers {
    store: Store,
    secret: Arc<Zeroizing<[u8; 32]>>,
}

impl Identifiers {
    pub(crate) async fn open(records: &SealedRecords, store: &Store) -> Result<Self, Refusal> {
        let mut index = match records.get("1").await? {
            Some(index) => index,
            None => {
                let index = Index {
                    secret: muhar_pki::random().into(),
                    is_complete: false,
                };
                let mut new = Stored::new("1", index);
                match records.put(&mut new).await {
                    Ok(()) => new,
                    Err(lost) => records.get("1").await?.ok_or(lost)?,
                }
            }
        };
        let identifiers = Self {
            store: store.clone(),
            secret: Arc::new(index.secret.clone()),
        };
        if !index.is_complete {
            identifiers.enter_all(records).await?;
            index.is_complete = true;
            match store.commit([records.save(&mut index).await?]).await {
                Err(Error::Conflict) => {}
                other => other?,
            }
        }
        Ok(identifiers)
    }

    pub(crate) fn tag(&self, kind: &str, value: impl AsRef<[u8]>) -> Digest {
        let fields = [kind.as_bytes(), value.as_ref()];
        Digest(mac_fields(&**self.secret, &fields))
    }

    /// By field. They are unique among personal accounts only (eSign 3.3, 4.2).
    pub(crate) fn personal(&self, data: &KycData) -> Vec<(&'static str, Digest)> {
        let all = [("mobile", &data.mobile), ("pan", &data.pan)].into_iter();
        let held = all.filter(|(_, value)| data.organisation.is_none() && !value.is_empty());
        held.map(|(field, value)| (field, self.tag(field, value)))
            .collect()
    }

    pub(crate) async fn owner(&self, tag: Digest) -> Result<Option<String>, Error> {
        let query = sql("SELECT owner FROM identifiers WHERE tag = $1 AND expires > $2");
        let query = query.bind(tag).bind(Timestamp::now());
        let row = self.store.row(query).await?;
        row.map(|row| row.get("owner")).transpose()
    }

    pub(crate) async fn owner_of(&self, kind: &str, value: &str) -> Result<Option<String>, Error> {
        self.owner(self.tag(kind, value)).await
    }

    /// The first field that another account has, and that account.
    pub(crate) async fn clash(
        &self,
        username: &str,
        data: &KycData,
    ) -> Result<Option<(&'static str, String)>, Error> {
        for (field, tag) in self.personal(data) {
            if let Some(other) = self.owner(tag).await?.filter(|owner| owner != username) {
                return Ok(Some((field, other)));
            }
        }
        Ok(None)
    }

    /// Whether an account has it, or an application that waits.
    pub(crate) async fn is_username_taken(&self, username: &str) -> Result<bool, Error> {
        let query = sql("SELECT username FROM accounts WHERE username = $1");
        let account = self.store.row(query.bind(username)).await?;
        Ok(account.is_some() || self.owner_of("username", username).await?.is_some())
    }

    /// Marks the name of an account that a restore has lost. The SAM may hold keys under it, and
    /// whoever got the name could reset their PINs.
    pub(crate) fn lost_username(&self, username: &str) -> Digest {
        self.tag("lost username", username)
    }

    pub(crate) fn claim_personal(&self, username: &str, data: &KycData) -> Vec<Statement> {
        let tags = self.personal(data).into_iter();
        tags.map(|(_, tag)| claim(tag, username, NEVER)).collect()
    }

    pub(crate) fn release_personal(&self, username: &str, data: &KycData) -> Vec<Statement> {
        let tags = self.personal(data).into_iter();
        tags.map(|(_, tag)| release(tag, username)).collect()
    }

    /// Of older accounts that share a number, the first gets it.
    async fn enter_all(&self, records: &SealedRecords) -> Result<(), Refusal> {
        let mut after = String::new();
        loop {
            let query = sql(
                "SELECT username FROM accounts WHERE username > $1 ORDER BY username LIMIT 500",
            );
            let (rows, mut claims) = (self.store.rows(query.bind(&*after)).await?, Vec::new());
            if rows.is_empty() {
                return Ok(());
            }
            for row in rows {
                after = row.get("username")?;
                let Some(account) = records.get::<Account>(&after).await? else {
                    continue;
                };
                for (_, tag) in self.personal(&account.data) {
                    let insert =
                        "INSERT INTO identifiers VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
                    claims.push(sql(insert).bind(tag).bind(&*after).bind(NEVER));
                }
            }
            self.store.commit(claims).await?;
        }
    }
}

/// Guarded: the commit fails if anyone has it.
pub(crate) fn claim(tag: Digest, owner: &str, expires: Timestamp) -> Statement {
    let insert = sql("INSERT INTO identifiers VALUES ($1, $2, $3)
        ON CONFLICT (tag) DO UPDATE SET owner = $2, expires = $3 WHERE identifiers.expires <= $4");
    let insert = insert.bind(tag).bind(owner).bind(expires);
    insert.bind(Timestamp::now()).guarded()
}

pub(crate) fn release(tag: Digest, owner: &str) -> Statement {
    sql("DELETE FROM identifiers WHERE tag = $1 AND owner = $2")
        .bind(tag)
        .bind(owner)
}
