//! Stores a PDF's validation data in it, and covers that with a document timestamp (ETSI EN 319 142-1, 5.4).

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use muhar_pdf::{AwaitingTimestamp, Password, Signature, Signed, Store};
use muhar_pki::{SignedData, sha256};
use muhar_validation::Anchors;
use muhar_validation::timestamp::SIGNATURE_TIMESTAMP;
use url::Url;

use crate::evidence::Evidence;
use crate::fetch::Fetcher;
use crate::trust::{self, Path, Revocation};

pub struct Extender {
    roots: Anchors,
    tsa: Option<Url>,
    password: Option<Password>,
    fetcher: Fetcher,
}

pub struct Extended {
    pub pdf: Vec<u8>,
    /// What a person should be told, in sentences.
    pub notes: Vec<String>,
}

impl Extender {
    /// The roots are the signers' and the TSA's. With no TSA, there is no document timestamp.
    pub fn new(roots: Anchors, tsa: Option<Url>, password: Option<Password>) -> Result<Self> {
        Ok(Self {
            roots,
            tsa,
            password,
            fetcher: Fetcher::new()?,
        })
    }

    /// Whether the PDF's permissions would allow it, for a caller to ask before anyone signs.
    pub fn check_allowed(&self, pdf: &[u8]) -> Result<()> {
        Ok(Signed::open(pdf, self.password.as_ref())?.check_may_extend(self.tsa.is_some())?)
    }

    /// A signature that is broken or not trusted gets a note. It fails unless the last signer's is sound.
    pub async fn extend(&self, pdf: Vec<u8>) -> Result<Extended> {
        self.check_allowed(&pdf)?;
        let (mut pdf, mut cleared) = (pdf, Vec::new());
        if let Some(tsa) = &self.tsa {
            self.stamp_last_signature(tsa, &mut pdf).await?;
        }
        let mut notes = self.store(&mut pdf, &mut cleared).await?;
        if let Some(tsa) = &self.tsa {
            let awaiting = AwaitingTimestamp::new(pdf, self.password.as_ref())?;
            notes.extend(awaiting.warnings().iter().map(ToString::to_string));
            let token = self
                .fetcher
                .timestamp(tsa, awaiting.hash(), &self.roots)
                .await?;
            pdf = awaiting.embed(&token)?;
            // For a TSA that the file has not met before. It also fails if a certificate has just expired.
            let mut more = self.store(&mut pdf, &mut cleared).await?;
            more.retain(|note| !notes.contains(note));
            notes.extend(more);
        }
        Ok(Extended { pdf, notes })
    }

    /// Some validators want a timestamp in the signature itself (B-T). One can be added, in the room
    /// that is left, only while nothing follows the signature.
    async fn stamp_last_signature(&self, tsa: &Url, pdf: &mut [u8]) -> Result<()> {
        let signed = Signed::open(pdf, self.password.as_ref())?;
        let mut signatures = signed.signatures()?;
        let evidence = Evidence::gather(signed.store()?, &signatures);
        let standing = trust::judge(&signatures, &self.roots, &evidence, Timestamp::now()).pop();
        let last = signatures.pop().filter(|last| {
            last.length == pdf.len() && !last.is_timestamp && matches!(standing, Some(Ok(_)))
        });
        let Some(Signature {
            gap: Some(gap),
            cms: Some(cms),
            ..
        }) = last
        else {
            return Ok(());
        };
        if cms.unsigned_attribute(SIGNATURE_TIMESTAMP).is_none() {
            let token = self
                .fetcher
                .timestamp(tsa, sha256(&cms.value), &self.roots)
                .await?;
            let digits = &mut pdf[gap.start + 1..gap.end - 1];
            let stamped = hex::decode(&digits)
                .ok()
                .and_then(|old| SignedData::with_unsigned(&old, SIGNATURE_TIMESTAMP, &token));
            if let Some(new) = stamped
                .map(hex::encode)
                .filter(|new| new.len() <= digits.len())
            {
                digits[..new.len()].copy_from_slice(new.as_bytes());
            }
        }
        Ok(())
    }

    /// `cleared` has the chains that have been asked about already. Gives the notes.
    async fn store(&self, pdf: &mut Vec<u8>, cleared: &mut Vec<Path>) -> Result<Vec<String>> {
        let signed = Signed::open(pdf, self.password.as_ref())?;
        let signatures = signed.signatures()?;
        let last = signatures
            .iter()
            .rposition(|signature| !signature.is_timestamp);
        let last = last.context("it has no signature")?;
        let mut evidence = Evidence::gather(signed.store()?, &signatures);
        let judge =
            |evidence: &_| trust::judge(&signatures, &self.roots, evidence, Timestamp::now());

        let paths = judge(&evidence)
            .into_iter()
            .flatten()
            .flat_map(|standing| standing.paths);
        let is_new = |path: &Path| !cleared.iter().any(|old| old.chain == path.chain);
        let new: Vec<_> = paths.filter(is_new).collect();
        let failures = self.fetcher.refresh(new.iter(), &mut evidence).await;
        cleared.extend(new);

        let (mut store, mut notes) = (Store::default(), Vec::new());
        for (at, (signature, standing)) in signatures.iter().zip(judge(&evidence)).enumerate() {
            let field = &signature.field;
            let kept = signature
                .signer
                .as_ref()
                .map_err(|&cause| cause.into())
                .and(standing)
                .and_then(|standing| {
                    standing
                        .paths
                        .iter()
                        .try_for_each(|path| keep(path, &evidence, &failures, &mut store))?;
                    Ok(standing.proven_time)
                });
            match kept {
                Err(cause) if at == last => return Err(cause.context(format!("the signature {field:?} cannot be made to last"))),
                Err(cause) => notes.push(format!("Nothing is stored for its signature {field:?}: {cause:#}.")),
                Ok(None) if self.tsa.is_none() => notes.push(format!(
                    "Its signature {field:?} has no timestamp, so it will not validate once its certificate has expired. Give a TSA's URL before then."
                )),
                Ok(_) => {}
            }
        }
        notes.extend(failures.first().map(|cause| {
            format!("A CA could not be asked ({cause}), so only what the file already had from it is stored.")
        }));
        let update = signed.update_store(&store)?;
        pdf.reserve_exact(update.len());
        pdf.extend(update);
        Ok(notes)
    }
}

/// For each certificate, the newest word, and the oldest that serves: some validators take only a
/// word from before the certificate expired.
fn keep(path: &Path, evidence: &Evidence, failures: &[String], store: &mut Store) -> Result<()> {
    match &path.revocation {
        Revocation::Revoked(name, since) => {
            bail!("the certificate {name:?} was revoked at {since}")
        }
        Revocation::Unknown(name) => bail!(
            "there is no revocation data for {name:?}{}",
            crate::report::because(failures)
        ),
        Revocation::Clear | Revocation::NonePublished => {}
    }
    store
        .certificates
        .extend(path.chain.iter().map(|each| each.der().into()));
    for (certificate, issuer) in path.links() {
        let mut words = evidence.on(certificate, issuer);
        words.retain(|word| word.speaks_for(path.time));
        for word in words.first().into_iter().chain(words.last()) {
            let kind = if word.is_ocsp {
                &mut store.ocsp
            } else {
                &mut store.crls
            };
            kind.push(word.der.into());
        }
    }
    Ok(())
}
