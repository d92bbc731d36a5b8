//! What goes into the CA's certificates: the `[authority]` table of its settings.

use anyhow::{Context, Result, ensure};
use der::asn1::ObjectIdentifier;
use jiff::{SignedDuration, Timestamp};
use muhar_esign::KycResponse;
use muhar_files::SettingPath;
use muhar_pki::attribute::{C, CN, O, OU, POSTAL_CODE, PSEUDONYM, SERIAL_NUMBER, ST};
use muhar_pki::{
    Certificate, CertificateDraft, Error, KeyAlgorithm, PublicKey, Role, name, sha256,
};
use serde::Deserialize;

const ROOT_DAYS: u16 = 7305;
const ISSUING_DAYS: u16 = 3652;
const ONE_TIME: SignedDuration = SignedDuration::from_mins(30);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Profile {
    organisation: String,
    /// Where the CA's certificates, CRLs and OCSP responses are published.
    url: String,
    pub(crate) root_certificate: SettingPath,
    pub(crate) issuing_certificate: SettingPath,
    pub(crate) timestamp_certificate: SettingPath,
    /// Of the CA's own keys.
    #[serde(default)]
    pub(crate) algorithm: KeyAlgorithm,
    #[serde(default = "two_years")]
    validity_days: u16,
    /// None by default: those under 2.16.356.100.2 assert a licensed CA.
    #[serde(default)]
    policies: Vec<Oid>,
    timestamp_policy: Option<Oid>,
}

fn two_years() -> u16 {
    730
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct Oid(ObjectIdentifier);

impl TryFrom<String> for Oid {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self).map_err(|_| "an OID is like 1.2.3.4")
    }
}

impl Profile {
    pub(crate) fn check(&self) -> Result<()> {
        // With " Issuing CA" it must fit a common name's 64.
        ensure!(
            (1..=53).contains(&self.organisation.chars().count()),
            "authority.organisation must have 1 to 53 characters"
        );
        ensure!(
            (1..=ISSUING_DAYS).contains(&self.validity_days),
            "authority.validity_days must be from 1 to {ISSUING_DAYS}"
        );
        let url = muhar_esign::web_url(&self.url)
            .ok()
            .filter(|_| self.url.is_ascii());
        url.map(drop)
            .context("authority.url must be like http://ca.example")
    }

    pub(crate) fn root(&self, key: &PublicKey, now: Timestamp) -> Result<CertificateDraft, Error> {
        let subject = self.own_name("Root CA")?;
        CertificateDraft::new(Role::RootCa, subject, key, None, now, now + days(ROOT_DAYS))
    }

    pub(crate) fn issuing(
        &self,
        key: &PublicKey,
        root: &Certificate,
        now: Timestamp,
    ) -> Result<CertificateDraft, Error> {
        let (subject, end) = (self.own_name("Issuing CA")?, now + days(ISSUING_DAYS));
        let draft = CertificateDraft::new(Role::IssuingCa, subject, key, Some(root), now, end)?;
        self.issued_by("root", draft)
    }

    pub(crate) fn timestamping(
        &self,
        key: &PublicKey,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<CertificateDraft, Error> {
        let (subject, end) = (self.own_name("TSA")?, issuer.not_after());
        self.issued_by(
            "issuing",
            CertificateDraft::new(Role::Timestamping, subject, key, Some(issuer), now, end)?,
        )
    }

    /// By default `anyPolicy`, which asserts nothing.
    pub(crate) fn timestamp_policy(&self) -> ObjectIdentifier {
        self.timestamp_policy
            .map_or(ObjectIdentifier::new_unwrap("2.5.29.32.0"), |oid| oid.0)
    }

    /// The subject comes from the KYC service's word alone, and nothing from the CSR but the key.
    pub(crate) fn subscriber(
        &self,
        key: &PublicKey,
        kyc: &KycResponse,
        issuer: &Certificate,
        is_one_time: bool,
        now: Timestamp,
    ) -> Result<CertificateDraft, Error> {
        let (data, pseudonym) = (&kyc.data, kyc.grant.to_string());
        let pan_hash = hex::encode(sha256(data.pan.as_bytes()));
        let organisation = data.organisation.as_ref();
        let mut subject = vec![
            (C, data.country.as_str()),
            (O, organisation.map_or("Personal", |its| &its.name)),
            (OU, organisation.map_or("", |its| &its.unit)),
            (POSTAL_CODE, &data.postal_code),
            (ST, &data.state),
            (PSEUDONYM, &pseudonym),
        ];
        subject.retain(|(_, value)| !value.is_empty());
        subject.extend((!data.pan.is_empty()).then_some((SERIAL_NUMBER, pan_hash.as_str())));
        subject.push((CN, &data.name));
        let validity = match is_one_time {
            true => ONE_TIME - muhar_pki::BACKDATING,
            false => days(self.validity_days),
        };
        let (subject, end) = (name(&subject)?, issuer.not_after().min(now + validity));
        let draft = CertificateDraft::new(Role::Subscriber, subject, key, Some(issuer), now, end)?;
        self.issued_by("issuing", draft)
    }

    fn own_name(&self, role: &str) -> Result<muhar_pki::Name, Error> {
        let common_name = format!("{} {role}", self.organisation);
        Ok(name(&[
            (C, "IN"),
            (O, &self.organisation),
            (CN, &common_name),
        ])?)
    }

    fn issued_by(
        &self,
        issuer: &str,
        mut draft: CertificateDraft,
    ) -> Result<CertificateDraft, Error> {
        let url = self.url.trim_end_matches('/');
        let (crl, certificate) = (format!("{url}/{issuer}.crl"), format!("{url}/{issuer}.cer"));
        draft.add_issuer_urls(&crl, &format!("{url}/ocsp"), &certificate)?;
        draft.add_policies(&self.policies.iter().map(|oid| oid.0).collect::<Vec<_>>())?;
        Ok(draft)
    }
}

fn days(count: u16) -> SignedDuration {
    SignedDuration::from_hours(24 * i64::from(count))
}
