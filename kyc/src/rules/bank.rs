//! A bank's signed eKYC (eSign 3.3, 4.2.2). It waits for the person whose mobile number it names.

use std::sync::Arc;

use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Event};
use muhar_esign::bank::{BankKyc, ROOT, response};
use muhar_esign::{KycData, Message, SignatureError, time};
use muhar_files::SettingPath;
use muhar_pki::Certificate;
use muhar_protocol::api::{BankKycAnswered, Code, Refusal, SubmitBankKyc};
use muhar_protocol::{Digest, ResCode};
use serde::{Deserialize, Serialize};

use super::fields;
use crate::flows::opening::sources::{Kind, certificates};
use crate::records::evidence::{Evidence, Role, media_type};
use crate::records::identifiers::claim;
use crate::records::sealed_records::{Record, Stored};
use crate::setup::service::Kyc;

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

/// Kept under the tag of its mobile number.
#[derive(Deserialize, Serialize)]
pub(crate) struct ReceivedKyc {
    pub(crate) data: KycData,
    #[serde(rename = "locker")]
    pub(crate) evidence: Evidence,
    made: Timestamp,
    expires: Timestamp,
}

struct Accepted {
    data: KycData,
    photo: Vec<u8>,
    made: Timestamp,
    /// Of the bank, the day and the `txn`.
    tag: Digest,
}

/// A code of section 5.4, and its cause.
type Fault = (u16, String);

impl Record for ReceivedKyc {
    const KIND: &str = "bank";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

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

impl Kyc {
    pub(crate) async fn receive_from_bank(
        self: Arc<Self>,
        call: Call,
        request: SubmitBankKyc,
    ) -> Result<BankKycAnswered, Refusal> {
        let (res_code, mut txn) = (ResCode::random(), String::new());
        let mut entry = call.entry(Event::BankKycReceived).res_code(res_code);
        let delivery = Digest::of(&[&call.ceremony.0[..], &request.xml].concat()).to_string();
        let fault = match self.examine(&request.xml, &mut txn, &mut entry.actor, call.now) {
            Ok(accepted) => match self.identifiers.owner(accepted.tag).await? {
                None => {
                    let changes = self.keep(accepted, &request.xml, &delivery).await?;
                    self.node
                        .log
                        .commit(changes, [entry.clone().reference(txn.clone())])
                        .await?;
                    None
                }
                // The KMS lost the answer, and has turned to another node.
                Some(earlier) if earlier == delivery => None,
                Some(_) => Some((
                    405,
                    "a message with this txn was accepted on that day".into(),
                )),
            },
            Err(fault) => Some(fault),
        };
        if let Some((code, _)) = fault {
            self.node
                .log
                .record(entry.code(code).refused(Code::BadRequest))
                .await?;
        }
        let error = fault.as_ref().map(|(code, cause)| (*code, cause.as_str()));
        Ok(BankKycAnswered {
            is_accepted: fault.is_none(),
            xml: response(&txn, res_code, error, call.now),
        })
    }

    pub(crate) async fn received_for(
        &self,
        mobile: &str,
    ) -> Result<Option<Stored<ReceivedKyc>>, Refusal> {
        self.records.get(self.identifiers.tag("bank", mobile)).await
    }

    /// Notes the `txn` and the bank as soon as each is known.
    fn examine(
        &self,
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
        let (bank, certificate) = self.sender(&message, now).map_err(|cause| (402, cause))?;
        *actor = format!("bank:{}", bank.name);
        if !certificate.is_valid_at(now) {
            let (start, end) = (certificate.not_before(), certificate.not_after());
            let cause = format!("the bank's certificate is valid only from {start} to {end}");
            return Err((402, cause));
        }
        let verified = message
            .verify(certificate.public_key(), bank.allow_sha1)
            .map_err(|error| (402, error.to_string()))?;

        let BankKyc {
            version,
            ts,
            mut details,
            data,
            photo,
        } = BankKyc::read(verified).map_err(|error| (401, error.to_string()))?;
        require(version == "1.0", 403, "ver must be 1.0")?;
        let made = ts
            .filter(|&ts| self.sources.is_fresh(ts, now))
            .ok_or((401, "ts is malformed, too old or in the future".into()))?;
        let txn = fields::line(txn, 64).filter(|txn| !txn.is_empty());
        let txn = txn.ok_or((404, "txn must have 1 to 64 characters".into()))?;
        let is_ifsc = details.ifsc.len() == 11
            && details
                .ifsc
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric());
        require(
            details.ifsc.is_empty() || is_ifsc,
            406,
            "bankIfscCode must have 11 letters and digits",
        )?;
        require(
            fields::line(&details.name, 256)
                .is_some_and(|name| name.eq_ignore_ascii_case(&bank.name)),
            407,
            "bankName must be the name that the bank is registered under",
        )?;
        let data = data.ok_or((408, "there is no KYCInfo".into()))?;
        details.account_number = fields::line(&details.account_number, 34)
            .ok_or((408, "accountNumber must have 1 to 34 characters".into()))?;
        require(
            ["M", "F", "O"].contains(&&*data.gender.to_ascii_uppercase()),
            408,
            "gender must be M, F or O",
        )?;
        require(
            data.country.len() == 2,
            414,
            "country must have two letters",
        )?;
        require(
            data.date_of_birth.parse::<jiff::civil::Date>().is_ok(),
            416,
            "dateOfBirth must be like 1990-12-31",
        )?;
        (details.txn, details.name) = (txn.clone(), bank.name.clone());
        let data = fields::check(KycData {
            kyc_type: Kind::Bank.kyc_type().into(),
            bank: Some(details),
            ..data
        });
        let data = data.map_err(|flaw| {
            (
                FIELD_CODES
                    .iter()
                    .find(|known| known.0 == flaw.field)
                    .map_or(408, |known| known.1),
                flaw.rule.into(),
            )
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
        let tag = self.identifiers.tag(
            "bank txn",
            format!("{} {} {txn}", bank.name, time::in_ist(made).date()),
        );
        Ok(Accepted {
            data,
            photo,
            made,
            tag,
        })
    }

    /// A renewed certificate may have the old one's key, so those in date are tried first.
    fn sender(
        &self,
        message: &Message<'_>,
        now: Timestamp,
    ) -> Result<(&Bank, &Certificate), String> {
        let banks = self.sources.banks.iter();
        let mut all: Vec<_> = banks
            .flat_map(|bank| bank.certificates.iter().map(move |one| (bank, one)))
            .collect();
        all.sort_by_key(|(_, certificate)| !certificate.is_valid_at(now));
        let keys = all.into_iter().map(|pair| (pair, pair.1.public_key()));
        message.signer_among(keys).map_err(|error| match error {
            SignatureError::Value => {
                "no registered bank's certificate verifies the signature".into()
            }
            other => other.to_string(),
        })
    }

    /// Of two for one mobile number, the later stays.
    async fn keep(
        &self,
        Accepted {
            data,
            photo,
            made,
            tag,
        }: Accepted,
        xml: &[u8],
        delivery: &str,
    ) -> Result<Vec<muhar_database::Statement>, Refusal> {
        let expires = made + self.sources.max_age;
        let mut changes = vec![claim(
            tag,
            delivery,
            expires + SignedDuration::from_hours(48),
        )];
        match self.received_for(&data.mobile).await? {
            Some(newer) if newer.made > made => return Ok(changes),
            Some(mut older) => changes.extend([older.evidence.empty(), older.delete()]),
            None => {}
        }
        let (id, mut evidence) = (self.identifiers.tag("bank", &data.mobile), Evidence::new());
        changes.extend(
            [(Role::Source, xml), (Role::Photo, &photo)]
                .into_iter()
                .flat_map(|(role, content)| evidence.add(role, content, expires)),
        );
        changes.push(
            self.records
                .save(&mut Stored::new(
                    id,
                    ReceivedKyc {
                        data,
                        evidence,
                        made,
                        expires,
                    },
                ))
                .await?,
        );
        Ok(changes)
    }
}
