//! The checks on a bank's signed eKYC (eSign 3.3, 4.2.2).

use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use muhar_esign::bank::{BankKyc, ROOT};
use muhar_esign::{KycData, Message, SignatureError, time};
use muhar_files::SettingPath;
use muhar_pki::Certificate;
use serde::Deserialize;

use super::fields;
use super::kind::Kind;
use super::media_type::media_type;
use super::signed_source::{certificates, is_fresh};

const FIELD_CODES: [(&str, u16); 10] = [
    ("name", 409),
    ("mobile", 410),
    ("email", 411),
    ("address", 412),
    ("state", 413),
    ("country", 414),
    ("postal_code", 415),
    ("date_of_birth", 416),
    ("pan", 417),
    ("aadhaar_last_four", 418),
];
const FORMATS: [(&str, &str); 3] = [
    ("JPG", "image/jpeg"),
    ("PNG", "image/png"),
    ("BMP", "image/bmp"),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// Its legal name, as its `bankName` gives it.
    pub(crate) name: String,
    pub(crate) certificates: Vec<SettingPath>,
    #[serde(default)]
    allow_sha1: bool,
}

pub(crate) struct Bank {
    name: String,
    certificates: Vec<Certificate>,
    allow_sha1: bool,
}

pub(crate) struct Accepted {
    pub(crate) data: KycData,
    pub(crate) photo: Vec<u8>,
    pub(crate) made: Timestamp,
    /// The bank, the day and the `txn`, which no other message may have.
    pub(crate) reference: String,
}

/// A code of section 5.4, and its cause.
type Fault = (u16, String);

impl Bank {
    pub(crate) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let certificates = certificates(&settings.certificates)
            .with_context(|| format!("opening.bank {:?}", settings.name))?;
        Ok(Self {
            name: settings.name.clone(),
            certificates,
            allow_sha1: settings.allow_sha1,
        })
    }
}

/// Notes the `txn` and the bank as soon as each is known.
pub(crate) fn examine(
    banks: &[Bank],
    max_age: SignedDuration,
    xml: &[u8],
    txn: &mut String,
    actor: &mut String,
    now: Timestamp,
) -> Result<Accepted, Fault> {
    let require = |is_met: bool, code: u16, cause: &str| {
        is_met.then_some(()).ok_or_else(|| (code, cause.to_owned()))
    };
    let xml = str::from_utf8(xml).map_err(|error| (401, error.to_string()))?;
    let message = Message::parse(xml, ROOT).map_err(|error| (401, error.to_string()))?;
    *txn = message.txn_to_echo().into();
    let (bank, certificate) = sender(banks, &message, now).map_err(|cause| (402, cause))?;
    *actor = format!("bank:{}", bank.name);
    if !certificate.is_valid_at(now) {
        let (start, end) = (certificate.not_before(), certificate.not_after());
        let cause = format!("the bank's certificate is valid only from {start} to {end}");
        return Err((402, cause));
    }
    let verified = message
        .verify(certificate.public_key(), bank.allow_sha1)
        .map_err(|error| (402, error.to_string()))?;

    let kyc = BankKyc::read(verified).map_err(|error| (401, error.to_string()))?;
    let (ts, mut details, data, photo) = (kyc.ts, kyc.details, kyc.data, kyc.photo);
    require(kyc.version == "1.0", 403, "ver must be 1.0")?;
    let made = ts
        .filter(|&ts| is_fresh(ts, max_age, now))
        .ok_or((401, "ts is malformed, too old or in the future".into()))?;
    let txn = fields::line(txn, 64).filter(|txn| !txn.is_empty());
    let txn = txn.ok_or((404, "txn must have 1 to 64 characters".into()))?;
    let ifsc = details.ifsc.as_bytes();
    let is_ifsc =
        ifsc.is_empty() || (ifsc.len() == 11 && ifsc.iter().all(u8::is_ascii_alphanumeric));
    require(is_ifsc, 406, "bankIfscCode must have 11 letters and digits")?;
    require(
        fields::line(&details.name, 256).is_some_and(|name| name.eq_ignore_ascii_case(&bank.name)),
        407,
        "bankName must be the name that the bank is registered under",
    )?;
    let data = data.ok_or((408, "there is no KYCInfo".into()))?;
    details.account_number = fields::line(&details.account_number, 34)
        .ok_or((408, "accountNumber must have 1 to 34 characters".into()))?;
    let is_gender = ["M", "F", "O"].contains(&&*data.gender.to_ascii_uppercase());
    require(is_gender, 408, "gender must be M, F or O")?;
    let is_country = data.country.len() == 2;
    require(is_country, 414, "country must have two letters")?;
    let is_date = data.date_of_birth.parse::<jiff::civil::Date>().is_ok();
    require(is_date, 416, "dateOfBirth must be like 1990-12-31")?;
    (details.txn, details.name) = (txn.clone(), bank.name.clone());
    let data = fields::check(KycData {
        kyc_type: Kind::Bank.kyc_type().into(),
        bank: Some(details),
        ..data
    });
    let data = data.map_err(|flaw| {
        let known = FIELD_CODES.iter().find(|known| known.0 == flaw.field);
        (known.map_or(408, |known| known.1), flaw.rule.into())
    })?;

    let (format, photo) = photo.ok_or((420, "there is no Photo".into()))?;
    let format = FORMATS
        .iter()
        .find(|known| known.0.eq_ignore_ascii_case(&format))
        .ok_or((419, "format must be BMP, JPG or PNG".into()))?;
    let photo = photo.filter(|photo| media_type(photo) == format.1).ok_or((
        420,
        "the photograph must be base64, in the format that it names".into(),
    ))?;
    let reference = format!("{} {} {txn}", bank.name, time::in_ist(made).date());
    Ok(Accepted {
        data,
        photo,
        made,
        reference,
    })
}

/// A renewed certificate may have the old one's key, so those in date are tried first.
fn sender<'a>(
    banks: &'a [Bank],
    message: &Message<'_>,
    now: Timestamp,
) -> Result<(&'a Bank, &'a Certificate), String> {
    let mut all: Vec<_> = banks
        .iter()
        .flat_map(|bank| bank.certificates.iter().map(move |one| (bank, one)))
        .collect();
    all.sort_by_key(|(_, certificate)| !certificate.is_valid_at(now));
    let keys = all.into_iter().map(|pair| (pair, pair.1.public_key()));
    message.signer_among(keys).map_err(|error| match error {
        SignatureError::Value => "no registered bank's certificate verifies the signature".into(),
        other => other.to_string(),
    })
}
