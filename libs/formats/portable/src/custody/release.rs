//! Officers release their shares from their own machines, to a key that a device made for one order.

use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Approval, Authorised, Charter, KeyName, Part, RecoveryKeys};
use crate::{
    Blob, Crypto, Digest, Envelope, Nonce, OrderId, SharedSecret, Signed, Statement, TransportKey,
    hash_fields,
};

/// Each token makes its own, and it never leaves. Its hash is the token's fingerprint.
pub const DEVICE_IDENTITY: KeyName = KeyName::first("device-identity");
/// Made for one order, and destroyed after it.
pub const SHARE_RECIPIENT: KeyName = KeyName::first("share-recipient");

/// What the master keys are wanted for.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Aim {
    /// A further token.
    Join,
    /// To go on from the database as it stood then.
    Restore { as_of: Timestamp },
    /// To put a single-process SAM into a device. Its log has this key, and at least this size.
    Move { entries: u64, log_key: String },
}

/// A device's word that it has made this key for this order.
#[derive(Clone, Deserialize, Serialize)]
pub struct Recipient {
    pub order: OrderId,
    /// The DER of its identity key.
    pub device: Blob,
    pub key: TransportKey,
    /// The size of the log that it vouches for now, if any.
    pub entries: Option<u64>,
}

impl Statement for Recipient {
    const LABEL: &str = "muhar/1 share recipient";
}

impl Recipient {
    /// It is genuine if its fingerprint is the one that the device's keeper gives.
    pub fn self_signed(crypto: &impl Crypto, signed: &Signed<Self>) -> Result<Self> {
        let claimed = signed.unverified();
        let recipient = claimed.and_then(|claimed| signed.verify_using(crypto, &claimed.device));
        recipient.context("the device's signature does not verify")
    }

    pub fn fingerprint(&self) -> Digest {
        Digest::of(&self.device)
    }

    /// The nonce of each share's envelope, so that it serves this order alone.
    pub fn context(order: &[u8]) -> Nonce {
        Nonce(hash_fields(&[b"muhar/1 release", order]).0)
    }
}

impl Authorised {
    /// Puts the released shares together. `agree` is the ECDH of the key that they are sealed to.
    pub fn recovery_keys(
        &self,
        crypto: &impl Crypto,
        charter: &Charter,
        key: &TransportKey,
        agree: impl Fn(&Envelope) -> Result<SharedSecret>,
    ) -> Result<RecoveryKeys> {
        let context = Recipient::context(&self.signed.order);
        let mut keys = Vec::new();
        for (at, escrow) in charter.escrows.iter().enumerate() {
            let open = |approval: &Approval| {
                let damaged = || alloc::format!("the share of {} does not open", approval.officer);
                let sealed = approval.parts.get(at).and_then(|parts| parts.first());
                let sealed = sealed.with_context(damaged)?;
                let share = sealed.open_using(crypto, &agree(sealed)?, key, &context);
                share.with_context(damaged)
            };
            let shares: Result<Vec<Part>> = self.signed.approvals.iter().map(open).collect();
            keys.push(escrow.recover(&shares?)?);
        }
        Ok(keys)
    }
}
