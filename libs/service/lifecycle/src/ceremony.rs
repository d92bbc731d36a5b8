//! The key ceremony: from a blank token and database to a service that can start.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, SavedAnchors};
use muhar_custody::{
    Charter, KeyBackup, KeyKind, KeyName, MasterKey, RecoverySecret, Terms, read_terms,
};
use muhar_database::{Store, sql};
use muhar_hsm::{Device, Token, Trial};
use muhar_protocol::{Digest, Software};
use muhar_terminal::print;

use crate::undo::Undo;
use crate::{Lifecycle, Node, Service, Step};

pub(crate) async fn hold<S: Lifecycle>(service: &S, file: &Path) -> Result<()> {
    let (node, introduction) = if service.is_resident() {
        let node = create_in_device(service, file).await?;
        let introduction = service.introduce(&node).await?;
        (node, introduction)
    } else {
        let (terms, mut undo) = (read_terms(file, S::SCHEMA.service)?, Undo::default());
        let held = create(service, terms, &mut undo).await;
        undo.if_failed(held).await?
    };
    transcript(service, &node).await?;
    node.store().close().await;
    eprintln!(
        "\nThe ceremony is done. {introduction}\nGive each officer this transcript, and auditors the log key."
    );
    Ok(())
}

/// One that was cut short goes on where it stopped.
async fn create_in_device<S: Lifecycle>(service: &S, file: &Path) -> Result<Node> {
    let (terms, database) = (
        read_terms(file, S::SCHEMA.service)?,
        service.parts().database,
    );
    let has_begun = Store::has_tables(database, &S::SCHEMA).await;
    let in_use = "the device is in use, and a ceremony never overwrites";
    ensure!(
        has_begun
            || service
                .offer()
                .await?
                .unverified()
                .is_some_and(|offer| offer.entries.is_none()),
        in_use
    );
    service.prepare()?;
    let store = match has_begun {
        true => Store::open(database, &S::SCHEMA).await?,
        false => Store::create(database, &S::SCHEMA).await?,
    };
    service
        .resident(&store)?
        .carry_out(Step::Found(terms))
        .await?;
    Node::assemble(service, None, &store).await
}

/// Gives the node, and the sentence that introduces it.
async fn create<'a, S: Lifecycle>(
    service: &'a S,
    terms: Terms,
    undo: &mut Undo<'a>,
) -> Result<(Node, String)> {
    let (parts, name) = (service.parts(), S::SCHEMA.service);
    let token = parts.token.map(Token::open).transpose()?;
    let key_store = parts.audit.key_store(token.as_ref())?;
    if let Some(token) = &token {
        let labels = token.run(|device| device.labels()).await?;
        if let Some(used) = labels.keys().next() {
            bail!("token.label: the token already holds {used:?}, and a ceremony never overwrites");
        }
    }
    undo.token = token.clone();
    undo.note_database(parts.database, S::SCHEMA);
    undo.note_files(
        service
            .ceremony_files()
            .into_iter()
            .chain(parts.audit.key_file()),
    );
    Store::blank(parts.database, name).await?.close().await;
    undo.anchors = Some(SavedAnchors::read(parts.audit, &key_store, name).await?);
    service.prepare()?;

    let secret = RecoverySecret::new(muhar_pki::random());
    let mut keys = Vec::new();
    if let Some(token) = &token {
        let mut wanted = service.keys();
        wanted.extend(muhar_audit_writer::KEYS);
        keys = make_keys(token, wanted, terms.key_backup, &secret).await?;
    }
    key_store.create_key(!parts.audit.use_p256).await?;
    let standby = key_store.standby_key().await?;
    let mut charter = Charter::new(name, &standby.to_der(), terms, Timestamp::now());
    charter.keys = keys;
    charter.add_escrow(&Software, 1, &secret)?;
    drop(secret);

    let signed = key_store.state(&charter).await?;
    let store = Store::create(parts.database, &S::SCHEMA).await?;
    undo.has_made_tables = true;
    let insert = sql("INSERT INTO charter VALUES (1, $1, 0)").bind(serde_json::to_string(&signed)?);
    let generation = sql("INSERT INTO generations VALUES (1)");
    store.commit([insert, generation]).await?;
    let digest = Digest(signed.digest());
    key_store.anchor_charter(1, digest, false).await?;
    let first = Entry::by_operator(Event::Initialised).charter(charter.transcript().into());
    Log::create(parts.audit, token.as_ref(), &store, first).await?;

    let node = Node::assemble(service, token, &store).await?;
    let introduction = service.introduce(&node).await?;
    Ok((node, introduction))
}

pub(crate) async fn transcript<S: Service>(service: &S, node: &Node) -> Result<()> {
    let stored_log = service.parts().audit.stored_log(node.store())?;
    let (published, _) = stored_log.checkpoint_covering(0).await?;
    let log_key = format!("Log key     {}", published.key);
    print(node.charter().transcript().into_iter().chain([log_key]))
}

/// Their labels must be free.
pub(crate) async fn make_keys(
    token: &Token,
    wanted: Vec<(KeyName, KeyKind)>,
    backup: KeyBackup,
    secret: &RecoverySecret,
) -> Result<Vec<MasterKey>> {
    if backup == KeyBackup::Officers {
        let tried = token
            .run(|device| device.attempt(Trial::ImportRecoveryKey))
            .await;
        tried.context("cannot make copies of master keys")?;
    }
    let mut keys = Vec::new();
    for &(name, kind) in &wanted {
        let secret = (backup == KeyBackup::Officers).then(|| secret.clone());
        let make = move |device: &Device| {
            let recovery = secret.map(|secret| device.import_recovery_key(&secret));
            device.create_key(name, kind, recovery.transpose()?.as_ref())
        };
        let record = token.run(make).await;
        keys.push(MasterKey {
            purpose: name.purpose().into(),
            version: name.version(),
            kind,
            record: record.with_context(|| format!("cannot make {name}"))?,
        });
    }
    Ok(keys)
}
