//! Brings master keys into a token with the officers' shares.

use anyhow::{Context, Result, ensure};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, STANDBY};
use muhar_custody::{Aim, Charter, MasterKey};
use muhar_database::Store;
use muhar_hsm::{Device, Token};
use muhar_protocol::Software;

use crate::ceremony::transcript;
use crate::node::{is_dispensable, master_keys, stored_charter};
use crate::release::{Allowed, ONE_DEVICE, Shares};
use crate::undo::Undo;
use crate::{Node, Service};

/// For a further node, or a token that lacks a new generation. It changes no existing log's course.
pub(crate) async fn join<S: Service>(service: &S, shares: &Shares) -> Result<()> {
    ensure!(!service.is_resident(), ONE_DEVICE);
    let parts = service.parts();
    let token = parts.token.map(Token::open).transpose()?;
    let store = Store::open(parts.database, &S::SCHEMA).await?;
    let is_new = !parts.audit.stored_log(&store)?.exists().await?;
    if !is_new {
        let log = Log::open(parts.audit, token.as_ref(), &store).await;
        log.context("a further node needs an audit.node of its own")?;
    }
    let charter = Charter::self_signed(&Software, &stored_charter(&store).await?)?;
    let is_meant = |aim: &Aim| matches!(aim, Aim::Join);
    let brought = bring_keys(service, token.as_ref(), &charter, shares, is_meant).await;
    let allowed = Undo::keys_in(token.clone()).if_failed(brought).await?;
    if is_new {
        let first = Entry::by_operator(Event::Initialised).charter(charter.transcript().into());
        Log::create(parts.audit, token.as_ref(), &store, first).await?;
    }
    let node = Node::assemble(service, token, &store).await?;
    node.log
        .record(allowed.note_in(Entry::by_operator(Event::MasterKeysRestored)))
        .await?;
    node.log.leave().await;
    shares.spend(node.token().ok()).await?;
    transcript(service, &node).await?;
    eprintln!(
        "\nThis token has the master keys. Compare this with the ceremony's transcript, and give auditors the log key."
    );
    Ok(())
}

/// Nothing is written until the shares have given every recovery key.
pub(crate) async fn bring_keys<S: Service>(
    service: &S,
    token: Option<&Token>,
    charter: &Charter,
    shares: &Shares,
    is_meant: impl Fn(&Aim) -> bool,
) -> Result<Allowed> {
    let mut keys = master_keys(service, charter)?;
    // The key that signed the charter goes first. So no key of a false charter enters a token that
    // is in use, or stays unnoticed in a blank one.
    keys.sort_by_key(|(name, _)| *name != STANDBY);
    let is_own =
        |(name, key): &(_, MasterKey)| *name == STANDBY && key.record.witness == charter.key;
    ensure!(
        keys.first().is_none_or(is_own),
        "the charter does not hold the key that signed it"
    );
    let (allowed, secrets) = shares.recover(charter, token, is_meant).await?;
    for (name, key) in keys {
        let token =
            token.context("the charter has master keys, and these settings have no [token]")?;
        let secret = secrets.iter().find(|(version, _)| *version == key.version);
        let (_, secret) = secret.context("the charter lacks a recovery key")?;
        let secret = secret.clone();
        let may_lack = is_dispensable(charter, &key);
        let bring = move |device: &Device| {
            if key.record.has_copy() {
                let recovery = device.import_recovery_key(&secret)?;
                device.restore_key(name, key.kind, &key.record, &recovery)?;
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
        let brought = token.run(bring).await;
        brought.with_context(|| format!("cannot restore {name}"))?;
    }
    Ok(allowed)
}
