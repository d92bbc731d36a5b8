//! Builds the four kinds of signature (Remote 4.2.1.1) around the values that the SAM makes.
//!
//! Nothing here falls back to a weaker kind: without its revocation data or its timestamp, a
//! signature is not released.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use der::asn1::ObjectIdentifier;
use jiff::Timestamp;
use muhar_esign::DocSignature;
use muhar_network::Live;
use muhar_pki::{Certificate, CmsDraft, HashAlgorithm, SignedChoices, sha256};
use muhar_protocol::api::ToSign;
use muhar_protocol::{Blob, Document, SignatureType};
use muhar_validation::Anchors;

use crate::clients::validation::{Checker, Evidence, Failure, Stamper, Tsa};

const REVOCATION_VALUES: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.24");
const TIMESTAMP_TOKEN: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.14");

/// Some ASPs reserve 8,192 bytes for the CMS. This leaves room for the signature itself.
const ROOM_FOR_CHAIN_AND_EVIDENCE: usize = 6800;

pub(crate) struct Signatures {
    anchors: Live<Anchors>,
    checker: Checker,
    stamper: Option<Live<Stamper>>,
}

/// Signatures that wait for their values.
pub(crate) struct Batch {
    signer: Certificate,
    /// The TSA's certificate whose revocation data is in the drafts.
    tsa: Option<Certificate>,
    evidence: Evidence,
    drafts: Vec<(Document, Option<CmsDraft>)>,
    pub(crate) to_sign: Vec<ToSign>,
}

impl Signatures {
    pub(crate) fn new(ca_chain: &Path, tsa: Option<&Tsa>) -> Result<Self> {
        let anchors = Anchors::read(ca_chain).context("trust.ca_chain")?;
        let stamper = tsa.map(|tsa| tsa.stamper(&anchors)).transpose()?;
        Ok(Self {
            stamper: stamper.map(Live::new),
            checker: Checker::new()?,
            anchors: Live::new(anchors),
        })
    }

    /// Trusts the CAs that a reload has read.
    pub(crate) fn take_over(&self, next: Self) {
        self.anchors.set_from(&next.anchors);
        if let Some((stamper, next)) = self.stamper.as_ref().zip(next.stamper) {
            stamper.set_from(&next);
        }
    }

    /// What can be known without the signer: that the CA's certificates last until then, and that
    /// the TSA has a valid one, if these documents need it.
    pub(crate) async fn check_ready(&self, documents: &[Document], until: Timestamp) -> Result<()> {
        let anchors = self.anchors.get();
        anchors.check_valid_at(until).context("trust.ca_chain")?;
        if let Some(stamper) = self.stamper().filter(|_| has_long_term(documents)) {
            tsa_chain(&stamper).await?;
        }
        Ok(())
    }

    fn stamper(&self) -> Option<Arc<Stamper>> {
        self.stamper.as_ref().map(Live::get)
    }

    /// Whether its CA says that it is revoked for good.
    pub(crate) async fn is_revoked(&self, certificate: &Certificate) -> bool {
        self.prepare(certificate, &[])
            .await
            .is_err_and(|failure| is_revoked_for_good(&failure))
    }

    /// Checks the signer's whole chain, whatever the kind of signature.
    pub(crate) async fn prepare(
        &self,
        signer: &Certificate,
        documents: &[Document],
    ) -> Result<Batch, Failure> {
        let now = Timestamp::now();
        let chain = self.anchors.get().chain(signer, &[], now);
        let chain = chain.context("trust.ca_chain");
        let chain = chain.map_err(Failure::Unavailable)?;
        let embeds = has_long_term(documents);
        let evidence = self.checker.check(&chain, embeds, now).await?;
        let batch = self.draft(chain, evidence, documents, embeds).await;
        batch.map_err(Failure::Unavailable)
    }

    async fn draft(
        &self,
        chain: Vec<Certificate>,
        mut evidence: Evidence,
        documents: &[Document],
        embeds: bool,
    ) -> Result<Batch> {
        let (signer, mut tsa) = (chain[0].clone(), None);
        if let Some(stamper) = self.stamper().filter(|_| embeds) {
            let chain = tsa_chain(&stamper).await?;
            evidence.extend(self.tsa_evidence(&stamper, &chain).await?);
            tsa = chain.into_iter().next();
        }
        if embeds {
            evidence.check_embeddable()?;
            let chain_bytes = chain.iter().map(|link| link.der().len()).sum();
            evidence.fit(ROOM_FOR_CHAIN_AND_EVIDENCE.saturating_sub(chain_bytes));
        }

        let (mut drafts, mut to_sign) = (Vec::new(), Vec::new());
        for &document in documents {
            let draft = cms(&document, &chain, &evidence)?;
            let attributes = draft.as_ref().map(CmsDraft::signed_attributes);
            to_sign.push(ToSign {
                hash: document.hash,
                signed_attributes: attributes.transpose()?.map(Blob),
            });
            drafts.push((document, draft));
        }
        Ok(Batch {
            signer,
            tsa,
            evidence,
            drafts,
            to_sign,
        })
    }

    pub(crate) async fn finish(
        &self,
        batch: Batch,
        values: Vec<Blob>,
    ) -> Result<Vec<DocSignature>> {
        ensure!(
            values.len() == batch.drafts.len(),
            "the SAM left out a signature"
        );
        let mut signatures = Vec::new();
        for (((document, draft), asked), Blob(value)) in
            batch.drafts.into_iter().zip(batch.to_sign).zip(values)
        {
            // A faulty RSA signature can give away the key, so none leaves unchecked.
            let digest = asked
                .signed_attributes
                .map_or(asked.hash.0, |attributes| sha256(&attributes));
            let key = batch.signer.public_key();
            let verified = key.verify(HashAlgorithm::Sha256, &digest, &value);
            verified.context("the SAM's signature")?;
            let signature = match draft {
                None => value,
                Some(mut draft) => {
                    if is_long_term(document.signature_type) {
                        let mut unsigned = match document.signature_type {
                            SignatureType::Pkcs7Complete => batch.evidence.clone(),
                            _ => Evidence::default(),
                        };
                        unsigned.extend(self.stamp(&mut draft, &value, batch.tsa.as_ref()).await?);
                        add_unsigned(&mut draft, &unsigned)?;
                    }
                    draft.finish(&value)?
                }
            };
            signatures.push(DocSignature {
                id: document.id,
                outcome: Ok(signature),
            });
        }
        Ok(signatures)
    }

    /// RFC 3161, appendix A. Gives the TSA's revocation data if the batch does not have it: a TSA
    /// with several units answers under several certificates.
    async fn stamp(
        &self,
        draft: &mut CmsDraft,
        value: &[u8],
        checked: Option<&Certificate>,
    ) -> Result<Evidence> {
        let Some(stamper) = self.stamper() else {
            return Ok(Evidence::default());
        };
        let answer = stamper.ask(value, Timestamp::now()).await;
        let (token, chain) = answer.context("timestamp.url")?;
        draft.add_unsigned(TIMESTAMP_TOKEN, &token)?;
        if checked.map(Certificate::der) == chain.first().map(Certificate::der) {
            return Ok(Evidence::default());
        }
        let evidence = self.tsa_evidence(&stamper, &chain).await?;
        evidence.check_embeddable().map(|()| evidence)
    }

    async fn tsa_evidence(&self, stamper: &Stamper, chain: &[Certificate]) -> Result<Evidence> {
        let now = Timestamp::now();
        let evidence = self.checker.check_where_possible(chain, now).await;
        evidence
            .inspect_err(|_| stamper.forget_chain())
            .context("the TSA's chain")
    }
}

/// Whether it is the signer's own certificate that is revoked, and not merely on hold.
pub(crate) fn is_revoked_for_good(failure: &Failure) -> bool {
    matches!(failure, Failure::Revoked { position: 0, revocation } if revocation.reason != muhar_validation::CrlReason::CertificateHold)
}

async fn tsa_chain(stamper: &Stamper) -> Result<Vec<Certificate>> {
    let chain = stamper.chain(Timestamp::now()).await;
    chain.context("timestamp.url")
}

fn has_long_term(documents: &[Document]) -> bool {
    documents
        .iter()
        .any(|document| is_long_term(document.signature_type))
}

fn is_long_term(kind: SignatureType) -> bool {
    matches!(kind, SignatureType::Pkcs7Pdf | SignatureType::Pkcs7Complete)
}

fn cms(
    document: &Document,
    chain: &[Certificate],
    evidence: &Evidence,
) -> Result<Option<CmsDraft>> {
    let kind = document.signature_type;
    if kind == SignatureType::Raw {
        return Ok(None);
    }
    let archive = (kind == SignatureType::Pkcs7Pdf).then(|| evidence.archive());
    let choices = SignedChoices {
        time: Timestamp::now(),
        archive,
    };
    let mut draft = CmsDraft::detached(&chain[0], &document.hash.0, &choices)?;
    let count = if is_long_term(kind) { chain.len() } else { 1 };
    draft.add_certificates(&chain[..count])?;
    Ok(Some(draft))
}

/// CRLs go where every CMS reader finds them. Older readers reject OCSP responses there.
fn add_unsigned(draft: &mut CmsDraft, evidence: &Evidence) -> Result<()> {
    let mut values = evidence.revocation_values();
    draft.add_crls(&values.crls.take().unwrap_or_default());
    if values.ocsp.is_some() {
        draft.add_unsigned(REVOCATION_VALUES, &values)?;
    }
    Ok(())
}
