//! What officers and operators do with charters and orders: files, passphrases and shares.
//!
//! The types and the checks that a SAM's core needs too are in `muhar-portable`, and are offered here.

mod identity;
mod officer;
mod order;
mod shares;
mod terms;
#[cfg(test)]
mod tests;

pub use identity::Identity;
pub use muhar_protocol::custody::{
    Action, Aim, Authorised, Brief, Charter, DEVICE_IDENTITY, Escrow, KeyBackup, KeyKind, KeyName,
    KeyRecord, MasterKey, Officer, Order, Recipient, RecoveryKeys, RecoverySecret, SHARE_RECIPIENT,
    SignedOrder, Terms, Trust,
};
pub use officer::OfficerKey;
pub use order::OrderFile;
pub use shares::recover;
pub use terms::read_terms;
