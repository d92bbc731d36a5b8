//! The command line itself. Being an integration test, this also makes Cargo build the binary that
//! the end-to-end tests run.

use std::process::Command;

#[test]
fn no_option_takes_a_secret() {
    for words in [
        "demo",
        "signer enrol",
        "signer approve",
        "signer change-pin",
        "signer reset-pin",
        "officer new",
        "officer sign",
        "kms restore",
        "kyc add",
        "softhsm init",
        "asp add",
        "asp sign",
    ] {
        let mut muhar = Command::new(env!("CARGO_BIN_EXE_muhar"));
        let output = muhar.args(words.split(' ')).arg("--help").output().unwrap();
        assert!(output.status.success(), "{words}");
        let help = String::from_utf8(output.stdout).unwrap();
        for option in help
            .split_whitespace()
            .filter(|word| word.starts_with("--") && !word.ends_with("-file"))
        {
            assert!(
                ["pin", "otp", "password"]
                    .iter()
                    .all(|secret| !option.contains(secret)),
                "{option}"
            );
        }
    }
}
