//! The ceremony file: a service's officers, and whom the SAM trusts.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_files::SettingPath;
use muhar_pki::{Certificate, PublicKey};
use muhar_protocol::{Blob, Hosting};
use serde::Deserialize;

use crate::officer::read_officer;
use crate::{KeyBackup, Terms, Trust};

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
    #[serde(default)]
    require_passkey: bool,
}

/// What a ceremony file says for this service.
pub fn read_terms(path: &Path, service: &str) -> Result<Terms> {
    let file: File = muhar_files::load(path)?;
    let read = || {
        let officers = file.officers.iter().map(|path| read_officer(path));
        let trust = file.sam.as_ref().filter(|_| service == "sam");
        let terms = Terms {
            threshold: file.threshold,
            officers: officers.collect::<Result<_>>().context("officers")?,
            key_backup: file.key_backup,
            trust: trust.map(TrustFiles::read).transpose()?,
        };
        terms.trust.as_ref().map(Trust::parse).transpose()?;
        terms.check(service).map(|()| terms)
    };
    read().with_context(|| path.display().to_string())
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
            require_passkey: self.require_passkey,
        })
    }
}
