//! Whether each signer was to be trusted, at the earliest time by which the signature is known to have existed.
//!
//! That time is a trusted timestamp's: the signature's own, or one on the document that covers it. With
//! none it is now, whatever the signer claims. A timestamp is judged the same way by those after it.

use anyhow::{Context, Result, anyhow, ensure};
use jiff::Timestamp;
use muhar_pdf::Signature;
use muhar_pki::{AnyCms, Certificate, HashAlgorithm};
use muhar_validation::timestamp::{SIGNATURE_TIMESTAMP, Token, is_tsa};
use muhar_validation::{Anchors, ocsp};
use x509_cert::ext::pkix::{CrlDistributionPoints, KeyUsage};

use crate::evidence::Evidence;

/// Of a signature whose signer has a path to a root.
pub(crate) struct Standing {
    pub(crate) proven_time: Option<Timestamp>,
    /// The signer's, and then those of the TSAs that prove the time.
    pub(crate) paths: Vec<Path>,
}

#[derive(Clone)]
pub(crate) struct Path {
    /// Up to the root.
    pub(crate) chain: Vec<Certificate>,
    /// When it signed, as far as is known.
    pub(crate) time: Timestamp,
    pub(crate) revocation: Revocation,
}

/// Of the worst certificate on a path. They are in order, best first.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Revocation {
    /// No certificate says where to ask, and nothing speaks of one.
    NonePublished,
    Clear,
    /// With the certificate's name, as is the next.
    Unknown(String),
    Revoked(String, Timestamp),
}

/// One for each signature, in their order.
pub(crate) fn judge(
    signatures: &[Signature],
    roots: &Anchors,
    evidence: &Evidence,
    now: Timestamp,
) -> Vec<Result<Standing>> {
    let judge = Judge {
        roots,
        evidence,
        now,
    };
    // Where each trusted document timestamp's coverage ends, earliest last.
    let mut stamps: Vec<(usize, Vec<Path>)> = Vec::new();
    let mut standings = Vec::new();
    for signature in signatures.iter().rev() {
        let covering = stamps
            .iter()
            .rfind(|(covered, _)| signature.gap.is_some() && *covered >= signature.length);
        let standing = judge.standing(signature, covering.map_or(&[], |(_, paths)| paths));
        if let (true, Some(gap), Ok(standing)) = (signature.is_timestamp, &signature.gap, &standing)
            && !standing.paths[0].is_revoked()
        {
            stamps.push((gap.start, standing.paths.clone()));
        }
        standings.push(standing);
    }
    standings.reverse();
    standings
}

impl Path {
    pub(crate) fn links(&self) -> impl Iterator<Item = (&Certificate, &Certificate)> {
        self.chain.iter().zip(&self.chain[1..])
    }

    fn is_revoked(&self) -> bool {
        matches!(self.revocation, Revocation::Revoked(..))
    }
}

struct Judge<'a> {
    roots: &'a Anchors,
    evidence: &'a Evidence,
    now: Timestamp,
}

impl Judge<'_> {
    /// `later` is the path of the timestamp that covers it, and those of the ones that cover that.
    fn standing(&self, signature: &Signature, later: &[Path]) -> Result<Standing> {
        let intact = signature.signer.as_ref().ok().zip(signature.cms.as_ref());
        let (signer, cms) = intact.context("it is not known to be intact")?;
        let covered = later.first().map(|path| path.time);
        if signature.is_timestamp {
            let own = self.tsa_path(signer, Token::of(cms)?.time, covered)?;
            return Ok(Standing {
                proven_time: Some(own.time).filter(|_| !own.is_revoked()),
                paths: [&[own], later].concat(),
            });
        }
        ensure!(
            cms.hash != HashAlgorithm::Sha1 && cms.content.is_none(),
            "it rests on SHA-1, with which two files can be made to match"
        );
        let may_sign = |usage: KeyUsage| usage.digital_signature() || usage.non_repudiation();
        ensure!(
            signer.extension().is_none_or(may_sign),
            "its certificate is not for signing"
        );
        let stamps: Vec<_> = self
            .own_stamp(cms, covered)
            .into_iter()
            .chain(later.iter().cloned())
            .collect();
        let proven_time = stamps.first().map(|path| path.time);
        let time = proven_time.unwrap_or(self.now);
        let own = self.path(signer, time, time)?;
        Ok(Standing {
            proven_time,
            paths: [vec![own], stamps].concat(),
        })
    }

    /// One that is not to be trusted is as good as none.
    fn own_stamp(&self, cms: &AnyCms, covered: Option<Timestamp>) -> Option<Path> {
        let stamp = AnyCms::read(cms.unsigned_attribute(SIGNATURE_TIMESTAMP)?).ok()?;
        let token = Token::of(&stamp).ok()?;
        let path = self
            .tsa_path(token.verify(&[&cms.value]).ok()?, token.time, covered)
            .ok()?;
        (!path.is_revoked()).then_some(path)
    }

    /// Whoever has a TSA's key can write any time, so the TSA must be in good standing until it is covered.
    fn tsa_path(
        &self,
        tsa: &Certificate,
        time: Timestamp,
        covered: Option<Timestamp>,
    ) -> Result<Path> {
        ensure!(is_tsa(tsa), "its signer is not certified as a TSA");
        ensure!(
            tsa.is_valid_at(time),
            "its TSA's certificate was not valid at the time that it gives"
        );
        self.path(tsa, time, covered.unwrap_or(self.now))
    }

    /// It must have been valid and unrevoked `until` then. The data need only be as late as `time`.
    fn path(&self, signer: &Certificate, time: Timestamp, until: Timestamp) -> Result<Path> {
        // A stranger is named as one, whether or not the certificate has expired too.
        let within = until.max(signer.not_before()).min(signer.not_after());
        let chain = self
            .roots
            .chain(signer, &self.evidence.certificates, within)?;
        if within != until {
            let (from, to) = (signer.not_before(), signer.not_after());
            return Err(anyhow!(
                "its certificate is valid from {from} to {to}, and no trusted timestamp shows that it was made then"
            ));
        }
        let mut path = Path {
            chain,
            time,
            revocation: Revocation::NonePublished,
        };
        let each = path
            .links()
            .map(|(certificate, issuer)| self.revocation(certificate, issuer, time, until));
        path.revocation = each.max().unwrap_or(Revocation::NonePublished);
        Ok(path)
    }

    fn revocation(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        time: Timestamp,
        until: Timestamp,
    ) -> Revocation {
        let (words, name) = (
            self.evidence.on(certificate, issuer),
            certificate.common_name().into(),
        );
        let revoked = words
            .iter()
            .filter_map(|word| Some(word.revocation?.time))
            .min();
        match revoked.filter(|&since| since <= until) {
            Some(since) => Revocation::Revoked(name, since),
            None if words.iter().any(|word| word.speaks_for(time)) => Revocation::Clear,
            None if is_published(certificate) => Revocation::Unknown(name),
            None => Revocation::NonePublished,
        }
    }
}

/// At any kind of address, even one that Muhar cannot ask.
fn is_published(certificate: &Certificate) -> bool {
    let points = certificate.extension::<CrlDistributionPoints>();
    points.is_some() || !ocsp::urls(certificate).is_empty()
}
