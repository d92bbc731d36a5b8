//! The device stays small. Being an integration test, this also makes Cargo build the binary that the
//! end-to-end tests run.

use std::process::Command;

#[test]
fn dependencies_hold_no_database_and_no_http() {
    let arguments = "tree --offline --package muhar-device --edges normal --prefix none";
    let output = Command::new(env!("CARGO"))
        .args(arguments.split(' '))
        .output()
        .unwrap();
    let tree = String::from_utf8(output.stdout).unwrap();
    assert!(tree.contains("cryptoki"), "{:?}", output.stderr);
    for banned in ["sql", "hyper", "axum", "reqwest", "xml"] {
        assert!(!tree.contains(banned), "{banned}");
    }
}
