//! Whether an application still fits among the accounts and the other applications.

use muhar_esign::SignerId;

use crate::flows::step::{StepError, problem};
use crate::records::account::Account;
use crate::records::application::Application;
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::{SealedRecords, Stored};

/// Only someone who has confirmed a mobile number learns that a username is taken.
pub(super) async fn check_free(
    identifiers: &Identifiers,
    application: &Application,
) -> Result<(), StepError> {
    let name = application.username.as_str();
    let [by_name, by_mobile] = application.reserved(identifiers);
    let lost = identifiers.lost_username(name);
    match application.is_change {
        _ if identifiers.owner(by_mobile).await?.is_some() => problem(
            "",
            "An earlier application with this mobile number is still waiting for its decision. Wait for its SMS.",
        ),
        true if identifiers.owner(by_name).await?.is_some() => problem(
            "",
            "An earlier change to this account is still waiting for its decision. Wait for its SMS.",
        ),
        // It would answer to requests that name the number's holder.
        false if SignerId::is_number_like(&application.username) => problem(
            "username",
            "A username must not look like a mobile, PAN or Aadhaar number. Choose another.",
        ),
        false
            if identifiers.is_username_taken(name).await?
                || identifiers.owner(lost).await?.is_some() =>
        {
            problem("username", "That username is taken. Choose another.")
        }
        _ => Ok(()),
    }
}

pub(super) async fn check_unique(
    identifiers: &Identifiers,
    application: &Application,
) -> Result<(), StepError> {
    let name = application.username.as_str();
    match identifiers.clash(name, &application.data).await? {
        Some(("pan", _)) => problem(
            "pan",
            "Another personal account has this PAN. Log in to that one, or contact your certifying authority.",
        ),
        Some(_) => problem(
            "",
            "Another personal account has this mobile number. Log in to that one, or contact your certifying authority.",
        ),
        None => Ok(()),
    }
}

/// The account that is to be changed, or `None` for a new one.
pub(super) async fn holder_of(
    records: &SealedRecords,
    application: &Application,
) -> Result<Option<Stored<Account>>, StepError> {
    let found = records.get::<Account>(&application.username).await?;
    match (found, application.is_change) {
        (Some(account), true) if !account.is_closed && account.verifier == application.holder => {
            Ok(Some(account))
        }
        (None, false) => Ok(None),
        _ => problem(
            "",
            "The account has been opened or closed, or has had a new PIN, since this application was begun. Please start again.",
        ),
    }
}
