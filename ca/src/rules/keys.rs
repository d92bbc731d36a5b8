//! The CA's own keys, each with the certificates that it has had.

use anyhow::{Context, Result, ensure};
use der::Encode;
use jiff::Timestamp;
use muhar_custody::{Charter, KeyName};
use muhar_pki::Certificate;
use muhar_protocol::{CertificateId, Chain, hash_fields};

pub(crate) const ROOT: KeyName = KeyName::first("ca-root");
pub(crate) const ISSUING: KeyName = KeyName::first("ca-issuing");
pub(crate) const TIMESTAMPING: KeyName = KeyName::first("ca-timestamping");
/// Signs the requests to another CA.
pub(crate) const REGISTRATION: KeyName = KeyName::first("ca-registration");
/// Each node has its own.
pub(crate) const RESPONDER: KeyName = KeyName::first("ca-ocsp");
/// Those that a charter may have, each before any that it certifies.
pub(crate) const CHARTERED: [KeyName; 4] = [ROOT, ISSUING, TIMESTAMPING, REGISTRATION];

/// Oldest first.
pub(crate) struct OwnKeys(pub(crate) Vec<OwnKey>);

/// One key, under one certificate.
#[derive(Clone)]
pub(crate) struct OwnKey {
    pub(crate) purpose: KeyName,
    /// `None` once it is destroyed.
    pub(crate) held: Option<KeyName>,
    /// From its own certificate up to the root.
    pub(crate) chain: Vec<Certificate>,
    pub(crate) is_staged: bool,
    /// Names it in URLs and in the register. A later certificate for the same name and key shares it.
    pub(crate) label: String,
}

impl OwnKeys {
    pub(crate) fn new(chains: &[Chain], charter: &Charter) -> Result<Self> {
        let mut all = Vec::<OwnKey>::new();
        for stored in chains {
            let purpose = CHARTERED
                .into_iter()
                .find(|name| name.purpose() == stored.purpose);
            let purpose = purpose.context("the charter has a chain from a later release")?;
            let chain = stored
                .certificates
                .iter()
                .map(|der| Certificate::from_der(der));
            let chain = chain.collect::<Result<Vec<_>, _>>()?;
            let own = chain.first().context("the charter has an empty chain")?;
            let first = all.iter().find(|earlier| earlier.purpose == purpose);
            let label = match first.is_none_or(|first| is_same_holder(first.certificate(), own)) {
                true => word(purpose).into(),
                false => label(word(purpose), own),
            };
            let held = version_of(charter, purpose, own);
            all.push(OwnKey {
                purpose,
                held,
                chain,
                is_staged: stored.is_staged,
                label,
            });
        }
        Ok(Self(all))
    }

    pub(crate) fn of(&self, purpose: KeyName) -> impl DoubleEndedIterator<Item = &OwnKey> {
        self.0.iter().filter(move |key| key.purpose == purpose)
    }

    pub(crate) fn in_use(&self, purpose: KeyName) -> Option<&OwnKey> {
        self.of(purpose).rfind(|key| !key.is_staged)
    }

    /// The CAs that it answers for, staged and earlier ones too, each under its latest certificate.
    pub(crate) fn issuers(&self) -> Vec<&OwnKey> {
        let mut latest = Vec::<&OwnKey>::new();
        for key in self
            .0
            .iter()
            .rev()
            .filter(|key| key.is_ca() && key.held.is_some())
        {
            if latest.iter().all(|later| later.label != key.label) {
                latest.push(key);
            }
        }
        latest
    }

    pub(crate) fn issuer_of(&self, certificate: &Certificate) -> Option<&OwnKey> {
        let has_issued =
            |key: &&OwnKey| key.is_ca() && certificate.verify_issued_by(key.certificate()).is_ok();
        self.0.iter().rfind(has_issued)
    }
}

impl OwnKey {
    pub(crate) fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    pub(crate) fn id(&self) -> CertificateId {
        CertificateId::of(self.certificate().der())
    }

    pub(crate) fn name(&self) -> Result<KeyName> {
        self.held
            .with_context(|| format!("the key of {} has been destroyed", self.label))
    }

    /// When the first certificate of its chain ends.
    pub(crate) fn end(&self) -> Timestamp {
        self.chain
            .iter()
            .map(Certificate::not_after)
            .fold(Timestamp::MAX, Timestamp::min)
    }

    /// Nothing is signed with a key whose certificate, or one above that, is out of date.
    pub(crate) fn check_valid_at(&self, now: Timestamp) -> Result<()> {
        for certificate in &self.chain {
            ensure!(
                certificate.is_valid_at(now),
                "the {} key's chain is out of date: {:?} is valid only from {} to {}",
                word(self.purpose),
                certificate.common_name(),
                certificate.not_before(),
                certificate.not_after()
            );
        }
        Ok(())
    }

    fn is_ca(&self) -> bool {
        [ROOT, ISSUING].contains(&self.purpose)
    }
}

/// As `--key` takes it.
pub(crate) fn word(key: KeyName) -> &'static str {
    key.purpose().trim_start_matches("ca-")
}

/// From a CA's name and key, so that no restore can make two share one.
pub(crate) fn label(word: &str, certificate: &Certificate) -> String {
    let name = certificate.subject().to_der().unwrap_or_default();
    let hash = hash_fields(&[&name, &certificate.public_key().to_der()]);
    format!("{word}-{}", hex::encode(&hash.0[..4]))
}

pub(crate) fn is_same_holder(one: &Certificate, other: &Certificate) -> bool {
    one.subject() == other.subject() && one.public_key() == other.public_key()
}

/// The version of a key that a certificate is for.
pub(crate) fn version_of(
    charter: &Charter,
    purpose: KeyName,
    certificate: &Certificate,
) -> Option<KeyName> {
    let mut versions = charter.versions(purpose);
    let found = versions
        .find(|(_, key)| key.record.public_key().as_ref() == Some(certificate.public_key()));
    found.map(|(name, _)| name)
}
