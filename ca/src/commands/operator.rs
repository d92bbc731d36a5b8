//! An operator's commands. They work while the CA runs.

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_lifecycle::Node;
use muhar_pki::Certificate;
use muhar_protocol::{CertificateId, Reason, Username};

use crate::records::register::{Listing, Register};
use crate::records::rows::Issuer;
use crate::rules::keys::{ISSUING, OwnKey, OwnKeys, ROOT, word};
use crate::settings::Settings;

pub async fn list(settings: Settings, account: &Username) -> Result<Vec<Listing>> {
    Ok(Register::new(&Node::open(&settings).await?)
        .of_account(account)
        .await?)
}

/// For good. The serial number is in hex, with or without colons.
pub async fn revoke(
    settings: Settings,
    serial: &str,
    reason: Reason,
    may_be_forgotten: bool,
) -> Result<()> {
    revoke_at(settings, serial, reason, may_be_forgotten, None).await
}

/// With a date other than now. For a certificate that is revoked already, it can only be earlier.
pub async fn revoke_at(
    settings: Settings,
    serial: &str,
    reason: Reason,
    may_be_forgotten: bool,
    at: Option<Timestamp>,
) -> Result<()> {
    let bytes = hex::decode(serial.trim().replace([':', ' '], "")).ok();
    let bytes =
        as_encoded(&bytes.context("a serial number is in hex, as `muhar ca list` shows it")?);
    let node = Node::open(&settings).await?;
    let (register, all) = (Register::new(&node), settings.own_keys(&node.charter())?);
    let own = all
        .0
        .iter()
        .rfind(|key| key.certificate().serial() == bytes);
    ensure!(
        own.is_none_or(|own| own.purpose != ROOT),
        "nothing can revoke a root; revoke the issuing CA under it"
    );
    let issuers = || all.of(ISSUING).map(OwnKey::certificate);
    if let Some(at) = at {
        let row = register.by_serial(&bytes).await?;
        let listed =
            row.and_then(|row| Certificate::from_der(&row.get::<Vec<u8>>("der").ok()?).ok());
        let known = listed
            .as_ref()
            .or(own.map(OwnKey::certificate))
            .or(issuers().next());
        let earliest = known.map_or(Timestamp::UNIX_EPOCH, Certificate::not_before);
        ensure!(at <= Timestamp::now(), "--at: {at} is in the future");
        ensure!(
            earliest <= at,
            "--at: the certificate was not valid before {earliest}"
        );
    }
    let mut outcome = register.revoke(&bytes, reason, at, "operator").await;
    let mut entry = Entry::by_operator(Event::CertificateRevoked);
    (entry.effective, entry.certificate_id) = (at, own.map(OwnKey::id));
    let unlisted = match own {
        Some(own) => {
            let superior = own.chain.get(1).unwrap_or(own.certificate());
            let foreign = Issuer::foreign(CertificateId::of(superior.der()));
            let issuer = all
                .issuer_of(own.certificate())
                .map_or(foreign, Issuer::from);
            Some((issuer, own.certificate().not_after()))
        }
        None if may_be_forgotten && (1..=20).contains(&bytes.len()) => issuers()
            .map(Certificate::not_after)
            .max()
            .map(|end| (Issuer::any(), end)),
        None => None,
    };
    if let (Ok(false), Some((issuer, end))) = (&outcome, unlisted) {
        let revoked = register.revoke_unlisted(&bytes, &issuer, reason, end, entry);
        outcome = revoked.await.map(|()| true);
    }
    if let (Ok(true), Some(own)) = (&outcome, own) {
        eprintln!("{}", consequence(&all, own));
    }
    register.log.leave().await;
    match outcome {
        Ok(true) => Ok(()),
        Ok(false) => bail!(
            "no subscriber's certificate has the serial number {}",
            hex::encode(bytes)
        ),
        Err(muhar_database::Error::Conflict) => {
            bail!("the certificate is already revoked, and --at can only make its date earlier")
        }
        Err(error) => Err(error.into()),
    }
}

fn consequence(all: &OwnKeys, own: &OwnKey) -> String {
    let (name, word) = (own.certificate().common_name(), word(own.purpose));
    let mut text = format!("Nothing more is issued or stamped under {name:?}.");
    if all.issuer_of(own.certificate()).is_none() {
        text += " Others do not know that until your superior CA revokes it too: ask it now.";
    }
    if all
        .in_use(own.purpose)
        .is_some_and(|present| present.id() == own.id())
    {
        text += &format!(" `muhar ca order rotate --key {word}` drafts the order for a new key.");
    }
    text
}

/// Tools print a serial number without the zero that DER puts before a high first bit, or with it.
fn as_encoded(serial: &[u8]) -> Vec<u8> {
    let digits = &serial[serial.iter().take_while(|&&byte| byte == 0).count()..];
    let sign: &[u8] = if digits.first().is_some_and(|&first| first >= 0x80) {
        &[0]
    } else {
        &[]
    };
    [sign, digits].concat()
}
