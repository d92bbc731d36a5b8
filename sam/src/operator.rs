//! An operator's commands about subscribers' keys. They work while the SAM runs.

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_custody::{Action, Authorised};
use muhar_database::sql;
use muhar_lifecycle::{Node, RENEWED_AT_ONCE, Renewed};
use muhar_pki::Certificate;
use muhar_protocol::api::Code;
use muhar_protocol::{CertificateId, GrantId, Username};
use muhar_terminal::print;

use crate::ledger::renewal;
use crate::service::Sam;

pub(crate) async fn list_keys(node: &Node, account: &Username) -> Result<()> {
    let sam = Sam::new(node).await?;
    let query = sql("SELECT * FROM keys WHERE account = $1 ORDER BY not_after").bind(account);
    let records = sam.ledger.records(query).await?;
    ensure!(!records.is_empty(), "{account} has no key");
    for record in records {
        let id = record.certificate_id;
        let key = sam.ask(move |core, hsm| core.describe(hsm, record)).await?;
        let certificate = Certificate::from_der(&key.certificate)?;
        let (standing, failures) = (key.standing, key.failures);
        let gone = if key.has_key { "" } else { ", key destroyed" };
        let (serial, end) = (hex::encode(certificate.serial()), certificate.not_after());
        print([format!(
            "{id}  {standing}{gone}, serial {serial}, until {end}, wrong PINs in a row: {failures}"
        )])?;
    }
    Ok(())
}

pub(crate) async fn standing_since(
    node: &Node,
    account: &Username,
    certificate: CertificateId,
) -> Result<Timestamp> {
    let sam = Sam::new(node).await?;
    let (record, _) = sam.ledger.record_for_order(account, certificate).await?;
    let record = record.context("the account has no such key")?;
    let key = sam.ask(move |core, hsm| core.describe(hsm, record)).await?;
    Ok(key.since)
}

pub(crate) async fn obey(node: &Node, order: Authorised) -> Result<()> {
    let Action::Key {
        account,
        certificate_id,
        standing,
    } = &order.order().action
    else {
        bail!("the order is not about a key");
    };
    let sam = Sam::new(node).await?;
    let ledger = &sam.ledger;
    let stored = ledger.record_for_order(account, *certificate_id).await?;
    let done = match stored.1 {
        false => format!("The key of {account} is {standing}. The KMS will tell the CA."),
        true => format!("The key stays revoked, and {account} may enrol again."),
    };
    let used = ledger.is_used(Some(GrantId(order.order().id.0))).await?;
    let obeyed =
        sam.decide(move |core, hsm| core.obey(hsm, Timestamp::now(), &order, stored, used));
    match obeyed.await {
        Err(refusal) if refusal.code == Code::Unavailable => {
            bail!("{refusal}, or the key was in use; run this again")
        }
        other => other?,
    }
    print([done])
}

pub(crate) async fn renotify(node: &Node) -> Result<()> {
    let entry = Entry::by_operator(Event::NoticesRepeated);
    let update = sql("UPDATE notices SET waiting_since = $1").bind(entry.time);
    node.log.commit([update], [entry]).await?;
    print(["The KMS will give the CA every revocation and suspension again.".into()])
}

pub(crate) async fn renew(node: &Node, after: &str) -> Result<Renewed> {
    let sam = Sam::new(node).await?;
    let query = sql(
        "SELECT * FROM keys WHERE generation = (SELECT min(version) FROM generations)
        AND generation < $1 AND key_id > $2 ORDER BY key_id LIMIT $3",
    );
    let query = query
        .bind(node.charter().generation)
        .bind(after)
        .bind(RENEWED_AT_ONCE);
    let mut renewed = Renewed::default();
    for record in sam.ledger.records(query).await? {
        let id = renewed.last.insert(record.key_id.to_string());
        match sam.ask(move |core, hsm| core.renew(hsm, record)).await {
            Ok(record) => renewed.updates.push(renewal(&record)),
            Err(refusal) if refusal.code == Code::Tampered => renewed.damaged.push(id.clone()),
            Err(refusal) => bail!(refusal),
        }
    }
    Ok(renewed)
}
