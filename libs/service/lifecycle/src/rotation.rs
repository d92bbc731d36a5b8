//! Replaces master keys while the service runs: stage, activate, re-wrap, retire.
//!
//! Each step is a commit, and what is left to do is read from the database. So `rotate` can be
//! stopped at any point, and run again.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_custody::{Charter, KeyBackup, KeyKind, KeyName, RecoverySecret};
use muhar_database::sql;
use muhar_hsm::{Device, Trial};
use muhar_network::Live;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::Software;
use muhar_terminal::progress_bar;

use crate::ceremony::make_keys;
use crate::node::stored_charter;
use crate::undo::Undo;
use crate::{Lifecycle, Node, Service, Step};

const MAX_NAMED: usize = 20;

pub(crate) fn check_may_begin<S: Service>(charter: &Charter) -> Result<()> {
    let mut keys = S::ROTATING.iter().flat_map(|&name| charter.versions(name));
    let (oldest, _) = keys
        .next()
        .context("this service has no keys in a token that rotate")?;
    ensure!(
        oldest.version() == charter.generation,
        "a rotation is under way; finish it with `{} rotate`",
        S::PROGRAM
    );
    Ok(())
}

/// Makes the next generation, under a recovery key of its own. It replaces one that is not in use yet.
pub(crate) async fn stage<S: Service>(service: &S, node: &Node, entry: Entry) -> Result<()> {
    let mut charter = Charter::clone(&node.charter());
    let token = node.token()?;
    check_may_begin::<S>(&charter)?;
    try_rewrapping(service, node).await?;
    // A crash, or a restore, may have left keys that the charter does not know.
    let present = charter.generation;
    let mut version = charter.staged().unwrap_or(present) + 1;
    charter.keys.retain(|key| key.version <= present);
    charter.escrows.retain(|escrow| escrow.version <= present);
    let lock = node.key_store()?.lock().await?;
    let is_taken = |version| {
        move |device: &Device| {
            S::ROTATING.iter().try_fold(false, |taken, name| {
                Ok::<_, muhar_hsm::Error>(taken || device.holds(name.at(version))?)
            })
        }
    };
    while token.run(is_taken(version)).await? {
        version += 1;
    }

    let keys = service.keys().into_iter();
    let wanted = keys
        .filter(|(name, _)| S::ROTATING.contains(name))
        .map(|(name, kind)| (name.at(version), kind))
        .collect();
    let secret = RecoverySecret::new(muhar_pki::random());
    let make = async {
        let made = make_keys(token, wanted, charter.terms.key_backup, &secret).await;
        drop(lock);
        charter.keys.extend(made?);
        charter.add_escrow(&Software, version, &secret)?;
        let insert = sql("INSERT INTO generations VALUES ($1)").bind(version);
        node.seal(charter, [insert], entry).await
    };
    let made = make.await;
    if made.is_err() && is_unused(node, version).await {
        return Undo::keys_in(Some(token.clone())).if_failed(made).await;
    }
    made
}

/// A charter is stored before it is anchored, so a failure does not show that it names no new key.
async fn is_unused(node: &Node, version: u32) -> bool {
    let stored = stored_charter(node.store()).await;
    let stored = stored.and_then(|signed| Charter::self_signed(&Software, &signed));
    stored.is_ok_and(|charter| charter.keys.iter().all(|key| key.version != version))
}

/// Fails unless the token would move a subscriber's key to another wrapping key.
async fn try_rewrapping<S: Service>(service: &S, node: &Node) -> Result<()> {
    if service
        .keys()
        .iter()
        .any(|&(_, kind)| kind == KeyKind::Wrapping)
    {
        let trial = |device: &Device| device.attempt(Trial::Rewrap(KeyAlgorithm::P256));
        let tried = node.token()?.run(trial).await;
        tried.context("the token cannot wrap a key anew, so the keys in use stay")?;
    }
    Ok(())
}

/// Does all that the next charter would need, for the first few records, and stores none of it.
async fn rehearse<S: Lifecycle>(service: &S, node: &Node, next: &Charter) -> Result<()> {
    node.check_keys(service, next).await?;
    try_rewrapping(service, node).await?;
    let rehearsal = Node {
        charter: Live::new(next.clone()),
        ..node.clone()
    };
    let renewed = S::renew(&rehearsal, "").await;
    renewed
        .map(drop)
        .context("the token cannot move records to the new keys, so the keys in use stay")
}

pub(crate) async fn finish<S: Lifecycle>(
    service: &S,
    node: &Node,
    grace: SignedDuration,
) -> Result<()> {
    let mut charter = Charter::clone(&node.charter());
    if let Some(staged) = charter.staged() {
        (charter.generation, charter.activated) = (staged, node.clock.now());
        if let Some(device) = node.device() {
            node.ask(&**device, Step::Activate).await?;
        } else {
            rehearse(service, node, &charter).await?;
            let entry = Entry::by_operator(Event::MasterKeysActivated);
            node.seal(charter, [], entry).await?;
        }
        eprintln!("Generation {staged} is in use.");
    }

    let charter = node.charter();
    let is_old = |key: &muhar_custody::MasterKey| {
        key.version < charter.generation
            && S::ROTATING.iter().any(|name| name.purpose() == key.purpose)
    };
    let had_old = charter.keys.iter().any(is_old);
    if had_old {
        renew_all::<S>(node).await?;
        service.check_retirement(node).await?;
        // Neither a leap since the switch, nor a wrong clock at the switch, changes the wait much.
        let left = (charter.activated + grace).duration_since(node.clock.now());
        wait_until(Timestamp::now() + left.min(grace)).await;
        // A node may have written under the old keys before it saw the new.
        renew_all::<S>(node).await?;

        check_backup::<S>(node).await?;

        let mut next = Charter::clone(&charter);
        next.keys.retain(|key| !is_old(key));
        next.escrows
            .retain(|escrow| next.keys.iter().any(|key| key.version == escrow.version));
        let retire = sql("DELETE FROM generations WHERE version < $1").bind(charter.generation);
        let entry = Entry::by_operator(Event::MasterKeysRetired);
        let sealed = match node.device() {
            Some(device) => node.ask(&**device, Step::Retire).await,
            None => node.seal(next, [retire], entry).await,
        };
        sealed.context("the old keys stay; run this again")?;
    }

    let destroyed = destroy_retired::<S>(node).await?;
    destroyed
        .iter()
        .for_each(|name| eprintln!("Destroyed {name}."));
    match had_old || !destroyed.is_empty() {
        true if service.is_resident() => eprintln!("The rotation is done. Make a new backup."),
        true => eprintln!(
            "The rotation is done. Make a new backup, and run this once for each other token."
        ),
        false => eprintln!(
            "No rotation is under way. `{} order rotate` drafts the order for one.",
            S::PROGRAM
        ),
    }
    Ok(())
}

/// Gives their names.
async fn destroy_retired<S: Service>(node: &Node) -> Result<Vec<String>> {
    if let Some(device) = node.device() {
        return device.tidy().await;
    }
    let (generation, mut destroyed) = (node.charter().generation, Vec::new());
    let earlier = |name: KeyName| (1..generation).map(move |version| name.at(version));
    for name in S::ROTATING.iter().copied().flat_map(earlier) {
        if node
            .token()?
            .run(move |device| device.destroy(name))
            .await?
        {
            destroyed.push(name.to_string());
        }
    }
    Ok(destroyed)
}

pub(crate) async fn count_old<S: Service>(node: &Node) -> Result<i64> {
    let Some(query) = S::COUNT_OLD else {
        return Ok(0);
    };
    let query = sql(query).bind(node.charter().generation);
    let row = node.store().row(query).await?;
    Ok(row.context("no count")?.get("count")?)
}

async fn renew_all<S: Lifecycle>(node: &Node) -> Result<()> {
    let total = count_old::<S>(node).await?;
    let mut show = progress_bar("Re-wrapping")?;
    let (mut after, mut done, mut damaged) = (String::new(), 0, Vec::new());
    let is_vendors = node.charter().terms.key_backup == KeyBackup::Vendor;
    let outdated = is_vendors.then(|| sql("UPDATE charter SET backed_up = 0"));
    loop {
        let batch = S::renew(node, &after).await;
        let batch = batch.context("both generations stay, and the service goes on with them; mend this, and run `rotate` again")?;
        let Some(last) = batch.last else {
            break;
        };
        let count = batch.updates.len() + batch.stored;
        let entry = Entry::by_operator(Event::RecordsRewrapped).count(count);
        done += count;
        let changes = batch.updates.into_iter().chain(outdated.clone());
        node.log.commit(changes, [entry]).await?;
        damaged.extend(batch.damaged);
        damaged.truncate(MAX_NAMED);
        after = last;
        show(done as u64, total as u64);
    }
    drop(show);
    if done > 0 {
        eprintln!("Records re-wrapped: {done}.");
    }
    let remedy = match node.device() {
        Some(_) => {
            "The device takes only each one's newest row: put that back from a replica or a backup, or else restore"
        }
        None => "Put their rows right from a backup, or delete them",
    };
    ensure!(
        damaged.is_empty(),
        "the old keys stay, because these records do not open: {damaged:?}. {remedy}, and run this again"
    );
    Ok(())
}

/// Keys that have no copy take every earlier backup with them.
async fn check_backup<S: Service>(node: &Node) -> Result<()> {
    let charter = node.charter();
    ensure!(
        charter.terms.key_backup == KeyBackup::Officers
            || node.last_backup().await?.as_second() >= charter.activated.as_second(),
        "no backup would work without the old keys. Clone the new ones with the vendor's tools, run `{} backup`, and run this again",
        S::PROGRAM
    );
    Ok(())
}

async fn wait_until(time: Timestamp) {
    if let Ok(left) = Duration::try_from(time.duration_since(Timestamp::now())) {
        eprintln!(
            "Signers who began under the old keys have until {time:.0}. Waiting {} s; it is safe to stop this and run it later.",
            left.as_secs() + 1
        );
        tokio::time::sleep(left).await;
    }
}
