//! The ceremony file: a service's officers, and whom the SAM trusts.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_files::SettingPath;
use muhar_pki::Certificate;
use muhar_protocol::{Blob, Hosting};
use serde::Deserialize;

use crate::officer::read_officer;
use crate::{Identity, KeyBackup, Terms, Trust};

const MAX_CAS: usize = 16;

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
    ra_certificate: Option<SettingPath>,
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
        let mut issuers = current(&self.ca_certificate, true).context("sam.ca_certificate")?;
        let ras = self.ra_certificate.as_ref();
        let ras = ras.map(|path| current(path, false)).transpose();
        let mut kms_certificates = Vec::new();
        for path in &self.kms_certificates {
            let all = Certificate::read_all_der(path).context("sam.kms_certificates")?;
            kms_certificates.extend(all.into_iter().map(Blob));
        }
        let kyc = Identity::read(&self.kyc_key).context("sam.kyc_key")?;
        Ok(Trust {
            hosting: self.hosting,
            kyc_key: Blob(kyc.keys[0].to_der()),
            next_kyc_key: kyc.keys.get(1).map(|key| Blob(key.to_der())),
            kyc_successions: kyc.successions,
            ca_certificate: issuers.remove(0),
            other_ca_certificates: issuers,
            ra_certificates: ras.context("sam.ra_certificate")?.unwrap_or_default(),
            kms_certificates,
            require_passkey: self.require_passkey,
        })
    }
}

/// The lowest certificate of each chain in a file, unless it has expired; at least one.
fn current(path: &Path, must_be_ca: bool) -> Result<Vec<Blob>> {
    let mut lowest = Certificate::lowest(&Certificate::read_all(path)?);
    lowest.retain(|certificate| Timestamp::now() < certificate.not_after());
    let is_fit = |certificate: &Certificate| certificate.is_ca() == must_be_ca;
    let (path, whose) = (
        path.display(),
        if must_be_ca { "a CA's" } else { "an RA's" },
    );
    ensure!(
        !lowest.is_empty() && lowest.iter().all(is_fit),
        "{path} is not {whose}, or has expired"
    );
    ensure!(lowest.len() <= MAX_CAS, "{path} has over {MAX_CAS} chains");
    Ok(lowest.iter().map(|it| Blob(it.der().into())).collect())
}
