//! What keeps a log's keys and anchors out of its database's reach.

use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_hsm::{Device, Error, KeyKind, KeyName, NoteKey, Token};
use muhar_pki::{KeyAlgorithm, PrivateKey, random, sha256};
use muhar_protocol::{Digest, hash_fields, mac_fields};
use tlog_tiles::Hash;
use zeroize::Zeroizing;

use crate::head::Mark;

const SIGNING: KeyName = KeyName::first("log-signing");
const SEALING: KeyName = KeyName::first("log-sealing");
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Keeper {
    Token(Token),
    /// For a KMS with no token: a P-256 key's file, with the anchors beside it.
    File(PathBuf),
}

impl Keeper {
    /// The nodes of one service share these keys, so only the first makes them.
    pub(crate) async fn create_keys(&self, want_ed25519: bool) -> Result<()> {
        match self {
            Self::Token(token) => {
                let create = move |device: &Device| match device.note_key(SIGNING) {
                    Err(Error::NoKey(_)) => {
                        device.create_keys(&[(SEALING, KeyKind::Sealing)])?;
                        device.create_note_key(SIGNING, want_ed25519)
                    }
                    other => other.map(drop),
                };
                Ok(token.run(create).await?)
            }
            Self::File(path) if path.exists() => Ok(()),
            Self::File(path) => muhar_config::write_new_private(
                path,
                PrivateKey::generate(KeyAlgorithm::P256)?.to_pem()?,
            ),
        }
    }

    /// The key's id, and the verifier key as C2SP's signed-note writes it.
    pub(crate) async fn verifier_key(&self, origin: &str) -> Result<(u32, String)> {
        let key = match self {
            Self::Token(token) => token.run(|device| device.note_key(SIGNING)).await?,
            Self::File(path) => NoteKey::P256(PrivateKey::read(path)?.public_key().clone()),
        };
        let (id, typed) = match key {
            NoteKey::Ed25519(key) => {
                let typed = [&[1], &key[..]].concat();
                (signed_note::key_id(origin, &typed), typed)
            }
            NoteKey::P256(key) => {
                let [a, b, c, d, ..] = sha256(&key.to_der());
                (
                    u32::from_be_bytes([a, b, c, d]),
                    [vec![2], key.to_der()].concat(),
                )
            }
        };
        Ok((
            id,
            format!("{origin}+{id:08x}+{}", BASE64_STANDARD.encode(typed)),
        ))
    }

    pub(crate) async fn sign(&self, text: Vec<u8>) -> Result<Vec<u8>> {
        match self {
            Self::Token(token) => Ok(token
                .run(move |device| device.sign_note(SIGNING, &text))
                .await?),
            Self::File(path) => Ok(PrivateKey::read(path)?.sign(&sha256(&text))?),
        }
    }

    /// A new secret for a log's heads, in the form that the database may hold.
    pub(crate) async fn new_secret(&self, origin: &str) -> Result<Vec<u8>> {
        let (context, secret) = (secret_context(origin), Zeroizing::new(random::<32>()));
        match self {
            Self::Token(token) => Ok(token
                .run(move |device| device.seal(SEALING, &context, &*secret))
                .await?),
            Self::File(_) => Ok(secret.to_vec()),
        }
    }

    /// With a key file, what is stored is only a salt.
    pub(crate) async fn secret(&self, origin: &str, stored: Vec<u8>) -> Result<Zeroizing<Vec<u8>>> {
        let context = secret_context(origin);
        match self {
            Self::Token(token) => Ok(token
                .run(move |device| device.open(SEALING, &context, &stored))
                .await?),
            Self::File(path) => Ok(mac_fields(
                &PrivateKey::read_der(path)?,
                &[&context.0, &stored],
            )
            .to_vec()
            .into()),
        }
    }

    /// Keeps a service and its operator's commands from anchoring at once. The lock is on a file,
    /// where the database's owner cannot lift it.
    pub(crate) async fn lock(&self) -> Result<File> {
        let path = match self {
            Self::Token(token) => token.pin_file(),
            Self::File(path) => path,
        };
        let cannot_lock = || format!("cannot lock {}", path.display());
        let (file, started) = (File::open(path).with_context(cannot_lock)?, Instant::now());
        while let Err(error) = file.try_lock() {
            if !matches!(error, TryLockError::WouldBlock) || started.elapsed() > LOCK_PATIENCE {
                return Err(error).with_context(cannot_lock);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(file)
    }

    /// A log has two anchors, written in turn, so that a write that is cut short loses only one.
    pub(crate) async fn anchors(&self, log: &str) -> Result<[Option<Mark>; 2]> {
        let names = [0, 1].map(|slot| anchor_name(log, slot));
        let texts = match self {
            Self::Token(token) => {
                token
                    .run(move |device| {
                        Ok::<_, Error>([device.read_memo(&names[0])?, device.read_memo(&names[1])?])
                    })
                    .await?
            }
            Self::File(path) => {
                [0, 1].map(|slot| std::fs::read_to_string(path.with_file_name(&names[slot])).ok())
            }
        };
        Ok(texts.map(|text| {
            let (size, root) = text.as_deref()?.split_once(' ')?;
            Some((size.parse().ok()?, Hash::parse_hash(root).ok()?))
        }))
    }

    pub(crate) async fn anchor(&self, log: &str, slot: usize, (size, root): Mark) -> Result<()> {
        let (name, text) = (anchor_name(log, slot), format!("{size} {root}"));
        let written = match self {
            Self::Token(token) => token
                .run(move |device| device.write_memo(&name, &text))
                .await
                .map_err(Into::into),
            Self::File(path) => muhar_config::replace(&path.with_file_name(name), text),
        };
        written.context("cannot write the anchor")
    }
}

fn anchor_name(log: &str, slot: usize) -> String {
    format!("muhar-anchor-{}-{slot}", log.replace('/', "-"))
}

fn secret_context(origin: &str) -> Digest {
    hash_fields(&[b"muhar/1 log secret", origin.as_bytes()])
}
