//! Whether a key may sign, apart from its PIN and its dates.

use alloc::format;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr};

use crate::Invalid;

#[derive(Clone, Copy, Debug, Deserialize, Display, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Standing {
    Active,
    Suspended,
    /// For good: the key is destroyed.
    #[strum(to_string = "revoked ({0})")]
    Revoked(Reason),
}

/// The reasons that suit a subscriber's certificate (RFC 5280, 5.3.1).
#[derive(
    Clone, Copy, Debug, Deserialize, Display, EnumString, Eq, IntoStaticStr, PartialEq, Serialize,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case", parse_err_ty = Invalid, parse_err_fn = unknown_reason)]
pub enum Reason {
    Unspecified,
    KeyCompromise,
    AffiliationChanged,
    Superseded,
    CessationOfOperation,
    PrivilegeWithdrawn,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

fn unknown_reason(_: &str) -> Invalid {
    Invalid(
        "a reason is one of unspecified, key-compromise, affiliation-changed, superseded, cessation-of-operation and privilege-withdrawn",
    )
}
