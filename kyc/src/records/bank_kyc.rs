//! A bank's eKYC, which waits for the person whose mobile number it names.

use jiff::Timestamp;
use muhar_esign::KycData;
use muhar_protocol::api::Refusal;
use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::identifiers::Identifiers;
use super::sealed_records::{Record, SealedRecords, Stored};

/// Kept under the tag of its mobile number.
#[derive(Deserialize, Serialize)]
pub(crate) struct ReceivedKyc {
    pub(crate) data: KycData,
    #[serde(rename = "locker")]
    pub(crate) evidence: Evidence,
    pub(crate) made: Timestamp,
    pub(crate) expires: Timestamp,
}

impl Record for ReceivedKyc {
    const KIND: &str = "bank";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl ReceivedKyc {
    pub(crate) async fn find(
        records: &SealedRecords,
        identifiers: &Identifiers,
        mobile: &str,
    ) -> Result<Option<Stored<Self>>, Refusal> {
        records.get(identifiers.tag("bank", mobile)).await
    }
}
