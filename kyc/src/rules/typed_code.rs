//! A code as someone gave it: in clear, or hashed with a `txn` as a PIN is.

use muhar_protocol::{Otp, PinHash};

pub(crate) struct Typed {
    txn: String,
    hash: PinHash,
}

impl Typed {
    pub(crate) fn plain(code: &Otp) -> Self {
        Self::hashed("", PinHash::of(code.as_str()).for_txn(""))
    }

    pub(crate) fn hashed(txn: &str, hash: PinHash) -> Self {
        Self {
            txn: txn.into(),
            hash,
        }
    }

    pub(crate) fn is(&self, code: &str) -> bool {
        PinHash::of(code).for_txn(&self.txn) == self.hash
    }
}
