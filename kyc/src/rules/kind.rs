//! The kinds of account that a person may apply for (eSign 3.3, 4.2).

use serde::{Deserialize, Serialize};

use super::fields;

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

impl Kind {
    pub(crate) fn as_str(self) -> &'static str {
        ["aadhaar", "bank", "pan", "signatory", "employee", "foreign"][self as usize]
    }

    /// Whether the applicant types the details, and no signed source gives them.
    pub(crate) fn is_typed(self) -> bool {
        !matches!(self, Self::Aadhaar | Self::Bank)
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
