//! HTTP: reads a request, hands it to a flow, and writes the answer.

pub(crate) mod asp;
pub(crate) mod banks;
pub(crate) mod checkpoints;
pub(crate) mod limits;
pub(crate) mod pages;
pub(crate) mod signer;
