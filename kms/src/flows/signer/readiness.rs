//! Refuses what could not be finished, before a signer's PIN or code is spent on it.

use jiff::{SignedDuration, Timestamp};
use muhar_network::Live;

use crate::clients::esp::Esp;
use crate::flows::signatures::{Signatures, Wanted};
use crate::rules::problem::{Problem, broken, unverifiable};

/// A certificate must outlast the work that is about to begin.
const MARGIN: SignedDuration = SignedDuration::from_mins(2);

pub(super) async fn check_signing(
    esp: &Live<Esp>,
    signatures: &Signatures,
    wanted: Wanted<'_>,
) -> Result<(), Problem> {
    let until = Timestamp::now() + MARGIN;
    esp.get().check_valid_at(until)?;
    let ready = signatures.check_ready(wanted, until).await;
    ready.map_err(unverifiable)
}

pub(super) async fn check_enrolment(signatures: &Signatures) -> Result<(), Problem> {
    let ready = signatures
        .check_ready(Wanted::default(), Timestamp::now() + MARGIN)
        .await;
    ready.map_err(|cause| broken(format!("{cause:#}")))
}
