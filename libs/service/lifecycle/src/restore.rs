//! Brings a service back after its token or its database was lost or set back.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::export::Keys;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, SavedAnchors, StoredLog};
use muhar_custody::{Action, Aim, Charter};
use muhar_database::Store;
use muhar_hsm::{Token, Trial};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Digest, Software};
use muhar_terminal::plain;

use crate::ceremony::transcript;
use crate::join::bring_keys;
use crate::lost::Exports;
use crate::node::{master_keys, stored_charter};
use crate::release::{Allowed, Shares};
use crate::undo::Undo;
use crate::{Backup, Lifecycle, Lost, Node, Parts, Service, Step, setback};

/// What is known of the time since the backup.
#[derive(clap::Args)]
pub struct Since {
    /// Exports of this service's logs, from `muhar audit export`. What they show was stopped is stopped again.
    #[arg(long, value_name = "EXPORT", num_args = 1..)]
    catch_up: Vec<PathBuf>,
    /// The log key of a node that joined after the backup.
    #[arg(long, value_name = "FILE", requires = "catch_up")]
    log_key: Vec<PathBuf>,
    /// The database was put back by other means, and the token that would show it is lost.
    #[arg(long, conflicts_with = "backup")]
    set_back: bool,
}

/// With a backup, the database must be blank. Without one, it is taken as it stands.
pub(crate) async fn restore<S: Lifecycle>(
    service: &S,
    backup: Option<&Path>,
    since: &Since,
    shares: &Shares,
) -> Result<()> {
    let mut undo = Undo::default();
    let restored = bring_back(service, backup, since, shares, &mut undo).await;
    let (node, notes) = undo.if_failed(restored).await?;
    shares.spend(node.token().ok()).await?;
    transcript(service, &node).await?;
    eprintln!("\nRestored. Compare this with the ceremony's transcript, and tell your auditors.");
    for note in notes {
        eprintln!("{}", plain(&note));
    }
    Ok(())
}

/// Gives the node, and what the operator must be told.
async fn bring_back<'a, S: Lifecycle>(
    service: &'a S,
    backup: Option<&Path>,
    since: &Since,
    shares: &Shares,
    undo: &mut Undo<'a>,
) -> Result<(Node, Vec<String>)> {
    let parts = service.parts();
    let backup = backup.map(Backup::check).transpose()?;
    let token = parts.token.map(Token::open).transpose()?;
    undo.token = token.clone();
    let successions = match &backup {
        Some(backup) => {
            check_form(service, &backup.charter)?;
            backup.successions()?
        }
        None => StoredLog::successions(&Store::open(parts.database, &S::SCHEMA).await?).await?,
    };
    let keys = Keys::read(&since.log_key).context("--log-key")?;
    let keys = keys.with_all_named_in(&successions)?;
    let exports = Exports::check(&since.catch_up, keys, S::SCHEMA.service)?;
    let mut allowed = None;
    if let Some(backup) = &backup {
        undo.note_database(parts.database, S::SCHEMA);
        let blank = Store::blank(parts.database, S::SCHEMA.service).await;
        let blank = blank.context(
            "a backup goes only into a blank database; to keep this one, name no backup, and add --set-back if an earlier try loaded it",
        )?;
        let time = backup.head_time.unwrap_or(backup.time);
        let is_meant = |aim: &Aim| matches!(aim, Aim::Restore { as_of } if *as_of == time);
        allowed = Some(match service.is_resident() {
            // The device checks the order. This only spares a load that would be in vain.
            true => {
                shares.order()?;
                shares.recover(&backup.charter, None, is_meant).await?.0
            }
            false => bring_keys(service, token.as_ref(), &backup.charter, shares, is_meant).await?,
        });
        let loaded = blank.load(&S::SCHEMA, backup.tables, backup.pieces()?);
        loaded.await.context("cannot load the backup")?;
        undo.has_made_tables = true;
        blank.close().await;
    }
    let store = Store::open(parts.database, &S::SCHEMA).await?;
    let lost = Lost {
        exports: &exports,
        store: &store,
    };
    let from = Origin {
        backup: backup.map(|backup| backup.time),
        since,
        shares,
        allowed,
    };
    let went_back = match service.is_resident() {
        true => restore_device(service, from, &lost, undo).await?,
        false => restore_token(service, token.as_ref(), from, &lost, undo).await?,
    };
    let node = Node::assemble(service, token, &store).await?;
    let catch_up = async {
        let mut notes = follow_amendments::<S>(&node, &lost).await?;
        notes.extend(service.catch_up(&node, &lost).await?);
        anyhow::Ok(notes)
    };
    let notes = catch_up.await;
    node.log.leave().await;
    let mut notes = notes.context("the catch-up did not finish; run this again")?;
    if went_back {
        notes.extend(setback::uncovered(&store, &exports).await?);
        notes.push(format!(
            "Whatever was stopped in that time, such as a revoked key or a closed account, is in force again. If you have a later export, run `{} restore --catch-up EXPORT` before you start the service.",
            S::PROGRAM
        ));
    }
    setback::finish(&store).await?;
    // Last of all, since a second run needs no new order only until then.
    if let Some(device) = node.device() {
        let ended = device.carry_out(Step::EndRecovery).await;
        ended.context("the restore did not end; run this again, with no backup named")?;
        node.log.leave().await;
    }
    Ok((node, notes))
}

/// What a restore starts from.
struct Origin<'a> {
    /// The time of the backup that has just been loaded.
    backup: Option<Timestamp>,
    since: &'a Since,
    shares: &'a Shares,
    /// If the master keys are in the token already.
    allowed: Option<Allowed>,
}

impl Origin<'_> {
    /// Puts a setback on record, unless it is. Gives whether there was one.
    async fn note_setback<S: Lifecycle>(
        &self,
        store: &Store,
        sign: Option<Timestamp>,
    ) -> Result<bool> {
        // A further node, or a second run, finds the signs of a setback that is on record already.
        let recorded = setback::last_restore(store).await?.map(|last| last.time);
        let was_cut_short = setback::is_unfinished(store).await?;
        if self.backup.is_some() || (self.since.set_back && !was_cut_short) || sign > recorded {
            setback::begin(store, self.backup, S::after_setback()).await?;
        }
        Ok(self.backup.is_some() || self.since.set_back || was_cut_short || sign.is_some())
    }
}

/// Has the token's anchors, and the log, go on from the database. Gives whether that has gone back.
async fn restore_token<S: Lifecycle>(
    service: &S,
    token: Option<&Token>,
    mut from: Origin<'_>,
    lost: &Lost<'_>,
    undo: &mut Undo<'_>,
) -> Result<bool> {
    let (parts, store) = (service.parts(), lost.store);
    let signed = stored_charter(store).await?;
    let charter = Charter::self_signed(&Software, &signed)?;
    let newest = parts.audit.stored_log(store)?.newest_time().await;
    let is_meant = |aim: &Aim| matches!((aim, &newest), (Aim::Restore { as_of }, Ok(newest)) if as_of <= newest);
    let allowed = match from.allowed.take() {
        Some(allowed) => allowed,
        None => bring_keys(service, token, &charter, from.shares, is_meant).await?,
    };

    let key_store = parts.audit.key_store(token)?;
    if let Some(token) = token {
        let tried = token.run(|device| device.attempt(Trial::Memo)).await;
        tried.context("the token cannot keep anchors")?;
    }
    ensure!(
        signed.verify(&key_store.standby_key().await?).is_some(),
        "the charter was signed with another key than this node's"
    );
    let anchors = SavedAnchors::read(parts.audit, &key_store, S::SCHEMA.service).await?;
    // A database that stays keeps its record of the restore, so anchors that follow it stay too.
    undo.anchors = (from.backup.is_some() || anchors.is_empty()).then_some(anchors);
    let is_set_back = Log::is_set_back(parts.audit, token, store).await?;
    let sign = sign_of_setback(parts, is_set_back, lost).await?;
    let went_back = from.note_setback::<S>(store, sign).await?;
    let entry = Entry {
        backup: from.backup,
        ..Entry::by_operator(Event::Restored)
    };
    let entry = allowed.note_in(entry).charter(charter.transcript().into());
    let log = Log::restore(parts.audit, token, store, entry).await?;
    key_store
        .anchor_charter(charter.revision.into(), Digest(signed.digest()), true)
        .await?;
    log.finish().await.map(|()| went_back)
}

/// Has the device go on from the database's head. Gives whether that has gone back.
async fn restore_device<S: Lifecycle>(
    service: &S,
    from: Origin<'_>,
    lost: &Lost<'_>,
    undo: &mut Undo<'_>,
) -> Result<bool> {
    let (parts, store, order) = (service.parts(), lost.store, from.shares.order()?);
    let Action::Recover {
        aim: Aim::Restore { .. },
        recipient,
    } = order.action()?
    else {
        bail!("the order is for something else");
    };
    let is_cut_short = setback::is_unfinished(store).await?;
    let seen = recipient.and_then(|recipient| recipient.unverified()?.entries);
    let is_set_back = !is_cut_short && seen > Some(parts.audit.stored_log(store)?.size().await?);
    let sign = sign_of_setback(parts, is_set_back, lost).await?;
    let went_back = from.note_setback::<S>(store, sign).await?;
    // From here on the database may hold the device's last batch.
    undo.has_made_tables = false;
    let recovered = service
        .resident(store)?
        .carry_out(Step::Recover(order.0))
        .await;
    let is_refused = |refusal: &Refusal| refusal.code != Code::Unavailable;
    if from.backup.is_none()
        && !is_cut_short
        && recovered
            .as_ref()
            .is_err_and(|error| error.downcast_ref().is_some_and(is_refused))
    {
        // An order that is spent or unsigned must not keep a sound service from starting.
        setback::withdraw(store).await?;
    }
    recovered.context(
        "the database stays as it is now; when that is mended, restore with no backup named",
    )?;
    Ok(went_back)
}

/// A backup goes back into the form of service that it came from.
fn check_form<S: Service>(service: &S, charter: &Charter) -> Result<()> {
    match service.is_resident() {
        true => ensure!(
            charter.device.is_some(),
            "the backup is not a resident SAM's"
        ),
        false => drop(master_keys(service, charter)?),
    }
    Ok(())
}

/// A time at or after which the database went back, if an anchor or an export shows that it did.
async fn sign_of_setback(
    parts: Parts<'_>,
    is_set_back: bool,
    lost: &Lost<'_>,
) -> Result<Option<Timestamp>> {
    let mut sign = None;
    if is_set_back {
        sign = Some(parts.audit.stored_log(lost.store)?.newest_time().await?);
    }
    let mut entries = lost.read().await?;
    while let Some(entry) = entries.next().await? {
        sign = sign.max(Some(entry.time));
    }
    Ok(sign)
}

/// The log has an amendment's words and not its keys or shares, so only its removals can be repeated.
async fn follow_amendments<S: Service>(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
    let mut charter = Charter::clone(&node.charter());
    let mut entries = lost.read().await?;
    let mut last = None;
    while let Some(entry) = entries.next().await? {
        if entry.event() == Some(Event::CharterAmended) && entry.when() > charter.amended() {
            last = Some(entry);
        }
    }
    let Some((later, entry)) = last.and_then(|mut entry| Some((entry.charter.take()?, entry)))
    else {
        return Ok(Vec::new());
    };
    let mut notes = vec![format!(
        "The charter was amended at {:.0}. Run `{} order amend` now, to say so again.",
        entry.when(),
        S::PROGRAM
    )];
    for line in charter.terms.lines() {
        if !later.contains(&line) {
            notes.push(format!("It no longer had: {line}"));
        }
    }
    let names = charter.strike_off_as_in(&later);
    if !names.is_empty() {
        let note = |name| format!("Struck off: {name}, whose signature now counts for no order.");
        notes.extend(names.iter().map(note));
        match node.device() {
            Some(device) => {
                node.ask(&**device, Step::StrikeOff(later, entry.when()))
                    .await?
            }
            None => {
                node.seal(charter, [], entry.again(Event::CharterAmended))
                    .await?
            }
        }
    }
    Ok(notes)
}
