//! Replaces master keys while the service runs: stage, activate, re-wrap, retire.
//!
//! Each step is a commit, and what is left to do is read from the database. So `rotate` can be
//! stopped at any point, and run again.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_custody::{Action, Charter, KeyBackup, KeyKind, KeyName, MasterKey, RecoverySecret};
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

/// The order for a rotation that also replaces the keys with these words.
pub(crate) fn action<S: Service>(service: &S, words: &[String]) -> Result<Action> {
    let mut purposes = Vec::new();
    for word in words {
        purposes.push(key_named(service, word)?.purpose().to_owned());
    }
    purposes.sort();
    purposes.dedup();
    Ok(match purposes.is_empty() {
        true => Action::Rotate,
        false => Action::Replace(purposes),
    })
}

/// The key that `--key` means.
pub(crate) fn key_named<S: Service>(service: &S, word: &str) -> Result<KeyName> {
    let known = service.replaceable();
    let found = known
        .iter()
        .find(|(its, ..)| its.eq_ignore_ascii_case(word));
    found
        .map(|&(_, name, _)| name)
        .with_context(|| match known.is_empty() {
            true => "--key: this service takes none".into(),
            false => format!("--key must be {}", words(service)),
        })
}

fn words<S: Service>(service: &S) -> String {
    let all: Vec<_> = service.replaceable().iter().map(|key| key.0).collect();
    all.join(" or ")
}

/// The keys that the order would make.
pub(crate) fn wanted<S: Service>(
    service: &S,
    charter: &Charter,
    action: &Action,
) -> Result<Vec<(KeyName, KeyKind)>> {
    let mut wanted = service.keys();
    wanted.retain(|(name, _)| S::ROTATING.contains(name));
    let mut rotating = wanted.iter().flat_map(|&(name, _)| charter.versions(name));
    ensure!(
        !rotating.any(|(_, key)| charter.is_superseded(key)),
        "a rotation is under way; finish it with `{} rotate`",
        S::PROGRAM
    );
    if let Action::Replace(purposes) = action {
        let named = service
            .replaceable()
            .into_iter()
            .map(|(_, name, kind)| (name, kind));
        let before = wanted.len();
        wanted.extend(named.filter(|(name, _)| purposes.iter().any(|it| it == name.purpose())));
        ensure!(
            wanted.len() - before == purposes.len(),
            "the order names a key that this service does not replace"
        );
    }
    ensure!(
        !wanted.is_empty(),
        match service.replaceable().is_empty() {
            true => "this service has no keys in a token that rotate".into(),
            false => format!("say which key to replace: --key {}", words(service)),
        }
    );
    Ok(wanted)
}

/// Makes the next generation, under a recovery key of its own. It replaces one that is not in use yet.
pub(crate) async fn stage<S: Lifecycle>(
    service: &S,
    node: &Node,
    action: &Action,
    entry: Entry,
) -> Result<()> {
    let mut charter = Charter::clone(&node.charter());
    let (token, wanted) = (node.token()?, wanted(service, &charter, action)?);
    try_rewrapping(service, node).await?;
    let newest = charter.keys.iter().map(|key| key.version).max();
    let mut version = newest.unwrap_or_default().max(charter.generation) + 1;
    // Keys that rotate come into use together. Others may each be waiting for a certificate.
    let present = charter.generation;
    let is_replaced = |key: &MasterKey| {
        !S::ROTATING.is_empty() || wanted.iter().any(|(name, _)| name.purpose() == key.purpose)
    };
    drop_keys(&mut charter, |key| {
        key.version > present && is_replaced(key)
    });
    let lock = node.key_store()?.lock().await?;
    // A crash, or a restore, may have left keys that the charter does not know.
    let labels = token.run(|device| device.labels()).await?;
    let at = |version| {
        wanted
            .iter()
            .map(move |&(name, kind)| (name.at(version), kind))
    };
    while at(version).any(|(name, _)| labels.contains_key(&name.to_string())) {
        version += 1;
    }

    let wanted = at(version).collect();
    let secret = RecoverySecret::new(muhar_pki::random());
    let make = async {
        let made = make_keys(token, wanted, charter.terms.key_backup, &secret).await;
        drop(lock);
        charter.keys.extend(made?);
        charter.add_escrow(&Software, version, &secret)?;
        service.extend_charter(node, action, &mut charter).await?;
        let insert = sql("INSERT INTO generations VALUES ($1)").bind(version);
        node.seal(charter, [insert], entry).await
    };
    let made = make.await;
    if made.is_err() && is_unused(node, version).await {
        return Undo::keys_in(Some(token.clone())).if_failed(made).await;
    }
    made
}

fn drop_keys(charter: &mut Charter, goes: impl Fn(&MasterKey) -> bool) {
    charter.keys.retain(|key| !goes(key));
    let Charter { keys, escrows, .. } = charter;
    escrows.retain(|escrow| keys.iter().any(|key| key.version == escrow.version));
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
    // An `apply` may have been cut short before it wrote them.
    if let Some(advice) = service
        .announce(node)
        .await?
        .filter(|_| charter.staged().is_some())
    {
        bail!("{advice} Then run this again");
    }
    let switched = service.activate(node, &mut charter).await?;
    if let Some(news) = &switched {
        charter.activated = node.clock.now();
        if let Some(device) = node.device() {
            node.ask(&**device, Step::Activate).await?;
        } else {
            rehearse(service, node, &charter).await?;
            let entry = Entry::by_operator(Event::MasterKeysActivated);
            node.seal(charter, [], entry).await?;
        }
        eprintln!("{news}");
    }

    let charter = node.charter();
    let is_old = |key: &MasterKey| charter.is_superseded(key) && !service.keeps(node, key);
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
        drop_keys(&mut next, is_old);
        let retire = sql("DELETE FROM generations WHERE version < $1").bind(charter.generation);
        let entry = Entry::by_operator(Event::MasterKeysRetired);
        let sealed = match node.device() {
            Some(device) => node.ask(&**device, Step::Retire).await,
            None => node.seal(next, [retire], entry).await,
        };
        sealed.context("the old keys stay; run this again")?;
    }

    let destroyed = destroy_retired(service, node).await?;
    destroyed
        .iter()
        .for_each(|name| eprintln!("Destroyed {name}."));
    if let Some(advice) = service.announce(node).await? {
        eprintln!("{advice}");
    }
    match switched.is_some() || had_old || !destroyed.is_empty() {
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
async fn destroy_retired<S: Service>(service: &S, node: &Node) -> Result<Vec<String>> {
    if let Some(device) = node.device() {
        return device.tidy().await;
    }
    let (charter, mut destroyed) = (node.charter(), Vec::new());
    let earlier = |name: KeyName| (1..charter.generation).map(move |version| name.at(version));
    let is_retired = |&name: &KeyName| charter.versions(name).all(|(kept, _)| kept != name);
    let replaceable = service.replaceable().into_iter().map(|(_, name, _)| name);
    let all = S::ROTATING.iter().copied().chain(replaceable);
    for name in all.flat_map(earlier).filter(is_retired) {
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
