//! What a signer is told when something is refused. The one place that words the services' codes.

use std::str::FromStr;

use axum::http::StatusCode;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Grant, Signed};
use muhar_signer_api::ProblemKind;

use crate::records::transactions::End;

/// What a flow fails with. It is the KMS's own type, and not the wire's, so that `?` can word any
/// lower error.
#[derive(Debug)]
pub(crate) struct Problem {
    pub(crate) kind: ProblemKind,
    pub(crate) message: String,
    pub(crate) attempts_left: Option<i64>,
    /// In English, for a developer.
    pub(crate) detail: Option<String>,
    /// That of a second factor which was right.
    pub(crate) grant: Option<Box<Signed<Grant>>>,
}

pub(crate) trait Because {
    fn because(self, message: impl Into<String>) -> Problem;
}

impl Because for ProblemKind {
    fn because(self, message: impl Into<String>) -> Problem {
        Problem {
            kind: self,
            message: message.into(),
            attempts_left: None,
            detail: None,
            grant: None,
        }
    }
}

impl Problem {
    pub(crate) fn status(&self) -> StatusCode {
        use ProblemKind as Kind;
        match self.kind {
            Kind::BadRequest | Kind::WeakPin => StatusCode::BAD_REQUEST,
            Kind::NotAuthenticated | Kind::NoCertificate | Kind::LoggedOut => StatusCode::FORBIDDEN,
            Kind::NotFound => StatusCode::NOT_FOUND,
            Kind::Expired | Kind::Ended => StatusCode::CONFLICT,
            Kind::TooMany => StatusCode::TOO_MANY_REQUESTS,
            Kind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl End {
    /// A heading and a sentence for the signer.
    pub(crate) fn in_words(&self) -> (&'static str, &'static str) {
        match self.error {
            0 => ("Signed", "This request has been signed."),
            113 => (
                "Time ran out",
                "This request has expired. Nothing was signed. Go back to the application and start again.",
            ),
            114 => (
                "Too many attempts",
                "This request ended after five failed attempts. Nothing was signed. Go back to the application and start again.",
            ),
            _ => (
                "Cancelled",
                "This request was cancelled. Nothing was signed. To sign after all, start again from the application.",
            ),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        use ProblemKind as Kind;
        match refusal.code {
            Code::NotAuthenticated => Kind::NotAuthenticated.because(
                "Those details were not accepted. Check them and try again. If the code is old or has been used, get a new one. After five failures an account pauses for 15 minutes or more.",
            ),
            Code::WrongPin => Kind::NotAuthenticated.because("The signing PIN is wrong. Type it again, or reset it in your portal. Five wrong PINs in a row lock the certificate."),
            Code::Locked => Kind::NotAuthenticated.because("Your certificate is locked after five wrong PINs. Reset its PIN in your portal."),
            Code::WrongPasskey => Kind::NotAuthenticated.because("This certificate needs its passkey, and that was not given. If you have lost the passkey, revoke the certificate in your portal and enrol a new one."),
            Code::PasskeyNeeded => Kind::BadRequest.because("Your certifying authority requires a passkey on every certificate. Add one in your portal. If you have forgotten the signing PIN, revoke the certificate and enrol a new one."),
            Code::Suspended => Kind::NoCertificate.because("Your certificate is suspended. Please contact your certifying authority."),
            Code::UnknownKey | Code::CertificateInvalid => Kind::NoCertificate.because("You have no valid certificate for this request. Enrol one, and you will come back here to sign."),
            Code::WeakPin => Kind::WeakPin.because("Choose a PIN of at least six characters, with no runs or repeats."),
            Code::Expired => Kind::Expired.because("That took too long. Please start again."),
            Code::BadEnvelope | Code::NotApproved => malformed(refusal),
            Code::NotOffered => Kind::BadRequest.because("This service does not offer that. Please contact your certifying authority."),
            Code::Unavailable => unavailable(),
            Code::BadRequest | Code::BadGrant | Code::BadAttestation | Code::BadCertificate | Code::Tampered => {
                tracing::error!("a service refused the KMS ({:?}): {refusal}", refusal.code);
                unavailable()
            }
        }
    }
}

impl From<muhar_database::Error> for Problem {
    fn from(error: muhar_database::Error) -> Self {
        Refusal::from(error).into()
    }
}

/// What no page of ours would send, unless it is out of date.
pub(crate) fn malformed(detail: impl std::fmt::Display) -> Problem {
    Problem {
        detail: Some(detail.to_string()),
        ..ProblemKind::BadRequest.because("That could not be done. Reload the page and try again. If it fails again, contact your certifying authority.")
    }
}

/// The ASP's fault, which only the ASP can mend.
pub(crate) fn unusable(detail: impl std::fmt::Display) -> Problem {
    Problem {
        detail: Some(detail.to_string()),
        ..ProblemKind::BadRequest.because("Something is wrong with the application's request. Go back to the application and start again. If it fails again, tell its support.")
    }
}

pub(crate) fn unavailable() -> Problem {
    ProblemKind::Unavailable
        .because("The service is unavailable just now. Please try again shortly.")
}

/// For a signer whom no second factor has vouched for: it must not show whether the account exists.
pub(crate) fn wrong_name_or_pin() -> Problem {
    ProblemKind::NotAuthenticated.because(
        "The username or signing PIN is wrong, or there is no usable certificate. Check both, or enrol if this is your first time. Five wrong PINs in a row lock a certificate.",
    )
}

/// A service's answer that makes no sense. Only the operator can mend it.
pub(crate) fn broken(cause: impl std::fmt::Display) -> Problem {
    tracing::error!("{cause}");
    unavailable()
}

/// The signer's PIN was right, so no attempt is lost.
pub(crate) fn unverifiable(cause: impl std::fmt::Display) -> Problem {
    tracing::error!("cannot complete a signature: {cause:#}");
    ProblemKind::Unavailable.because("The certifying authority's revocation or timestamp service is unavailable, so no signature was issued. This did not count as an attempt. Please try again shortly.")
}

/// Reads a `txnref` or a `txnreq`.
pub(crate) fn parse_redirect<T: FromStr<Err = &'static str>>(text: &str) -> Result<T, Problem> {
    text.parse().map_err(unusable)
}
