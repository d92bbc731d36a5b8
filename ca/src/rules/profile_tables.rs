//! The `[profiles]` tables of the settings, and the presets that fill their gaps.

use serde::Deserialize;
use serde::de::Error as _;

use super::authority::{Authority, Oid, Preset, WebUrl};
use super::subject::Field;

/// RFC 5280, 4.2.1.4.
const MAX_NOTICE_CHARACTERS: usize = 200;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Tables {
    pub(crate) lasting: Table,
    pub(crate) one_time: Table,
    pub(crate) ocsp: Table,
    pub(crate) timestamping: Table,
    pub(crate) issuing: Table,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Table {
    pub(crate) subject: Option<Vec<Field>>,
    pub(crate) policies: Option<Vec<PolicySetting>>,
    pub(crate) email: Option<bool>,
    pub(crate) days: Option<u16>,
    pub(crate) min_days: Option<u16>,
    pub(crate) max_days: Option<u16>,
    pub(crate) minutes: Option<u16>,
}

/// A bare OID, or a table that has its qualifiers too.
#[derive(Clone)]
pub(crate) struct PolicySetting(pub(crate) Qualified);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Qualified {
    pub(crate) oid: Oid,
    pub(crate) cps: Option<WebUrl>,
    pub(crate) notice: Option<String>,
}

impl Tables {
    /// What a table leaves out comes from `[authority]`, and then from the preset.
    pub(crate) fn completed(&self, authority: &Authority) -> Self {
        let preset = match authority.preset {
            Some(Preset::India) => toml::from_str(include_str!("../../presets/india.toml"))
                .expect("a test uses each preset"),
            None => Self::default(),
        };
        let shared = Table {
            policies: authority
                .policies
                .as_ref()
                .map(|all| all.iter().copied().map(PolicySetting::bare).collect()),
            ..Table::default()
        };
        let fill = |own: &Table, preset| own.clone().or(shared.clone()).or(preset);
        let lasting = Table {
            days: self.lasting.days.or(authority.validity_days),
            ..self.lasting.clone()
        };
        Self {
            lasting: fill(&lasting, preset.lasting),
            one_time: fill(&self.one_time, preset.one_time),
            ocsp: fill(&self.ocsp, preset.ocsp),
            timestamping: fill(&self.timestamping, preset.timestamping),
            issuing: fill(&self.issuing, preset.issuing),
        }
    }
}

impl Table {
    /// Those of its keys that only some profiles have.
    pub(crate) fn special_keys(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            ("email", self.email.is_some()),
            ("days", self.days.is_some()),
            ("min_days", self.min_days.is_some()),
            ("max_days", self.max_days.is_some()),
            ("minutes", self.minutes.is_some()),
        ];
        all.into_iter()
            .filter_map(|(key, is_set)| is_set.then_some(key))
    }

    fn or(self, other: Self) -> Self {
        Self {
            subject: self.subject.or(other.subject),
            policies: self.policies.or(other.policies),
            email: self.email.or(other.email),
            days: self.days.or(other.days),
            min_days: self.min_days.or(other.min_days),
            max_days: self.max_days.or(other.max_days),
            minutes: self.minutes.or(other.minutes),
        }
    }
}

impl PolicySetting {
    fn bare(oid: Oid) -> Self {
        Self(Qualified {
            oid,
            cps: None,
            notice: None,
        })
    }
}

/// By hand, since an untagged enum would hide why a policy is wrong.
impl<'de> Deserialize<'de> for PolicySetting {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let read = match toml::Value::deserialize(input)? {
            text @ toml::Value::String(_) => text.try_into().map(Self::bare),
            table => table.try_into().map(Self),
        };
        let policy = read.map_err(|error| D::Error::custom(error.message()))?;
        let fits = |text: &String| {
            (1..=MAX_NOTICE_CHARACTERS).contains(&text.chars().count())
                && !text.contains(char::is_control)
        };
        match policy.0.notice.as_ref().is_none_or(fits) {
            true => Ok(policy),
            false => Err(D::Error::custom(format!(
                "a notice has 1 to {MAX_NOTICE_CHARACTERS} characters, on one line"
            ))),
        }
    }
}
