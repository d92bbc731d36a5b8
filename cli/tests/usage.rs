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

#[test]
fn small_programs_depend_on_no_database_token_or_service() {
    let heavy = "/libs/service/ sqlx rusqlite cryptoki muhar-sam muhar-kms muhar-kyc muhar-ca muhar-hsm muhar-demo muhar-bench";
    for (package, also) in [("muhar-asp-cli", None), ("muhar-verify", Some("tokio"))] {
        let arguments = format!("tree --offline --package {package} --edges normal,build");
        let mut cargo = Command::new(env!("CARGO"));
        let output = cargo.args(arguments.split(' ')).output().unwrap();
        let tree = String::from_utf8(output.stdout).unwrap();
        assert!(tree.contains("muhar-terminal"), "{package}");
        for banned in heavy.split(' ').chain(also) {
            assert!(!tree.contains(banned), "{package} depends on {banned}");
        }
    }
}
