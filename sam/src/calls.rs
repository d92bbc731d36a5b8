//! A call to the core, and its answer.

use jiff::Timestamp;
use muhar_audit::Call;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::{Code, Refusal};
use muhar_sam_core::Answer;
use serde::de::DeserializeOwned;

/// For what this host asks on its own account.
pub(crate) fn own_call() -> Call {
    Call {
        ceremony: CeremonyId::default(),
        now: Timestamp::now(),
        caller: "operator".into(),
        source: None,
    }
}

pub(crate) fn read<T: DeserializeOwned>(answer: Answer) -> Result<T, Refusal> {
    serde_json::from_str(answer?.get())
        .map_err(|_| Code::Unavailable.because("the core's reply is malformed"))
}
