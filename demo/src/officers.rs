//! The demo's three officers, of whom any two are a quorum. Their passphrases are no secret.

use anyhow::Result;
use serde_json::{Value, json};

use crate::folder::Folder;

pub(crate) const NAMES: [&str; 3] = ["officer1", "officer2", "officer3"];
const ORDER: &str = "run/order.json";

pub(crate) async fn create(folder: &Folder) -> Result<()> {
    let [first, second, third] = NAMES.map(|name| async move {
        as_officer(folder, name, &["new", name, "--dir", "officers"]).await
    });
    let (first, second, third) = tokio::join!(first, second, third);
    first.and(second).and(third)
}

/// Has the SAM take up the ceremony file as it now stands.
pub(crate) async fn amend(folder: &Folder) -> Result<()> {
    order(folder, "sam", "amend", &[]).await?;
    apply(folder, "sam").await
}

/// Drafts an order with these settings of the SAM's, and has a quorum sign it with these options.
pub(crate) async fn order(
    folder: &Folder,
    settings: &str,
    kind: &str,
    options: &[&str],
) -> Result<()> {
    let _ = std::fs::remove_file(folder.path.join(ORDER));
    folder
        .run(settings, &["sam", "order", kind, "--out", ORDER])
        .await?;
    for name in &NAMES[..2] {
        as_officer(
            folder,
            name,
            &[&["sign", ORDER, "--key", &key_file(name)], options].concat(),
        )
        .await?;
    }
    Ok(())
}

pub(crate) async fn apply(folder: &Folder, settings: &str) -> Result<()> {
    folder
        .run(settings, &["sam", "apply", ORDER])
        .await
        .map(drop)
}

pub(crate) fn described(folder: &Folder) -> Value {
    NAMES.map(|name| json!({ "name": name, "key": folder.path.join(key_file(name)), "passphrase": passphrase(name) })).into()
}

async fn as_officer(folder: &Folder, name: &str, words: &[&str]) -> Result<()> {
    let mut command = tokio::process::Command::new(std::env::current_exe()?);
    command
        .arg("officer")
        .args(words)
        .arg("--passphrase-stdin")
        .current_dir(&folder.path);
    crate::folder::finish(command, "officer", &passphrase(name))
        .await
        .map(drop)
}

fn key_file(name: &str) -> String {
    format!("officers/{name}.key")
}

fn passphrase(name: &str) -> String {
    format!("demo passphrase of {name}")
}
