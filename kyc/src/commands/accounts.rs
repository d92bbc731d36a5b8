//! Opens, unlocks, recovers and closes accounts.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use muhar_audit::{Entry, Event};
use muhar_protocol::{Factor, Pin, Username};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::account_list::{self, Duplicates};
use crate::flows::administration::Administration;
use crate::flows::upstream::upstream_subject;
use crate::records::account::Account;
use crate::records::attempts::Attempts;
use crate::records::news::News;
use crate::rules::factors::Authenticator;
use crate::rules::fields;
use crate::setup::settings::Settings;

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
    let (listed, file) = (account_list::read(file)?, file.display());
    Administration::with(&settings, async |admin| {
        let mut duplicates = Duplicates::new(&admin.identifiers);
        let (mut welcomes, mut changes, mut entries) = (Vec::new(), Vec::new(), Vec::new());
        for (username, data) in listed {
            let place = format!("account {username}");
            duplicates
                .note(&place, &username, &data)
                .with_context(|| format!("{file}, {place}"))?;
            if let Some(conflict) = duplicates.conflict(&username, &data).await? {
                bail!("{file}, {place}: {conflict}; no account was added");
            }
            let ((kyc_pin, pin), app) = (random_pin(), Authenticator::random());
            let mut account = Account {
                totp: Some(app.clone()),
                data,
                ..Account::default()
            };
            account.set_pin(&username, &pin);
            changes.extend(admin.insertion(&username, account).await?);
            entries.push(Entry::by_operator(Event::AccountAdded).account(username.clone()));
            welcomes.push(Welcome {
                username,
                kyc_pin,
                totp_secret: app.0,
            });
        }
        let added = admin.log.commit(changes, entries).await;
        added.context("cannot add the accounts")?;
        Ok(welcomes)
    })
    .await
}

/// Ends an account's pause, and forgets its failures.
pub async fn unlock(settings: Settings, username: &Username) -> Result<()> {
    Administration::with(&settings, async |admin| {
        let subject = match settings.upstream {
            Some(_) => upstream_subject(&admin.identifiers, username.as_str()),
            None => admin.account(username).await?.id,
        };
        let entry = Entry::by_operator(Event::AccountUnlocked).account(username.clone());
        let cleared = Attempts::clear(&subject);
        Ok(admin.log.commit([cleared], [entry]).await?)
    })
    .await
}

/// For a forgotten KYC PIN. The holder then sets one after a code, as for an imported account.
pub async fn clear_pin(settings: Settings, username: &Username) -> Result<()> {
    Administration::with(&settings, async |admin| {
        let mut account = admin.account(username).await?;
        (account.verifier, account.pin_hash) = (None, None);
        let mut changes = vec![Attempts::clear(username.as_str())];
        changes.extend(News::KycPinCleared.for_holder(username));
        let entry = Entry::by_operator(Event::KycPinCleared);
        admin.lock_out(entry, username, account, changes).await
    })
    .await
}

/// For an account that a catch-up has left with no way to get a code, and for no other. Sets its
/// mobile number, or with none gives a new TOTP secret.
pub async fn recover(
    settings: Settings,
    username: &Username,
    mobile: Option<&str>,
) -> Result<Option<Zeroizing<String>>> {
    Administration::with(&settings, async |admin| {
        let mut account = admin.account(username).await?;
        ensure!(!account.is_closed, "the account is closed");
        let (identifiers, name, mut changes) = (&admin.identifiers, username.as_str(), Vec::new());
        let factor = if let Some(mobile) = mobile {
            ensure!(
                account.data.mobile.is_empty(),
                "the account has a mobile number, and only its holder's application changes that"
            );
            changes.extend(identifiers.release_personal(name, &account.data));
            account.data.mobile = fields::mobile(mobile).context("--mobile")?;
            if let Some((field, other)) = identifiers.clash(name, &account.data).await? {
                bail!("`{field}` belongs to the account {other}");
            }
            changes.extend(identifiers.claim_personal(name, &account.data));
            Factor::Sms
        } else {
            let has_codes = account.totp.is_some()
                || (settings.sms.is_some() && !account.data.mobile.is_empty())
                || (settings.email.is_some() && account.code_email.is_some());
            ensure!(
                !has_codes,
                "the account has a way to get a code, with which its holder can add another"
            );
            account.totp = Some(Authenticator::random());
            Factor::Totp
        };
        changes.extend(News::FactorAdded(factor).for_holder(username));
        changes.push(admin.records.save(&mut account).await?);
        let entry = Entry::by_operator(Event::AccountRecovered)
            .account(username.clone())
            .factor(factor);
        admin.log.commit(changes, [entry]).await?;
        let app = account.into_value().totp;
        Ok(app.filter(|_| factor == Factor::Totp).map(|app| app.0))
    })
    .await
}

/// For good. The record and its username stay, and its mobile number and PAN are free again.
pub async fn close(settings: Settings, username: &Username) -> Result<()> {
    Administration::with(&settings, async |admin| {
        let mut account = admin.account(username).await?;
        account.is_closed = true;
        let mut changes = admin
            .identifiers
            .release_personal(username.as_str(), &account.data);
        changes.extend(News::Closed.for_holder(username));
        let entry = Entry::by_operator(Event::AccountClosed);
        admin.lock_out(entry, username, account, changes).await
    })
    .await
}

/// Eight digits that pass the PIN policy.
fn random_pin() -> (Zeroizing<String>, Pin) {
    loop {
        let number = u64::from_be_bytes(muhar_pki::random()) % 100_000_000;
        let text = Zeroizing::new(format!("{number:08}"));
        if let Ok(pin) = text.parse::<Pin>()
            && pin.check_policy().is_ok()
        {
            return (text, pin);
        }
    }
}
