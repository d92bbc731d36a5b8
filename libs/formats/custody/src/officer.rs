//! An officer's two keys: one signs orders, and one opens shares. A passphrase guards both.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, UnboundKey};
use aws_lc_rs::agreement::{self, ECDH_P256, UnparsedPublicKey};
use muhar_pki::{KeyAlgorithm, PrivateKey, random};
use muhar_protocol::{
    Blob, Credential, Digest, Envelope, Nonce, OfficerName, Software, pack, unpack,
};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::Officer;

const PASSPHRASE_CHARACTERS: std::ops::RangeInclusive<usize> = 12..=1024;
/// RFC 9106's second recommended setting: 64 MiB, three passes, four lanes.
const COST: [u32; 3] = [64 << 10, 3, 4];
/// So that a damaged file cannot take the machine's memory or a day's work.
const MAX_COST: [u32; 3] = [2 << 20, 64, 64];

/// An officer's public file.
pub(crate) fn read_officer(path: &Path) -> Result<Officer> {
    let officer: Officer = muhar_files::read_json(path, "an officer's public file")?;
    let is_sound =
        Software::is_point(&officer.signing_key) && Software::is_point(&officer.share_key);
    ensure!(is_sound, "{} holds a damaged key", path.display());
    Ok(officer)
}

/// The private half, unlocked.
pub struct OfficerKey {
    pub officer: Officer,
    signing: PrivateKey,
    sharing: PrivateKey,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct KeyFile {
    muhar_officer_key: u8,
    officer: Officer,
    /// KiB, passes and lanes.
    argon2id: [u32; 3],
    salt: Blob,
    sealed: Blob,
}

impl OfficerKey {
    pub fn generate(name: OfficerName) -> Result<Self> {
        let key = || PrivateKey::generate(KeyAlgorithm::P256);
        Ok(Self::new(name, key()?, key()?))
    }

    fn new(name: OfficerName, signing: PrivateKey, sharing: PrivateKey) -> Self {
        let point = |key: &PrivateKey| Blob(key.public_key().bits().into());
        let officer = Officer {
            name,
            signing_key: point(&signing),
            share_key: point(&sharing),
        };
        Self {
            officer,
            signing,
            sharing,
        }
    }

    /// The text of the key file.
    pub fn lock(&self, passphrase: &str) -> Result<String> {
        ensure!(
            PASSPHRASE_CHARACTERS.contains(&passphrase.chars().count()),
            "a passphrase has 12 to 1,024 characters; five or more random words make a good one"
        );
        let mut file = KeyFile {
            muhar_officer_key: 1,
            officer: self.officer.clone(),
            argon2id: COST,
            salt: Blob(random::<16>().into()),
            sealed: Blob::default(),
        };
        let mut text = pack(&[&self.signing.to_der()?, &self.sharing.to_der()?]);
        let (key, iv, context) = file.cipher(passphrase)?;
        let tag = key.seal_in_place_separate_tag(iv, context, &mut text)?;
        file.sealed = Blob([&text[..], tag.as_ref()].concat());
        Ok(serde_json::to_string_pretty(&file)? + "\n")
    }

    /// `passphrase` is asked once the file is known to be a key, and is told whose.
    pub fn unlock(
        path: &Path,
        passphrase: impl FnOnce(&Officer) -> Result<Zeroizing<String>>,
    ) -> Result<Self> {
        let file: KeyFile = muhar_files::read_json(path, "an officer's key file")?;
        let (name, place) = (file.officer.name.clone(), path.display());
        ensure!(
            file.muhar_officer_key == 1,
            "{place} is from a later release"
        );
        let cipher = file.cipher(&passphrase(&file.officer)?);
        let (key, iv, context) = cipher.with_context(|| format!("{place} is damaged"))?;
        let mut text = Zeroizing::new(file.sealed.0);
        let opened = key.open_in_place(iv, context, &mut text).ok();
        let opened = opened.and_then(|text| unpack(text));
        let [signing, sharing] = opened.with_context(|| {
            format!("the passphrase for {name} is wrong, or {place} is damaged")
        })?;
        let signing = PrivateKey::from_der(signing)?;
        let sharing = PrivateKey::from_der(sharing)?;
        Ok(Self::new(name, signing, sharing))
    }

    pub(crate) fn sign(&self, digest: &Digest) -> Result<Blob> {
        Ok(Blob(self.signing.sign(&digest.0)?))
    }

    pub(crate) fn open<C: Credential>(&self, envelope: &Envelope, context: &Nonce) -> Option<C> {
        let der = self.sharing.to_der().ok()?;
        let own = agreement::PrivateKey::from_private_key_der(&ECDH_P256, &der).ok()?;
        let sender = UnparsedPublicKey::new(&ECDH_P256, envelope.sender_point());
        let shared = agreement::agree(&own, sender, (), |shared| Ok(shared.to_vec())).ok()?;
        envelope.open(&shared.into(), &self.officer.recipient(), context)
    }
}

impl KeyFile {
    /// Each file has a new salt, and so a key that seals one message: the IV can be zeros.
    fn cipher(
        &self,
        passphrase: &str,
    ) -> Result<(LessSafeKey, aws_lc_rs::aead::Nonce, Aad<[u8; 32]>)> {
        let [memory, passes, lanes] = self.argon2id;
        let is_bounded = std::iter::zip(self.argon2id, MAX_COST).all(|(cost, most)| cost <= most);
        let cost = Params::new(memory, passes, lanes, Some(32)).ok();
        let cost = cost.filter(|_| is_bounded);
        let cost = cost.context("its Argon2id cost is out of range")?;
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, cost);

        let mut normal = Zeroizing::new(String::with_capacity(4 * passphrase.len()));
        normal.extend(passphrase.nfkc());
        let mut key = Zeroizing::new([0; 32]);
        let hashed = argon2.hash_password_into(normal.as_bytes(), &self.salt, &mut *key);
        hashed.ok().context("its salt is malformed")?;
        Ok((
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &*key)?),
            aws_lc_rs::aead::Nonce::assume_unique_for_key([0; 12]),
            Aad::from(self.officer.fingerprint().0),
        ))
    }
}
