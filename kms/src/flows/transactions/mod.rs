//! A transaction's way to its end, which comes exactly once (I8).

pub(crate) mod completion;
