//! Finds out whether a chain is revoked, and keeps the proof.
//!
//! For each certificate the order is: its OCSP responder, then its CRL. An end entity is asked about
//! afresh each time, so a revoked one never passes. For a CA, an earlier answer may serve.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};
use muhar_pki::Certificate;
use muhar_protocol::{Digest, Pending, hash_fields};
use muhar_validation::crl::{self, Crl};
use muhar_validation::ocsp::{self, Status};
use muhar_validation::{CrlReason, Revocation};

use super::evidence::{Evidence, Proof};
use super::fetch::Fetcher;
use super::responders::Responders;

/// For this long, what was said of a CA is used without asking again.
const CA_FRESHNESS: SignedDuration = SignedDuration::from_mins(5);
/// When nobody answers, an earlier answer about a CA serves this long, and never past its nextUpdate.
const FALLBACK: SignedDuration = SignedDuration::from_hours(1);
const MAX_RESPONSES: usize = 1024;
const MAX_CRLS: usize = 64;
/// Enough for every shard of several CAs.
const MAX_SHORT_CRLS: usize = 2048;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("certificate {position} of the chain is revoked ({:?})", revocation.reason)]
    Revoked {
        /// 0 is the end entity.
        position: usize,
        revocation: Revocation,
    },
    #[error("{0:#}")]
    Unavailable(anyhow::Error),
}

pub struct Checker {
    fetcher: Fetcher,
    responders: Responders,
    /// Each with the time when it was fetched.
    responses: Pending<Digest, (Timestamp, Arc<ocsp::Response>)>,
    crls: Pending<Digest, (Timestamp, Arc<Crl>)>,
    /// Those that are wanted only beside an OCSP response. `None` is one that was too long.
    short_crls: Pending<Digest, (Timestamp, Option<Arc<Crl>>)>,
}

/// One certificate to find out about.
#[derive(Clone, Copy)]
struct Question<'a> {
    certificate: &'a Certificate,
    issuer: &'a Certificate,
    need: Need,
    now: Timestamp,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Need {
    Status,
    Proof,
    /// A short CRL beside the OCSP response, for verifiers that read only those.
    ProofWithCrl,
}

impl Checker {
    pub fn new() -> Result<Self> {
        let fetcher = Fetcher::new()?;
        Ok(Self {
            responders: Responders::new(fetcher.clone()),
            fetcher,
            responses: Pending::new(FALLBACK, MAX_RESPONSES),
            crls: Pending::new(FALLBACK, MAX_CRLS),
            short_crls: Pending::new(FALLBACK, MAX_SHORT_CRLS),
        })
    }

    /// Checks every certificate but the root. Evidence that is not `to_embed` is not given back.
    pub async fn check(
        &self,
        chain: &[Certificate],
        to_embed: bool,
        now: Timestamp,
    ) -> Result<Evidence, Failure> {
        let pairs = chain.array_windows();
        if to_embed {
            return self.check_pairs(pairs, Need::ProofWithCrl, now).await;
        }
        self.check_pairs(pairs, Need::Status, now).await?;
        Ok(Evidence::default())
    }

    /// For a TSA's chain, where a certificate may name no source of revocation data at all.
    pub async fn check_where_possible(
        &self,
        chain: &[Certificate],
        now: Timestamp,
    ) -> Result<Evidence, Failure> {
        let has_source = |[certificate, _]: &&[Certificate; 2]| {
            !ocsp::urls(certificate).is_empty() || !crl::urls(certificate).is_empty()
        };
        self.check_pairs(chain.array_windows().filter(has_source), Need::Proof, now)
            .await
    }

    async fn check_pairs(
        &self,
        pairs: impl Iterator<Item = &[Certificate; 2]>,
        need: Need,
        now: Timestamp,
    ) -> Result<Evidence, Failure> {
        let mut asking = Vec::new();
        for [certificate, issuer] in pairs {
            asking.push(self.prove(Question {
                certificate,
                issuer,
                need,
                now,
            }));
        }
        let answers = join_all(asking).await;
        // A known revocation counts for more than an outage elsewhere in the chain.
        for (position, answer) in answers.iter().enumerate() {
            if let Ok(Err(revocation)) = *answer {
                return Err(Failure::Revoked {
                    position,
                    revocation,
                });
            }
        }
        let answers: Result<Vec<_>> = answers.into_iter().collect();
        let answers = answers.map_err(Failure::Unavailable)?;
        Ok(Evidence(answers.into_iter().flatten().collect()))
    }

    async fn prove(&self, question: Question<'_>) -> Result<Result<Proof, Revocation>> {
        let certificate = question.certificate;
        let name = hex::encode(certificate.serial());
        let (freshness, fallback) = match certificate.is_ca() {
            true => (CA_FRESHNESS, FALLBACK),
            false => Default::default(),
        };
        let (ocsp, crl) = match self.response(question, freshness).await {
            Ok(response) if question.need == Need::ProofWithCrl => {
                (Some(response), self.short_crl(question).await)
            }
            Ok(response) => (Some(response), None),
            Err(no_response) => match self.crl(question, freshness).await {
                Ok(crl) => (None, Some(crl)),
                Err(no_crl) => {
                    let cause =
                        format!("certificate {name}: OCSP: {no_response:#}; CRL: {no_crl:#}");
                    let earlier = (
                        self.earlier_response(question, fallback),
                        self.earlier_crl(question, fallback),
                    );
                    if let (None, None) = earlier {
                        return Err(anyhow!(cause));
                    }
                    tracing::warn!("using earlier revocation data for {cause}");

                    earlier
                }
            },
        };
        let listed = crl.as_ref().map(|crl| crl.status(certificate));
        match (ocsp.as_ref().map(|response| response.status), listed) {
            (Some(Status::Revoked(revocation)), _) | (None, Some(Ok(Some(revocation)))) => {
                Ok(Err(revocation))
            }
            (_, Some(Ok(Some(revocation)))) if revocation.reason != CrlReason::CertificateHold => {
                Ok(Err(revocation))
            }
            (Some(Status::Unknown), _) => Err(anyhow!(
                "the OCSP responder does not know certificate {name}"
            )),
            (_, Some(Ok(None))) => Ok(Ok(Proof { ocsp, crl })),
            // A CRL that still lists a lifted hold would spoil the signature.
            (Some(Status::Good), _) => Ok(Ok(Proof { ocsp, crl: None })),
            (None, _) => Err(anyhow!("the CRL does not cover certificate {name}")),
        }
    }

    async fn response(
        &self,
        question: Question<'_>,
        freshness: SignedDuration,
    ) -> Result<Arc<ocsp::Response>> {
        if let Some(response) = self.earlier_response(question, freshness) {
            return Ok(response);
        }
        let (certificate, issuer, now) = (question.certificate, question.issuer, question.now);
        let mut failure = None;
        for url in ocsp::urls(certificate) {
            // What is said of a CA is kept, and may go into a later signature.
            let responders = &self.responders;
            let answer = match question.need == Need::Status && !certificate.is_ca() {
                true => responders.ask_batched(&url, certificate, issuer, now).await,
                false => responders.ask_alone(&url, certificate, issuer, now).await,
            };
            match answer {
                Ok(response) => {
                    if certificate.is_ca() {
                        let key = Digest::of(certificate.der());
                        self.responses.insert(key, (now, response.clone()), now);
                    }
                    return Ok(response);
                }
                Err(error) => failure = Some(error.context(url)),
            }
        }
        Err(failure.unwrap_or_else(|| anyhow!("the certificate names no responder")))
    }

    async fn crl(&self, question: Question<'_>, freshness: SignedDuration) -> Result<Arc<Crl>> {
        if let Some(crl) = self.earlier_crl(question, freshness) {
            return Ok(crl);
        }
        let (certificate, issuer, now) = (question.certificate, question.issuer, question.now);
        let mut failure = None;
        for url in crl::urls(certificate) {
            let der = self.fetcher.crl(&url).await;
            match der.and_then(|der| Crl::verify(&der, &url, issuer, now)) {
                Ok(crl) => {
                    let crl = Arc::new(crl);
                    self.crls
                        .insert(crl_key(&url, issuer), (now, crl.clone()), now);
                    return Ok(crl);
                }
                Err(error) => failure = Some(error.context(url)),
            }
        }
        Err(failure.unwrap_or_else(|| anyhow!("the certificate names no CRL")))
    }

    /// A long one is not read to its end, and not asked for again within the hour.
    async fn short_crl(&self, question: Question<'_>) -> Option<Arc<Crl>> {
        let (issuer, now) = (question.issuer, question.now);
        for url in crl::urls(question.certificate) {
            let key = crl_key(&url, issuer);
            match self.short_crls.get(&key, now) {
                Some((_, None)) => return None,
                Some((fetched, Some(crl)))
                    if is_usable(fetched, CA_FRESHNESS, crl.next_update, now) =>
                {
                    return Some(crl);
                }
                _ => {}
            }
            let verify = |der: Vec<u8>| Crl::verify(&der, &url, issuer, now).map(Arc::new);
            let fetched = self.fetcher.short_crl(&url).await;
            if let Ok(crl) = fetched.and_then(|der| der.map(verify).transpose()) {
                self.short_crls.insert(key, (now, crl.clone()), now);
                return crl;
            }
        }
        None
    }

    fn earlier_response(
        &self,
        question: Question<'_>,
        age: SignedDuration,
    ) -> Option<Arc<ocsp::Response>> {
        let key = Digest::of(question.certificate.der());
        let (fetched, response) = self.responses.get(&key, question.now)?;
        is_usable(fetched, age, response.next_update?, question.now).then_some(response)
    }

    fn earlier_crl(&self, question: Question<'_>, age: SignedDuration) -> Option<Arc<Crl>> {
        crl::urls(question.certificate).iter().find_map(|url| {
            let key = crl_key(url, question.issuer);
            let (fetched, crl) = self.crls.get(&key, question.now)?;
            is_usable(fetched, age, crl.next_update, question.now).then_some(crl)
        })
    }
}

fn is_usable(
    fetched: Timestamp,
    age: SignedDuration,
    next_update: Timestamp,
    now: Timestamp,
) -> bool {
    (fetched..next_update.min(fetched + age)).contains(&now)
}

fn crl_key(url: &str, issuer: &Certificate) -> Digest {
    hash_fields(&[url.as_bytes(), issuer.der()])
}
