//! Proof that a chain is not revoked, in the forms that go into a signature.

use std::sync::Arc;

use anyhow::{Context, Result};
use der::{Any, Encode};
use muhar_pki::RevocationArchive;
use muhar_validation::crl::Crl;
use muhar_validation::ocsp;

/// The proofs that were asked for, ready to embed in a signature.
#[derive(Clone, Default)]
pub struct Evidence(pub(super) Vec<Proof>);

/// For one certificate.
#[derive(Clone)]
pub(super) struct Proof {
    pub(super) ocsp: Option<Arc<ocsp::Response>>,
    pub(super) crl: Option<Arc<Crl>>,
}

impl Evidence {
    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Fails if some certificate's only proof is a CRL of more than five entries.
    pub fn check_embeddable(&self) -> Result<()> {
        let is_enough = |proof: &Proof| proof.ocsp.is_some() || proof.embeddable_crl().is_some();
        let why =
            "OCSP is unavailable, and a CRL of more than five entries may not go into a signature";
        self.0.iter().all(is_enough).then_some(()).context(why)
    }

    /// Drops the CRLs that only repeat an OCSP response, if the whole is larger than this.
    pub fn fit(&mut self, bytes: usize) {
        let size = self.archive().encoded_len().and_then(usize::try_from);
        if !size.is_ok_and(|size| size <= bytes) {
            for proof in self.0.iter_mut().filter(|proof| proof.ocsp.is_some()) {
                proof.crl = None;
            }
        }
    }

    pub fn archive(&self) -> RevocationArchive {
        RevocationArchive {
            crls: self.collect(Proof::embeddable_crl),
            ocsp: self.collect(|proof| Some(&proof.ocsp.as_ref()?.whole)),
        }
    }

    /// CAdES's `RevocationValues` (RFC 5126, 6.3.4), which differs only in its OCSP responses' form.
    pub fn revocation_values(&self) -> RevocationArchive {
        let ocsp = self.collect(|proof| Some(&proof.ocsp.as_ref()?.basic));
        RevocationArchive {
            ocsp,
            ..self.archive()
        }
    }

    fn collect(&self, pick: fn(&Proof) -> Option<&Any>) -> Option<Vec<Any>> {
        let mut all = Vec::new();
        for item in self.0.iter().filter_map(pick) {
            if !all.contains(item) {
                all.push(item.clone());
            }
        }
        (!all.is_empty()).then_some(all)
    }
}

impl Proof {
    fn embeddable_crl(&self) -> Option<&Any> {
        self.crl.as_ref()?.embeddable.as_ref()
    }
}
