//! Refuses what could not be finished, before a signer's PIN or code is spent on it.

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::Document;

use crate::Kms;
use crate::rules::problem::{Problem, broken, unverifiable};

/// A certificate must outlast the work that is about to begin.
const MARGIN: SignedDuration = SignedDuration::from_mins(2);

impl Kms {
    pub(crate) async fn check_able_to_sign(&self, documents: &[Document]) -> Result<(), Problem> {
        let until = Timestamp::now() + MARGIN;
        self.esp.get().check_valid_at(until)?;
        let able = self.signatures.check_able(documents, until).await;
        able.map_err(unverifiable)
    }

    pub(crate) async fn check_able_to_enrol(&self) -> Result<(), Problem> {
        let able = self.signatures.check_able(&[], Timestamp::now() + MARGIN);
        able.await.map_err(|cause| broken(format!("{cause:#}")))
    }
}
