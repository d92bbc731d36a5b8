//! A service's token, database, log and charter, each checked against the others.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::Entry;
use muhar_audit_writer::{KeyStore, Log};
use muhar_custody::{Charter, KeyName, MasterKey};
use muhar_database::{Statement, Store, sql};
use muhar_hsm::{Device, Token};
use muhar_network::Live;
use muhar_protocol::{Blob, Digest, Signed, TransportKey};

use crate::setback::check_finished;
use crate::{Clock, Resident, Service, Step};

/// For each service's first migration. A sealed record refers to its row of `generations`, so the
/// database itself refuses to retire master keys that a record needs.
pub const TABLES: &str = "
    CREATE TABLE charter (revision BIGINT NOT NULL, signed TEXT NOT NULL, backed_up BIGINT NOT NULL);
    CREATE TABLE generations (version BIGINT PRIMARY KEY);";

const IN_DEVICE: Forged =
    Forged("this SAM is in a device, so its settings need a [device] table in place of [token]");

/// Of a signed transport key. A running node signs it again each hour.
const OFFER_LIFETIME: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone)]
pub struct Node {
    pub log: Log,
    pub clock: Clock,
    pub(crate) keeper: Keeper,
    pub(crate) charter: Live<Charter>,
}

/// What signs the charter.
#[derive(Clone)]
pub(crate) enum Keeper {
    Own(KeyStore),
    Device(Arc<dyn Resident>),
}

/// A charter that the token did not sign, or that is older than one that it has seen.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Forged(pub &'static str);

impl Node {
    pub async fn open<S: Service>(service: &S) -> Result<Self> {
        let parts = service.parts();
        let token = parts.token.map(Token::open).transpose()?;
        let store = Store::open(parts.database, &S::SCHEMA).await?;
        check_finished(&store).await?;
        let node = Self::assemble(service, token, &store).await?;
        node.check_keys(service, &node.charter()).await?;
        Ok(node)
    }

    /// For an operator's command: whatever it logged is signed before it ends.
    pub async fn with<S: Service, T>(
        service: &S,
        command: impl AsyncFnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let node = Self::open(service).await?;
        let outcome = command(&node).await;
        node.log.leave().await;
        outcome
    }

    pub(crate) async fn assemble<S: Service>(
        service: &S,
        token: Option<Token>,
        store: &Store,
    ) -> Result<Self> {
        let audit = service.parts().audit;
        let stored_log = audit.stored_log(store)?;
        let keeper = match service.is_resident() {
            true => Keeper::Device(service.resident(store)?),
            false => Keeper::Own(audit.key_store(token.as_ref())?),
        };
        let charter = Live::new(keeper.charter(store).await?);
        let log = match &keeper {
            Keeper::Own(_) => Log::open(audit, token.as_ref(), store).await?,
            Keeper::Device(device) => Log::relayed(&stored_log, device.clone()),
        };
        Ok(Self {
            clock: Clock::open(&log, &stored_log).await?,
            log,
            keeper,
            charter,
        })
    }

    pub fn charter(&self) -> Arc<Charter> {
        self.charter.get()
    }

    pub fn store(&self) -> &Store {
        self.log.store()
    }

    pub fn token(&self) -> Result<&Token> {
        match self.key_store()? {
            KeyStore::Token(token) => Ok(token),
            KeyStore::File(_) => bail!("these settings have no [token]"),
        }
    }

    /// The way to its device, if it is in one.
    pub fn device(&self) -> Option<&Arc<dyn Resident>> {
        match &self.keeper {
            Keeper::Own(_) => None,
            Keeper::Device(device) => Some(device),
        }
    }

    pub(crate) fn key_store(&self) -> Result<&KeyStore> {
        match &self.keeper {
            Keeper::Own(key_store) => Ok(key_store),
            Keeper::Device(_) => bail!("the keys are in a device"),
        }
    }

    /// Has the device change the charter, and follows it.
    pub(crate) async fn ask(&self, device: &dyn Resident, step: Step) -> Result<()> {
        device.carry_out(step).await?;
        self.charter.set(device.charter().await?);
        Ok(())
    }

    /// The transport key that signers are given, signed, and every one that an envelope may be for.
    pub async fn transport_keys(
        &self,
        charter: &Charter,
        service: muhar_protocol::Service,
        transport: KeyName,
        identity: KeyName,
    ) -> Result<(Signed<TransportKey>, Vec<TransportKey>)> {
        let token = self.token()?;
        let suite = token.run(|device| device.suite()).await?;
        let public = |(_, key): (_, &MasterKey)| {
            let point = Blob(key.record.public_key()?.bits().into());
            Some(TransportKey {
                service,
                version: key.version,
                point,
                expires: Timestamp::now() + OFFER_LIFETIME,
                suite,
            })
        };
        let all: Vec<_> = charter.versions(transport).filter_map(public).collect();
        let present = all.iter().find(|key| key.version == charter.generation);
        let present = present.context("the charter has no transport key")?.clone();
        let identity = charter.in_use(identity);
        let signed = token.run(move |device| device.sign_statement(identity, &present));
        Ok((signed.await?, all))
    }

    pub async fn last_backup(&self) -> Result<Timestamp> {
        let query = sql("SELECT backed_up FROM charter");
        let row = self.store().row(query).await?;
        let row = row.context("the database has no charter")?;
        Ok(row.time("backed_up")?)
    }

    /// Tries each key that may be in use. A staged one need not have reached this token yet.
    pub(crate) async fn check_keys<S: Service>(
        &self,
        service: &S,
        charter: &Charter,
    ) -> Result<()> {
        if self.device().is_some() {
            return Ok(());
        }
        let mut keys = master_keys(service, charter)?;
        keys.retain(|(_, key)| key.version <= charter.generation);
        for (name, key) in keys {
            let may_lack = is_dispensable(charter, &key);
            let check = move |device: &Device| match device.check_key(name, key.kind, &key.record) {
                Err(muhar_hsm::Error::NoKey(_)) if may_lack => Ok(()),
                other => other,
            };
            let checked = self.token()?.run(check).await;
            checked.with_context(|| format!("token.label: cannot use {name}"))?;
        }
        Ok(())
    }

    /// Signs and stores the next revision, with its entry and whatever else must change with it.
    pub(crate) async fn seal(
        &self,
        mut charter: Charter,
        changes: impl IntoIterator<Item = Statement>,
        entry: Entry,
    ) -> Result<()> {
        charter.follow(&self.charter(), Timestamp::now());
        let signed = self.key_store()?.state(&charter).await?;
        let update = sql("UPDATE charter SET revision = $1, signed = $2 WHERE revision = $1 - 1")
            .bind(charter.revision)
            .bind(serde_json::to_string(&signed)?);
        let changes = [update.guarded()].into_iter().chain(changes);
        let entry = entry.charter(charter.transcript().into());
        let stored = self.log.commit(changes, [entry]).await;
        stored.context("cannot store the charter")?;
        self.key_store()?
            .anchor_charter(charter.revision.into(), Digest(signed.digest()), false)
            .await?;
        self.charter.set(charter);
        Ok(())
    }
}

impl Keeper {
    pub(crate) async fn charter(&self, store: &Store) -> Result<Charter> {
        match self {
            Self::Own(key_store) => verified_charter(key_store, store).await,
            Self::Device(device) => device.charter().await,
        }
    }
}

pub async fn stored_charter(store: &Store) -> Result<Signed<Charter>> {
    let row = store.row(sql("SELECT signed FROM charter")).await?;
    let row = row.context(Forged(
        "the database has no charter: its ceremony did not finish, or someone has changed it",
    ))?;
    serde_json::from_str(&row.get::<String>("signed")?)
        .ok()
        .context(Forged("the charter is malformed"))
}

/// The stored charter, if the token signed it and has seen none newer.
async fn verified_charter(key_store: &KeyStore, store: &Store) -> Result<Charter> {
    // The anchor first: it is written second, and so is never ahead of a sound database.
    let anchor = key_store.anchored_charter().await?;
    let key = key_store.standby_key().await?;
    let signed = stored_charter(store).await?;
    let charter = signed.verify(&key).context(Forged("the charter was not signed by this token: the database is another's, or someone has changed it"))?;
    let (revision, digest) = (u64::from(charter.revision), Digest(signed.digest()));
    match anchor {
        Some(anchor) if anchor == (revision, digest) => {}
        Some((anchored, _)) if anchored >= revision => {
            bail!(Forged(
                "the charter is older than the token's anchor: an older database was put back, which only `restore` may do"
            ))
        }
        _ => key_store.anchor_charter(revision, digest, false).await?,
    }
    ensure!(charter.device.is_none(), IN_DEVICE);
    Ok(charter)
}

/// The charter's keys, each with its name in the token.
pub(crate) fn master_keys<S: Service>(
    service: &S,
    charter: &Charter,
) -> Result<Vec<(KeyName, MasterKey)>> {
    ensure!(charter.device.is_none(), IN_DEVICE);
    let own = service.keys().into_iter().chain(muhar_audit_writer::KEYS);
    let mut names: Vec<_> = own.map(|(name, _)| name).collect();
    for (_, name, _) in service.replaceable() {
        names.extend((!names.contains(&name)).then_some(name));
    }
    let keys: Vec<_> = names
        .into_iter()
        .flat_map(|name| charter.versions(name))
        .map(|(name, key)| (name, key.clone()))
        .collect();
    ensure!(
        charter.service == S::SCHEMA.service && keys.len() == charter.keys.len(),
        "the charter is of the {} service, with keys that these settings do not have",
        charter.service.escape_debug()
    );
    Ok(keys)
}

/// A staged or retiring key with no copy. If it is lost, the rest must still be usable.
pub(crate) fn is_dispensable(charter: &Charter, key: &MasterKey) -> bool {
    (key.version > charter.generation || charter.is_superseded(key)) && !key.record.has_copy()
}
