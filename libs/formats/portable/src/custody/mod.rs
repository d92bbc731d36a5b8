//! Who may change a service, and who can bring it back.
//!
//! A [`Charter`] names a service's officers, its master keys and whom it trusts. The service's token
//! signs it. It changes only by an [`Order`] that enough of its officers have signed.

mod charter;
mod master_key;
mod order;
mod release;
mod shares;
#[cfg(feature = "std")]
pub(crate) mod software;
mod terms;

pub use charter::{Charter, Escrow, MasterKey};
pub use master_key::{KeyKind, KeyName, KeyRecord};
pub use order::{Action, Approval, Authorised, Brief, Order, SignedOrder};
pub use release::{Aim, DEVICE_IDENTITY, Recipient, SHARE_RECIPIENT};
pub use shares::{Part, RecoveryKeys, RecoverySecret};
pub use terms::{KeyBackup, MAX_OFFICERS, Officer, Terms, Trust};
