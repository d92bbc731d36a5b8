//! Seals the records again under a new generation of the key.

use muhar_database::sql;
use muhar_hsm::{Device, Error};
use muhar_lifecycle::{Node, RENEWED_AT_ONCE, Renewed};

use super::keys::SEALING;
use super::sealed_records::{ACCOUNT, context};

/// Starts a rotation's place among the records that are not accounts.
const AMONG_RECORDS: char = '~';

/// The next batch of a rotation: the accounts first, and then the other records.
pub(crate) async fn renew(node: &Node, after: &str) -> anyhow::Result<Renewed> {
    let (generation, mut renewed) = (node.charter().generation, Renewed::default());
    let batch = |text, after: &str| {
        node.store()
            .rows(sql(text).bind(generation).bind(after).bind(RENEWED_AT_ONCE))
    };
    let mut rows = Vec::new();
    if !after.starts_with(AMONG_RECORDS) {
        rows = batch(
            "SELECT username AS name, record FROM accounts
            WHERE generation = (SELECT min(version) FROM generations)
            AND generation < $1 AND username > $2 ORDER BY username LIMIT $3",
            after,
        )
        .await?;
    }
    let are_accounts = !rows.is_empty();
    if !are_accounts {
        rows = batch("SELECT name, record FROM records WHERE generation = (SELECT min(version) FROM generations)
            AND generation < $1 AND name > $2 ORDER BY name LIMIT $3", after.strip_prefix(AMONG_RECORDS).unwrap_or_default()).await?;
    }
    for row in rows {
        let (name, old): (String, Vec<u8>) = (row.get("name")?, row.get("record")?);
        let (place, (kind, id), update) = match are_accounts {
            true => (
                name.clone(),
                (ACCOUNT, &*name),
                "UPDATE accounts SET generation = $3, record = $4 WHERE username = $1 AND record = $2",
            ),
            false => (
                format!("{AMONG_RECORDS}{name}"),
                name.split_once(' ').unwrap_or_default(),
                "UPDATE records SET generation = $3, record = $4 WHERE name = $1 AND record = $2",
            ),
        };
        let (key, context) = (SEALING.at(generation), context(kind, id));
        let update = sql(update).bind(&*name).bind(&old[..]).bind(generation);
        let reseal =
            move |device: &Device| device.seal(key, &context, &device.open(key, &context, &old)?);
        match node.token()?.run(reseal).await {
            Err(Error::Tampered) => renewed.damaged.push(name),
            sealed => renewed.updates.push(update.bind(&sealed?[..])),
        }
        renewed.last = Some(place);
    }
    Ok(renewed)
}
