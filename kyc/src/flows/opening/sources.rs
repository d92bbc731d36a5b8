//! The kinds of account that are offered, and the sources that each rests on.

use anyhow::{Context, Result, ensure};
use jiff::SignedDuration;
use muhar_files::SettingPath;
use muhar_pki::Certificate;
use serde::Deserialize;

use crate::gateways::pan;
use crate::rules::bank;
use crate::rules::kind::Kind;
use crate::rules::signed_source::certificates;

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

pub(crate) struct Sources {
    pub(crate) kinds: Vec<Kind>,
    pub(crate) max_age: SignedDuration,
    pub(crate) uidai: Vec<Certificate>,
    pub(crate) banks: Vec<bank::Bank>,
    pub(crate) pan: Option<pan::Eko>,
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

impl Sources {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let (kinds, uidai) = (&settings.kinds, &settings.uidai_certificates);
        let (bank, eko) = (&settings.bank, &settings.eko);
        for (kind, is_met, need) in [
            (
                Kind::Aadhaar,
                !uidai.is_empty(),
                "opening.uidai_certificates",
            ),
            (Kind::Bank, !bank.is_empty(), "an [[opening.bank]] table"),
            (Kind::Pan, eko.is_some(), "an [opening.eko] table"),
        ] {
            let (name, is_wanted) = (kind.as_str(), kinds.contains(&kind));
            ensure!(is_met || !is_wanted, "opening.kinds: {name} needs {need}");
        }
        Ok(Self {
            kinds: kinds.clone(),
            max_age: SignedDuration::from_hours(24 * i64::from(settings.max_age_days)),
            uidai: certificates(uidai).context("opening.uidai_certificates")?,
            banks: bank.iter().map(bank::Bank::new).collect::<Result<_>>()?,
            pan: eko.as_ref().map(pan::Eko::new).transpose()?,
        })
    }
}
