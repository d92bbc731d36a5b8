//! Keeps lost transactions used, and what was taken from ASPs taken (I10).

use std::collections::HashMap;

use anyhow::Result;
use muhar_audit::{Entry, Event};
use muhar_database::Statement;
use muhar_lifecycle::{Lost, LostEntry, Node};
use muhar_protocol::Standing;

use crate::records::asps::Registry;
use crate::records::certificates::{Certificates, Status};
use crate::records::mac_key::MacKey;
use crate::records::transactions;

pub(crate) async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
    let mac_key = MacKey::load(node.store()).await?;
    let certificates = Certificates::new(node.log.clone(), mac_key.into());
    let registry = Registry::new(node.log.clone());
    let count = lost
        .enter_each(&node.log, async |entry| Ok(enter_transaction(entry)))
        .await?;
    let mut notes = vec![format!(
        "Lost transactions, whose status is now unknown: {count}"
    )];
    let (mut entries, mut asps) = (lost.read().await?, HashMap::new());
    while let Some(entry) = entries.next().await? {
        match (entry.event(), entry.asp.clone()) {
            (Some(Event::AspAdded | Event::AspChanged), Some(id)) => drop(asps.insert(id, entry)),
            (Some(Event::CertificateIndexed), _) => {
                notes.extend(follow_index(&certificates, &entry).await?)
            }
            _ => {}
        }
    }
    for (id, last) in asps {
        let later = last.registration.clone().unwrap_or_default();
        let entry = last.again(Event::AspChanged);
        let what = match registry.narrow(&id, &later, entry).await? {
            true => "has lost again what was taken from it",
            false => "was registered or changed after the backup",
        };
        notes.push(format!(
            "ASP {id} {what}. Compare `muhar asp list` with its last registration: {later}"
        ));
    }
    Ok(notes)
}

fn enter_transaction(entry: &LostEntry) -> Option<(Statement, Entry)> {
    let event = entry
        .event()
        .filter(|&event| event == Event::TransactionStarted)?;
    let (res_code, asp, txn) = (entry.res_code?, entry.asp.clone()?, entry.txn.clone()?);
    Some((
        transactions::enter_lost(res_code, &asp, &txn, entry.when()),
        entry.again(event).asp(asp).txn(txn).res_code(res_code),
    ))
}

/// The index only shows what the SAM and the CA enforce.
async fn follow_index(certificates: &Certificates, entry: &LostEntry) -> Result<Option<String>> {
    let Some((id, account)) = entry.certificate_id.zip(entry.account.as_ref()) else {
        return Ok(None);
    };
    let status = Status::named(entry.reason.clone());
    match (status, certificates.find(id).await?) {
        (Ok(Status::Active), None) => {
            return Ok(Some(format!(
                "Not in the index, so its holder must enrol again, and only an officer can revoke it: {account} {id}"
            )));
        }
        (Ok(Status::Active), Some(_)) => certificates.follow(id, Standing::Active).await?,
        (Ok(status @ (Status::Suspended | Status::Revoked)), Some(_)) => {
            certificates.mark(id, status).await?
        }
        _ => {}
    }
    Ok(None)
}
