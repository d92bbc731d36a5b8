//! What a CA answers.

use std::fmt;

use anyhow::{Context, Result, bail};
use der::{Any, Decode, Tag, Tagged};

use crate::wire::{ACCEPTED, GRANTED_WITH_CHANGES, REJECTION, StatusInfo, WAITING, context};

const CERTIFICATE_RESPONSE: Tag = context(3);
const REVOCATION_RESPONSE: Tag = context(12);
const CONFIRMED: Tag = context(19);
const ERROR: Tag = context(23);
const MAX_TEXT_CHARACTERS: usize = 300;

/// The bits of `PKIFailureInfo`, in order (RFC 4210, 5.2.3).
const FAILURES: &str = "badAlg badMessageCheck badRequest badTime badCertId badDataFormat wrongAuthority \
    incorrectData missingTimeStamp badPOP certRevoked certConfirmed wrongIntegrity badRecipientNonce \
    timeNotAvailable unacceptedPolicy unacceptedExtension addInfoNotAvailable badSenderNonce badCertTemplate \
    signerNotTrusted transactionIdInUse unsupportedVersion notAuthorized systemUnavail systemFailure duplicateCertReq";

pub enum Content {
    /// In DER. Nothing about it has been checked.
    Issued(Vec<u8>),
    Confirmed,
    Revoked,
    /// It will decide later.
    Waiting,
    Refused(Refusal),
}

pub struct Refusal {
    failures: Vec<&'static str>,
    /// On one line.
    text: String,
}

impl Content {
    pub(crate) fn read(body: &Any) -> Result<Self> {
        if body.tag() == CONFIRMED {
            return Ok(Self::Confirmed);
        }
        let fields =
            Vec::<Any>::from_der(body.value()).context("the answer's body is malformed")?;
        // Each starts with its list or its status, after any of the CA's own certificates.
        let first = fields.iter().find(|field| field.tag() == Tag::Sequence);
        let first = first.context("the answer has no status")?;
        match body.tag() {
            CERTIFICATE_RESPONSE => {
                let response: Vec<Any> = only(first)?.decode_as()?;
                let status = response.get(1).context("the answer has no status")?;
                Self::if_granted(status, || certificate(response.get(2)).map(Self::Issued))
            }
            REVOCATION_RESPONSE => Self::if_granted(&only(first)?, || Ok(Self::Revoked)),
            ERROR => Self::if_granted(first, || {
                bail!("the answer is an error that reports a success")
            }),
            _ => bail!("the answer is of a kind that was not asked for"),
        }
    }

    fn if_granted(status: &Any, granted: impl FnOnce() -> Result<Self>) -> Result<Self> {
        let status: StatusInfo = status
            .decode_as()
            .context("the answer's status is malformed")?;
        match status.status {
            ACCEPTED | GRANTED_WITH_CHANGES => granted(),
            WAITING => Ok(Self::Waiting),
            REJECTION => Ok(Self::Refused(Refusal::of(&status))),
            other => bail!("the answer has the status {other}, which does not suit the request"),
        }
    }
}

impl Refusal {
    /// By its name in RFC 4210, 5.2.3.
    pub fn has(&self, failure: &str) -> bool {
        self.failures.contains(&failure)
    }

    /// Whether the CA says that it was at fault itself.
    pub fn is_outage(&self) -> bool {
        self.has("systemUnavail") || self.has("systemFailure")
    }

    fn of(status: &StatusInfo) -> Self {
        let bits = status.failures.iter().flat_map(|failures| failures.bits());
        let named = FAILURES.split_whitespace().zip(bits);
        let lines = status
            .text
            .iter()
            .flatten()
            .map(|line| String::from_utf8_lossy(line.value()));
        let text = lines
            .collect::<Vec<_>>()
            .join("; ")
            .replace(char::is_control, " ");
        Self {
            failures: named
                .filter_map(|(name, is_set)| is_set.then_some(name))
                .collect(),
            text: text.chars().take(MAX_TEXT_CHARACTERS).collect(),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*self.text, self.failures.join(", ")) {
            ("", names) if names.is_empty() => f.write_str("no reason was given"),
            ("", names) => f.write_str(&names),
            (text, names) if names.is_empty() => write!(f, "{text:?}"),
            (text, names) => write!(f, "{text:?} ({names})"),
        }
    }
}

/// One thing was asked for, so a list has one answer.
fn only(list: &Any) -> Result<Any> {
    let all: Result<[Any; 1], _> = list.decode_as::<Vec<Any>>()?.try_into();
    let [only] = all
        .ok()
        .context("the answer is about more or less than was asked")?;
    Ok(only)
}

/// Out of a `CertifiedKeyPair`.
fn certificate(pair: Option<&Any>) -> Result<Vec<u8>> {
    let fields: Vec<Any> = pair
        .context("the answer grants the request, and has no certificate")?
        .decode_as()?;
    let plain = fields.first().filter(|field| field.tag() == context(0));
    Ok(plain
        .context("the certificate is encrypted")?
        .value()
        .into())
}

#[cfg(test)]
mod tests {
    use der::asn1::BitString;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::tagged;

    fn rejection(text: &str, bits: &[u8]) -> Any {
        let status = StatusInfo {
            status: REJECTION,
            text: Some(vec![Any::new(Tag::Utf8String, text.as_bytes()).unwrap()]),
            failures: Some(BitString::from_bytes(bits).unwrap()),
        };
        tagged(23, &[status]).unwrap()
    }

    #[test]
    fn refusal_names_its_first_and_last_bits() {
        let Ok(Content::Refused(refusal)) =
            Content::read(&rejection("no\nway", &[0x80, 0x20, 0, 0x20]))
        else {
            panic!("not a refusal");
        };
        assert_eq!(
            refusal.to_string(),
            "\"no way\" (badAlg, certRevoked, duplicateCertReq)"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn damaged_refusal_grants_nothing_and_stays_short(text in ".{0,400}", bits: Vec<u8>, at: prop::sample::Index, byte: u8) {
            let mut value = rejection(&text, &bits).value().to_vec();
            let at = at.index(value.len());
            value[at] = byte;
            match Content::read(&Any::new(ERROR, value).unwrap()) {
                Ok(Content::Refused(refusal)) => {
                    prop_assert!(refusal.text.chars().count() <= MAX_TEXT_CHARACTERS);
                    prop_assert!(!refusal.to_string().contains(char::is_control));
                }
                other => prop_assert!(matches!(other, Err(_) | Ok(Content::Waiting))),
            }
        }
    }
}
