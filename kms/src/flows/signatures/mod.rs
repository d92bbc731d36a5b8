//! Builds the four kinds of signature (Remote 4.2.1.1) around the values that the SAM makes.
//!
//! Nothing here falls back to a weaker kind: without its revocation data or its timestamp, a
//! signature is not released. Only an ASP's own registration leaves anything out.

mod contents;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_esign::DocSignature;
use muhar_network::Live;
use muhar_pki::{Certificate, CmsDraft, HashAlgorithm, sha256};
use muhar_protocol::api::ToSign;
use muhar_protocol::{Blob, Document, SignatureType};
use muhar_validation::Anchors;
use muhar_validation::timestamp::SIGNATURE_TIMESTAMP;

use self::contents::Contents;
use crate::clients::validation::{Checker, Evidence, Failure, Stamper, Tsa};

pub(crate) struct Signatures {
    anchors: Live<Anchors>,
    checker: Checker,
    stamper: Option<Live<Stamper>>,
}

/// Signatures that wait for their values.
pub(crate) struct Batch<'a> {
    signer: Certificate,
    /// The TSA's certificate whose revocation data is in the drafts.
    tsa: Option<Certificate>,
    wanted: Wanted<'a>,
    drafts: Vec<Option<(Contents, CmsDraft)>>,
    pub(crate) to_sign: Vec<ToSign>,
}

/// The signatures that an ASP has asked for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted<'a> {
    pub(crate) documents: &'a [Document],
    /// Its registration says that a `PKCS7pdf` must stay under 8,192 bytes.
    pub(crate) is_compact: bool,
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
    pub(crate) async fn check_ready(&self, wanted: Wanted<'_>, until: Timestamp) -> Result<()> {
        let anchors = self.anchors.get();
        anchors.check_valid_at(until).context("trust.ca_chain")?;
        if let Some(stamper) = self.stamper().filter(|_| wanted.any_takes_stamp()) {
            tsa_chain(&stamper).await?;
        }
        Ok(())
    }

    fn stamper(&self) -> Option<Arc<Stamper>> {
        self.stamper.as_ref().map(Live::get)
    }

    /// Whether its CA says that it is revoked for good.
    pub(crate) async fn is_revoked(&self, certificate: &Certificate) -> bool {
        self.prepare(certificate, Wanted::default())
            .await
            .is_err_and(|failure| is_revoked_for_good(&failure))
    }

    /// Checks the signer's whole chain, whatever the kind of signature.
    pub(crate) async fn prepare<'a>(
        &self,
        signer: &Certificate,
        wanted: Wanted<'a>,
    ) -> Result<Batch<'a>, Failure> {
        let now = Timestamp::now();
        let chain = self.anchors.get().chain(signer, &[], now);
        let chain = chain.context("trust.ca_chain");
        let chain = chain.map_err(Failure::Unavailable)?;
        let embeds = wanted.documents.iter().any(is_long_term);
        let evidence = self.checker.check(&chain, embeds, now).await?;
        let batch = self.draft(&chain, &evidence, wanted).await;
        batch.map_err(Failure::Unavailable)
    }

    async fn draft<'a>(
        &self,
        chain: &[Certificate],
        own: &Evidence,
        wanted: Wanted<'a>,
    ) -> Result<Batch<'a>> {
        let (mut evidence, mut tsa) = (own.clone(), None);
        if let Some(stamper) = self.stamper().filter(|_| wanted.any_takes_stamp()) {
            let chain = tsa_chain(&stamper).await?;
            evidence.extend(self.tsa_evidence(&stamper, &chain).await?);
            tsa = chain.into_iter().next();
        }
        evidence.check_embeddable()?;

        let (mut drafts, mut to_sign) = (Vec::new(), Vec::new());
        for document in wanted.documents {
            let contents = match document.signature_type {
                SignatureType::Raw => None,
                SignatureType::Pkcs7 => Some(Contents::plain(&chain[0])),
                SignatureType::Pkcs7Pdf if wanted.is_compact => Some(Contents::compact(chain, own)),
                kind => Some(Contents::full(kind, chain, &evidence, tsa.is_some())),
            };
            let draft = contents
                .as_ref()
                .map(|it| it.draft(&document.hash.0))
                .transpose()?;
            let attributes = draft.as_ref().map(CmsDraft::signed_attributes);
            to_sign.push(ToSign {
                hash: document.hash,
                signed_attributes: attributes.transpose()?.map(Blob),
            });
            drafts.push(contents.zip(draft));
        }
        Ok(Batch {
            signer: chain[0].clone(),
            tsa,
            wanted,
            drafts,
            to_sign,
        })
    }

    pub(crate) async fn finish(
        &self,
        batch: Batch<'_>,
        values: Vec<Blob>,
    ) -> Result<Vec<DocSignature>> {
        ensure!(
            values.len() == batch.drafts.len(),
            "the SAM left out a signature"
        );
        let mut signatures = Vec::new();
        let drafts = batch.wanted.documents.iter().zip(batch.drafts);
        for (((document, draft), asked), Blob(value)) in drafts.zip(batch.to_sign).zip(values) {
            // A faulty RSA signature can give away the key, so none leaves unchecked.
            let digest = asked
                .signed_attributes
                .map_or(asked.hash.0, |attributes| sha256(&attributes));
            let key = batch.signer.public_key();
            let verified = key.verify(HashAlgorithm::Sha256, &digest, &value);
            verified.context("the SAM's signature")?;
            let signature = match draft {
                None => value,
                Some((contents, mut draft)) => {
                    let late = match batch.wanted.takes_stamp(document) {
                        true => self.stamp(&mut draft, &value, batch.tsa.as_ref()).await?,
                        false => Evidence::default(),
                    };
                    contents.finish(draft, late, &value)?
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
        draft.add_unsigned(SIGNATURE_TIMESTAMP, &token)?;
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

impl Wanted<'_> {
    fn takes_stamp(&self, document: &Document) -> bool {
        is_long_term(document)
            && !(self.is_compact && document.signature_type == SignatureType::Pkcs7Pdf)
    }

    fn any_takes_stamp(&self) -> bool {
        self.documents
            .iter()
            .any(|document| self.takes_stamp(document))
    }
}

fn is_long_term(document: &Document) -> bool {
    matches!(
        document.signature_type,
        SignatureType::Pkcs7Pdf | SignatureType::Pkcs7Complete
    )
}
