//! A signature field's seed values: what its author asks of the signature (ISO 32000-2, 12.7.5.5).
//!
//! One that is only a preference gives a warning, where Muhar can tell that it is not met.

use der::asn1::ObjectIdentifier;
use der::oid::db::DB;
use muhar_pki::{AnyCms, Certificate, RevocationArchive};
use muhar_validation::timestamp::SIGNATURE_TIMESTAMP;
use x509_cert::ext::pkix::{CertificatePolicies, KeyUsage};

use crate::document::Document;
use crate::error::Result;
use crate::form::Field;
use crate::object::{Dictionary, Object};
use crate::syntax::{bytes_of, text_of};
use crate::{Error, Options, Warning};

/// The bits of `Ff` that make each entry a demand (tables 237 and 238).
const FILTER: usize = 1;
const SUB_FILTER: usize = 2;
const VERSION: usize = 4;
const REASONS: usize = 8;
const REVOCATION_DATA: usize = 32;
const DIGEST: usize = 64;
const LOCK: usize = 128;
const APPEARANCE: usize = 256;
const SUBJECT: usize = 1;
const ISSUER: usize = 2;
const POLICY: usize = 4;
const SUBJECT_NAME: usize = 8;
const KEY_USAGE: usize = 32;

/// The demands that only the finished signature can meet. An empty list is no demand.
#[derive(Default)]
pub(crate) struct Demands {
    needs_timestamp: bool,
    needs_revocation_data: bool,
    subjects: Vec<Vec<u8>>,
    issuers: Vec<Vec<u8>>,
    policies: Vec<String>,
    /// Any one of these sets of attributes.
    names: Vec<Vec<(String, String)>>,
    /// Any one of these: a 0, a 1 or an X for each bit.
    usages: Vec<String>,
}

/// Fails on a demand that these options, or Muhar, cannot meet. `demands` are the field's, and are announced.
pub(crate) fn check_options(
    document: &Document<'_>,
    field: &Field,
    demands: &Demands,
    options: &Options,
) -> Result<Vec<Warning>> {
    let seeds = seeds_of(document, field)?;
    let lacks = |key, ours: &str| {
        let all = list(document, &seeds, key)?;
        // Some programs write a string for a name.
        let is_ours = |each: &Object| {
            each.is(ours) || text_of(each).is_some_and(|text| text.eq_ignore_ascii_case(ours))
        };
        Ok::<_, Error>(!all.is_empty() && !all.iter().any(is_ours))
    };
    let reason = options
        .texts()
        .find_map(|(key, text)| (key == "Reason").then_some(text));
    let reasons: Vec<_> = list(document, &seeds, "Reasons")?
        .iter()
        .filter_map(text_of)
        .collect();
    let is_demand = flags(document, &seeds)?;
    let (is_wrong_reason, wanted_reason) = match &reasons[..] {
        [] => (reason.is_some() && is_demand(REASONS), "no reason".into()),
        [only] if only == "." => (reason.is_some(), "no reason".into()),
        _ => (
            reason.is_none_or(|reason| !reasons.contains(&reason)),
            format!("one of the reasons {:?}", &reasons[..reasons.len().min(20)]),
        ),
    };
    let level = document
        .get(&document.dictionary(seeds.get("MDP"))?, "P")?
        .size();
    let unmet = [
        (
            is_demand(FILTER),
            lacks("Filter", "Adobe.PPKLite")?,
            "a signature handler other than Adobe.PPKLite, which is Muhar's",
        ),
        (
            is_demand(SUB_FILTER),
            lacks("SubFilter", "adbe.pkcs7.detached")?,
            "a SubFilter other than adbe.pkcs7.detached, which is Muhar's",
        ),
        (
            is_demand(VERSION),
            document.get(&seeds, "V")?.number() > Some(3.0),
            "seed values newer than PDF 2.0's",
        ),
        (is_demand(REASONS), is_wrong_reason, &wanted_reason),
        (
            is_demand(DIGEST),
            lacks("DigestMethod", "SHA256")?,
            "a hash other than SHA-256, which is eSign's",
        ),
        (
            is_demand(LOCK),
            document.get(&seeds, "LockDocument")?.is("true"),
            "a signature that locks the whole document, which Muhar does not make",
        ),
        (
            is_demand(APPEARANCE),
            seeds.has("AppearanceFilter"),
            "a named appearance, which Muhar does not have",
        ),
        (
            true,
            level > Some(0),
            "a certifying signature, which Muhar does not make",
        ),
    ];
    let mut warnings = Vec::new();
    for (is_demand, _, what) in unmet.into_iter().filter(|(_, is_unmet, _)| *is_unmet) {
        if is_demand {
            return Err(Error::Forbidden(format!(
                "the field {:?} demands {what}",
                field.name
            )));
        }
        warnings.push(Warning::Seed(format!("prefers {what}")));
    }
    let later = demands.all().into_iter().filter(|(is_made, _)| *is_made);
    let later = later.map(|(_, what)| {
        Warning::Seed(format!(
            "demands {what}. A signature without that will be refused"
        ))
    });
    Ok(warnings.into_iter().chain(later).collect())
}

impl Demands {
    pub(crate) fn of(document: &Document<'_>, field: &Field) -> Result<Self> {
        let seeds = seeds_of(document, field)?;
        let certificate = document.dictionary(seeds.get("Cert"))?;
        let is_demand = flags(document, &certificate)?;
        let demanded = |bit, key| match is_demand(bit) {
            true => list(document, &certificate, key),
            false => Ok(Vec::new()),
        };
        let attributes = |name: Object| {
            let entries = name.into_dictionary().unwrap_or_default().0.into_iter();
            let read = |(key, value): (Vec<u8>, _)| {
                (
                    String::from_utf8_lossy(&key).into(),
                    text_of(&value).unwrap_or_default(),
                )
            };
            entries.map(read).collect()
        };
        Ok(Self {
            needs_timestamp: flags(document, &document.dictionary(seeds.get("TimeStamp"))?)?(1),
            needs_revocation_data: flags(document, &seeds)?(REVOCATION_DATA)
                && document.get(&seeds, "AddRevInfo")?.is_true(),
            subjects: demanded(SUBJECT, "Subject")?
                .iter()
                .filter_map(bytes_of)
                .collect(),
            issuers: demanded(ISSUER, "Issuer")?
                .iter()
                .filter_map(bytes_of)
                .collect(),
            policies: demanded(POLICY, "OID")?
                .iter()
                .filter_map(text_of)
                .collect(),
            names: demanded(SUBJECT_NAME, "SubjectDN")?
                .into_iter()
                .map(attributes)
                .collect(),
            usages: demanded(KEY_USAGE, "KeyUsage")?
                .iter()
                .filter_map(text_of)
                .collect(),
        })
    }

    pub(crate) fn check(&self, cms: &[u8], signer: &Certificate) -> Result<()> {
        if !self.all().iter().any(|&(is_made, _)| is_made) {
            return Ok(());
        }
        let cms = AnyCms::read(cms).map_err(|cause| Error::Signature(cause.to_string()))?;
        let CertificatePolicies(policies) = signer
            .extension()
            .unwrap_or(CertificatePolicies(Vec::new()));
        let has_attribute = |(kind, value): &(String, String)| {
            let oid = kind
                .parse::<ObjectIdentifier>()
                .ok()
                .or_else(|| DB.by_name(kind).copied());
            oid.and_then(|oid| signer.subject_attribute(oid)) == Some(value)
        };
        let bits = signer.extension().map_or(0, |KeyUsage(usage)| usage.bits());
        let has_usage = |pattern: &String| {
            let is_met = |(wanted, place): (char, u16)| {
                wanted
                    .to_digit(2)
                    .is_none_or(|wanted| wanted == u32::from(bits >> place & 1))
            };
            pattern.chars().zip(0..9).all(is_met)
        };
        let met = [
            cms.unsigned_attribute(SIGNATURE_TIMESTAMP).is_some(),
            cms.signed_attribute(RevocationArchive::ATTRIBUTE).is_some(),
            self.subjects.iter().any(|der| der == signer.der()),
            self.is_under_issuer(signer, &cms.certificates),
            policies
                .iter()
                .any(|own| self.policies.contains(&own.policy_identifier.to_string())),
            self.names.iter().any(|name| name.iter().all(has_attribute)),
            self.usages.iter().any(has_usage),
        ];
        match self
            .all()
            .into_iter()
            .zip(met)
            .find(|&((is_made, _), is_met)| is_made && !is_met)
        {
            Some(((_, what), _)) => Err(Error::Signature(format!(
                "the signature's field demands {what}, and the signature lacks that"
            ))),
            None => Ok(()),
        }
    }

    /// Whether each is made, in the order that [`check`](Self::check) has.
    fn all(&self) -> [(bool, &'static str); 7] {
        [
            (self.needs_timestamp, "a timestamp"),
            (self.needs_revocation_data, "revocation data"),
            (
                !self.subjects.is_empty(),
                "one of the certificates that it lists",
            ),
            (
                !self.issuers.is_empty(),
                "a certificate under one of the CAs that it lists",
            ),
            (
                !self.policies.is_empty(),
                "a certificate with one of the policies that it lists",
            ),
            (
                !self.names.is_empty(),
                "a certificate with one of the names that it lists",
            ),
            (
                !self.usages.is_empty(),
                "a certificate with a certain key usage",
            ),
        ]
    }

    fn is_under_issuer(&self, signer: &Certificate, carried: &[Certificate]) -> bool {
        let listed: Vec<_> = self
            .issuers
            .iter()
            .filter_map(|der| Certificate::from_der(der).ok())
            .collect();
        let above = |below: &&Certificate| {
            carried
                .iter()
                .find(|ca| ca.is_ca() && below.verify_issued_by(ca).is_ok())
        };
        std::iter::successors(Some(signer), above)
            .take(muhar_validation::MAX_LENGTH)
            .any(|each| listed.iter().any(|ca| each.verify_issued_by(ca).is_ok()))
    }
}

fn seeds_of(document: &Document<'_>, field: &Field) -> Result<Dictionary> {
    document.dictionary(document.dictionary(&field.id.into())?.get("SV"))
}

fn flags(document: &Document<'_>, of: &Dictionary) -> Result<impl Fn(usize) -> bool + use<>> {
    let flags = document.get(of, "Ff")?.size().unwrap_or(0);
    Ok(move |bit| flags & bit != 0)
}

/// A single value counts as a list of one.
fn list(document: &Document<'_>, from: &Dictionary, key: &str) -> Result<Vec<Object>> {
    match document.get(from, key)? {
        Object::Null => Ok(Vec::new()),
        Object::Array(items) => items.iter().map(|item| document.resolve(item)).collect(),
        single => Ok(vec![single]),
    }
}
