//! An operator's commands about subscribers' keys. They work while the SAM runs.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_custody::{Action, OrderFile, SignedOrder};
use muhar_database::{Statement, sql};
use muhar_lifecycle::{Node, RENEWED_AT_ONCE, Renewed};
use muhar_pki::Certificate;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{CertificateId, Username};
use muhar_sam_core::{Description, KeyRef, Request};
use muhar_sam_link::Lane;
use muhar_terminal::print;
use tokio::task::JoinSet;

use crate::calls::own_call;
use crate::service::{Form, Sam};
use crate::writes::statements;

pub(crate) async fn list_keys(node: &Node, account: &Username) -> Result<()> {
    let sam = Sam::new(node).await?;
    let query = sql("SELECT * FROM keys WHERE account = $1 ORDER BY not_after").bind(account);
    let keys = sam.ledger.keys(query).await?;
    ensure!(!keys.is_empty(), "{account} has no key");
    for (_, named) in keys {
        let id = named.1;
        let key: Description = sam.ask(own_call(), Request::Describe(named)).await?;
        let certificate = Certificate::from_der(&key.certificate)?;
        let (standing, failures) = (key.standing, key.failures);
        let gone = if key.has_key { "" } else { ", key destroyed" };
        let passkey = if key.has_passkey {
            ", with a passkey"
        } else {
            ""
        };
        let (serial, end) = (hex::encode(certificate.serial()), certificate.not_after());
        print([format!(
            "{id}  {standing}{gone}{passkey}, serial {serial}, until {end}, wrong PINs in a row: {failures}"
        )])?;
    }
    Ok(())
}

pub(crate) async fn standing_since(
    node: &Node,
    account: &Username,
    certificate: CertificateId,
) -> Result<Timestamp> {
    let request = Request::Describe((account.clone(), certificate));
    let key: Description = Sam::new(node).await?.ask(own_call(), request).await?;
    Ok(key.since)
}

pub(crate) async fn obey(node: &Node, order: SignedOrder) -> Result<()> {
    let Action::Key {
        account,
        certificate_id,
        standing,
    } = OrderFile(order.clone()).action()?
    else {
        bail!("the order is not about a key");
    };
    let request = Request::Obey((account.clone(), certificate_id), order);
    print(
        [match Sam::new(node).await?.ask(own_call(), request).await {
            Ok(false) => format!("The key of {account} is {standing}. The KMS will tell the CA."),
            Ok(true) => format!("The key stays revoked, and {account} may enrol again."),
            Err(refusal) if refusal.code == Code::Unavailable => {
                bail!("{refusal}, or the key was in use; run this again")
            }
            Err(refusal) => bail!(refusal),
        }],
    )
}

pub(crate) async fn renotify(node: &Node) -> Result<()> {
    let entry = Entry::by_operator(Event::NoticesRepeated);
    let update = sql("UPDATE notices SET waiting_since = $1").bind(entry.time);
    node.log.commit([update], [entry]).await?;
    print(["The KMS will give the CA every revocation and suspension again.".into()])
}

pub(crate) async fn renew(node: &Node, after: &str) -> Result<Renewed> {
    let sam = Arc::new(Sam::new(node).await?);
    let query = sql(
        "SELECT * FROM keys WHERE generation = (SELECT min(version) FROM generations)
        AND generation < $1 AND key_id > $2 ORDER BY key_id LIMIT $3",
    );
    let query = query
        .bind(node.charter().generation)
        .bind(after)
        .bind(RENEWED_AT_ONCE);
    let (mut renewed, mut under_way) = (Renewed::default(), JoinSet::new());
    // A device stores many in a batch. A single process leaves its token's other sessions to signers.
    let at_once = if node.device().is_some() {
        RENEWED_AT_ONCE as usize
    } else {
        1
    };
    for keys in sam.ledger.keys(query).await?.chunks(at_once) {
        for (id, key) in keys.iter().cloned() {
            let (sam, id) = (sam.clone(), renewed.last.insert(id.to_string()).clone());
            under_way.spawn(async move { (id, renew_one(&sam, key).await) });
        }
        while let Some(ended) = under_way.join_next().await {
            match ended? {
                (_, Ok(None)) => renewed.stored += 1,
                (_, Ok(Some(updates))) => renewed.updates.extend(updates),
                (id, Err(refusal)) if refusal.code == Code::Tampered => renewed.damaged.push(id),
                // It was revoked meanwhile.
                (_, Err(refusal)) if refusal.code == Code::UnknownKey => {}
                (_, Err(refusal)) => bail!(refusal),
            }
        }
    }
    Ok(renewed)
}

/// Gives what is still to be stored, unless a device has seen to that.
async fn renew_one(sam: &Sam, key: KeyRef) -> Result<Option<Vec<Statement>>, Refusal> {
    let Form::InProcess(core) = &sam.form else {
        return sam
            .ask(own_call(), Request::Renew(key))
            .await
            .map(|()| None);
    };
    let held = core
        .hold(own_call(), Request::Renew(key), Lane::Quick)
        .await?;
    let updates = held.journal.writes.iter().flat_map(statements).collect();
    core.release(held).map(|_| Some(updates))
}
