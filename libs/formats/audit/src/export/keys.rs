//! Verifier keys and checkpoints, as C2SP's signed-note and tlog-checkpoint define them.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_pki::{HashAlgorithm, PublicKey, sha256};
use signed_note::{Note, NoteError, StandardVerifier, Verifier, VerifierList};
use tlog_tiles::Hash;

/// The keys that the auditor trusts.
#[derive(Clone)]
pub struct Keys(BTreeSet<String>);

/// A tree's size and root, as a trusted key signed them.
#[derive(Clone)]
pub struct Checkpoint {
    pub origin: String,
    pub size: u64,
    pub root: Hash,
}

impl Keys {
    /// Each file has one key to a line, or is an export's `succession`. That note is looked for beside
    /// each file too. It adds a key only if a trusted one has signed it.
    pub fn read(paths: &[impl AsRef<Path>]) -> Result<Self> {
        let (mut keys, mut notes) = (Self(BTreeSet::new()), Vec::new());
        for path in paths.iter().map(AsRef::as_ref) {
            let text = muhar_files::read_text(path)?;
            notes.extend(muhar_files::read_text(&path.with_file_name(super::SUCCESSION)).ok());
            if tidied(&text).starts_with(crate::SUCCESSION) {
                notes.push(text);
            } else {
                let unusable = || format!("cannot use {}", path.display());
                keys.0.extend(Self::parse(&text).with_context(unusable)?.0);
            }
        }
        Ok(notes.iter().fold(keys, |keys, note| {
            keys.with_successor(tidied(note).as_bytes()).unwrap_or(keys)
        }))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let keys: BTreeSet<_> = text.split_whitespace().map(String::from).collect();
        let is_fit = !keys.is_empty() && keys.iter().all(|key| verifier(key).is_some());
        ensure!(
            is_fit,
            "a log's key is one line, like muhar/sam/1/…+1a2b3c4d+AQ…"
        );
        Ok(Self(keys))
    }

    /// Adds a log's other key, which a trusted key of that log has named in this note.
    pub fn with_successor(&self, note: &[u8]) -> Result<Self> {
        let (note, named) = Self::named_in(note)?;
        let trusted = self.0.intersection(&named.0);
        let trusted = VerifierList::new(trusted.filter_map(|key| verifier(key)).collect());
        let verified = note.verify(&trusted).ok();
        verified.context("no trusted key signed it")?;
        let names: BTreeSet<_> = named.0.iter().map(|key| key.split('+').next()).collect();
        ensure!(names.len() == 1, "it names another log's key");
        Ok(Self(&self.0 | &named.0))
    }

    /// Adds the keys in notes that are trusted for where they were found.
    pub fn with_all_named_in(mut self, notes: &[String]) -> Result<Self> {
        for note in notes {
            self.0.extend(Self::named_in(note.as_bytes())?.1.0);
        }
        Ok(self)
    }

    /// The keys in a note of succession, on nobody's word.
    pub fn named_in(note: &[u8]) -> Result<(Note, Self)> {
        let note = read_note(note)?;
        let text = str::from_utf8(note.text())?.strip_prefix(crate::SUCCESSION);
        let keys = Self::parse(text.context("it names no keys")?)?;
        Ok((note, keys))
    }

    pub fn includes(&self, text: &str) -> bool {
        self.0.contains(text.trim())
    }

    pub fn open(&self, note: &[u8]) -> Result<Checkpoint> {
        let note = read_note(note)?;
        let body = tlog_tiles::Checkpoint::from_bytes(note.text()).ok();
        let body = body.context("it is not a checkpoint")?;
        let origin = body.origin();
        // A key speaks only for the log that it is named after.
        let trusted = self.0.iter().filter_map(|key| verifier(key));
        let own: Vec<_> = trusted.filter(|key| key.name() == origin).collect();
        ensure!(!own.is_empty(), "no trusted key is for its log, {origin:?}");
        match note.verify(&VerifierList::new(own)) {
            Ok(_) => {}
            Err(NoteError::UnverifiedNote) => bail!(
                "the key that you gave did not sign it, and nothing can be said without the one that it names. A log changes its key when it is restored to a new token. Give the other with a further --key, or the `succession` file of a later export"
            ),
            Err(_) => bail!("the log's key did not sign it: it is forged or damaged"),
        }
        Ok(Checkpoint {
            origin: origin.into(),
            size: body.size(),
            root: *body.hash(),
        })
    }

    /// For a checkpoint that a person has kept, in whatever form their editor or mail left it.
    pub fn open_file(&self, path: &Path) -> Result<Checkpoint> {
        let note = tidied(&muhar_files::read_text(path)?);
        self.open(note.as_bytes())
            .with_context(|| format!("the checkpoint in {}", path.display()))
    }
}

fn read_note(bytes: &[u8]) -> Result<Note> {
    let note = Note::from_bytes(bytes).ok();
    note.context("it is not a signed note")
}

/// A note as it was signed, whatever an editor or a mail program did to its line ends.
fn tidied(text: &str) -> String {
    text.trim()
        .replace("\r\n", "\n")
        .split(['\r', '\n'])
        .flat_map(|line| [line.trim(), "\n"])
        .collect()
}

fn verifier(key: &str) -> Option<Box<dyn Verifier>> {
    if let Ok(ed25519) = StandardVerifier::new(key) {
        return Some(Box::new(ed25519));
    }
    let [name, id, typed] = key.splitn(3, '+').collect::<Vec<_>>().try_into().ok()?;
    let typed = BASE64_STANDARD.decode(typed).ok()?;
    let der = typed.strip_prefix(&[2])?;
    let ecdsa = Ecdsa {
        name: name.into(),
        id: u32::from_be_bytes(*sha256(der).first_chunk()?),
        key: PublicKey::from_der(der).ok().filter(|key| !key.is_rsa())?,
    };
    (format!("{:08x}", ecdsa.id) == id).then(|| Box::new(ecdsa) as _)
}

/// Signature type 0x02.
struct Ecdsa {
    name: String,
    id: u32,
    key: PublicKey,
}

impl Verifier for Ecdsa {
    fn name(&self) -> &str {
        &self.name
    }

    fn key_id(&self) -> u32 {
        self.id
    }

    fn verify(&self, text: &[u8], signature: &[u8]) -> bool {
        self.key
            .verify(HashAlgorithm::Sha256, &sha256(text), signature)
            .is_ok()
    }
}
