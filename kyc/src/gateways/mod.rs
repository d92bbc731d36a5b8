//! The outside systems that the service calls. They know nothing of its records.

pub(crate) mod email;
pub(crate) mod messenger;
pub(crate) mod pan;
pub(crate) mod sms;
pub(crate) mod upstream;

use std::time::Duration;

/// For every call to another party's server. The KMS waits longer.
const TIMEOUT: Duration = Duration::from_secs(8);
