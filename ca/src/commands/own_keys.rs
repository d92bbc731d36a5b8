//! An operator's commands that print what others need of the CA's own keys.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_custody::KeyName;
use muhar_lifecycle::Node;
use muhar_pki::{Certificate, CsrDraft, to_pem};

use super::rollover::newest;
use crate::rules::keys::{CHARTERED, ISSUING, ROOT, word};
use crate::settings::Settings;

/// A request for a certificate for the newest key of a kind, as PEM.
pub async fn request(settings: &Settings, key: &str) -> Result<String> {
    let (purpose, node) = (purpose(key)?, Node::open(settings).await?);
    let (charter, keyring) = (node.charter(), settings.keyring(&node, &node.charter())?);
    let name = newest(&charter, purpose)?;
    let public = keyring
        .token
        .run(move |device| device.public_key(name))
        .await?;
    let csr = CsrDraft::new(settings.profiles()?.own(name)?.subject, &public);
    let signature = keyring.sign(name, csr.digest()?).await?;
    Ok(to_pem("CERTIFICATE REQUEST", &csr.finish(&signature)?))
}

/// As PEM: each chain of that kind of key that is in force, is staged or may still be relied on.
pub async fn chains(settings: &Settings, key: &str) -> Result<String> {
    let (purpose, node) = (purpose(key)?, Node::open(settings).await?);
    let keyring = settings.keyring(&node, &node.charter())?;
    let (own, mut labels, mut all) = (keyring.own.get(), Vec::new(), Vec::<Certificate>::new());
    for key in own.of(purpose).rev().filter(|key| key.held.is_some()) {
        let is_in_force = key.check_valid_at(Timestamp::now()).is_ok()
            && keyring.check_unrevoked(&key.chain).await.is_ok();
        // Of two certificates for one name and key, the later.
        if is_in_force && !labels.contains(&&key.label) {
            labels.push(&key.label);
            all.retain(|earlier| !key.chain.contains(earlier));
            all.extend(key.chain.iter().cloned());
        }
    }
    if let Some(cmp) = settings.cmp.as_ref().filter(|_| purpose == ISSUING) {
        let theirs = Certificate::read_all(&cmp.ca_chain).context("cmp.ca_chain")?;
        all.retain(|own| !theirs.contains(own));
        all.extend(theirs);
    }
    ensure!(
        !all.is_empty(),
        "no {} key has a certificate that is in force",
        word(purpose)
    );
    Ok(all.iter().map(Certificate::to_pem).collect())
}

fn purpose(key: &str) -> Result<KeyName> {
    let found = CHARTERED
        .into_iter()
        .find(|&it| it != ROOT && word(it).eq_ignore_ascii_case(key));
    found.context("--key must be issuing, timestamping or registration")
}
