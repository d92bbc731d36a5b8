//! HTTP: reads a request, hands it to a flow, and writes the answer.

pub(crate) mod banks;
pub(crate) mod limits;
pub(crate) mod pages;
pub(crate) mod signer;
