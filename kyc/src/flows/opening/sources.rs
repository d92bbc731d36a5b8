//! Opening an account (eSign 3.3, 4.2): the kinds there are, and the sources that each rests on.

use anyhow::{Context, Result, ensure};
use jiff::SignedDuration;
use muhar_files::SettingPath;
use muhar_pki::Certificate;
use muhar_protocol::api::Refusal;
use serde::{Deserialize, Serialize};

use crate::gateways::pan;
use crate::rules::fields::Flaw;
use crate::rules::{bank, fields};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) kinds: Vec<Kind>,
    /// Of an Aadhaar file, or a bank's eKYC.
    max_age_days: u16,
    uidai_certificates: Vec<SettingPath>,
    pub(crate) bank: Vec<bank::Settings>,
    pub(crate) eko: Option<pan::Settings>,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Aadhaar,
    Bank,
    Pan,
    Signatory,
    Employee,
    Foreign,
}

pub(crate) struct Sources {
    pub(crate) kinds: Vec<Kind>,
    pub(crate) max_age: SignedDuration,
    pub(crate) uidai: Vec<Certificate>,
    pub(crate) banks: Vec<bank::Bank>,
    pub(crate) pan: Option<pan::Eko>,
}

pub(crate) enum StepError {
    /// For the person to read. It goes back sealed.
    Problem(Flaw),
    Refused(Refusal),
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kinds: Vec::new(),
            max_age_days: 30,
            uidai_certificates: Vec::new(),
            bank: Vec::new(),
            eko: None,
        }
    }
}

impl Kind {
    pub(crate) fn as_str(self) -> &'static str {
        ["aadhaar", "bank", "pan", "signatory", "employee", "foreign"][self as usize]
    }

    /// As the tables of 4.2 word them.
    pub(crate) fn kyc_type(self) -> &'static str {
        match self {
            Self::Aadhaar => fields::BY_AADHAAR,
            Self::Bank => "BANK",
            Self::Pan => "PAN KYC",
            Self::Signatory => "KYC authorised signatory",
            Self::Employee => "Organisational KYC Option 2",
            Self::Foreign => "Foreign National KYC",
        }
    }
}

impl Sources {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let Settings {
            kinds,
            uidai_certificates,
            bank,
            eko,
            ..
        } = settings;
        for (kind, is_met, need) in [
            (
                Kind::Aadhaar,
                !uidai_certificates.is_empty(),
                "opening.uidai_certificates",
            ),
            (Kind::Bank, !bank.is_empty(), "an [[opening.bank]] table"),
            (Kind::Pan, eko.is_some(), "an [opening.eko] table"),
        ] {
            ensure!(
                is_met || !kinds.contains(&kind),
                "opening.kinds: {} needs {need}",
                kind.as_str()
            );
        }
        Ok(Self {
            kinds: kinds.clone(),
            max_age: SignedDuration::from_hours(24 * i64::from(settings.max_age_days)),
            uidai: certificates(uidai_certificates).context("opening.uidai_certificates")?,
            banks: bank.iter().map(bank::Bank::new).collect::<Result<_>>()?,
            pan: eko.as_ref().map(pan::Eko::new).transpose()?,
        })
    }

    /// Half an hour ahead is allowed, for the other party's clock.
    pub(crate) fn is_fresh(&self, made: jiff::Timestamp, now: jiff::Timestamp) -> bool {
        (now - self.max_age..now + SignedDuration::from_mins(30)).contains(&made)
    }
}

/// The signer's own from each file, and never the CA's that may come with it.
pub(crate) fn certificates(paths: &[SettingPath]) -> Result<Vec<Certificate>> {
    paths.iter().map(|path| Certificate::read(path)).collect()
}

pub(crate) fn problem<T>(field: &'static str, rule: &'static str) -> Result<T, StepError> {
    Err(Flaw { field, rule }.into())
}

impl From<Flaw> for StepError {
    fn from(flaw: Flaw) -> Self {
        Self::Problem(flaw)
    }
}

impl From<Refusal> for StepError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<muhar_database::Error> for StepError {
    fn from(error: muhar_database::Error) -> Self {
        Self::Refused(error.into())
    }
}
