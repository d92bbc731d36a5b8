//! Keeps lost transactions used, and what was taken from ASPs taken (I10).

use std::collections::HashMap;

use anyhow::Result;
use muhar_audit::{Entry, Event};
use muhar_node::{Lost, LostEntry, Node};
use muhar_protocol::Standing;

use crate::certificates::Status;
use crate::{Certificates, Registry, Transactions};

/// Transactions that are entered in one commit.
const AT_ONCE: usize = 500;

pub(crate) async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
    let (certificates, registry) = (
        Certificates::open(node.log.clone()).await?,
        Registry::new(node.log.clone()),
    );
    let mut notes = vec![format!(
        "Lost transactions, whose status is now unknown: {}",
        enter_transactions(node, lost).await?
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
        let what = match registry
            .narrow(&id, &later, last.again(Event::AspChanged))
            .await?
        {
            true => "has lost again what was taken from it",
            false => "was registered or changed after the backup",
        };
        notes.push(format!(
            "ASP {id} {what}. Compare `muhar asp list` with its last registration: {later}"
        ));
    }
    Ok(notes)
}

async fn enter_transactions(node: &Node, lost: &Lost<'_>) -> Result<usize> {
    let (mut entries, mut batch, mut count) = (lost.read().await?, Vec::new(), 0);
    loop {
        let entry = entries.next().await?;
        if entry.is_none() || batch.len() == AT_ONCE {
            let (changes, entries): (Vec<_>, Vec<Entry>) = batch.drain(..).unzip();
            count += entries.len();
            node.log.commit(changes, entries).await?;
        }
        let Some(entry) = entry else { return Ok(count) };
        if let LostEntry {
            res_code: Some(res_code),
            asp: Some(asp),
            txn: Some(txn),
            ..
        } = &entry
            && entry.event() == Some(Event::TransactionStarted)
        {
            let again = entry
                .again(Event::TransactionStarted)
                .asp(asp.clone())
                .txn(txn.clone())
                .res_code(*res_code);
            batch.push((
                Transactions::enter_lost(*res_code, asp, txn, entry.when()),
                again,
            ));
        }
    }
}

/// The index only shows what the SAM and the CA enforce.
async fn follow_index(certificates: &Certificates, entry: &LostEntry) -> Result<Option<String>> {
    let Some((id, account)) = entry.certificate_id.zip(entry.account.as_ref()) else {
        return Ok(None);
    };
    match (
        Status::named(entry.reason.clone()),
        certificates.find(id).await?,
    ) {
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
