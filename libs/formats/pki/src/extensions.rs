//! The extensions that a profile chooses.

use der::asn1::{Ia5String, ObjectIdentifier};
use der::oid::db::rfc5280;
use der::{Any, Tag};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::certpolicy::{PolicyInformation, PolicyQualifierInfo};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{CertificatePolicies, SubjectAltName};

use crate::{Error, extension};

/// A certificate policy, with its qualifiers (RFC 5280, 4.2.1.4).
#[derive(Clone)]
pub struct Policy {
    pub id: ObjectIdentifier,
    /// The URL of a certification practice statement.
    pub cps: Option<String>,
    pub notice: Option<String>,
}

impl Policy {
    /// `None` for no policy, since the extension may not be empty.
    pub fn extension(all: &[Self]) -> Result<Option<Extension>, Error> {
        let all = all
            .iter()
            .map(Self::information)
            .collect::<Result<Vec<_>, _>>()?;
        let policies = (!all.is_empty()).then_some(CertificatePolicies(all));
        policies
            .map(|policies| extension(false, &policies))
            .transpose()
    }

    fn information(&self) -> Result<PolicyInformation, Error> {
        let mut qualifiers = Vec::new();
        let mut add = |policy_qualifier_id, value| {
            qualifiers.push(PolicyQualifierInfo {
                policy_qualifier_id,
                qualifier: Some(value),
            });
        };
        if let Some(url) = &self.cps {
            add(rfc5280::ID_QT_CPS, Any::encode_from(&Ia5String::new(url)?)?);
        }
        if let Some(text) = &self.notice {
            // A `UserNotice` with its text alone.
            let notice = [Any::new(Tag::Utf8String, text.as_bytes())?];
            add(rfc5280::ID_QT_UNOTICE, Any::encode_from(&notice)?);
        }
        Ok(PolicyInformation {
            policy_identifier: self.id,
            policy_qualifiers: (!qualifiers.is_empty()).then_some(qualifiers),
        })
    }
}

pub fn email_extension(address: &str) -> Result<Extension, Error> {
    let name = GeneralName::Rfc822Name(Ia5String::new(address)?);
    extension(false, &SubjectAltName(vec![name]))
}
