//! Signs a CRL when it is asked for, and has changed or is due.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use muhar_pki::sha256_of_stream;
use muhar_protocol::{CertificateId, Digest};
use muhar_validation::crl_writer::{self, Frame};
use tempfile::{SpooledData, SpooledTempFile};
use tokio::sync::{Mutex, Semaphore};

use super::keyring::Keyring;
use crate::records::statuses::Scope;
use crate::rules::shard::Shard;

const VALIDITY: SignedDuration = SignedDuration::from_hours(24);
/// An unchanged CRL is signed again after this.
const REISSUE: SignedDuration = SignedDuration::from_hours(1);
/// A CRL of over [`LONG`] bytes is kept this long whatever changes, or strangers could keep the CA
/// writing it.
const PAUSE: SignedDuration = SignedDuration::from_mins(5);
const LONG: usize = 1 << 20;
/// Longer entries wait in a temporary file, which has no name.
const IN_MEMORY: usize = 16 << 10;
const PIECE: usize = 32 << 10;
const AT_ONCE: usize = 3;

type Slot = Arc<Mutex<Option<Arc<Crl>>>>;

pub(crate) struct Crls {
    keyring: Keyring,
    /// At most 257 for each issuer.
    signed: Mutex<HashMap<(CertificateId, Option<Shard>), Slot>>,
    writing: Semaphore,
}

pub(crate) struct Crl {
    pub(crate) time: Timestamp,
    /// Of what was signed, and its signature.
    pub(crate) digest: Digest,
    /// The register's, from before the entries were read.
    version: i64,
    /// What goes before the entries, and what after.
    frame: [Vec<u8>; 2],
    entries: Entries,
}

enum Entries {
    Few(Vec<u8>),
    Many(File, usize),
}

impl Crls {
    pub(crate) fn new(keyring: Keyring) -> Self {
        Self {
            keyring,
            signed: Mutex::default(),
            writing: Semaphore::new(AT_ONCE),
        }
    }

    /// In a task of its own, so that the work is not lost when a client gives up.
    pub(crate) async fn current(self: Arc<Self>, scope: Scope) -> Result<Arc<Crl>> {
        let key = (scope.issuer.id(), scope.shard);
        let slot = self.signed.lock().await.entry(key).or_default().clone();
        let mut last = slot.lock_owned().await;
        let (now, version) = (
            Timestamp::now(),
            self.keyring.register.crl_version(&scope).await?,
        );
        scope.issuer.check_valid_at(now)?;
        if let Some(last) = last.as_ref().filter(|last| last.will_do(version, now)) {
            return Ok(last.clone());
        }
        let renew = async move {
            let crl = Arc::new(self.sign(&scope, version).await?);
            Ok(last.insert(crl).clone())
        };
        tokio::spawn(renew).await?
    }

    async fn sign(&self, scope: &Scope, version: i64) -> Result<Crl> {
        let (_turn, register) = (self.writing.acquire().await?, &self.keyring.register);
        let (time, issuer) = (Timestamp::now(), &scope.issuer);
        let mut spool = BufWriter::new(SpooledTempFile::new(IN_MEMORY));
        // An expired certificate stays listed until a CRL has been out since (RFC 5280, 3.3).
        let listed = register.each_revoked(
            scope,
            register.clock.now() - 2 * VALIDITY,
            |serial, revocation| {
                let written = spool.write_all(&crl_writer::entry(serial, revocation)?);
                written.context("cannot write to the temporary directory, which TMPDIR names")
            },
        );
        listed.await?;
        let mut spool = spool.into_inner().map_err(io::IntoInnerError::into_error)?;
        let length = usize::try_from(spool.stream_position()?)?;

        let mut points = Vec::new();
        if let Some(shard) = scope.shard {
            let bases = register.public_urls().await?;
            points.extend(bases.iter().map(|base| shard.url(base, &issuer.label)));
        }
        let frame = Frame::new(issuer.certificate(), &points, length, time, time + VALIDITY)?;
        let hash = move || {
            spool.rewind()?;
            let signed = frame.head.chain(&mut spool).chain(&frame.tail[..]);
            anyhow::Ok((sha256_of_stream(signed)?, frame, spool))
        };
        let (digest, frame, spool) = tokio::task::spawn_blocking(hash).await??;
        let signature = self.keyring.sign(issuer.name()?, digest).await?;
        Ok(Crl {
            time,
            digest: Digest::of(&[&digest[..], &signature].concat()),
            version,
            frame: frame.finish(&signature)?,
            entries: match spool.into_inner() {
                SpooledData::InMemory(bytes) => Entries::Few(bytes.into_inner()),
                SpooledData::OnDisk(file) => Entries::Many(file, length),
            },
        })
    }
}

impl Crl {
    pub(crate) fn len(&self) -> usize {
        self.frame[0].len() + self.entry_bytes() + self.frame[1].len()
    }

    /// Its DER, a piece at a time.
    pub(crate) fn pieces(self: Arc<Self>) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        let [before, after] = self.frame.clone().map(|bytes| [Ok(bytes)]);
        let starts = (0..self.entry_bytes()).step_by(PIECE);
        let entries = starts.map(move |start| {
            let end = self.entry_bytes().min(start + PIECE);
            match &self.entries {
                Entries::Few(bytes) => Ok(bytes[start..end].to_vec()),
                Entries::Many(file, _) => {
                    let mut piece = vec![0; end - start];
                    file.read_exact_at(&mut piece, start as u64).map(|()| piece)
                }
            }
        });
        before.into_iter().chain(entries).chain(after)
    }

    fn entry_bytes(&self) -> usize {
        match &self.entries {
            Entries::Few(bytes) => bytes.len(),
            Entries::Many(_, length) => *length,
        }
    }

    fn will_do(&self, version: i64, now: Timestamp) -> bool {
        let is_younger = |age| (self.time..self.time + age).contains(&now);
        (self.version == version && is_younger(REISSUE)) || (self.len() > LONG && is_younger(PAUSE))
    }
}
