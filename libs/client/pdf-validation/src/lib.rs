//! Judges a PDF's signatures, and keeps in it what that will take later.
//!
//! [`verify`] gives a [`Report`] on each. [`Extender`] adds validation data and a document timestamp.

mod evidence;
mod extending;
mod fetch;
mod report;
mod trust;

use anyhow::Result;
pub use extending::{Extended, Extender};
use jiff::Timestamp;
use muhar_pdf::{Password, Signature, Signed};
use muhar_validation::Anchors;
pub use report::{Report, Verdict};

use crate::evidence::Evidence;
use crate::fetch::Fetcher;

/// Oldest first. With `is_online`, the CAs under the roots are asked about their certificates too.
pub async fn verify(
    pdf: &[u8],
    password: Option<&Password>,
    roots: Option<&Anchors>,
    is_online: bool,
) -> Result<Vec<Report>> {
    let (signed, now) = (Signed::open(pdf, password)?, Timestamp::now());
    let signatures = signed.signatures()?;
    let mut evidence = Evidence::gather(signed.store()?, &signatures);
    let mut failures = Vec::new();
    if let Some(roots) = roots.filter(|_| is_online) {
        let standings = trust::judge(&signatures, roots, &evidence, now);
        let paths = standings
            .iter()
            .flatten()
            .flat_map(|standing| &standing.paths);
        failures = Fetcher::new()?.refresh(paths, &mut evidence).await;
    }
    let standings = roots.map(|roots| trust::judge(&signatures, roots, &evidence, now));
    let report = |(at, signature): (usize, &Signature)| {
        // Where it is not intact, nobody knows what was signed.
        let changes = signature
            .signer
            .is_ok()
            .then(|| signed.changes_after(signature));
        let standing = standings.as_ref().map(|all: &Vec<_>| &all[at]);
        Report::new(signature, changes, standing, &failures)
    };
    Ok(signatures.iter().enumerate().map(report).collect())
}
