//! The ceremony file: a service's officers, and whom the SAM trusts.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_files::SettingPath;
use muhar_pki::{Certificate, PublicKey};
use muhar_protocol::{Blob, Digest, Hosting};
use serde::{Deserialize, Serialize};

use crate::Officer;

const MAX_OFFICERS: usize = 16;
const MAX_CLIENTS: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    threshold: u8,
    officers: Vec<SettingPath>,
    #[serde(default)]
    key_backup: KeyBackup,
    sam: Option<TrustFiles>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TrustFiles {
    hosting: Hosting,
    kyc_key: SettingPath,
    ca_certificate: SettingPath,
    kms_certificates: Vec<SettingPath>,
}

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
}

impl Terms {
    pub fn read(path: &Path, service: &str) -> Result<Self> {
        let file: File = muhar_files::load(path)?;
        let read = || {
            let officers = file.officers.iter().map(|path| Officer::read(path));
            let trust = file.sam.as_ref().filter(|_| service == "sam");
            let terms = Self {
                threshold: file.threshold,
                officers: officers.collect::<Result<_>>().context("officers")?,
                key_backup: file.key_backup,
                trust: trust.map(TrustFiles::read).transpose()?,
            };
            terms.check(service).map(|()| terms)
        };
        read().with_context(|| path.display().to_string())
    }

    pub(crate) fn check(&self, service: &str) -> Result<()> {
        let count = self.officers.len();
        ensure!(
            (2..=MAX_OFFICERS).contains(&count),
            "`officers` must list 2 to {MAX_OFFICERS} files"
        );
        ensure!(
            (2..=count).contains(&self.threshold.into()),
            "`threshold` must be from 2 to {count}, the number of officers"
        );
        let mut seen = HashSet::new();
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
            trust.parse()?;
        }
        Ok(())
    }

    /// From 1. It is the x of the officer's share.
    pub(crate) fn number(&self, officer: &Officer) -> Result<u8> {
        let mut numbered = self.officers.iter().zip(1..);
        let number = numbered.find_map(|(known, number)| (known == officer).then_some(number));
        let name = &officer.name;
        number.with_context(|| format!("this key of {name} is not one of the charter's officers'"))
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
        let certificate = |label: &str, der: &Blob| {
            let words = Certificate::from_der(der)
                .map(|parsed| format!("{:?}, until {}", parsed.common_name(), parsed.not_after()))
                .unwrap_or_default();
            format!("{label:<12}{}  {words}", Digest::of(der))
        };
        lines.push(format!("Hosting     {}", trust.hosting.as_str()));
        lines.push(format!("KYC key     {}", Digest::of(&trust.kyc_key)));
        lines.push(certificate("CA", &trust.ca_certificate));
        for der in &trust.kms_certificates {
            lines.push(certificate("KMS", der));
        }
        lines
    }
}

impl Trust {
    /// The KYC service's key, the issuing CA and the KMSs.
    pub fn parse(&self) -> Result<(PublicKey, Certificate, Vec<Certificate>)> {
        let kyc_key = PublicKey::from_der(&self.kyc_key).context("sam.kyc_key")?;
        let issuer = Certificate::from_der(&self.ca_certificate).context("sam.ca_certificate")?;
        let clients = self.kms_certificates.iter();
        let clients: Result<_, _> = clients.map(|der| Certificate::from_der(der)).collect();
        Ok((kyc_key, issuer, clients.context("sam.kms_certificates")?))
    }
}

impl TrustFiles {
    fn read(&self) -> Result<Trust> {
        let issuer = Certificate::read(&self.ca_certificate).context("sam.ca_certificate")?;
        let path = self.ca_certificate.display();
        ensure!(
            issuer.is_ca() && Timestamp::now() < issuer.not_after(),
            "sam.ca_certificate: {path} is not a CA's, or has expired"
        );
        let mut kms_certificates = Vec::new();
        for path in &self.kms_certificates {
            let all = Certificate::read_all_der(path).context("sam.kms_certificates")?;
            kms_certificates.extend(all.into_iter().map(Blob));
        }
        let kyc_key = PublicKey::read(&self.kyc_key).context("sam.kyc_key")?;
        Ok(Trust {
            hosting: self.hosting,
            kyc_key: Blob(kyc_key.to_der()),
            ca_certificate: Blob(issuer.der().into()),
            kms_certificates,
        })
    }
}
