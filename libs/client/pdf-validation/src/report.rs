//! What is said of one signature, to a person or as JSON.

use anyhow::Result;
use jiff::Timestamp;
use muhar_pdf::{Changes, Extent, Signature};
use muhar_pki::{AnyCms, Unproven};
use muhar_validation::timestamp::Token;
use serde::Serialize;

use crate::trust::{Revocation, Standing};

/// A null is something that was not checked, or is not there.
#[derive(Serialize)]
pub struct Report {
    field: String,
    kind: &'static str,
    pub verdict: Verdict,
    /// As its certificate says, which is worth nothing unless it is intact and trusted.
    signer: Option<String>,
    subject: Option<String>,
    issuer: Option<String>,
    serial: Option<String>,
    reason: Option<String>,
    location: Option<String>,
    claimed_time: Option<Timestamp>,
    proven_time: Option<Timestamp>,
    intact: Option<bool>,
    trusted: Option<bool>,
    revoked: Option<bool>,
    changes: Option<&'static str>,
    changes_forbidden: Option<bool>,
    details: Details,
}

#[derive(Clone, Copy, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Valid,
    /// Nothing is known to be wrong with it, but something could not be checked or is not trusted.
    Undetermined,
    Invalid,
}

/// The same findings in words.
#[derive(Serialize)]
struct Details {
    intact: String,
    trusted: String,
    revoked: String,
    changes: String,
}

const UNCHECKED: &str = "not checked";

impl Report {
    /// There is no standing without roots. `failures` are those of asking the CAs.
    pub(crate) fn new(
        signature: &Signature,
        changes: Option<Changes>,
        standing: Option<&Result<Standing>>,
        failures: &[String],
    ) -> Self {
        let (intact, intact_words) = match signature.signer {
            Ok(_) => (Some(true), "yes".into()),
            Err(Unproven::Broken(cause)) => (Some(false), format!("NO: {cause}")),
            Err(Unproven::Unchecked(cause)) => (None, format!("{UNCHECKED}: {cause}")),
        };
        let is_intact = intact == Some(true);
        let (trusted, trusted_words) = match standing {
            _ if !is_intact => (None, UNCHECKED.into()),
            None => (None, format!("{UNCHECKED}: no roots were given")),
            Some(Err(cause)) => (Some(false), format!("NO: {cause:#}")),
            Some(Ok(standing)) => {
                let root = standing.paths[0]
                    .chain
                    .last()
                    .map(|root| root.common_name());
                (
                    Some(true),
                    format!("yes, under {:?}", root.unwrap_or_default()),
                )
            }
        };
        let standing = standing.and_then(|standing| standing.as_ref().ok());
        let worst =
            standing.and_then(|standing| standing.paths.iter().map(|path| &path.revocation).max());
        let (revoked, revoked_words) = match worst {
            None => (None, UNCHECKED.into()),
            Some(Revocation::NonePublished) => (
                None,
                format!("{UNCHECKED}: its certificates name nowhere to ask"),
            ),
            Some(Revocation::Unknown(name)) => (
                None,
                format!(
                    "{UNCHECKED}: nothing recent enough speaks of {name:?}{}",
                    because(failures)
                ),
            ),
            Some(Revocation::Clear) => (
                Some(false),
                format!("no, by its CAs' data for that time{}", because(failures)),
            ),
            Some(Revocation::Revoked(name, since)) => {
                (Some(true), format!("YES: {name:?}, on {}", in_ist(*since)))
            }
        };
        let is_spoiled = changes
            .as_ref()
            .is_some_and(|changes| changes.is_forbidden || changes.extent == Extent::Other);
        let verdict = match worst {
            _ if intact == Some(false) || revoked == Some(true) || is_spoiled => Verdict::Invalid,
            Some(Revocation::Clear | Revocation::NonePublished) => Verdict::Valid,
            _ => Verdict::Undetermined,
        };
        let named = changes.as_ref().map(describe);
        let certificate = signature.cms.as_ref().and_then(AnyCms::signer);
        let token = signature.cms.as_ref().and_then(|cms| Token::of(cms).ok());
        Self {
            field: signature.field.clone(),
            kind: if signature.is_timestamp {
                "timestamp"
            } else {
                "signature"
            },
            verdict,
            signer: certificate.map(|own| own.common_name().into()),
            subject: certificate.map(|own| own.subject().to_string()),
            issuer: certificate.map(|own| own.issuer_common_name().into()),
            serial: certificate.map(|own| hex::encode(own.serial())),
            reason: signature.reason.clone(),
            location: signature.location.clone(),
            claimed_time: token.map(|token| token.time).or(signature.time),
            proven_time: standing.and_then(|standing| standing.proven_time),
            intact,
            trusted: trusted.map(|is_trusted| is_trusted && revoked != Some(true)),
            revoked,
            changes: named.as_ref().map(|(name, _)| *name),
            changes_forbidden: changes.map(|changes| changes.is_forbidden),
            details: Details {
                intact: intact_words,
                trusted: if revoked == Some(true) {
                    "NO: it is revoked".into()
                } else {
                    trusted_words
                },
                revoked: revoked_words,
                changes: named.map_or(UNCHECKED.into(), |(_, words)| words),
            },
        }
    }

    pub fn lacks_only_revocation_data(&self) -> bool {
        self.verdict == Verdict::Undetermined && self.trusted == Some(true)
    }

    /// They hold the file's own text, which the caller must make safe to show.
    pub fn lines(&self) -> Vec<String> {
        let verdict = match self.verdict {
            Verdict::Valid => "valid",
            Verdict::Undetermined => "UNDETERMINED",
            Verdict::Invalid => "INVALID",
        };
        let doubt = if self.trusted == Some(true) {
            ""
        } else {
            " (unconfirmed)"
        };
        let signer = self.signer.as_ref().zip(self.issuer.as_ref());
        let time = match (self.proven_time, self.claimed_time) {
            (Some(time), _) => format!("by {}, as a trusted timestamp shows", in_ist(time)),
            (None, Some(time)) => format!("{}, by its own word alone", in_ist(time)),
            (None, None) => "not stated".into(),
        };
        let details = &self.details;
        let rows = [
            (
                "By",
                signer.map(|(name, issuer)| format!("{name:?}, certified by {issuer:?}{doubt}")),
            ),
            ("When", Some(time)),
            ("Reason", self.reason.clone()),
            ("Location", self.location.clone()),
            ("Intact", Some(details.intact.clone())),
            ("Trusted", Some(details.trusted.clone())),
            ("Revoked", Some(details.revoked.clone())),
            ("Changed", Some(details.changes.clone())),
        ];
        let rows = rows
            .into_iter()
            .filter_map(|(label, text)| Some(format!("  {label:9}{}", text?)));
        [format!("The {} {:?}: {verdict}", self.kind, self.field)]
            .into_iter()
            .chain(rows)
            .collect()
    }
}

/// Why a CA could not be asked, to end a sentence with.
pub(crate) fn because(failures: &[String]) -> String {
    failures
        .first()
        .map(|cause| format!(" ({cause})"))
        .unwrap_or_default()
}

fn describe(changes: &Changes) -> (&'static str, String) {
    let (name, words) = match changes.extent {
        Extent::Nothing => ("none", "no: it covers the whole file"),
        Extent::ValidationData => (
            "validation_data",
            "only in its validation data, timestamps or metadata",
        ),
        Extent::Signatures => (
            "signatures",
            "only by signatures or their fields, whose stamps may cover part of a page",
        ),
        Extent::FormValues => ("form_values", "yes: form fields were filled in or changed"),
        Extent::Other => ("other", "YES"),
    };
    let rest = match (&changes.cause, changes.is_forbidden) {
        (Some(cause), _) => format!(": {cause}"),
        (None, true) => ". A certification or a lock FORBADE that".into(),
        (None, false) => String::new(),
    };
    (name, format!("{words}{rest}"))
}

fn in_ist(time: Timestamp) -> String {
    muhar_esign::time::in_ist(time)
        .strftime("%-d %B %Y, %H:%M:%S IST")
        .to_string()
}
