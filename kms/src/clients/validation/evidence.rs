//! Proof that a chain is not revoked, in the forms that go into a signature.

use std::sync::Arc;

use anyhow::{Context, Result};
use der::Any;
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

    /// Without the CRLs that only repeat an OCSP response.
    pub fn without_repeats(&self) -> Self {
        let lean = |proof: &Proof| Proof {
            crl: proof.crl.clone().filter(|_| proof.ocsp.is_none()),
            ..proof.clone()
        };
        Self(self.0.iter().map(lean).collect())
    }

    /// With a CA's CRL in place of its OCSP response where that is shorter, as it is when the response
    /// carries its responder's certificate. The first proof is the signer's, whose CRL may be minutes old.
    pub fn shortest(&self) -> Self {
        let mut shortest = self.without_repeats();
        for (short, full) in shortest.0.iter_mut().zip(&self.0).skip(1) {
            let both = full.embeddable_crl().zip(full.ocsp.as_ref());
            if both.is_some_and(|(crl, ocsp)| crl.value().len() < ocsp.whole.value().len()) {
                *short = Proof {
                    ocsp: None,
                    ..full.clone()
                };
            }
        }
        shortest
    }

    /// For this many certificates, from the signer's up.
    pub fn lowest(&self, count: usize) -> Self {
        Self(self.0.iter().take(count).cloned().collect())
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
