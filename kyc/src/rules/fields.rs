//! The rules for KYC data, wherever it comes from. Each gives a field its one spelling.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::Date;
use muhar_esign::{KycData, SignerId};
use unicode_normalization::UnicodeNormalization;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Flaw {
    /// Empty if it is no one field's.
    pub(crate) field: &'static str,
    pub(crate) rule: &'static str,
}

/// The limit of a certificate's common name (RFC 5280, A.1), which also gives the state's.
pub(super) const MAX_NAME: usize = 64;
pub(super) const MAX_ADDRESS: usize = 512;
pub(super) const MAX_STATE: usize = 128;
pub(super) const BY_AADHAAR: &str = "Offline Aadhaar";

pub(crate) fn check(data: KycData) -> Result<KycData, Flaw> {
    refuse_spreadsheet_errors(&data)?;
    // Its holder cannot complete an Aadhaar record. A certificate leaves out what that lacks.
    let may_lack_place = data.kyc_type == BY_AADHAAR && !data.aadhaar_last_four.is_empty();
    let place = |text: &str, checked: Option<String>| {
        checked.or((may_lack_place && text.is_empty()).then(String::new))
    };
    let name = line(&data.name, MAX_NAME).filter(|name| !name.contains('?'));
    let name = need(
        name,
        "name",
        "A name has 1 to 64 characters, and no question marks.",
    )?;
    let (mobile, email) = (mobile(&data.mobile)?, optional(&data.email, email)?);
    let address = need(
        place(&data.address, line(&data.address, MAX_ADDRESS)),
        "address",
        "An address has 1 to 512 characters.",
    )?;
    let state = need(
        place(&data.state, line(&data.state, MAX_STATE)),
        "state",
        "A state or province has 1 to 128 characters.",
    )?;
    let country = country(&data.country)?;
    let postal_code = match &*country {
        "IN" => need(
            place(&data.postal_code, digits(&data.postal_code, 6)),
            "postal_code",
            "An Indian postal code has six digits.",
        )?,
        _ => optional_line(
            &data.postal_code,
            16,
            "postal_code",
            "A postal code has at most 16 characters.",
        )?,
    };
    let mut checked = KycData {
        name,
        mobile,
        email,
        address,
        state,
        country,
        postal_code,
        date_of_birth: optional(&data.date_of_birth, birth_date)?,
        pan: optional(&data.pan, |pan| {
            let pan = SignerId::pan(pan).map(|pan| pan.value().into());
            need(pan, "pan", "A PAN is like ABCDE1234F.")
        })?,
        aadhaar_last_four: optional(&data.aadhaar_last_four, |four| {
            need(
                digits(four, 4),
                "aadhaar_last_four",
                "Give only the last four digits of the Aadhaar number.",
            )
        })?,
        gender: optional_line(
            &data.gender,
            32,
            "gender",
            "A gender has at most 32 characters.",
        )?,
        kyc_type: need(
            line(&data.kyc_type, 64),
            "kyc_type",
            "The type of eKYC has 1 to 64 characters.",
        )?,
        ..data
    };
    if let Some(organisation) = &mut checked.organisation {
        organisation.name = need(
            line(&organisation.name, 64),
            "organisation",
            "An organisation's name has 1 to 64 characters.",
        )?;
        organisation.unit = optional_line(
            &organisation.unit,
            64,
            "unit",
            "A unit's name has at most 64 characters.",
        )?;
    }
    Ok(checked)
}

/// Ten digits for India, and otherwise E.164 with its plus.
pub(crate) fn mobile(text: &str) -> Result<String, Flaw> {
    let compact = text.replace(|c: char| c.is_whitespace() || "-().".contains(c), "");
    let is_foreign = |number: &str| {
        (8..=15).contains(&number.len())
            && number.bytes().all(|byte| byte.is_ascii_digit())
            && !number.starts_with("91")
            && !number.starts_with('0')
    };
    let indian = SignerId::mobile(&compact).map(|number| number.value().into());
    let is_foreign = compact.strip_prefix('+').is_some_and(is_foreign);
    need(
        indian.or(is_foreign.then_some(compact)),
        "mobile",
        "A mobile number has ten digits, or starts with + and its country's code.",
    )
}

pub(crate) fn email(text: &str) -> Result<String, Flaw> {
    let address = text.trim().parse::<lettre::Address>().ok();
    let address = address.filter(|address| text.len() <= 254 && address.domain().contains('.'));
    let address = address.map(|address| address.to_string());
    need(
        address,
        "email",
        "An email address is like name@example.org.",
    )
}

/// Joins the text into one line, as an XML attribute and a certificate will hold it.
pub(crate) fn line(text: &str, limit: usize) -> Option<String> {
    let words: Vec<_> = text.split_whitespace().collect();
    let line: String = words.join(" ").nfc().collect();
    ((1..=limit).contains(&line.chars().count()) && !line.contains(is_unfit)).then_some(line)
}

/// Controls, marks that reorder text, and those that stand where a character was lost.
pub(super) fn is_unfit(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffd}'..='\u{ffff}')
}

pub(crate) fn optional(
    text: &str,
    check: impl FnOnce(&str) -> Result<String, Flaw>,
) -> Result<String, Flaw> {
    Some(text.trim())
        .filter(|text| !text.is_empty())
        .map_or(Ok(String::new()), check)
}

pub(crate) fn optional_line(
    text: &str,
    limit: usize,
    field: &'static str,
    rule: &'static str,
) -> Result<String, Flaw> {
    optional(text, |text| need(line(text, limit), field, rule))
}

pub(crate) fn need<T>(
    value: Option<T>,
    field: &'static str,
    rule: &'static str,
) -> Result<T, Flaw> {
    value.ok_or(Flaw { field, rule })
}

pub(crate) fn require(is_met: bool, field: &'static str, rule: &'static str) -> Result<(), Flaw> {
    need(is_met.then_some(()), field, rule)
}

fn refuse_spreadsheet_errors(data: &KycData) -> Result<(), Flaw> {
    let organisation = data.organisation.clone().unwrap_or_default();
    let texts = [
        ("name", &data.name),
        ("address", &data.address),
        ("state", &data.state),
        ("postal_code", &data.postal_code),
        ("gender", &data.gender),
        ("kyc_type", &data.kyc_type),
        ("organisation", &organisation.name),
        ("unit", &organisation.unit),
    ];
    match texts.iter().find(|(_, text)| is_spreadsheet_error(text)) {
        Some(&(field, _)) => Err(Flaw {
            field,
            rule: "This is a spreadsheet's error, like #N/A. Put the real value in its place.",
        }),
        None => Ok(()),
    }
}

/// Like `#N/A`, `#DIV/0!`, `####` or `Err:502`, in any language. An address may start with `#12`.
fn is_spreadsheet_error(text: &str) -> bool {
    let text = text.trim();
    let is_code = |code: &str| {
        code.ends_with(['!', '?']) && !code.contains(' ')
            || code.chars().all(|c| c.is_uppercase() || "#/_".contains(c))
    };
    let is_numbered = |(word, number): (&str, &str)| {
        word.eq_ignore_ascii_case("err") && digits(number, 3).is_some()
    };
    text.strip_prefix('#').is_some_and(is_code) || text.split_once(':').is_some_and(is_numbered)
}

fn country(text: &str) -> Result<String, Flaw> {
    let code = match text.trim().to_ascii_uppercase() {
        code if ["", "IND", "INDIA"].contains(&&*code) => Some("IN".into()),
        code => {
            (code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_uppercase())).then_some(code)
        }
    };
    need(
        code,
        "country",
        "A country's code has two letters, like NP or GB.",
    )
}

/// The year first, or the day first as India writes it. Never the month first.
pub(super) fn birth_date(text: &str) -> Result<String, Flaw> {
    let text = text
        .trim_end_matches(" 00:00:00")
        .replace(['/', '.', ' '], "-");
    let today = muhar_esign::time::in_ist(Timestamp::now()).date();
    let mut dates = ["%Y-%m-%d", "%d-%m-%Y", "%d-%b-%Y", "%d-%B-%Y"]
        .into_iter()
        .filter_map(|format| Date::strptime(format, &text).ok());
    let date = dates.find(|date| date.year() >= 1900 && *date <= today);
    need(
        date.map(|date| date.to_string()),
        "date_of_birth",
        "A date of birth is like 1990-12-31 or 31/12/1990.",
    )
}

pub(super) fn digits(text: &str, count: usize) -> Option<String> {
    Some(text.replace(char::is_whitespace, ""))
        .filter(|text| text.len() == count && text.bytes().all(|byte| byte.is_ascii_digit()))
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`: {}", self.field, self.rule)
    }
}

impl std::error::Error for Flaw {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_number_or_a_date_gives_one_value() {
        for text in [
            "0000000012",
            "+91 00000-00012",
            "0 0000000012",
            "(+91) 00000 00012",
        ] {
            assert_eq!(mobile(text).unwrap(), "0000000012");
        }
        assert_eq!(mobile("+44 7700 900123").unwrap(), "+447700900123");
        assert!(
            ["000000012", "+91000000012", "+0000000012", "447700900123"]
                .iter()
                .all(|text| mobile(text).is_err())
        );
        for text in [
            "1990-02-01",
            "01/02/1990",
            "1-2-1990",
            "1 Feb 1990",
            "01.02.1990",
            "1990-02-01 00:00:00",
        ] {
            assert_eq!(birth_date(text).unwrap(), "1990-02-01", "{text}");
        }
        assert!(
            ["12/31/1990", "01-02-90", "2999-01-01", "32905"]
                .iter()
                .all(|text| birth_date(text).is_err())
        );
    }
}
