//! What goes into a CMS signature beside its value, and how it is kept short.

use anyhow::Result;
use der::asn1::ObjectIdentifier;
use jiff::Timestamp;
use muhar_pki::{Certificate, CmsDraft, SignedChoices};
use muhar_protocol::SignatureType;

use crate::clients::validation::Evidence;

const REVOCATION_VALUES: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.24");
/// Some ASPs reserve no more than this for the CMS.
const RESERVED_BYTES: usize = 8192;
const MAX_ECDSA_BYTES: usize = 72;

#[derive(Clone)]
pub(super) struct Contents {
    kind: SignatureType,
    /// The signer's first.
    certificates: Vec<Certificate>,
    evidence: Evidence,
}

impl Contents {
    pub(super) fn plain(signer: &Certificate) -> Self {
        Self {
            kind: SignatureType::Pkcs7,
            certificates: vec![signer.clone()],
            evidence: Evidence::default(),
        }
    }

    /// All that Remote 4.2.1.1 asks for. Repeats go, and then longer proofs, if that makes it fit.
    pub(super) fn full(
        kind: SignatureType,
        chain: &[Certificate],
        evidence: &Evidence,
        is_stamped: bool,
    ) -> Self {
        let with = |evidence| Self {
            kind,
            certificates: chain.into(),
            evidence,
        };
        let mut choices = vec![evidence.clone(), evidence.without_repeats()];
        // With a timestamp, nothing would be short enough.
        choices.extend((!is_stamped).then(|| evidence.shortest()));
        let fitting = choices.into_iter().map(with).find(Self::fits);
        fitting.unwrap_or_else(|| with(evidence.without_repeats()))
    }

    /// A `PKCS7pdf` that leaves out as little as it must: the root, which a verifier has; then the CAs'
    /// revocation data from the top down; then their certificates.
    pub(super) fn compact(chain: &[Certificate], evidence: &Evidence) -> Self {
        let mut contents = Self::full(SignatureType::Pkcs7Pdf, chain, evidence, false);
        let (shortest, levels) = (evidence.shortest(), chain.len().saturating_sub(1));
        let fewer_proofs = (1..=levels).rev().map(|proofs| (levels, proofs));
        let fewer_certificates = (1..levels).rev().map(|certificates| (certificates, 1));
        for (certificates, proofs) in fewer_proofs.chain(fewer_certificates) {
            if contents.fits() {
                break;
            }
            contents.certificates.truncate(certificates);
            contents.evidence = shortest.lowest(proofs);
        }
        contents
    }

    pub(super) fn draft(&self, hash: &[u8; 32]) -> Result<CmsDraft> {
        let choices = SignedChoices {
            time: Timestamp::now(),
            archive: (self.kind == SignatureType::Pkcs7Pdf).then(|| self.evidence.archive()),
        };
        let mut draft = CmsDraft::detached(&self.certificates[0], hash, &choices)?;
        draft.add_certificates(&self.certificates)?;
        Ok(draft)
    }

    /// `late` is what came to be needed only after the signing. CRLs go where every CMS reader finds
    /// them; older readers reject OCSP responses there.
    pub(super) fn finish(
        &self,
        mut draft: CmsDraft,
        late: Evidence,
        value: &[u8],
    ) -> Result<Vec<u8>> {
        let mut unsigned = match self.kind {
            SignatureType::Pkcs7Complete => self.evidence.clone(),
            _ => Evidence::default(),
        };
        unsigned.extend(late);
        let mut values = unsigned.revocation_values();
        draft.add_crls(&values.crls.take().unwrap_or_default());
        if values.ocsp.is_some() {
            draft.add_unsigned(REVOCATION_VALUES, &values)?;
        }
        Ok(draft.finish(value)?)
    }

    /// Leaving any timestamp aside.
    fn fits(&self) -> bool {
        let key = self.certificates[0].public_key();
        let value = vec![
            0;
            if key.is_rsa() {
                key.size().div_ceil(8)
            } else {
                MAX_ECDSA_BYTES
            }
        ];
        let trial = self
            .draft(&[0; 32])
            .and_then(|draft| self.finish(draft, Evidence::default(), &value));
        trial.is_ok_and(|cms| cms.len() < RESERVED_BYTES)
    }
}
