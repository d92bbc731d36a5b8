//! Gives a service a token other than the demo's: a simulated vendor's, or kryoptic's.

use super::Demo;
use super::officers::program;
use super::tools::{command, run};

#[derive(Clone, Copy)]
pub(crate) enum Token<'a> {
    SoftHsm,
    /// SoftHSM behind the simulator, with this control file.
    Simulated(&'a str),
    Kryoptic,
}

impl Demo {
    /// A demo whose four ceremonies were held on such tokens, with these lines in each `[token]`.
    pub(crate) fn on(token: Token, settings: &str) -> Self {
        let mut users = Vec::new();
        let demo = Self::start("--hosting ttp --users 5").reopen(|demo| {
            for service in ["kyc", "ca", "kms", "sam"] {
                demo.forget_ceremony(service);
                demo.replace_token(service, token, settings);
                demo.run(&format!("{} ceremony", program(service))).ok();
            }
            demo.write("ca-chain.pem", demo.read("ca/root.pem") + &demo.read("ca/issuing.pem"));
            demo.run("muhar asp add demo-asp --cert asp/cert.pem --name Demo --origin http://127.0.0.1:*").ok();
            let added = demo.run("muhar kyc add accounts.toml").bytes();
            users.extend(serde_json::Deserializer::from_slice(&added).into_iter().map(Result::unwrap));
        });
        Self { users, ..demo }
    }

    /// Removes the database, and the files by which others know the service.
    pub(crate) fn forget_ceremony(&self, service: &str) {
        self.lose_database(service);
        let files = match service {
            "ca" => ["root", "issuing", "timestamp"]
                .map(|key| self.setting("ca", "authority", &format!("{key}_certificate")))
                .into(),
            "kms" => vec![self.setting("kms", "esp", "certificate")],
            _ => vec![format!("{service}/identity.pem")],
        };
        self.run(&format!("rm {}", files.join(" "))).ok();
    }

    /// Leaves a blank token in place of the service's own, and rewrites its `[token]` table.
    pub(crate) fn replace_token(&self, service: &str, token: Token, settings: &str) {
        let (file, softhsm) = (
            format!("{service}.toml"),
            muhar_hsm_sim::find_softhsm().unwrap(),
        );
        let set_module = |module: &std::path::Path, variable: &str, conf: &str| {
            let (text, conf) = (self.read(&file), self.path(conf));
            let (before, rest) = text.split_once("[token]\n").unwrap();
            let after = &rest[rest.find("\n[").unwrap_or(rest.len())..];
            self.write(&file, format!(
                "{before}[token]\n{settings}\nmodule = {module:?}\nlabel = \"muhar-{service}\"\npin_file = \"{service}/token.pin\"\nenvironment = {{ {variable} = {conf:?} }}\n{after}"
            ));
        };
        set_module(
            &softhsm,
            "SOFTHSM2_CONF",
            &format!("{service}/softhsm2.conf"),
        );
        self.lose_token(service, &file);
        match token {
            Token::SoftHsm => {}
            Token::Simulated(script) => {
                self.use_simulator(service);
                self.simulate(service, script);
            }
            Token::Kryoptic => {
                let (built, conf) = (
                    std::env::current_exe().unwrap(),
                    format!("{service}/kryoptic.toml"),
                );
                let module = built
                    .ancestors()
                    .nth(3)
                    .unwrap()
                    .join("kryoptic/debug/libkryoptic_pkcs11.so");
                assert!(
                    module.is_file(),
                    "`scripts/test` makes {}",
                    module.display()
                );
                let store = self.path(&format!("{service}/tokens/kryoptic.db"));
                self.write(
                    &conf,
                    format!("[[slots]]\nslot = 1\ndbtype = \"sqlite\"\ndbargs = {store:?}\n"),
                );
                set_module(&module, "KRYOPTIC_CONF", &conf);
                let pin = self.read(&format!("{service}/token.pin"));
                for step in [
                    format!("--init-token --label muhar-{service}"),
                    format!("--login --login-type so --init-pin --new-pin {pin}"),
                ] {
                    let line = format!(
                        "pkcs11-tool --module {} --so-pin fictitious {step}",
                        module.display()
                    );
                    run(
                        command(self.folder.path(), &line).env("KRYOPTIC_CONF", &conf),
                        b"",
                    )
                    .ok();
                }
            }
        }
    }
}
