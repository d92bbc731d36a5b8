//! A service's officers, and whom the SAM trusts.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::iter::once;

use anyhow::{Result, ensure};
use muhar_x509::Certificate;
use serde::{Deserialize, Serialize};

use crate::{
    Blob, Crypto, Digest, Hosting, OfficerName, Service, Signed, Succession, TransportKey,
    hash_fields,
};

pub const MAX_OFFICERS: usize = 16;
const MAX_CLIENTS: usize = 64;
const MALFORMED: &str = "a certificate of the [sam] table is malformed";
/// A P-256 `SubjectPublicKeyInfo`, up to its point (RFC 5480).
const P256_KEY: [u8; 26] = *b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyBackup {
    /// Each master key has one copy, wrapped under the officers' recovery key.
    #[default]
    Officers,
    /// Master keys never leave the token. The site clones it with its vendor's tools.
    Vendor,
}

/// What a ceremony file says, with the contents of the files that it names.
#[derive(Clone, Deserialize, Eq, PartialEq, Serialize)]
pub struct Terms {
    pub threshold: u8,
    pub officers: Vec<Officer>,
    pub key_backup: KeyBackup,
    /// Only the SAM has it.
    pub trust: Option<Trust>,
}

/// Keys and certificates are in DER.
#[derive(Clone, Deserialize, Eq, PartialEq, Serialize)]
pub struct Trust {
    pub hosting: Hosting,
    pub kyc_key: Blob,
    pub ca_certificate: Blob,
    pub kms_certificates: Vec<Blob>,
    /// No key signs, or has its PIN reset, without a passkey of its holder's.
    #[serde(default, skip_serializing_if = "core::ops::Not::not")]
    pub require_passkey: bool,
    /// The issuing CAs beside the first, while it rolls over.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_ca_certificates: Vec<Blob>,
    /// Registration authorities, which may revoke and not issue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ra_certificates: Vec<Blob>,
    /// While the KYC service's key rolls over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_kyc_key: Option<Blob>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kyc_successions: Vec<Signed<Succession>>,
}

/// The public half of an officer's keys, which a ceremony file names.
#[derive(Clone, Deserialize, Eq, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Officer {
    pub name: OfficerName,
    /// Uncompressed P-256 points.
    pub signing_key: Blob,
    pub share_key: Blob,
}

impl Officer {
    /// In a transcript.
    pub(crate) fn line(&self) -> String {
        format!("Officer     {}  {}", self.fingerprint(), self.name)
    }

    pub fn fingerprint(&self) -> Digest {
        hash_fields(&[
            b"muhar/1 officer",
            self.name.as_str().as_bytes(),
            &self.signing_key,
            &self.share_key,
        ])
    }

    pub(crate) fn has_signed(
        &self,
        crypto: &impl Crypto,
        digest: &Digest,
        signature: &[u8],
    ) -> bool {
        let key = [&P256_KEY[..], &self.signing_key].concat();
        crypto.verify(&key, &digest.0, signature)
    }

    pub fn recipient(&self) -> TransportKey {
        TransportKey {
            expires: Default::default(),
            suite: Default::default(),
            service: Service::Officer,
            version: 1,
            point: self.share_key.clone(),
        }
    }
}

impl Terms {
    pub fn check(&self, service: &str) -> Result<()> {
        let count = self.officers.len();
        ensure!(
            (2..=MAX_OFFICERS).contains(&count),
            "`officers` must list 2 to {MAX_OFFICERS} files"
        );
        ensure!(
            (2..=count).contains(&self.threshold.into()),
            "`threshold` must be from 2 to {count}, the number of officers"
        );
        let mut seen = BTreeSet::new();
        for officer in &self.officers {
            let name = officer.name.as_str();
            let parts = [name.as_bytes(), &officer.signing_key, &officer.share_key];
            ensure!(
                parts.into_iter().all(|part| seen.insert(part)),
                "`officers`: the name or a key of {name} is there twice"
            );
        }
        ensure!(
            self.trust.is_some() == (service == "sam"),
            "the SAM, and no other service, needs a [sam] table"
        );
        if let Some(trust) = &self.trust {
            ensure!(
                (1..=MAX_CLIENTS).contains(&trust.kms_certificates.len()),
                "sam.kms_certificates must hold 1 to {MAX_CLIENTS} certificates"
            );
            let is_sound = |(_, der): (_, &Blob)| Certificate::from_der(der).is_ok();
            ensure!(trust.certificates().all(is_sound), MALFORMED);
        }
        Ok(())
    }

    pub(crate) fn has_quorum_of(&self, other: &Self) -> bool {
        self.threshold == other.threshold && self.officers == other.officers
    }

    /// For people to read, and to compare line by line.
    pub fn lines(&self) -> Vec<String> {
        let (threshold, count) = (self.threshold, self.officers.len());
        let mut lines = vec![format!("Quorum      any {threshold} of {count} officers")];
        lines.extend(self.officers.iter().map(Officer::line));
        lines.push(match self.key_backup {
            KeyBackup::Officers => {
                "Key backup  one copy of each master key, under the officers' recovery key".into()
            }
            KeyBackup::Vendor => "Key backup  none: master keys never leave the token".into(),
        });
        let Some(trust) = &self.trust else {
            return lines;
        };
        lines.push(format!("Hosting     {}", trust.hosting.as_str()));
        if trust.require_passkey {
            lines.push("Passkeys    required for every signature".into());
        }
        let line = |key: &Blob| format!("KYC key     {}", Digest::of(key));
        lines.extend(once(&trust.kyc_key).chain(&trust.next_kyc_key).map(line));
        let line = |signed: &Signed<_>| format!("Succession  {}", Digest(signed.digest()));
        lines.extend(trust.kyc_successions.iter().map(line));
        lines.extend(trust.certificates().map(certificate_line));
        lines
    }
}

impl Trust {
    /// Each after its holder's part: CA, RA or KMS.
    pub fn certificates(&self) -> impl Iterator<Item = (&'static str, &Blob)> {
        let issuers = once(&self.ca_certificate).chain(&self.other_ca_certificates);
        let issuers = issuers.map(|der| ("CA", der));
        let both = issuers.chain(self.ra_certificates.iter().map(|der| ("RA", der)));
        both.chain(self.kms_certificates.iter().map(|der| ("KMS", der)))
    }
}

pub(super) fn certificate_line((label, der): (&str, &Blob)) -> String {
    let words = Certificate::from_der(der)
        .map(|parsed| format!("{:?}, until {}", parsed.common_name(), parsed.not_after()))
        .unwrap_or_default();
    format!("{label:<12}{}  {words}", Digest::of(der))
}
