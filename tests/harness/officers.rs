//! The demo's officers, and an operator who works with them.

use super::Demo;
use super::tools::Ran;

/// How an operator runs a service.
pub(crate) fn program(service: &str) -> String {
    format!("muhar{}{service}", if service == "sam" { "-" } else { " " })
}

pub(crate) fn passphrase(officer: u8) -> String {
    format!("demo passphrase of officer{officer}\n")
}

impl Demo {
    /// Drafts an order and has these officers sign it. Gives its file.
    #[track_caller]
    pub(crate) fn order(&self, service: &str, words: &str, officers: &[u8]) -> String {
        let file = format!("{}.order", muhar_protocol::OrderId::random());
        self.run(&format!("{} order {words} --out {file}", program(service)))
            .ok();
        for &officer in officers {
            self.sign_order(&file, officer).ok();
        }
        file
    }

    /// Drafts an order that releases shares, and has these officers sign it for its recipient.
    #[track_caller]
    pub(crate) fn release(&self, service: &str, words: &str, officers: &[u8]) -> String {
        let file = self.order(service, words, &[]);
        let shown = self.run(&format!("muhar officer show {file}")).ok();
        let recipient = shown
            .lines()
            .find_map(|line| line.strip_prefix("Recipient"))
            .unwrap();
        for &officer in officers {
            self.sign_order(&format!("{file} --recipient {recipient}"), officer)
                .ok();
        }
        file
    }

    pub(crate) fn sign_order(&self, file: &str, officer: u8) -> Ran {
        self.run_with(
            &format!(
                "muhar officer sign {file} --key officers/officer{officer}.key --passphrase-stdin"
            ),
            passphrase(officer),
        )
    }

    #[track_caller]
    pub(crate) fn carry_out(&self, service: &str, words: &str, officers: &[u8]) -> Ran {
        self.run(&format!(
            "{} apply {}",
            program(service),
            self.order(service, words, officers)
        ))
    }

    /// Runs a command that changes a charter, and waits until the service has followed. Gives what
    /// the operator was told.
    #[track_caller]
    pub(crate) fn follow(&self, service: &str, change: impl FnOnce() -> Ran) -> String {
        let ran = change();
        assert!(ran.succeeded, "{}", ran.stderr);
        self.wait_for_revision(service, &self.sql(service, "SELECT revision FROM charter"));
        ran.stderr
    }

    /// Until the service has followed that revision of its charter.
    #[track_caller]
    pub(crate) fn wait_for_revision(&self, service: &str, revision: &str) {
        let line = format!("following revision {revision} of");
        super::eventually(&line, || {
            self.read(&format!("run/{service}.log"))
                .contains(&line)
                .then_some(())
        });
    }

    /// Runs a command that takes officers' shares.
    pub(crate) fn with_officers(&self, line: &str, officers: &[u8]) -> Ran {
        let keys: String = officers
            .iter()
            .map(|officer| format!(" --officer officers/officer{officer}.key"))
            .collect();
        self.run_with(
            &format!("{line}{keys} --passphrase-stdin"),
            officers.iter().copied().map(passphrase).collect::<String>(),
        )
    }

    /// Leaves a blank token in its place.
    pub(crate) fn lose_token(&self, service: &str, settings: &str) {
        self.run(&format!("find {service}/tokens -mindepth 1 -delete"))
            .ok();
        self.run(&format!("muhar softhsm init --config {settings}"))
            .ok();
    }

    pub(crate) fn lose_database(&self, service: &str) {
        self.run(&format!("find {service} -name {service}.db* -delete"))
            .ok();
    }
}
