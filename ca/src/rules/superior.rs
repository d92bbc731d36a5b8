//! Checks the answer that a superior CA gives to a request.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_custody::{Charter, KeyName};
use muhar_pki::{Certificate, authority_key_identifier};
use muhar_validation::{
    Anchors, MAX_LENGTH, crl, is_root, may_issue, may_sign_crls, may_sign_documents, ocsp,
    timestamp,
};

use super::keys::{ISSUING, REGISTRATION, ROOT, TIMESTAMPING, is_same_holder, version_of, word};

const MAX_GIVEN: usize = 64;

/// From the certificate of one of the charter's keys up to a root. Any others are left out.
pub(crate) fn path(
    charter: &Charter,
    purpose: KeyName,
    given: Vec<Certificate>,
    now: Timestamp,
) -> Result<Vec<Certificate>> {
    let word = word(purpose);
    ensure!(
        purpose != ROOT,
        "no other CA certifies a root; have it certify the issuing key"
    );
    ensure!(
        given.len() <= MAX_GIVEN,
        "there are over {MAX_GIVEN} certificates"
    );
    let own = given
        .iter()
        .filter_map(|it| Some((version_of(charter, purpose, it)?.version(), it)));
    let own = own.max_by_key(|(version, it)| (*version, it.not_after()));
    let (_, own) = own.with_context(|| {
        format!("no certificate here is for the {word} key; `muhar ca csr --key {word}` prints the request for it")
    })?;
    ensure!(
        !is_root(own),
        "the {word} key's certificate names itself as its issuer"
    );
    check_role(purpose, own).with_context(|| format!("the {word} key's certificate"))?;
    let path = Anchors::new(given.clone()).chain(own, &[], now);
    let path = path.context("the chain must lead to a root, and hold it")?;
    if purpose == ISSUING {
        check_room_for_subscribers(&path)?;
    }
    Ok(path)
}

/// Validators match a certificate to its CA's, and to its CRL, by this identifier.
pub(crate) fn check_key_identifier(earlier: &Certificate, later: &Certificate) -> Result<()> {
    let wanted = authority_key_identifier(earlier)?;
    ensure!(
        !is_same_holder(earlier, later) || authority_key_identifier(later)? == wanted,
        "the certificates already issued name this key by the subject key identifier {}, and this one has another; ask for that one, or have a new key certified after `muhar ca order rotate --key issuing`",
        hex::encode(
            wanted
                .key_identifier
                .map(|id| id.into_bytes())
                .unwrap_or_default()
        )
    );
    Ok(())
}

fn check_role(purpose: KeyName, own: &Certificate) -> Result<()> {
    match purpose {
        ISSUING => ensure!(
            may_issue(own, 0) && may_sign_crls(own),
            "it must be a CA's, with keyCertSign and cRLSign"
        ),
        TIMESTAMPING => ensure!(
            timestamp::is_tsa(own) && !own.is_ca(),
            "its one extended key usage must be timeStamping, and critical (RFC 3161, 2.3)"
        ),
        REGISTRATION => ensure!(
            may_sign_documents(own),
            "it must allow digital signatures, and not be a CA's"
        ),
        _ => {}
    }
    Ok(())
}

/// The KMS will check a subscriber's chain, which is one longer, and its revocation at each level.
fn check_room_for_subscribers(path: &[Certificate]) -> Result<()> {
    ensure!(
        path.len() < MAX_LENGTH,
        "the chain has over {} certificates",
        MAX_LENGTH - 1
    );
    for (below, certificate) in path.iter().enumerate() {
        let name = certificate.subject().to_string();
        ensure!(
            may_issue(certificate, below),
            "the path length of {name:?} leaves no room for subscribers"
        );
        ensure!(
            is_root(certificate)
                || !(crl::urls(certificate).is_empty() && ocsp::urls(certificate).is_empty()),
            "{name:?} names no CRL or OCSP responder over HTTP, so nothing could be signed under it"
        );
    }
    Ok(())
}
