//! Records that are stored and never sign, so that the real ones lie all over the indexes and the tree.

use std::path::Path;

use anyhow::Result;
use jiff::Timestamp;
use muhar_database::{Statement, sql};
use muhar_hsm::{Device, Error, Token};
use muhar_lifecycle::AnySettings;
use muhar_protocol::{Blob, CertificateId, Digest, KeyId, hash_fields};
use serde_json::json;

use crate::second_process::{SEALING, token_settings};

const AT_ONCE: u32 = 5000;

/// In the second process, which loads the SAM's module.
pub async fn store_keys(settings: &Path, count: u32) -> Result<()> {
    let token = Token::open(&token_settings(settings)?)?;
    let (store, _) = AnySettings::open_log(settings).await?;
    let mut show = muhar_terminal::progress_bar("Storing keys")?;
    let seal = |done: u32| {
        token.run(move |device| {
            (done..count.min(done + AT_ONCE))
                .map(|_| row(device))
                .collect::<Result<Vec<_>, _>>()
        })
    };
    let mut rows = seal(0).await?;
    for done in (0..count).step_by(AT_ONCE as usize) {
        let (stored, next) = tokio::join!(store.commit(rows), seal(done + AT_ONCE));
        rows = stored.map(|()| next)??;
        show(done.into(), count.into());
    }
    store.close().await;
    Ok(())
}

/// A record of the usual size, which the SAM opens. Its key and its certificate are random bytes.
fn row(device: &Device) -> Result<Statement, Error> {
    let (key, certificate) = (KeyId::random(), muhar_pki::random::<1100>());
    let account = format!("stored-{key}");
    let record = json!({
        "key_id": key, "account": account, "algorithm": "p256",
        "wrapped_key": Blob(muhar_pki::random::<150>().into()), "certificate": Blob(certificate.into()),
        "verifier": Digest::random(), "failures": 0, "revision": 0, "kyc": Digest::random(),
        "standing": "active", "standing_since": Timestamp::UNIX_EPOCH,
    });
    let context = hash_fields(&[b"muhar/1 key record", &key.0, account.as_bytes()]);
    let sealed = device.seal(SEALING, &context, record.to_string().as_bytes())?;
    let insert = sql("INSERT INTO keys VALUES ($1, $2, $3, 0, $4, 1, $5)")
        .bind(key)
        .bind(account);
    Ok(insert
        .bind(CertificateId::of(&certificate))
        .bind(Timestamp::MAX)
        .bind(&sealed[..]))
}
