//! Brings a restored register up to date from lost entries, with their first dates (I10).

use std::collections::BTreeMap;

use anyhow::Result;
use muhar_audit::{Entry, Event};
use muhar_database::{Error, Row, Statement, sql};
use muhar_lifecycle::{Lost, LostEntry, Node};
use muhar_protocol::{Purpose, Reason, Username};

use crate::records::register::Register;
use crate::records::rows::{Issuer, NewRow, changed, date_if_revoked, tell_sam};
use crate::settings::Settings;
use crate::upstream::CmpSettings;

/// In two passes, since a node whose clock is behind may revoke before another issues.
pub(crate) async fn catch_up(
    settings: &Settings,
    node: &Node,
    lost: &Lost<'_>,
) -> Result<Vec<String>> {
    let (register, own) = (Register::new(node), settings.own_keys(&node.charter())?);
    let upstream = settings
        .cmp
        .as_ref()
        .map(CmpSettings::upstream)
        .transpose()?;
    let theirs = upstream
        .iter()
        .flat_map(|it| &it.issuers)
        .map(|ca| Issuer::upstream(Some(ca)));
    let issuers: Vec<_> = own.0.iter().map(Issuer::from).chain(theirs).collect();
    let mut notes = vec![format!(
        "Certificates entered again: {}",
        lost.enter_each(&node.log, async |entry| enter_issued(
            &register, &issuers, entry
        )
        .await)
            .await?
    )];
    let (mut entries, mut unnumbered) = (lost.read().await?, 0);
    let mut asked = BTreeMap::new();
    while let Some(entry) = entries.next().await? {
        note_request(&mut asked, &entry);
        unnumbered +=
            u64::from(entry.event() == Some(Event::CertificateIssued) && entry.serial.is_none());
        if matches!(
            entry.event(),
            Some(Event::MasterKeysMade | Event::KeyCertified | Event::MasterKeysActivated)
        ) && entry.issuer.is_none()
        {
            notes.push(format!("NOT repeated: a change to the CA's keys or chains at {:.0}. Run `muhar ca doctor`, and order or rotate again what is lacking", entry.when()));
        }
        if let Some(
            event @ (Event::CertificateConfirmed
            | Event::CertificateHeld
            | Event::CertificateRevoked),
        ) = entry.event()
        {
            notes.extend(match find(&register, &entry).await? {
                Some(row) => follow(&register, &row, event, &entry).await?,
                None if event == Event::CertificateRevoked => {
                    revoke_unknown(&register, &issuers, &entry).await?
                }
                None => None,
            });
        }
    }
    notes.extend((unnumbered > 0).then(|| format!("NOT entered, since their entries have no serial numbers: {unnumbered}. OCSP calls them unknown, so their holders must renew")));
    notes.extend(asked.into_iter().map(|(id, whose)| format!("NOT known: what came of the CMP transaction {id}, for {whose}. See that the other CA has no certificate in force from it")));
    Ok(notes)
}

/// Keeps the requests to another CA that no later entry has ended.
fn note_request(asked: &mut BTreeMap<String, Username>, entry: &LostEntry) {
    let Some((id, account)) = entry.reference.clone().zip(entry.account.clone()) else {
        return;
    };
    match (entry.event(), &*entry.reason) {
        (Some(Event::CaAsked), "requested" | "in-doubt") => asked.insert(id, account),
        (Some(_), _) => asked.remove(&id),
        (None, _) => None,
    };
}

/// The log has no certificate's bytes, and a status needs none.
async fn enter_issued(
    register: &Register,
    issuers: &[Issuer],
    entry: &LostEntry,
) -> Result<Option<(Statement, Entry)>> {
    let LostEntry {
        certificate_id: Some(id),
        serial: Some(serial),
        account: Some(account),
        key_id: Some(key),
        not_after: Some(not_after),
        ..
    } = entry
    else {
        return Ok(None);
    };
    if entry.event() != Some(Event::CertificateIssued) || find(register, entry).await?.is_some() {
        return Ok(None);
    }
    // The CA holds a pending one as soon as it starts, unless a later entry confirms it.
    let status = if entry.purpose == Some(Purpose::SignOnce) {
        "valid"
    } else {
        "pending"
    };
    let row = NewRow {
        holder: Some((*id, account, *key)),
        serial: &hex::decode(serial)?,
        der: &[],
        issuer: &issuer_of(issuers, entry).label,
        not_after: *not_after,
        status,
        reason: "",
        accept_by: entry.when(),
        since: entry.when(),
    };
    Ok(Some((row.insert(), again(entry, Event::CertificateIssued))))
}

/// An issuer's certificate that the backup lacks may be a later one for a key that it has. An entry
/// that names none is of a forgotten certificate, or from an earlier release.
fn issuer_of(issuers: &[Issuer], entry: &LostEntry) -> Issuer {
    match (
        entry.issuer,
        issuers.iter().find(|known| known.id == entry.issuer),
    ) {
        (_, Some(known)) => known.clone(),
        // One of the CA's own, from its superior.
        (Some(id), None) if entry.account.is_none() => Issuer::foreign(id),
        (id, None) => Issuer {
            id,
            ..Issuer::any()
        },
    }
}

/// The same rules as when it first happened. Gives what the operator must be told.
async fn follow(
    register: &Register,
    row: &Row,
    event: Event,
    entry: &LostEntry,
) -> Result<Option<String>, Error> {
    let (old, serial, time) = (
        row.get::<String>("status")?,
        row.get::<String>("serial")?,
        entry.when(),
    );
    let is_later_notice = old != "revoked" && row.get::<i64>("noticed_ms")? < time.as_millisecond();
    let (date, mut noticed) = (date_if_revoked(row, time)?, row.get("noticed_ms")?);
    let mut logged = again(entry, event).serial(serial.clone());
    let (status, reason) = match (event, entry.reason.as_str(), entry.reason.parse::<Reason>()) {
        (Event::CertificateRevoked, _, Ok(reason))
            if old != "revoked" || date.as_second() < row.get("revoked_at")? =>
        {
            logged.effective = Some(date);
            ("revoked", reason.as_str())
        }
        (Event::CertificateHeld, "suspended", _) if is_later_notice => ("suspended", "suspended"),
        (Event::CertificateConfirmed, "resumed", _) if is_later_notice => ("valid", "resumed"),
        (Event::CertificateConfirmed, "", _) if old == "pending" || old == "held" => ("valid", ""),
        _ => return Ok(None),
    };
    if matches!(reason, "suspended" | "resumed") {
        noticed = time.as_millisecond();
    }
    logged.reason = Some(reason).filter(|reason| !reason.is_empty());
    let update = sql(
        "UPDATE certificates SET status = $2, reason = $3, revoked_at = $4, noticed_ms = $5 WHERE serial = $1",
    );
    let update = update
        .bind(&*serial)
        .bind(status)
        .bind(if status == "revoked" { reason } else { "" })
        .bind(date)
        .bind(noticed);
    let told = (status == "revoked").then(|| tell_sam(&serial));
    let changes = [update, changed(&serial)].into_iter().chain(told);
    register.log.commit(changes, [logged]).await?;
    Ok((status != "valid").then(|| format!("Marked {status} as of {date:.0}: {serial}")))
}

/// One that was revoked as forgotten, or whose entries are from before they had serial numbers.
async fn revoke_unknown(
    register: &Register,
    issuers: &[Issuer],
    entry: &LostEntry,
) -> Result<Option<String>> {
    let (time, reason) = (entry.when(), entry.reason.parse()?);
    let Some((serial, not_after)) = entry.serial.as_ref().zip(entry.not_after) else {
        let whose = entry
            .account
            .as_ref()
            .map_or("an unknown account", |account| account.as_str());
        return Ok(Some(format!(
            "NOT REVOKED: a certificate of {whose}, as of {time:.0}, whose entry has no serial number. Run `muhar-sam renotify`, or `muhar ca revoke SERIAL --forgotten --at {time:.0}`"
        )));
    };
    let (bytes, issuer) = (hex::decode(serial)?, issuer_of(issuers, entry));
    let entry = entry.again(Event::CertificateRevoked);
    register
        .revoke_unlisted(&bytes, &issuer, reason, not_after, entry)
        .await?;
    Ok(Some(format!("Marked revoked as of {time:.0}: {serial}")))
}

async fn find(register: &Register, entry: &LostEntry) -> Result<Option<Row>, Error> {
    let id = entry
        .certificate_id
        .map(|id| id.to_string())
        .unwrap_or_default();
    let query = sql("SELECT * FROM certificates WHERE id = $1 OR serial = $2");
    let serial = entry.serial.as_deref().unwrap_or_default();
    register.store.row(query.bind(id).bind(serial)).await
}

fn again(entry: &LostEntry, event: Event) -> Entry {
    Entry {
        serial: entry.serial.clone(),
        not_after: entry.not_after,
        purpose: entry.purpose,
        issuer: entry.issuer,
        ..entry.again(event)
    }
}
