//! An operator's commands. They work while the service runs.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_audit::{Entry, Event};
use muhar_hsm::{Device, Error};
use muhar_node::{Node, RENEWED_AT_ONCE, Renewed};
use muhar_protocol::{Pin, Username};
use muhar_store::{Store, sql};
use serde::{Deserialize, Serialize};
use totp_rs::Secret;
use zeroize::Zeroizing;

use crate::account::Account;
use crate::attempts::Attempts;
use crate::{Settings, application};

/// What a new account's holder must be given. It is shown once and kept nowhere in this form.
#[derive(Deserialize, Serialize)]
pub struct Welcome {
    pub username: Username,
    pub kyc_pin: Zeroizing<String>,
    /// Base32, for SHA-1, six digits and 30 seconds.
    pub totp_secret: Zeroizing<String>,
}

/// Opens all of a file's accounts, or none.
pub async fn add_accounts(settings: Settings, file: &Path) -> Result<Vec<Welcome>> {
    let applications = application::read(file)?;
    let node = Node::open(&settings).await?;
    let (token, store, log, generation) = (
        node.token()?,
        node.store(),
        &node.log,
        node.charter().generation,
    );
    let (mut welcomes, mut inserts, mut entries) = (Vec::new(), Vec::new(), Vec::new());
    for (username, data) in applications {
        ensure!(
            !exists(store, &username).await?,
            "the account {username} exists; no account was added"
        );
        let (kyc_pin, pin) = random_pin();
        let totp_secret = Zeroizing::new(Secret::from(muhar_pki::random::<20>()).to_base32());
        let account = Account {
            verifier: pin.account_verifier(&username),
            totp_secret: totp_secret.clone(),
            data,
        };
        let owner = username.clone();
        let sealed = token
            .run(move |device| account.seal(device, generation, &owner))
            .await?;
        inserts.push(
            sql("INSERT INTO accounts VALUES ($1, $2, $3)")
                .bind(&username)
                .bind(generation)
                .bind(&sealed[..]),
        );
        entries.push(Entry::by_operator(Event::AccountAdded).account(username.clone()));
        welcomes.push(Welcome {
            username,
            kyc_pin,
            totp_secret,
        });
    }
    log.commit(inserts, entries)
        .await
        .context("cannot add the accounts")?;
    log.leave().await;
    Ok(welcomes)
}

/// Ends an account's pause, and forgets its failures.
pub async fn unlock(settings: Settings, username: &Username) -> Result<()> {
    let node = Node::open(&settings).await?;
    let (store, log) = (node.store(), &node.log);
    ensure!(
        exists(store, username).await?,
        "there is no account {username}"
    );
    let entry = Entry::by_operator(Event::AccountUnlocked).account(username.clone());
    log.commit([Attempts::clear(username)], [entry]).await?;
    log.leave().await;
    Ok(())
}

pub(crate) async fn renew(node: &Node, after: &str) -> Result<Renewed> {
    let (generation, mut renewed) = (node.charter().generation, Renewed::default());
    let query = sql(
        "SELECT * FROM accounts WHERE generation = (SELECT min(version) FROM generations)
        AND generation < $1 AND username > $2 ORDER BY username LIMIT $3",
    );
    for row in node
        .store()
        .rows(query.bind(generation).bind(after).bind(RENEWED_AT_ONCE))
        .await?
    {
        let (username, old): (Username, Vec<u8>) = (row.parse("username")?, row.get("record")?);
        let id = renewed.last.insert(username.to_string());
        let update = sql(
            "UPDATE accounts SET generation = $3, record = $4 WHERE username = $1 AND record = $2",
        );
        let update = update.bind(&username).bind(&old[..]).bind(generation);
        let reseal = move |device: &Device| {
            Account::open(device, generation, &username, &old)?.seal(device, generation, &username)
        };
        match node.token()?.run(reseal).await {
            Err(Error::Tampered) => renewed.damaged.push(id.clone()),
            sealed => renewed.updates.push(update.bind(&sealed?[..])),
        }
    }
    Ok(renewed)
}

async fn exists(store: &Store, username: &Username) -> Result<bool> {
    let query = sql("SELECT username FROM accounts WHERE username = $1").bind(username);
    Ok(store.row(query).await?.is_some())
}

/// Eight digits that pass the PIN policy.
fn random_pin() -> (Zeroizing<String>, Pin) {
    loop {
        let number = u64::from_be_bytes(muhar_pki::random()) % 100_000_000;
        let text = Zeroizing::new(format!("{number:08}"));
        if let Some(pin) = text
            .parse::<Pin>()
            .ok()
            .filter(|pin| pin.check_policy().is_ok())
        {
            return (text, pin);
        }
    }
}
