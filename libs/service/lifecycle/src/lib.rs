//! What the four services have in common: a token, a database, a log and a charter, and the
//! commands that make, change, check, back up and restore them.

mod any_settings;
mod backup;
mod ceremony;
mod clock;
mod command;
mod doctor;
mod findings;
mod join;
mod lifecycle;
mod lost;
mod metrics;
mod monitor;
mod moving;
mod node;
mod officers;
mod orders;
mod process;
mod programs;
mod release;
mod resident;
mod restore;
mod rotation;
mod running;
mod second_process;
mod service;
mod setback;
mod token_trials;
mod undo;

pub use any_settings::AnySettings;
pub use backup::Backup;
pub use clock::{CLOCKS, Clock};
pub use command::Command;
pub use findings::Doctor;
pub use lifecycle::{Lifecycle, RENEWED_AT_ONCE, Renewed};
pub use lost::{Lost, LostEntries, LostEntry};
pub use metrics::SPARE_KEYS;
pub use muhar_terminal::STOP_WITH_PARENT;
pub use node::{Forged, Node, TABLES, stored_charter};
pub use officers::Officers;
pub use process::{Logs, run};
pub use programs::{SERVICES, program};
pub use resident::{DEVICE_HEAD, Resident, Step};
pub use service::{Monitor, Parts, Service};
pub use setback::{SETBACKS, last_restore};
