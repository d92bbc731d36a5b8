//! Brings master keys into a token with the officers' shares: after a loss, or for a further HSM.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_audit::{Entry, Event, Log, STANDBY};
use muhar_custody::{Charter, MasterKey};
use muhar_hsm::{Device, Token};
use muhar_protocol::{Digest, OfficerName};
use muhar_store::Store;

use crate::ceremony::transcript;
use crate::node::{is_dispensable, master_keys, stored_charter};
use crate::{Backup, Node, Officers, Service};

/// With a backup, the database must be blank. Without one, it is taken as it stands.
pub(crate) async fn restore<S: Service>(
    service: &S,
    backup: Option<&Path>,
    officers: &Officers,
) -> Result<()> {
    let parts = service.parts();
    let backup = backup.map(Backup::check).transpose()?;
    let token = parts.token.map(Token::open).transpose()?;
    let mut entry = Entry::by_operator(Event::Restored);
    let names = match &backup {
        Some(backup) => {
            master_keys(service, &backup.charter)?;
            let blank = Store::blank(parts.database, S::SCHEMA.service).await;
            let blank = blank.context(
                "a backup goes only into a blank database; to keep this one, name no backup",
            )?;
            let names = bring_keys(service, token.as_ref(), &backup.charter, officers).await?;
            blank
                .load(&S::SCHEMA, backup.tables, backup.pieces()?)
                .await
                .context("cannot load the backup")?;
            blank.close().await;
            entry = entry.backup(backup.time);
            Some(names)
        }
        None => None,
    };
    let store = Store::open(parts.database, &S::SCHEMA).await?;
    let signed = stored_charter(&store).await?;
    let charter = Charter::self_signed(&signed)?;
    let names = match names {
        Some(names) => names,
        None => bring_keys(service, token.as_ref(), &charter, officers).await?,
    };

    let keeper = parts.audit.keeper(token.as_ref())?;
    ensure!(
        signed.verify(&keeper.standby_key().await?).is_some(),
        "the charter was signed with another key than this node's"
    );
    let entry = entry.officers(names).charter(charter.transcript().into());
    let log = Log::restore(parts.audit, token.as_ref(), &store, entry).await?;
    keeper
        .anchor_charter(charter.revision.into(), Digest(signed.digest()), true)
        .await?;
    log.finish().await?;
    transcript(service, &Node::assemble(service, token, &store).await?).await?;
    eprintln!("\nRestored. Compare this with the ceremony's transcript, and tell your auditors.");
    if let Some(backup) = backup {
        eprintln!(
            "All that happened after {:.0} is undone, revocations and PIN changes too. Catch up before you start the service.",
            backup.time
        );
    }
    Ok(())
}

/// For a further node, or a token that lacks a new generation. It changes no existing log's course.
pub(crate) async fn join<S: Service>(service: &S, officers: &Officers) -> Result<()> {
    let parts = service.parts();
    let token = parts.token.map(Token::open).transpose()?;
    let store = Store::open(parts.database, &S::SCHEMA).await?;
    let is_new = !parts.audit.shelf(&store)?.exists().await?;
    if !is_new {
        let log = Log::open(parts.audit, token.as_ref(), &store).await;
        log.context("a further node needs an audit.node of its own")?;
    }
    let charter = Charter::self_signed(&stored_charter(&store).await?)?;
    let names = bring_keys(service, token.as_ref(), &charter, officers).await?;
    if is_new {
        let first = Entry::by_operator(Event::Initialised).charter(charter.transcript().into());
        Log::create(parts.audit, token.as_ref(), &store, first).await?;
    }
    let node = Node::assemble(service, token, &store).await?;
    node.log
        .record(Entry::by_operator(Event::MasterKeysRestored).officers(names))
        .await?;
    node.log.leave().await;
    transcript(service, &node).await?;
    eprintln!(
        "\nThis token has the master keys. Compare this with the ceremony's transcript, and give auditors the log key."
    );
    Ok(())
}

/// Nothing is written until the shares have given every recovery key. Gives the officers' names.
async fn bring_keys<S: Service>(
    service: &S,
    token: Option<&Token>,
    charter: &Charter,
    officers: &Officers,
) -> Result<Vec<OfficerName>> {
    let mut keys = master_keys(service, charter)?;
    // The key that signed the charter goes first. So no key of a false charter enters a token that
    // is in use, or stays unnoticed in a blank one.
    keys.sort_by_key(|(name, _)| *name != STANDBY);
    let is_own = |(name, key): &(_, MasterKey)| {
        *name == STANDBY && key.record.public_key() == charter.key().ok()
    };
    ensure!(
        keys.first().is_none_or(is_own),
        "the charter does not hold the key that signed it"
    );
    let (names, secrets) = officers.recover(charter)?;
    for (name, key) in keys {
        let secret = secrets.iter().find(|(version, _)| *version == key.version);
        let secret = secret
            .context("the charter lacks a recovery key")?
            .1
            .clone();
        let may_lack = is_dispensable::<S>(charter, name, &key);
        let bring = move |device: &Device| {
            if key.record.has_copy() {
                device.restore_key(
                    name,
                    key.kind,
                    &key.record,
                    &device.import_recovery_key(&secret)?,
                )?;
            }
            let is_there = device.holds(name)?;
            if may_lack && !is_there {
                return Ok(());
            }
            ensure!(
                is_there,
                "the charter has no copy of it, so clone it with the HSM vendor's tools first"
            );
            Ok(device.check_key(name, key.kind, &key.record)?)
        };
        let token =
            token.context("the charter has master keys, and these settings have no [token]")?;
        token
            .run(bring)
            .await
            .with_context(|| format!("cannot restore {name}"))?;
    }
    Ok(names)
}
