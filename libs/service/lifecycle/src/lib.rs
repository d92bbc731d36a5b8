//! What the four services have in common: a token, a database, a log and a charter, and the
//! commands that make, change, check, back up and restore them.

mod any_settings;
mod backup;
mod ceremony;
mod clock;
mod command;
mod doctor;
mod lost;
mod metrics;
mod monitor;
mod node;
mod officers;
mod orders;
mod process;
mod programs;
mod restore;
mod rotation;
mod running;
mod setback;

use std::path::Path;

pub use any_settings::AnySettings;
use anyhow::Result;
pub use backup::Backup;
pub use clock::{CLOCKS, Clock};
pub use command::Command;
pub use doctor::Doctor;
use jiff::Timestamp;
pub use lost::{Lost, LostEntries, LostEntry};
pub use metrics::SPARE_KEYS;
pub use monitor::Monitor;
use muhar_custody::{Authorised, KeyKind, KeyName};
use muhar_database::{Schema, Statement};
use muhar_hsm::Trial;
use muhar_protocol::{CertificateId, Username};
pub use node::{Node, TABLES};
pub use officers::Officers;
pub use process::{Logs, STOP_WITH_PARENT, run};
pub use programs::{SERVICES, program};
pub use rotation::{RENEWED_AT_ONCE, Renewed};
pub use setback::{SETBACKS, last_restore};

/// A service, as its settings file describes it.
pub trait Service: Sized {
    const SCHEMA: Schema;
    /// How an operator runs it, for messages.
    const PROGRAM: &str;
    /// The keys that a rotation replaces.
    const ROTATING: &[KeyName] = &[];
    /// Counts, as `count`, the records that are under a generation before `$1`.
    const COUNT_OLD: Option<&str> = None;
    /// For the metrics: each queue's name, and the query that gives its `count`.
    const BACKLOGS: &[(&str, &str)] = &[];

    fn parts(&self) -> Parts<'_>;

    /// Its master keys, at their first version.
    fn keys(&self) -> Vec<(KeyName, KeyKind)>;

    /// What it needs of its token beyond those keys.
    fn trials(&self) -> Vec<Trial> {
        Vec::new()
    }

    /// The certificate files in its settings, by key.
    fn certificates(&self) -> Vec<(&'static str, &Path)>;

    /// Before a ceremony: fails if it would overwrite a file, and makes the link's credentials.
    fn prepare(&self) -> Result<()>;

    /// After a ceremony: writes the files by which others know the service, and says where.
    fn introduce(&self, node: &Node) -> impl Future<Output = Result<String>>;

    /// Moves the next few records after this id to the present generation.
    fn renew(_node: &Node, _after: &str) -> impl Future<Output = Result<Renewed>> {
        async { Ok(Renewed::default()) }
    }

    /// Fails while something other than a record needs the old generation.
    fn check_retirement(&self, _node: &Node) -> impl Future<Output = Result<()>> {
        async { Ok(()) }
    }

    /// When a subscriber's key was last suspended, resumed or enrolled.
    fn standing_since(
        _node: &Node,
        _account: &Username,
        _certificate: CertificateId,
    ) -> impl Future<Output = Result<Timestamp>> {
        async { anyhow::bail!("only the SAM holds subscribers' keys") }
    }

    /// Carries out an order about a subscriber's key.
    fn obey(_node: &Node, _order: Authorised) -> impl Future<Output = Result<()>> {
        async { anyhow::bail!("only the SAM holds subscribers' keys") }
    }

    /// What must change whenever its database has gone back, whatever any export says.
    fn after_setback() -> Vec<Statement> {
        Vec::new()
    }

    /// Stops again what the lost entries say was stopped (I10). Gives what the operator must be told.
    fn catch_up(_node: &Node, _lost: &Lost<'_>) -> impl Future<Output = Result<Vec<String>>> {
        async { Ok(Vec::new()) }
    }

    /// The doctor's checks of its own files and peers.
    fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) -> impl Future<Output = ()>;
}

/// The tables that every settings file has.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    pub token: Option<&'a muhar_hsm::Settings>,
    pub database: &'a muhar_database::Settings,
    pub audit: &'a muhar_audit_writer::Settings,
    pub monitor: Option<&'a Monitor>,
}
