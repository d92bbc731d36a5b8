//! How a step of an application, or of managing an account, ends.

use muhar_protocol::api::Refusal;
use serde_json::Value;

use crate::rules::fields::Flaw;

pub(crate) const START_AGAIN: &str =
    "This application has run out of time or of tries. Please start again.";
pub(crate) const EMAIL_NOT_SENT: &str =
    "The email could not be sent. Check the address, or try again shortly.";
pub(crate) const SESSION_OVER: &str = "Your ten minutes are up. Please log in again.";

pub(crate) type Outcome = Result<Value, StepError>;

pub(crate) enum StepError {
    /// For the person to read. It goes back sealed.
    Problem(Flaw),
    Refused(Refusal),
}

pub(crate) fn problem<T>(field: &'static str, rule: &'static str) -> Result<T, StepError> {
    Err(Flaw { field, rule }.into())
}

impl From<Flaw> for StepError {
    fn from(flaw: Flaw) -> Self {
        Self::Problem(flaw)
    }
}

impl From<Refusal> for StepError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<muhar_database::Error> for StepError {
    fn from(error: muhar_database::Error) -> Self {
        Self::Refused(error.into())
    }
}
