//! Who may change a service, and who can bring it back. There is no database or network here.
//!
//! A [`Charter`] names a service's officers, its master keys and whom it trusts. The service's token
//! signs it. It changes only by an [`Order`] that enough of its officers have signed.

mod charter;
mod master_key;
mod officer;
mod order;
mod shares;
mod terms;
#[cfg(test)]
mod tests;

pub use charter::{Charter, Escrow, MasterKey};
pub use master_key::{KeyKind, KeyName, KeyRecord};
pub use officer::{Officer, OfficerKey};
pub use order::{Action, Authorised, Brief, Order, OrderFile};
pub use shares::{RecoveryKeys, RecoverySecret};
pub use terms::{KeyBackup, Terms, Trust};
