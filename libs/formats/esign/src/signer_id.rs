//! Whom an ASP asks to sign.

use std::fmt;
use std::str::FromStr;

use muhar_protocol::Username;
use serde::{Deserialize, Serialize};

const RULE: &str =
    "give a username, a mobile number, a PAN, or id@type.esp where type is username, Mobile or PAN";
pub(crate) const NO_AADHAAR: &str = "that reads as an Aadhaar number or a Virtual ID, which is never taken here; name nobody, or give a username, a mobile number of ten digits, or id@type.esp";

#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SignerId {
    Username(Username),
    /// Ten digits.
    Mobile(String),
    Pan(String),
    /// A mobile number or a PAN with no type, as it was written. It may be a username too.
    Bare(String),
}

impl SignerId {
    /// Takes an Indian number with or without its prefix, spaces and hyphens.
    pub fn mobile(text: &str) -> Option<Self> {
        let compact: String = text.chars().filter(|c| !matches!(c, ' ' | '-')).collect();
        let (prefix, number) = compact.split_at_checked(compact.len().checked_sub(10)?)?;
        let is_valid =
            ["", "0", "91", "+91"].contains(&prefix) && number.bytes().all(|b| b.is_ascii_digit());
        is_valid.then(|| Self::Mobile(number.into()))
    }

    /// Five letters, four digits and a letter.
    pub fn pan(text: &str) -> Option<Self> {
        let fits = |(at, byte): (usize, u8)| match at {
            5..=8 => byte.is_ascii_digit(),
            _ => byte.is_ascii_alphabetic(),
        };
        let is_valid = text.len() == 10 && text.bytes().enumerate().all(fits);
        is_valid.then(|| Self::Pan(text.to_ascii_uppercase()))
    }

    /// Whether a username could be mistaken for somebody's mobile number, PAN or Aadhaar number.
    pub fn is_number_like(username: &Username) -> bool {
        let name = username.as_str();
        reads_as_aadhaar(name) || Self::mobile(name).or(Self::pan(name)).is_some()
    }

    /// What this asks of an account: a bare number is its username if it can be. Never `Bare`.
    pub fn asked_of(&self, account: &Username) -> Self {
        match self {
            Self::Bare(text) if text.parse().as_ref() == Ok(account) => {
                Self::Username(account.clone())
            }
            other => other.as_number(),
        }
    }

    /// With a bare number read as a number. Never `Bare`.
    pub fn as_number(&self) -> Self {
        match self {
            Self::Bare(text) => Self::mobile(text).unwrap_or_else(|| Self::Pan(text.clone())),
            other => other.clone(),
        }
    }

    pub fn value(&self) -> &str {
        match self {
            Self::Username(username) => username.as_str(),
            Self::Mobile(value) | Self::Pan(value) | Self::Bare(value) => value,
        }
    }
}

/// By its form alone: twelve digits, or a Virtual ID's sixteen. A wrong check digit would leave the
/// rest as private.
pub(crate) fn reads_as_aadhaar(text: &str) -> bool {
    let marks: Vec<_> = text
        .chars()
        .filter(|&c| !c.is_whitespace() && !"-._".contains(c))
        .collect();
    [12, 16].contains(&marks.len()) && marks.iter().all(|c| c.is_numeric())
}

impl FromStr for SignerId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if reads_as_aadhaar(text) {
            return Err(NO_AADHAAR);
        }
        // A PAN is written in capitals, and a username like `rahul1990s` is not.
        match Self::mobile(text).or(Self::pan(text).filter(|pan| pan.value() == text)) {
            Some(_) if text.parse::<Username>().is_ok() => return Ok(Self::Bare(text.into())),
            Some(number) => return Ok(number),
            None => {}
        }
        let (id, domain) = text.split_once('@').unwrap_or((text, "username"));
        let kind = domain.split('.').next().unwrap_or_default();
        let parsed = match kind.to_ascii_lowercase().as_str() {
            "username" => id.parse().ok().map(Self::Username),
            "mobile" => Self::mobile(id),
            "pan" => Self::pan(id),
            _ => None,
        };
        parsed.ok_or(RULE)
    }
}

impl fmt::Display for SignerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self::Username(_) => "username",
            Self::Mobile(_) => "Mobile",
            Self::Pan(_) => "PAN",
            Self::Bare(text) => return f.write_str(text),
        };
        write!(f, "{}@{kind}.esp", self.value())
    }
}
