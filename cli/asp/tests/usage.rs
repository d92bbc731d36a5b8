//! Being an integration test, this also makes Cargo build the binary that the end-to-end tests run.

use std::process::Command;

#[test]
fn version_and_completions_bear_the_programs_own_name() {
    for words in ["--version", "completions fish"] {
        let mut program = Command::new(env!("CARGO_BIN_EXE_muhar-asp"));
        let output = program.args(words.split(' ')).output().unwrap();
        assert!(output.status.success(), "{words}");
        assert!(String::from_utf8_lossy(&output.stdout).contains("muhar-asp "));
    }
}
