//! Keeps tests that run side by side off one another's ports.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use serde_json::Value;
use tokio::net::TcpSocket;

use super::eventually;

/// Bound and not listening: nobody gets it by chance, and a service that asks for it does.
fn hold(port: u16) -> Option<TcpSocket> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], port).into()).ok()?;
    Some(socket)
}

pub(crate) fn hold_any() -> TcpSocket {
    hold_stored();
    hold(0).unwrap()
}

/// Those of a demo that does not run, from its `state.json`.
pub(crate) fn hold_all(state: &[u8]) -> Vec<TcpSocket> {
    let held = |port| eventually(&format!("port {port}"), || hold(port));
    named(state).into_iter().map(held).collect()
}

/// A stored installation's certificates name ports that the kernel also hands out by chance, so they
/// are held from before any test can be given one. Every program and listener starts after this.
pub(crate) fn hold_stored() {
    static HELD: OnceLock<Vec<TcpSocket>> = OnceLock::new();
    HELD.get_or_init(|| stored().into_iter().filter_map(hold).collect());
}

pub(crate) fn archives() -> Vec<PathBuf> {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/stored")).unwrap();
    folder.map(|entry| entry.unwrap().path()).collect()
}

pub(crate) fn is_resident(archive: &Path) -> bool {
    archive.to_string_lossy().ends_with("-resident.tar.gz")
}

fn stored() -> Vec<u16> {
    let state = |archive| {
        let mut tar = Command::new("tar");
        tar.arg("-xzOf").arg(archive).arg("./state.json");
        named(&tar.output().unwrap().stdout)
    };
    archives().into_iter().flat_map(state).collect()
}

fn named(state: &[u8]) -> Vec<u16> {
    let state: Value = serde_json::from_slice(state).unwrap();
    let fields = state["ports"].as_object().unwrap().values();
    fields
        .flat_map(|ports| ports.as_array().cloned().unwrap_or(vec![ports.clone()]))
        .map(|port| serde_json::from_value(port).unwrap())
        .collect()
}

#[test]
fn no_test_is_given_a_stored_installations_port() {
    let stored = stored();
    assert!(!stored.is_empty());
    for _ in 0..10_000 {
        let port = hold_any().local_addr().unwrap().port();
        assert!(!stored.contains(&port), "{port}");
    }
}
