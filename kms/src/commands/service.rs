//! The KMS's part in the commands that every service has.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_custody::{KeyKind, KeyName};
use muhar_database::{Schema, Statement};
use muhar_lifecycle::{Doctor, Lost, Node, Parts, Service};
use muhar_network::link::Client;
use muhar_pki::{Certificate, PrivateKey};
use muhar_protocol::api::{GetNotices, InitiateAuthentication, InitiateSigning};
use muhar_protocol::{CeremonyId, CertificateId, Username};
use muhar_validation::Anchors;

use crate::clients::esp::{ALGORITHM, Esp, KEY, Key};
use crate::clients::validation::Checker;
use crate::records::asps::Registry;
use crate::records::mac_key::MacKey;
use crate::records::transactions;
use crate::settings::Settings;

impl Service for Settings {
    const SCHEMA: Schema = crate::records::schema::SCHEMA;
    const PROGRAM: &str = "muhar kms";
    const ROTATING: &[KeyName] = &[KEY];
    const BACKLOGS: &[(&str, &str)] = &[
        (
            "transactions",
            "SELECT count(*) AS count FROM transactions WHERE ended = 0",
        ),
        ("callbacks", "SELECT count(*) AS count FROM outbox"),
        ("news", "SELECT count(*) AS count FROM news"),
    ];

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: self.token.as_ref(),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        self.token
            .iter()
            .map(|_| (KEY, KeyKind::Signing(ALGORITHM)))
            .collect()
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let mut all: Vec<(_, &Path)> = vec![
            ("esp.certificate", &self.esp.certificate),
            ("link.certificate", &self.link.certificate),
            ("sam.certificate", &self.sam.certificate),
            ("kyc.certificate", &self.kyc.certificate),
            ("ca.certificate", &self.ca.certificate),
            ("trust.ca_chain", &self.trust.ca_chain),
        ];
        all.extend(
            self.https
                .iter()
                .map(|https| ("https.certificate", &*https.certificate)),
        );
        let tsa = self.timestamp.as_ref();
        let tsa_roots = tsa.and_then(|tsa| tsa.ca_certificates.as_deref());
        all.extend(tsa_roots.map(|path| ("timestamp.ca_certificates", path)));
        all
    }

    fn prepare(&self) -> Result<()> {
        match &self.esp.key {
            Some(supplied) if supplied.exists() => {
                drop(PrivateKey::read(supplied).context("esp.key")?)
            }
            file => {
                muhar_files::ensure_absent(&self.esp.certificate).context("esp.certificate")?;
                if let Some(file) = file {
                    muhar_files::write_new_private(
                        file,
                        PrivateKey::generate(ALGORITHM)?.to_pem()?,
                    )?;
                }
            }
        }
        self.link.create_files()
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        MacKey::create(node.store()).await?;
        let path = &self.esp.certificate;
        if !path.exists() {
            muhar_files::write_new_public(
                path,
                Key::newest(&self.esp, node)?
                    .certify(&self.name, true)
                    .await?,
            )?;
        }
        Ok(format!(
            "ASPs verify the KMS's responses with {}.",
            path.display()
        ))
    }

    async fn check_retirement(&self, node: &Node) -> Result<()> {
        let charter = node.charter();
        ensure!(
            Esp::open(&self.esp, node, &charter)?.is_of(charter.generation),
            "esp.certificate is still for the old key. Get one with `muhar kms csr`, give it to your ASPs, put it in that file, send each node SIGHUP, and run this again"
        );
        Ok(())
    }

    fn after_setback() -> Vec<Statement> {
        vec![transactions::doubt_waiting()]
    }

    async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        crate::commands::catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) {
        let remedy = "correct the setting that is named";
        doctor.check(
            "TLS key, CA chain and TSA settings",
            self.tls().and_then(|_| self.signatures()),
            remedy,
        );
        if let Some(node) = node {
            doctor.check(
                "ESP's key",
                Esp::open(&self.esp, node, &node.charter()),
                remedy,
            );
            examine_asps(node, doctor).await;
        }
        if let Some(file) = &self.callbacks.ca_certificates {
            doctor.authorities("callbacks.ca_certificates", file);
        }
        let mut reached = Vec::new();
        for (name, settings) in [("sam", &self.sam), ("kyc", &self.kyc), ("ca", &self.ca)] {
            let Some(client) = doctor.check(
                &format!("[{name}]"),
                Client::new(name, &self.link, settings),
                remedy,
            ) else {
                continue;
            };
            let remedy = format!(
                "start it, and compare [{name}] here with [link] there: the address, both certificates and the secret"
            );
            let mut is_whole = true;
            for (url, clock) in client.probe().await {
                let clock = doctor.check(&format!("peer {name} at {url}"), clock, &remedy);
                is_whole &= clock.map(|clock| doctor.clock(name, clock)).is_some();
            }
            reached.extend(is_whole.then_some(client));
        }
        if let [sam, kyc, _] = &reached[..] {
            let remedy = "copy the services' identity files to [trust], and take `hosting` from `muhar-sam transcript`";
            doctor.check(
                "peers' identities and hosting mode",
                self.compare_with(sam, kyc).await,
                remedy,
            );
        }
        let remedy = "let this host reach the CA's authority.url: nothing is signed without it";
        doctor.check(
            "revocation data of trust.ca_chain",
            self.fetch_revocation_data().await,
            remedy,
        );
    }
}

impl Settings {
    async fn compare_with(&self, sam: &Client, kyc: &Client) -> Result<()> {
        let ((sam_key, kyc_key), ceremony) = (self.identity_keys()?, CeremonyId::random());
        let (username, certificate_id): (Username, _) =
            ("doctor".parse()?, CertificateId::random());
        let offered = kyc
            .call(
                ceremony,
                InitiateAuthentication {
                    username: username.clone(),
                },
            )
            .await?;
        offered
            .encryption_key
            .verify(&kyc_key)
            .context("trust.kyc_key is not this KYC service's")?;
        let offered = sam
            .call(
                ceremony,
                InitiateSigning {
                    username,
                    certificate_id,
                },
            )
            .await?;
        offered
            .encryption_key
            .verify(&sam_key)
            .context("trust.sam_key is not this SAM's")?;
        let hosting = sam.call(ceremony, GetNotices {}).await?.hosting;
        ensure!(
            hosting == self.hosting,
            "the SAM's hosting mode is {:?}",
            hosting.as_str()
        );
        Ok(())
    }

    async fn fetch_revocation_data(&self) -> Result<()> {
        let (anchors, checker, now) = (
            Anchors::read(&self.trust.ca_chain)?,
            Checker::new()?,
            Timestamp::now(),
        );
        for der in Certificate::read_all_der(&self.trust.ca_chain)? {
            checker
                .check_where_possible(
                    &anchors.chain(&Certificate::from_der(&der)?, &[], now)?,
                    now,
                )
                .await?;
        }
        Ok(())
    }
}

async fn examine_asps(node: &Node, doctor: &mut Doctor) {
    let all = Registry::new(node.log.clone()).list().await;
    let remedy = "restore the database from a backup";
    let all = doctor.check("ASPs' registrations", all.map_err(Into::into), remedy);
    for asp in all.iter().flatten().filter(|asp| asp.enabled) {
        doctor.partner(
            &format!("the ASP {} ({})", asp.id, asp.name),
            asp.parsed_certificates().collect(),
            &format!(
                "get its next one, and run `muhar asp update {} --cert PRESENT --cert NEXT`",
                asp.id
            ),
        );
    }
}

/// For the ESP's newest key: a request for a certificate, or a self-signed one, as PEM.
pub async fn esp_request(settings: &Settings, is_self_signed: bool) -> Result<String> {
    Key::newest(&settings.esp, &Node::open(settings).await?)?
        .certify(&settings.name, is_self_signed)
        .await
}
