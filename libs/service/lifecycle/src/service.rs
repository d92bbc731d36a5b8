//! What a service is: its tables, keys and certificates.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use muhar_custody::{KeyKind, KeyName};
use muhar_database::{Schema, Store};
use muhar_hsm::Trial;
use serde::Deserialize;

use crate::Resident;

/// A service, as its settings file describes it.
pub trait Service: Sized {
    const SCHEMA: Schema;
    /// How an operator runs it, for messages.
    const PROGRAM: &str;
    /// The keys that a rotation replaces.
    const ROTATING: &[KeyName] = &[];
    /// The purposes of keys that each node makes for itself, and that no charter names.
    const NODES_OWN: &[KeyName] = &[];
    /// Counts, as `count`, the records that are under a generation before `$1`.
    const COUNT_OLD: Option<&str> = None;
    /// For the metrics: each queue's name, and the query that gives its `count`.
    const BACKLOGS: &[(&str, &str)] = &[];

    fn parts(&self) -> Parts<'_>;

    /// Its master keys, at their first version.
    fn keys(&self) -> Vec<(KeyName, KeyKind)>;

    /// The keys that are replaced only if an order names them, each after its word for `--key`.
    fn replaceable(&self) -> Vec<(&'static str, KeyName, KeyKind)> {
        Vec::new()
    }

    /// What it needs of its token beyond those keys.
    fn trials(&self) -> Vec<Trial> {
        Vec::new()
    }

    /// Whether its keys are in a device, and not in a token of its own.
    fn is_resident(&self) -> bool {
        false
    }

    /// The way to that device.
    fn resident(&self, _store: &Store) -> Result<Arc<dyn Resident>> {
        bail!("only the SAM can be in a device")
    }

    /// The certificate files in its settings, by key.
    fn certificates(&self) -> Vec<(&'static str, &Path)>;
}

/// The tables that every settings file has.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    pub token: Option<&'a muhar_hsm::Settings>,
    pub database: &'a muhar_database::Settings,
    pub audit: &'a muhar_audit_writer::Settings,
    pub monitor: Option<&'a Monitor>,
}

/// The `[monitor]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Monitor {
    pub(crate) listen: SocketAddr,
}
