//! What every page has: the ESP's name, a language, and the way to the other language.
//!
//! A text is written in English, and that is its key in `assets/hi.json`, which the scripts read too.

use std::collections::HashMap;
use std::sync::LazyLock;

use askama::filters::{Html, Safe, escape};
use axum::http::HeaderMap;
use axum::http::header::ACCEPT_LANGUAGE;
use muhar_esign::Form;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

pub(super) const HINDI_JSON: &str = include_str!("../../../assets/hi.json");
static HINDI: LazyLock<HashMap<String, String>> =
    LazyLock::new(|| serde_json::from_str(HINDI_JSON).expect("a test reads it"));

/// The fields that say which page it is.
const CARRIED: [&str; 4] = ["txnref", "txref", "txnreq", "certificate"];

pub(super) struct Frame {
    pub(super) esp: String,
    pub(super) is_hindi: bool,
    /// The query of this page in the other language.
    pub(super) switch: String,
}

impl Frame {
    /// There are no cookies, so the choice travels in each link. Without one, the browser's counts.
    pub(super) fn new(esp: &str, form: &Form, headers: &HeaderMap) -> Self {
        let preferred = headers.get(ACCEPT_LANGUAGE);
        let preferred = preferred.and_then(|list| list.to_str().ok());
        let wanted = form.text(&["lang"]).or(preferred).unwrap_or_default();
        let first = wanted.split([',', ';', '-']).next();
        let is_hindi = first.is_some_and(|tag| tag.trim().eq_ignore_ascii_case("hi"));
        let field = |name: &str| {
            let value = utf8_percent_encode(form.text(&[name])?, NON_ALPHANUMERIC);
            Some(format!("&{name}={value}"))
        };
        let fields: String = CARRIED.into_iter().filter_map(field).collect();
        let switch = format!("?lang={}{fields}", if is_hindi { "en" } else { "hi" });
        Self {
            esp: esp.into(),
            is_hindi,
            switch,
        }
    }

    pub(super) fn lang(&self) -> &'static str {
        if self.is_hindi { "hi" } else { "en" }
    }

    /// The text in the page's language. `{}` in a key stands for a part that is left as it is.
    pub(super) fn t(&self, english: &str) -> String {
        let fitting = |(key, hindi): (&String, &String)| {
            let (before, after) = key
                .split_once("{}")
                .filter(|(before, _)| !before.is_empty())?;
            Some(hindi.replace("{}", english.strip_prefix(before)?.strip_suffix(after)?))
        };
        if !self.is_hindi {
            return english.into();
        }
        let whole = HINDI.get(english).cloned();
        let hindi = whole.or_else(|| HINDI.iter().find_map(fitting));
        hindi.unwrap_or_else(|| english.into())
    }

    /// With someone's name, in bold, in place of `{}`.
    pub(super) fn naming(&self, english: &str, name: &str) -> askama::Result<Safe<String>> {
        let name = format!("<strong><bdi>{}</bdi></strong>", escape(name, Html)?);
        let text = escape(self.t(english), Html)?.to_string();
        Ok(Safe(text.replace("{}", &name)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Every quoted text in these files that reads as a sentence or a label, with `{}` for its values.
    fn texts() -> BTreeSet<String> {
        let mut texts = BTreeSet::new();
        for place in [
            "templates",
            "assets",
            "src/rules",
            "src/flows/signer",
            "src/flows/transactions",
            "src/routes/pages",
            "src/routes/signer",
            "../kyc/src/flows/codes.rs",
            "../kyc/src/flows/managing.rs",
            "../kyc/src/flows/opening",
            "../kyc/src/flows/second_factors.rs",
            "../kyc/src/flows/step.rs",
            "../kyc/src/records/evidence.rs",
            "../kyc/src/routes/errand.rs",
            "../kyc/src/rules",
        ] {
            let files = match std::fs::read_dir(place) {
                Ok(folder) => folder.map(|file| file.unwrap().path()).collect(),
                Err(_) => vec![place.into()],
            };
            for path in files {
                let source = std::fs::read_to_string(&path).unwrap();
                let source = source
                    .split("#[cfg(test)]")
                    .next()
                    .unwrap()
                    .replace("\\\"", "");
                let (name, mut quoted) = (path.to_str().unwrap(), Vec::new());
                if name.ends_with(".html") {
                    let calls = source.split("frame.").skip(1).filter_map(|call| {
                        call.strip_prefix("t(\"").or(call.strip_prefix("naming(\""))
                    });
                    quoted.extend(calls.filter_map(|rest| rest.split('"').next()));
                } else if name.ends_with(".js") || name.ends_with(".rs") {
                    let code = source
                        .lines()
                        .filter(|line| !line.trim_start().starts_with(['/', '*', '#']));
                    let is_prose = |text: &&str| {
                        text.starts_with(char::is_uppercase)
                            && text
                                .chars()
                                .nth(1)
                                .is_some_and(|second| second.is_lowercase() || second == ' ')
                            && ![
                                muhar_protocol::CONSENT,
                                "PublicKeyCredential",
                                "Content-Type",
                                "Asia/Kolkata",
                                "Offline Aadhaar",
                                "Organisational KYC Option 2",
                                "Foreign National KYC",
                            ]
                            .contains(text)
                    };
                    quoted.extend(
                        code.flat_map(|line| line.split('"').skip(1).step_by(2))
                            .filter(is_prose),
                    );
                }
                texts.extend(quoted.into_iter().map(without_names));
            }
        }
        texts
    }

    fn without_names(text: &str) -> String {
        let parts = text
            .split('{')
            .map(|part| part.split_once('}').map_or(part, |(_, rest)| rest));
        parts.collect::<Vec<_>>().join("{}")
    }

    #[test]
    fn every_text_has_its_hindi_with_the_same_places() {
        let texts = texts();
        let missing: Vec<_> = texts
            .iter()
            .filter(|text| !HINDI.contains_key(*text))
            .collect();
        assert!(texts.len() > 100 && missing.is_empty(), "{missing:#?}");
        for (english, hindi) in HINDI.iter() {
            assert_eq!(
                english.matches("{}").count(),
                hindi.matches("{}").count(),
                "{english}"
            );
            assert!(
                hindi.contains(|c| ('\u{900}'..'\u{980}').contains(&c)),
                "{english}"
            );
        }
    }
}
