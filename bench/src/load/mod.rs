//! An ASP and its signers in one process, against a demo. The benchmark and the fault tests use it.

mod account;
mod asp;
mod driver;
mod signer;

pub use account::Account;
pub use asp::{Prepared, for_one_time, res_code, verify_signatures};
pub use driver::{CallError, Driver};
pub use signer::Key;
pub(crate) use signer::log_in;
