//! A service whose keys, charter and log are in a device. Its host only asks, and stores.

use std::any::Any;

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_audit_writer::{Later, Relay};
use muhar_custody::{Action, Brief, Charter, SignedOrder};
use muhar_database::{Store, sql};
use muhar_protocol::Signed;

/// For the SAM's migration: the last batch that was applied, and the head that it left, sealed.
pub const DEVICE_HEAD: &str = "CREATE TABLE device_head (time TEXT NOT NULL, batch TEXT NOT NULL, number BIGINT NOT NULL, sealed BYTEA NOT NULL)";

pub trait Resident: Relay + Any {
    /// The stored one, if it is the device's. Whatever was waiting is applied first.
    fn charter(&self) -> Later<'_, Result<Charter>>;

    fn brief(&self, action: Action) -> Later<'_, Result<Signed<Brief>>>;

    fn carry_out(&self, step: Step) -> Later<'_, Result<()>>;

    /// Destroys retired master keys, and names them.
    fn tidy(&self) -> Later<'_, Result<Vec<String>>>;
}

/// Each can be asked for again after a crash.
pub enum Step {
    Found(muhar_custody::Terms),
    /// An order to amend or to rotate.
    Obey(SignedOrder),
    Activate,
    Retire,
    /// A restore or a move, up to the catch-up.
    Recover(SignedOrder),
    /// With the transcript of a lost amendment, and its time.
    StrikeOff(Vec<String>, Timestamp),
    EndRecovery,
}

/// When the device sealed the head that the database has.
pub(crate) async fn head_time(store: &Store) -> Result<Timestamp> {
    let row = store.row(sql("SELECT time FROM device_head")).await?;
    let time = row.and_then(|row| row.parse("time").ok());
    time.context("the database is a single-process SAM's; `order move` brings one into a device")
}
