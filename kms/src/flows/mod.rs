//! What happens on a request or on a timer, step by step. A flow's fields are all that it can reach.

pub(crate) mod asp;
pub(crate) mod banks;
pub(crate) mod callbacks;
pub(crate) mod checkpoints;
pub(crate) mod news;
pub(crate) mod reconciliation;
pub(crate) mod signatures;
pub(crate) mod signer;
pub(crate) mod transactions;
