//! A profile's subject: which attributes it has, and where their values come from.

use der::asn1::ObjectIdentifier;
use muhar_esign::KycResponse;
use muhar_pki::attribute::*;
use muhar_pki::{Name, name, sha256};
use serde::Deserialize;

/// Each with its name in the settings, and the most characters that X.520 allows it.
const KNOWN: [(&str, ObjectIdentifier, usize); 14] = [
    ("C", C, 2),
    ("O", O, 64),
    ("OU", OU, 64),
    ("CN", CN, 64),
    ("L", L, 128),
    ("ST", ST, 128),
    ("street", STREET, 128),
    ("houseIdentifier", HOUSE_IDENTIFIER, 128),
    ("postalCode", POSTAL_CODE, 40),
    ("pseudonym", PSEUDONYM, 128),
    ("serialNumber", SERIAL_NUMBER, 64),
    ("title", TITLE, 64),
    ("dnQualifier", DN_QUALIFIER, 64),
    ("telephoneNumber", TELEPHONE_NUMBER, 32),
];

/// `NAME` takes its value from the holder, and `NAME=text` is the same in every certificate.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Field {
    word: String,
    kind: ObjectIdentifier,
    fixed: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Subject(Vec<Field>);

impl TryFrom<String> for Field {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (word, fixed) = match text.split_once('=') {
            Some((word, fixed)) => (word.trim(), Some(fixed.trim())),
            None => (text.trim(), None),
        };
        let known = KNOWN
            .iter()
            .find(|known| known.0.eq_ignore_ascii_case(word));
        let Some(&(word, kind, most)) = known else {
            let all = KNOWN.map(|known| known.0).join(", ");
            return Err(format!("a subject's attribute is one of {all}"));
        };
        let least = if kind == C { 2 } else { 1 };
        let fits = |text: &str| {
            (least..=most).contains(&text.chars().count())
                && !text.contains(char::is_control)
                && name(&[(kind, text)]).is_ok()
        };
        if !fixed.is_none_or(fits) {
            return Err(format!(
                "{word} needs {least} to {most} characters that its type allows"
            ));
        }
        Ok(Self {
            word: word.into(),
            kind,
            fixed: fixed.map(Into::into),
        })
    }
}

impl Subject {
    pub(crate) fn of_subscribers(fields: Vec<Field>) -> Result<Self, String> {
        let names_holder = |field: &Field| field.kind == CN && field.fixed.is_none();
        if !fields.iter().any(names_holder) {
            return Err("it needs \"CN\", which is the holder's name".into());
        }
        Self::new(fields, |kind| {
            ![L, STREET, HOUSE_IDENTIFIER].contains(&kind)
        })
    }

    pub(crate) fn of_own_key(fields: Vec<Field>) -> Result<Self, String> {
        if !fields.iter().any(|field| field.kind == CN) {
            return Err("it needs a CN".into());
        }
        Self::new(fields, |kind| [C, O, CN].contains(&kind))
    }

    fn new(fields: Vec<Field>, has_source: fn(ObjectIdentifier) -> bool) -> Result<Self, String> {
        match fields
            .iter()
            .find(|it| it.fixed.is_none() && !has_source(it.kind))
        {
            Some(Field { word, .. }) => Err(format!("{word} needs a value, as in \"{word}=text\"")),
            None => Ok(Self(fields)),
        }
    }

    /// From the KYC service's word alone. What that lacks is left out.
    pub(crate) fn subscriber(&self, kyc: &KycResponse) -> der::Result<Name> {
        let (data, organisation) = (&kyc.data, kyc.data.organisation.as_ref());
        let hash = |text: &str| match text {
            "" => String::new(),
            _ => hex::encode(sha256(text.as_bytes())),
        };
        self.fill(|kind| match kind {
            C => data.country.clone(),
            O => organisation.map_or("Personal", |its| &its.name).into(),
            OU => organisation.map_or("", |its| &its.unit).into(),
            POSTAL_CODE => data.postal_code.clone(),
            ST => data.state.clone(),
            PSEUDONYM => kyc.grant.to_string(),
            SERIAL_NUMBER => hash(&data.pan),
            TELEPHONE_NUMBER => hash(&data.mobile),
            TITLE => data.aadhaar_last_four.clone(),
            DN_QUALIFIER if !data.aadhaar_last_four.is_empty() => {
                year_and_gender(&data.date_of_birth, &data.gender).unwrap_or_default()
            }
            CN => data.name.clone(),
            _ => String::new(),
        })
    }

    pub(crate) fn own(&self, organisation: &str, common_name: &str) -> der::Result<Name> {
        self.fill(|kind| match kind {
            C => "IN".into(),
            O => organisation.into(),
            _ => common_name.into(),
        })
    }

    fn fill(&self, source: impl Fn(ObjectIdentifier) -> String) -> der::Result<Name> {
        let value = |field: &Field| field.fixed.clone().unwrap_or_else(|| source(field.kind));
        let values: Vec<_> = self.0.iter().map(|it| (it.kind, value(it))).collect();
        let given = values.iter().filter(|(_, value)| !value.is_empty());
        name(
            &given
                .map(|(kind, value)| (*kind, value.as_str()))
                .collect::<Vec<_>>(),
        )
    }
}

/// Like `1990F`, which is how readers of Aadhaar certificates take the start of this attribute.
fn year_and_gender(date_of_birth: &str, gender: &str) -> Option<String> {
    let is_year = |part: &&str| part.len() == 4 && part.bytes().all(|byte| byte.is_ascii_digit());
    let year = date_of_birth.split(['-', '/']).find(is_year)?;
    let gender = gender.chars().next()?.to_ascii_uppercase();
    "FMT".contains(gender).then(|| format!("{year}{gender}"))
}
