//! What a service does of its own in the commands that all four share.

use std::path::Path;

use anyhow::{Result, bail};
use jiff::Timestamp;
use muhar_custody::{Action, Charter, MasterKey, Recipient, SignedOrder};
use muhar_database::Statement;
use muhar_protocol::{CertificateId, Signed, Username};

use crate::{Doctor, Lost, Node, Service};

/// Small, so that a batch holds neither a session nor the database for long.
pub const RENEWED_AT_ONCE: i64 = 100;

/// A service's own steps in a ceremony, a rotation, an order, a restore and `doctor`.
pub trait Lifecycle: Service {
    /// The files that `prepare` and `introduce` may make.
    fn ceremony_files(&self) -> Vec<&Path> {
        Vec::new()
    }

    /// Before a ceremony: fails if it would overwrite a file, and makes the link's credentials.
    fn prepare(&self) -> Result<()>;

    /// After a ceremony: writes the files by which others know the service, and says where.
    fn introduce(&self, node: &Node) -> impl Future<Output = Result<String>>;

    /// Moves the next few records after this id to the present generation.
    fn renew(_node: &Node, _after: &str) -> impl Future<Output = Result<Renewed>> {
        async { Ok(Renewed::default()) }
    }

    /// Its own part in an order that makes or certifies keys, on the charter that is about to be sealed.
    fn extend_charter(
        &self,
        _node: &Node,
        _action: &Action,
        _next: &mut Charter,
    ) -> impl Future<Output = Result<()>> {
        async { Ok(()) }
    }

    /// Puts to use what the charter has staged. Gives what the operator must be told, if there was any.
    fn activate(
        &self,
        _node: &Node,
        next: &mut Charter,
    ) -> impl Future<Output = Result<Option<String>>> {
        let staged = next.staged();
        next.generation = staged.unwrap_or(next.generation);
        async move { Ok(staged.map(|staged| format!("Generation {staged} is in use."))) }
    }

    /// Whether a key that has a successor is still needed, for longer than a rotation lasts.
    fn keeps(&self, _node: &Node, _key: &MasterKey) -> bool {
        false
    }

    /// After its keys have changed: writes again the files by which others know them. Gives the
    /// operator's next step.
    fn announce(&self, _node: &Node) -> impl Future<Output = Result<Option<String>>> {
        async { Ok(None) }
    }

    /// What to do after an order that made or certified keys, if it is not simply to rotate.
    fn next_step(&self, _node: &Node) -> Option<String> {
        None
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
        async { bail!("only the SAM holds subscribers' keys") }
    }

    /// A resident service's key for one order's shares, as its device attests it.
    fn offer(&self) -> impl Future<Output = Result<Signed<Recipient>>> {
        async { bail!("only the SAM can be in a device") }
    }

    /// Checks an order about a subscriber's key, and carries it out.
    fn obey(_node: &Node, _order: SignedOrder) -> impl Future<Output = Result<()>> {
        async { bail!("only the SAM holds subscribers' keys") }
    }

    /// What must change whenever its database has gone back, whatever any export says.
    fn after_setback() -> Vec<Statement> {
        Vec::new()
    }

    /// Stops again what the lost entries say was stopped (I10). Gives what the operator must be told.
    fn catch_up(
        &self,
        _node: &Node,
        _lost: &Lost<'_>,
    ) -> impl Future<Output = Result<Vec<String>>> {
        async { Ok(Vec::new()) }
    }

    /// The doctor's checks of its own files and peers.
    fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) -> impl Future<Output = ()>;
}

/// One batch of records.
#[derive(Default)]
pub struct Renewed {
    /// The id of the last record that was looked at, unless none was left.
    pub last: Option<String>,
    /// Each must leave alone a row that has changed since it was read.
    pub updates: Vec<Statement>,
    /// How many a device has moved, and so has stored already.
    pub stored: usize,
    /// The ids of records that do not open.
    pub damaged: Vec<String>,
}
