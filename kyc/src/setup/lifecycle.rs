//! The settings file, the keys and the tables, and the service that they make.

use std::path::Path;
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use muhar_custody::{Charter, KeyKind, KeyName};
use muhar_database::{Schema, Store};
use muhar_files::SettingPath;
use muhar_lifecycle::{Doctor, Lost, Monitor, Node, Parts, Renewed, Service};
use muhar_network::link::Routes;
use muhar_network::{Stop, repeat};
use muhar_pki::KeyAlgorithm;
use serde::Deserialize;

use super::service::{Kyc, Parties};
use crate::flows::opening::sources;
use crate::flows::{access, catch_up, upstream};
use crate::gateways::{email, sms};
use crate::records::{purging, sealed_records};
use crate::routes::console;
use crate::routes::listener::{Address, InternalListener};
use crate::rules::passkey::RelyingParty;

pub(crate) const SEALING: KeyName = KeyName::first("kyc-sealing");
pub(crate) const TRANSPORT: KeyName = KeyName::first("kyc-transport");
pub(crate) const IDENTITY: KeyName = KeyName::first("kyc-identity");

const NEWS_INTERVAL: Duration = Duration::from_secs(1);
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

const KEYS: [(KeyName, KeyKind); 3] = [
    (SEALING, KeyKind::Sealing),
    (TRANSPORT, KeyKind::Transport),
    (IDENTITY, KeyKind::Signing(KeyAlgorithm::P256)),
];

const SCHEMA: Schema = Schema {
    service: "kyc",
    migrations: &[&[
        muhar_audit_writer::TABLES, muhar_lifecycle::TABLES,
        "CREATE TABLE accounts (
            username TEXT PRIMARY KEY, generation BIGINT NOT NULL REFERENCES generations,
            record BYTEA NOT NULL)",
        "CREATE INDEX accounts_by_generation ON accounts (generation, username)",
        "CREATE TABLE attempts (
            account TEXT NOT NULL, counter TEXT NOT NULL, failures BIGINT NOT NULL,
            paused_until BIGINT NOT NULL, revision BIGINT NOT NULL, PRIMARY KEY (account, counter))",
        "CREATE TABLE used_codes (
            account TEXT NOT NULL, step BIGINT NOT NULL, PRIMARY KEY (account, step))",
    ], &[
        "CREATE TABLE records (
            name TEXT PRIMARY KEY, generation BIGINT NOT NULL REFERENCES generations,
            record BYTEA NOT NULL, list TEXT NOT NULL, saved BIGINT NOT NULL, expires BIGINT NOT NULL)",
        "CREATE INDEX records_by_generation ON records (generation, name)",
        "CREATE INDEX records_by_list ON records (list, saved)",
        "CREATE INDEX records_by_expiry ON records (expires)",
        "CREATE TABLE identifiers (tag TEXT PRIMARY KEY, owner TEXT NOT NULL, expires BIGINT NOT NULL)",
        "CREATE INDEX identifiers_by_expiry ON identifiers (expires)",
        "CREATE TABLE evidence (
            locker TEXT NOT NULL, file BIGINT NOT NULL, part BIGINT NOT NULL, expires BIGINT NOT NULL,
            content BYTEA NOT NULL, PRIMARY KEY (locker, file, part))",
        "CREATE INDEX evidence_by_expiry ON evidence (expires)",
    ], &[
        muhar_lifecycle::CLOCKS,
            muhar_lifecycle::SETBACKS,
        "ALTER TABLE attempts ADD COLUMN saved BIGINT NOT NULL DEFAULT 0",
        "CREATE INDEX attempts_by_age ON attempts (saved)",
        "CREATE TABLE news (
            account TEXT NOT NULL, news TEXT NOT NULL, channel TEXT NOT NULL, time BIGINT NOT NULL,
            due BIGINT NOT NULL, attempts BIGINT NOT NULL, sent BIGINT NOT NULL,
            PRIMARY KEY (account, news, channel))",
        "CREATE INDEX news_by_due ON news (due)",
    ]],
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Where the ceremony writes the public key by which others know this service.
    identity_file: SettingPath,
    link: muhar_network::link::ServerSettings,
    token: muhar_hsm::Settings,
    database: muhar_database::Settings,
    #[serde(default)]
    audit: muhar_audit_writer::Settings,
    monitor: Option<Monitor>,
    /// Names the service in messages and in authenticator apps.
    #[serde(default = "usual_name")]
    pub(crate) name: String,
    pub(crate) sms: Option<sms::Settings>,
    pub(crate) email: Option<email::Settings>,
    pub(crate) passkeys: Option<RelyingParty>,
    #[serde(default)]
    pub(crate) opening: sources::Settings,
    pub(crate) console: Option<console::Settings>,
    pub(crate) access: Option<access::Settings>,
    pub(crate) upstream: Option<upstream::Settings>,
}

fn usual_name() -> String {
    "eSign".into()
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_files::load(path)?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    fn addresses(&self) -> [Option<Address<'_>>; 2] {
        [
            self.console.as_ref().map(console::Settings::address),
            self.access.as_ref().map(access::Settings::address),
        ]
    }

    /// Not UIDAI, which has signed under expired certificates, nor a party that gave a bare key.
    fn examine_partners(&self, doctor: &mut Doctor) {
        let banks = self
            .opening
            .bank
            .iter()
            .map(|bank| (format!("the bank {}", bank.name), &bank.certificates[..]));
        let esps = self.access.iter().flat_map(|access| &access.esp);
        let esps = esps.map(|esp| (format!("the ESP {}", esp.id), slice::from_ref(&esp.key)));
        let upstream = self.upstream.as_ref();
        let provider =
            upstream.map(|upstream| ("upstream.key".into(), slice::from_ref(&upstream.key)));
        for (who, files) in banks.chain(esps).chain(provider) {
            if let Ok(certificates) = sources::certificates(files) {
                let remedy = "get its next one, name that in the settings, and restart the service";
                doctor.partner(&who, certificates, remedy);
            }
        }
        for (table, file) in [
            ("sms", self.sms.as_ref().map(|sms| &sms.ca_certificate)),
            (
                "email",
                self.email.as_ref().map(|email| &email.ca_certificate),
            ),
            (
                "opening.eko",
                self.opening.eko.as_ref().map(|eko| &eko.ca_certificate),
            ),
            (
                "upstream",
                upstream.map(|upstream| &upstream.ca_certificate),
            ),
        ] {
            if let Some(Some(file)) = file {
                doctor.authorities(&format!("{table}.ca_certificate"), file);
            }
        }
    }

    pub(crate) async fn open_store(&self) -> Result<Store> {
        Store::open(&self.database, &SCHEMA).await
    }
}

impl Service for Settings {
    const SCHEMA: Schema = SCHEMA;
    const PROGRAM: &str = "muhar kyc";
    const ROTATING: &[KeyName] = &[SEALING, TRANSPORT];
    const COUNT_OLD: Option<&str> = Some(
        "SELECT (SELECT count(*) FROM accounts WHERE generation < $1)
        + (SELECT count(*) FROM records WHERE generation < $1) AS count",
    );
    const BACKLOGS: &[(&str, &str)] = &[
        (
            "applications",
            "SELECT count(*) AS count FROM records WHERE list = 'waiting'",
        ),
        ("news", "SELECT count(*) AS count FROM news WHERE due > 0"),
    ];

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: Some(&self.token),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        KEYS.into()
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let names = ["console.certificate", "access.certificate"]
            .into_iter()
            .zip(self.addresses());
        let internal = names.filter_map(|(name, address)| Some((name, address?.certificate()?)));
        self.link
            .certificates()
            .into_iter()
            .chain(internal)
            .collect()
    }

    fn prepare(&self) -> Result<()> {
        muhar_files::ensure_absent(&self.identity_file).context("identity_file")?;
        self.link.create_files(SCHEMA.service)
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        node.publish(IDENTITY, &self.identity_file).await?;
        Ok(format!(
            "The KYC service's public key is in {}.",
            self.identity_file.display()
        ))
    }

    async fn renew(node: &Node, after: &str) -> Result<Renewed> {
        sealed_records::renew(node, after).await
    }

    async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, _: Option<&Node>, doctor: &mut Doctor) {
        let link = self.link.read_clients().and_then(|_| self.link.check());
        doctor.check(
            "link's key, secret and clients",
            link,
            "correct the [link] setting that is named",
        );
        let parties = || {
            Parties::new(self)?;
            self.access
                .as_ref()
                .map(access::Settings::esps)
                .transpose()?;
            self.addresses()
                .into_iter()
                .flatten()
                .try_for_each(|address| InternalListener::new(address).map(drop))
        };
        doctor.check(
            "settings for gateways, identity sources and private listeners",
            parties(),
            "correct the setting that is named",
        );
        self.examine_partners(doctor);
    }
}

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node, link) = (
        Stop::on_signal()?,
        Node::open(&settings).await?,
        &settings.link,
    );
    let kyc = Arc::new(Kyc::new(&node, &settings).await?);
    let (routes, reloader) =
        Routes::bind(link, link.read_clients()?, node.log.clone(), kyc.clone()).await?;
    let routes = routes
        .route(Kyc::describe)
        .route(Kyc::initiate)
        .route(Kyc::authenticate)
        .route(Kyc::request_code)
        .route(Kyc::run_errand)
        .route(Kyc::queue_key_news)
        .route(Kyc::is_named_by)
        .route(Kyc::receive_from_bank);
    let routers = [
        settings
            .console
            .as_ref()
            .map(|console| console::routes(kyc.clone(), console)),
        settings
            .access
            .as_ref()
            .map(|access| access::routes(kyc.clone(), access))
            .transpose()?,
    ];
    let (mut listeners, mut serving) = (Vec::new(), tokio::task::JoinSet::new());
    for (address, router) in settings
        .addresses()
        .into_iter()
        .flatten()
        .zip(routers.into_iter().flatten())
    {
        let listener = InternalListener::new(address)?;
        serving.spawn(listener.bind(router, stop.clone()).await?);
        listeners.push(listener);
    }
    let adopt = async |charter: &Charter| kyc.follow(charter).await;
    let reload = |_: &Charter| {
        reloader.reload(link, link.read_clients()?)?;
        listeners.iter().try_for_each(InternalListener::reload)
    };
    let work = async {
        let all = async {
            tokio::try_join!(routes.serve(stop.clone()), async {
                Ok(serving.join_all().await)
            })
        };
        tokio::select! {
            served = all => served.map(drop),
            never = repeat("telling holders", NEWS_INTERVAL, || kyc.send_news()) => match never {},
            never = repeat("purging", PURGE_INTERVAL, || purging::purge(&node)) => match never {},
        }
    };
    node.serve(&settings, &stop, adopt, reload, work).await
}
