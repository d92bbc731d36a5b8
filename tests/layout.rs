//! Dependencies point down. `docs/architecture.md` draws the layers.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use serde_json::Value;

const FORMATS: &str = "libs/formats";
const SERVICE: &str = "libs/service";
const CLIENT: &str = "libs/client";

/// Each folder, and the folders that its crates may use. The first that holds a crate is its own.
const LAYERS: [(&str, &[&str]); 16] = [
    (FORMATS, &[]),
    (SERVICE, &[FORMATS]),
    (CLIENT, &[FORMATS]),
    ("sam/core", &[FORMATS]),
    ("sam", &[FORMATS, SERVICE, "sam/core"]),
    ("kms", &[FORMATS, SERVICE]),
    ("kyc", &[FORMATS, SERVICE, "libs/client/http"]),
    ("ca", &[FORMATS, SERVICE]),
    (
        "hsm-sim/device",
        &[FORMATS, SERVICE, "sam/core", "sam/link", "sam/pkcs11"],
    ),
    ("hsm-sim", &[FORMATS, SERVICE]),
    ("demo", &["libs", "kms", "kyc", "hsm-sim"]),
    ("bench", &["libs", "demo", "hsm-sim"]),
    ("cli/asp", &[FORMATS, CLIENT]),
    ("cli/verify", &[FORMATS, CLIENT]),
    (
        "cli",
        &[
            "libs", "kms", "kyc", "ca", "hsm-sim", "demo", "bench", "cli",
        ],
    ),
    ("tests", &[""]),
];

const DATABASES_AND_TOKENS: [&str; 4] = ["cryptoki", "cryptoki-sys", "rusqlite", "sqlx"];
const NETWORKS: [&str; 6] = ["axum", "hyper", "lettre", "reqwest", "rustls", "tokio"];

/// What a crate depends on, for its tests too.
#[derive(Default)]
struct Uses {
    /// The workspace's crates, by folder.
    inside: BTreeSet<String>,
    /// Other people's, by name.
    outside: BTreeSet<String>,
}

/// The workspace's crates, by folder.
fn workspace() -> BTreeMap<String, Uses> {
    let output = Command::new(env!("CARGO"))
        .args(["metadata", "--offline", "--no-deps", "--format-version=1"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();
    let root = metadata["workspace_root"].as_str().unwrap();
    let folder = |path: &str| path[root.len() + 1..].replace("/Cargo.toml", "");

    let read = |package: &Value| {
        let mut uses = Uses::default();
        for used in package["dependencies"].as_array().unwrap() {
            match used["path"].as_str() {
                Some(path) => uses.inside.insert(folder(path)),
                None => uses.outside.insert(used["name"].as_str().unwrap().into()),
            };
        }
        (folder(package["manifest_path"].as_str().unwrap()), uses)
    };
    let packages = metadata["packages"].as_array().unwrap();
    packages.iter().map(read).collect()
}

fn layer_of(folder: &str) -> (&'static str, &'static [&'static str]) {
    let holds = |layer: &(&str, _)| Path::new(folder).starts_with(layer.0);
    let layer = LAYERS.into_iter().find(holds);
    layer.unwrap_or_else(|| panic!("{folder} is in no layer"))
}

#[test]
fn dependencies_point_down() {
    let crates = workspace();
    for (folder, uses) in &crates {
        let (own, below) = layer_of(folder);
        for used in &uses.inside {
            let is_below = below.iter().any(|layer| Path::new(used).starts_with(layer));
            assert!(is_below || layer_of(used).0 == own, "{folder} uses {used}");
        }
    }
    for (layer, _) in LAYERS {
        let is_in_use = crates.keys().any(|folder| layer_of(folder).0 == layer);
        assert!(is_in_use, "{layer} has no crate");
    }
}

/// With the test above, this holds for indirect dependencies too.
#[test]
fn formats_and_clients_have_no_database_or_token_and_formats_no_network() {
    for (folder, uses) in workspace() {
        let banned = match layer_of(&folder).0 {
            FORMATS | "sam/core" => [&DATABASES_AND_TOKENS[..], &NETWORKS].concat(),
            CLIENT | "cli/asp" | "cli/verify" => DATABASES_AND_TOKENS.into(),
            _ => continue,
        };
        for name in banned {
            assert!(!uses.outside.contains(name), "{folder} uses {name}");
        }
    }
}
