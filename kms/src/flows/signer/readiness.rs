//! Refuses what could not be finished, before a signer's PIN or code is spent on it.

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::Document;

use crate::Kms;
use crate::rules::problem::{Problem, broken, unverifiable};

/// A certificate must outlast the work that is about to begin.
const MARGIN: SignedDuration = SignedDuration::from_mins(2);

impl Kms {
    pub(crate) async fn check_ready_to_sign(&self, documents: &[Document]) -> Result<(), Problem> {
        let until = Timestamp::now() + MARGIN;
        self.esp.get().check_valid_at(until)?;
        let ready = self.signatures.check_ready(documents, until).await;
        ready.map_err(unverifiable)
    }

    pub(crate) async fn check_ready_to_enrol(&self) -> Result<(), Problem> {
        let ready = self.signatures.check_ready(&[], Timestamp::now() + MARGIN);
        ready.await.map_err(|cause| broken(format!("{cause:#}")))
    }
}
