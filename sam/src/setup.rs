//! The settings file, and the service that it describes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_custody::{Charter, KeyKind, KeyName, Recipient, SignedOrder, Trust};
use muhar_database::{Schema, Store};
use muhar_files::SettingPath;
use muhar_hsm::Trial;
use muhar_lifecycle::{
    Doctor, Legacy, Lifecycle, Lost, Monitor, Node, Parts, Renewed, Resident, Service,
};
use muhar_network::link::Routes;
use muhar_network::{Stop, repeat};
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::{CertificateId, Signed, Username};
use muhar_sam_core::device::{Command, Stage};
use muhar_sam_core::keys;
use muhar_sam_link::{End, Lane};
use muhar_terminal::print;
use serde::Deserialize;

use crate::in_process::warn_of_key_wrap;
use crate::resident::{Host, Link};
use crate::service::{Form, Sam};
use crate::{expiry, ledger, operator, spare_keys};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Whom the SAM trusts is not here. That is in its charter.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// Where the ceremony writes the public key by which others know this SAM.
    identity_file: SettingPath,
    #[serde(default = "default_spare_keys")]
    spare_rsa_keys: u16,
    link: muhar_network::link::ServerSettings,
    /// One of the two: this process's own token, or the device that has it.
    token: Option<muhar_hsm::Settings>,
    device: Option<muhar_sam_link::Settings>,
    database: muhar_database::Settings,
    #[serde(default)]
    audit: muhar_audit_writer::Settings,
    monitor: Option<Monitor>,
}

fn default_spare_keys() -> u16 {
    64
}

impl Settings {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_files::load(path)?;
        ensure!(
            settings.link.clients.is_none(),
            "link.clients: the SAM's callers are sealed in its charter; `muhar-sam order amend` changes them"
        );
        match (&settings.token, &settings.device) {
            (Some(token), None) => token.enter_environment()?,
            (None, Some(device)) => device.check(End::Host)?,
            _ => bail!(
                "{}: the SAM needs a [token] table or a [device] table, and not both",
                path.display()
            ),
        }
        Ok(settings)
    }

    /// Makes the key and certificate by which a device on another host knows this one.
    pub(crate) fn pair(&self) -> Result<()> {
        let made = self
            .device
            .as_ref()
            .map(|device| device.create_files(End::Host));
        let certificate = made
            .transpose()?
            .flatten()
            .context("only a [device] table with an `address` needs this")?;
        print([format!(
            "Give {} to the device's keeper.",
            certificate.display()
        )])
    }

    fn to_device(&self) -> Result<Link> {
        Ok(Link::new(
            self.device
                .as_ref()
                .context("these settings have no [device]")?,
        ))
    }
}

impl Service for Settings {
    const SCHEMA: Schema = ledger::SCHEMA;
    const PROGRAM: &str = "muhar-sam";
    const ROTATING: &[KeyName] = &keys::ROTATING;
    const COUNT_OLD: Option<&str> =
        Some("SELECT count(*) AS count FROM keys WHERE generation < $1");
    const BACKLOGS: &[(&str, &str)] = &[(
        "notices",
        "SELECT count(*) AS count FROM notices WHERE waiting_since > 0",
    )];

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: self.token.as_ref(),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        let is_logs = |key: &_| muhar_audit_writer::KEYS.contains(key);
        keys::ALL.into_iter().filter(|key| !is_logs(key)).collect()
    }

    fn replaceable(&self) -> Vec<(&'static str, KeyName, KeyKind)> {
        vec![(
            "identity",
            keys::IDENTITY,
            KeyKind::Signing(KeyAlgorithm::P256),
        )]
    }

    fn is_resident(&self) -> bool {
        self.device.is_some()
    }

    fn resident(&self, store: &Store) -> Result<Arc<dyn Resident>> {
        Ok(Arc::new(Host::start(
            self.to_device()?,
            store,
            &self.audit,
        )?))
    }

    fn trials(&self) -> Vec<Trial> {
        [KeyAlgorithm::Rsa2048, KeyAlgorithm::Rsa3072]
            .into_iter()
            .flat_map(|rsa| [Trial::Sign(rsa), Trial::Wrap(rsa), Trial::Rewrap(rsa)])
            .collect()
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let devices = self.device.iter().flat_map(|device| device.certificates());
        self.link
            .certificates()
            .into_iter()
            .chain(devices)
            .collect()
    }
}

impl Lifecycle for Settings {
    fn ceremony_files(&self) -> Vec<&Path> {
        [vec![&*self.identity_file], self.link.files()].concat()
    }

    fn prepare(&self) -> Result<()> {
        muhar_files::ensure_absent(&self.identity_file).context("identity_file")?;
        self.link.create_files("sam")
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        self.announce(node).await?;
        let file = self.identity_file.display();
        Ok(format!("The SAM's public key is in {file}."))
    }

    async fn announce(&self, node: &Node) -> Result<Option<String>> {
        node.publish_identity(keys::IDENTITY, Legacy::Key, &self.identity_file)
            .await
    }

    async fn renew(node: &Node, after: &str) -> Result<Renewed> {
        operator::renew(node, after).await
    }

    async fn standing_since(
        node: &Node,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<Timestamp> {
        operator::standing_since(node, account, certificate).await
    }

    async fn offer(&self) -> Result<Signed<Recipient>> {
        self.to_device()?.demand(Lane::Slow, &Command::Offer).await
    }

    async fn obey(node: &Node, order: SignedOrder) -> Result<()> {
        operator::obey(node, order).await
    }

    async fn catch_up(&self, node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        crate::catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) {
        let remedy = "correct the [link] setting that is named";
        doctor.check("link's key and secret", self.link.check(), remedy);
        if let Ok(link) = self.to_device() {
            let remedy = "start the device, or correct [device]; finish a restore or a move by running it again";
            doctor.check(
                "the device, and its state",
                check_serving(&link).await,
                remedy,
            );
        }
        let charter = node.map(Node::charter);
        let trust = charter.iter().filter_map(|it| it.terms.trust.as_ref());
        let remedy =
            "put its successor in its place in the ceremony file, and run `muhar-sam order amend`";
        for (part, der) in trust.flat_map(Trust::certificates) {
            let certificate = Certificate::from_der(der).map_err(Into::into);
            doctor.certificate(&format!("the charter's {part}"), certificate, remedy);
        }
    }
}

pub(crate) async fn serve(settings: Settings) -> Result<()> {
    let stop = Stop::on_signal()?;
    let node = Node::open(&settings).await?;
    // Before the port opens, since the trial may generate an RSA key.
    warn_of_key_wrap(&node).await;
    let sam = Arc::new(Sam::new(&node).await?);
    if let Form::Resident(host) = &sam.form {
        check_serving(&host.link).await?;
    }
    let callers = clients(&node.charter())?;
    let (routes, reloader) =
        Routes::bind(&settings.link, callers, node.log.clone(), sam.clone()).await?;
    let routes = routes
        .route(Sam::initiate_enrolment)
        .route(Sam::enrol_certificate)
        .route(Sam::abandon_enrolment)
        .route(Sam::repeat_receipt)
        .route(Sam::initiate_signing)
        .route(Sam::authenticate)
        .route(Sam::perform_signing)
        .route(Sam::sign_once)
        .route(Sam::receipt)
        .route(Sam::receipts)
        .route(Sam::manage_key)
        .route(Sam::revoke_lost_key)
        .route(Sam::follow_ca)
        .route(Sam::last_restore)
        .route(Sam::notices)
        .route(Sam::notice_delivered);
    let adopt = async |charter: &Charter| match &sam.form {
        Form::InProcess(core) => core.follow(charter).await,
        Form::Resident(_) => Ok(()),
    };
    let reload = |charter: &Charter| reloader.reload(&settings.link, clients(charter)?);

    let work = async {
        tokio::select! {
            served = routes.serve(stop.clone()) => served,
            never = spare_keys::keep_filled(&sam, settings.spare_rsa_keys) => match never {},
            never = repeat("destroying expired keys", SWEEP_INTERVAL, || expiry::sweep(&sam, &node.clock)) => match never {},
        }
    };
    node.serve(&settings, &stop, adopt, reload, work).await
}

async fn check_serving(link: &Link) -> Result<()> {
    let status = link.status().await?;
    ensure!(
        status.installation.is_some(),
        "it is blank: it awaits `ceremony`, a restore or a move"
    );
    ensure!(
        status.stage == Stage::Serving,
        "the device's restore or move was cut short; run it again"
    );
    Ok(())
}

fn clients(charter: &Charter) -> Result<Vec<Certificate>> {
    let sealed = charter.terms.trust.as_ref();
    let (_, _, clients) = sealed.context("the charter is not a SAM's")?.parse()?;
    Ok(clients)
}
