//! Whom the SAM believes, as its charter says. The KMS is not among them.

use alloc::vec::Vec;

use jiff::SignedDuration;
use muhar_portable::api::Code;
use muhar_portable::custody::Charter;
use muhar_portable::{Blob, Digest, Service, Succession, TransportKey};
use muhar_x509::{Certificate, key_bits};

use crate::platform::state;
use crate::state::later;
use crate::{Platform, Result, Trust, keys};

/// Of the signed transport key. So a `Trust` is made afresh well within this time.
const OFFER_LIFETIME: SignedDuration = SignedDuration::from_hours(24);

impl Trust {
    pub fn new(platform: &impl Platform, charter: Charter) -> Result<Self> {
        let unfit = || Code::BadRequest.because("the charter is not a SAM's");
        let terms = charter.terms.trust.as_ref().ok_or_else(unfit)?;
        let mut transport_keys = Vec::new();
        for (name, key) in charter.versions(keys::TRANSPORT) {
            transport_keys.push(transport_key(
                platform,
                Service::Sam,
                name.version(),
                &key.record.witness,
            )?);
        }
        let present = transport_keys
            .iter()
            .find(|key| key.version == charter.generation);
        let certified = |parts: &'static [&str]| {
            let named = terms
                .certificates()
                .filter(|(part, _)| parts.contains(part));
            named.filter_map(|(_, der)| Certificate::from_der(der).ok())
        };
        let identity = charter.in_use(keys::IDENTITY);
        Ok(Self {
            hosting: terms.hosting,
            requires_passkey: terms.require_passkey,
            kyc: [Some(terms.kyc_key.clone()), terms.next_kyc_key.clone()],
            issuers: certified(&["CA"]).collect(),
            revokers: certified(&["CA", "RA"]).map(|it| it.key()).collect(),
            encryption_key: state(platform, identity, present.ok_or_else(unfit)?)?,
            transport_keys,
            charter,
        })
    }

    /// Whether the KYC key is the earlier one, or was named its successor, at whatever remove (I3).
    pub(crate) fn succeeds(&self, platform: &impl Platform, key: Digest, earlier: Digest) -> bool {
        let (mut line, terms) = (alloc::vec![earlier], self.charter.terms.trust.iter());
        for signed in terms.flat_map(|terms| &terms.kyc_successions) {
            if let Some(Succession(old, new)) = signed.unverified()
                && line.contains(&key_hash(&old))
                && signed.verify_using(platform, &old).is_some()
            {
                line.push(key_hash(&new));
            }
        }
        line.contains(&key)
    }

    pub(crate) fn has_issued(&self, platform: &impl Platform, certificate: &Certificate) -> bool {
        self.issuers.iter().any(|issuer| {
            let signed = certificate.signed_by(issuer);
            signed.is_some_and(|(digest, value)| platform.verify(&issuer.key(), &digest, value))
        })
    }
}

pub(crate) fn key_hash(key: &[u8]) -> Digest {
    Digest::of(&key_bits(key).unwrap_or_default())
}

pub(crate) fn transport_key(
    platform: &impl Platform,
    service: Service,
    version: u32,
    key: &[u8],
) -> Result<TransportKey> {
    Ok(TransportKey {
        service,
        version,
        point: Blob(key_bits(key).unwrap_or_default()),
        expires: later(platform.now(), OFFER_LIFETIME),
        suite: platform.suite()?,
    })
}
