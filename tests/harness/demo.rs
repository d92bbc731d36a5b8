//! `muhar demo` in a temporary directory, with an operator's and a signer's hands on it.

use std::cell::Cell;
use std::collections::HashSet;
use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::Mutex;

use muhar_protocol::{Nonce, Username};
use rustix::process::Signal;
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;
use totp_rs::{Builder, Secret};

use super::tools::{Background, Ran, command, run, signal};
use super::{PIN, Txn, eventually};

thread_local! {
    static IS_RESIDENT: Cell<bool> = const { Cell::new(false) };
}

/// Runs a test with a resident SAM in each demo that it starts.
pub(crate) fn with_resident_sam(test: fn()) {
    IS_RESIDENT.set(true);
    test();
    IS_RESIDENT.set(false);
}

pub(crate) struct Demo {
    pub(crate) process: Background,
    pub(crate) json: Value,
    pub(crate) url: String,
    pub(crate) users: Vec<User>,
    pub(crate) folder: TempDir,
}

#[derive(Deserialize)]
pub(crate) struct User {
    pub(crate) username: Username,
    pub(crate) kyc_pin: String,
    pub(crate) totp_secret: String,
    #[serde(skip)]
    used_steps: Mutex<HashSet<u64>>,
}

impl User {
    pub(crate) fn code_at(&self, second: u64) -> String {
        let secret = Secret::try_from_base32(&self.totp_secret).unwrap();
        Builder::new()
            .with_secret(secret)
            .build()
            .unwrap()
            .generate(second)
            .to_string()
    }

    /// A code that has not been handed out. There are two at any time.
    pub(crate) fn code(&self) -> String {
        let step = eventually("a new time step", || {
            let now = super::clock::now().as_second() as u64 / 30;
            (now..=now + 1).find(|&step| self.used_steps.lock().unwrap().insert(step))
        });
        self.code_at(step * 30)
    }
}

impl Demo {
    pub(crate) fn ttp() -> Self {
        Self::start("--hosting ttp")
    }

    pub(crate) fn start(options: &str) -> Self {
        Self::open(TempDir::new().unwrap(), options)
    }

    pub(crate) fn open(folder: TempDir, options: &str) -> Self {
        Self::open_on(folder, "0", options)
    }

    pub(crate) fn open_on(folder: TempDir, port: &str, options: &str) -> Self {
        let form = if IS_RESIDENT.get() {
            "--sam resident"
        } else {
            ""
        };
        let line = format!("muhar demo --dir . --port {port} {options} {form}");
        let mut process = Background::start(&mut command(folder.path(), &line));
        let json: Value = eventually("the demo", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the demo ended");
            Some(serde_json::from_slice(&fs::read(folder.path().join("demo.json")).ok()?).unwrap())
        });
        Self {
            process,
            url: json["url"].as_str().unwrap().into(),
            users: serde_json::from_value(json["users"].clone()).unwrap(),
            json,
            folder,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn is_resident(&self) -> bool {
        self.path("device.toml").exists()
    }

    /// The process that has this service's token.
    pub(crate) fn keeper<'a>(&self, service: &'a str) -> &'a str {
        if service == "sam" && self.is_resident() {
            "device"
        } else {
            service
        }
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// Saves bytes under a new name, and gives the name.
    pub(crate) fn file(&self, contents: impl AsRef<[u8]>) -> String {
        let name = format!("{}.tmp", Nonce::random());
        self.write(&name, contents);
        name
    }

    /// Writes a copy of a file with one part replaced.
    pub(crate) fn variant(&self, name: &str, old: &str, new: &str) -> String {
        super::assert_holds(&self.read(name), old);
        self.file(self.read(name).replace(old, new))
    }

    pub(crate) fn edit(&self, name: &str, old: &str, new: &str) {
        fs::rename(self.path(&self.variant(name, old, new)), self.path(name)).unwrap();
    }

    pub(crate) fn setting(&self, service: &str, table: &str, key: &str) -> String {
        let settings: toml::Table = self.read(&format!("{service}.toml")).parse().unwrap();
        settings[table][key].as_str().unwrap().into()
    }

    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Ran {
        self.run_with(line, "")
    }

    #[track_caller]
    pub(crate) fn run_with(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        run(&mut command(self.folder.path(), line), input.as_ref())
    }

    /// Runs SQL on a service's SQLite file, behind its back.
    #[track_caller]
    pub(crate) fn sql(&self, service: &str, statements: &str) -> String {
        let line = format!("sqlite3 -bail {service}/{service}.db");
        let script = format!(".timeout 20000\n{statements};");
        self.run_with(&line, script).ok().trim().into()
    }

    /// A service's audit entries of one event.
    pub(crate) fn audit(&self, service: &str, event: &str) -> Vec<Value> {
        let lines = self.sql(service, "SELECT entry FROM audit_entries ORDER BY seq");
        let entries = lines
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        entries.filter(|entry| entry["event"] == event).collect()
    }

    pub(crate) fn pid(&self, service: &str) -> u32 {
        self.read(&format!("run/{service}.pid"))
            .trim()
            .parse()
            .unwrap()
    }

    /// SIGKILL, and then waits for the demo to bring the service back. A resident SAM's device goes too.
    pub(crate) fn crash(&self, service: &str) {
        let mut names = vec![self.keeper(service), service];
        names.dedup();
        for name in names {
            let old = self.pid(name);
            signal(old, Signal::KILL);
            eventually("a new process", || (self.pid(name) != old).then_some(()));
        }
        self.wait_for(service);
    }

    /// SIGHUP, and then waits for the service to say how it went.
    pub(crate) fn reload(&self, service: &str) -> bool {
        let before = self.audit(service, "reloaded").len();
        signal(self.pid(service), Signal::HUP);
        eventually("the reload", || {
            self.audit(service, "reloaded")
                .get(before)
                .map(|entry| entry["outcome"] == "ok")
        })
    }

    /// OpenSC's tool, logged in to a service's SoftHSM token.
    pub(crate) fn pkcs11_tool(&self, service: &str, options: &str) -> Ran {
        let service = self.keeper(service);
        let (module, pin) = (
            muhar_hsm_sim::find_softhsm().unwrap(),
            self.read(&format!("{service}/token.pin")),
        );
        let line = format!(
            "pkcs11-tool --module {} --token-label muhar-{service} --login --pin env:PIN {options}",
            module.display()
        );
        let mut tool = command(self.folder.path(), &line);
        run(
            tool.env("SOFTHSM2_CONF", format!("{service}/softhsm2.conf"))
                .env("PIN", pin),
            b"",
        )
    }

    /// Makes `NAME.pem` and `NAME.key`.
    pub(crate) fn new_identity(&self, name: &str) {
        self.run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name} -keyout {name}.key -out {name}.pem"
        ))
        .ok();
    }

    /// What openssl sees of a TLS listener.
    pub(crate) fn served_at(&self, address: &str) -> String {
        let ran = self.run(&format!("openssl s_client -connect {address}"));
        String::from_utf8_lossy(&ran.stdout).into()
    }

    /// What openssl hears from the OCSP responder.
    pub(crate) fn ocsp(&self, certificate: &muhar_pki::Certificate) -> String {
        let (url, file) = (
            self.setting("ca", "authority", "url"),
            self.file(certificate.to_pem()),
        );
        self.run(&format!("openssl ocsp -no_proxy 127.0.0.1 -url {url}/ocsp -CAfile ca-chain.pem -issuer ca/issuing.pem -cert {file}")).ok()
    }

    /// For a change that the KMS carries to the CA in the background.
    #[track_caller]
    pub(crate) fn wait_for_ocsp(&self, certificate: &muhar_pki::Certificate, words: &str) {
        eventually(words, || {
            self.ocsp(certificate).contains(words).then_some(())
        });
    }

    /// The issuing CA's CRL, as openssl reads it.
    pub(crate) fn crl(&self) -> String {
        let url = format!("{}/issuing.crl", self.setting("ca", "authority", "url"));
        self.run_with(
            "openssl crl -inform DER -noout -text",
            super::responder::fetch(&url, b"").1,
        )
        .ok()
    }

    /// Gives its ports, to be held until it runs again.
    #[must_use]
    pub(crate) fn stop(&mut self) -> Vec<tokio::net::TcpSocket> {
        assert!(self.process.stop());
        super::ports::hold_all(self.read("state.json").as_bytes())
    }

    /// The same demo after a stop, with whatever was done to its files meanwhile.
    pub(crate) fn reopen(mut self, meanwhile: impl FnOnce(&Self)) -> Self {
        let _held = self.stop();
        meanwhile(&self);
        Self {
            users: self.users,
            ..Self::open(self.folder, "")
        }
    }

    fn wait_for(&self, service: &str) {
        let address = self.setting(
            service,
            if service == "kms" { "http" } else { "link" },
            "listen",
        );
        eventually("the service to listen", || {
            TcpStream::connect(&address).ok()
        });
    }

    /// Keeps a service down for a while, by hiding its settings from the restarts.
    pub(crate) fn without<T>(&self, service: &str, meanwhile: impl FnOnce() -> T) -> T {
        let (settings, old) = (self.path(&format!("{service}.toml")), self.pid(service));
        fs::rename(&settings, settings.with_extension("hidden")).unwrap();
        signal(old, Signal::KILL);
        eventually("the process to end", || {
            (self.pid(service) != old).then_some(())
        });
        let result = meanwhile();
        fs::rename(settings.with_extension("hidden"), &settings).unwrap();
        self.wait_for(service);
        result
    }

    #[track_caller]
    pub(crate) fn signer(&self, words: &str, username: &str, secrets: Value) -> Ran {
        let url = &self.url;
        let line = format!(
            "muhar signer {words} --url {url} --ca-cert tls-ca.pem --username {username} --secrets-stdin"
        );
        self.run_with(&line, secrets.to_string())
    }

    #[track_caller]
    pub(crate) fn try_enrol(&self, user: &User, options: &str, secrets: Value) -> Ran {
        let txnreq = super::asp::base64("enrol-1|http://127.0.0.1:9/back");
        self.signer(
            &format!("enrol --txnreq {txnreq} {options}"),
            user.username.as_str(),
            secrets,
        )
    }

    /// Gives the `txnrsp`.
    #[track_caller]
    pub(crate) fn enrol(&self, user: &User, options: &str) -> String {
        let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code(), "pin": PIN });
        self.try_enrol(user, options, secrets).ok()
    }

    #[track_caller]
    pub(crate) fn approve_once(&self, user: &User, txn: &Txn, options: &str) -> Ran {
        let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code() });
        self.signer(
            &format!("approve --txnref {} {options}", txn.txnref),
            user.username.as_str(),
            secrets,
        )
    }

    #[track_caller]
    pub(crate) fn approve(&self, user: &User, txn: &Txn, options: &str, pin: &str) -> Ran {
        let otp = self
            .read("kms.toml")
            .contains("hosting = \"ca\"")
            .then(|| user.code());
        let words = format!("approve --txnref {} {options}", txn.txnref);
        self.signer(
            &words,
            user.username.as_str(),
            json!({ "pin": pin, "otp": otp }),
        )
    }
}
