//! The scratch installation: the demo's processes, with keys enrolled and stored.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::body::Bytes;
use muhar_demo::{Folder, SamForm, Supervisor};
use muhar_network::link::{Client, ClientIdentity, ClientSettings};
use muhar_network::{Listener, Stop};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{Hosting, Pin, ResCode, SignatureType};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::cpu::Processes;
use crate::load::{Account, Driver, Key, res_code};
use crate::{latency, past, second_process};

/// The rates are for many addresses and ASPs, and here all the load is one's.
const LIMITS: &str =
    "\n[limits]\nper_address = 1000000\nper_asp = 1000000\nfailed_logins_per_address = 1000000\n";

pub(crate) const RECEIPTS: u64 = 201;

/// As the options of `muhar bench` describe them.
pub struct Options {
    pub seconds: u16,
    pub algorithm: KeyAlgorithm,
    pub documents: u8,
    pub signature: SignatureType,
    pub hosting: Hosting,
    pub keys: u32,
    pub clients: u16,
    pub database: Option<String>,
    pub token: Option<PathBuf>,
    pub sam: SamForm,
    pub latency: u16,
    pub is_one_time: bool,
    pub entries: u32,
    pub transactions: u32,
}

#[derive(Clone)]
pub(crate) struct Installation(Arc<Parts>);

pub(crate) struct Parts {
    pub(crate) driver: Driver,
    pub(crate) sam: Client,
    pub(crate) kyc: Option<Client>,
    pub(crate) pin: Pin,
    pub(crate) documents: u8,
    pub(crate) signature: SignatureType,
    /// The keys' algorithm, if each transaction has its own.
    pub(crate) one_time: Option<KeyAlgorithm>,
    pub(crate) processes: Processes,
    pub(crate) clients: u16,
    pub(crate) callback_port: u16,
    pub(crate) stored_keys: u32,
    /// From starting the processes to all of them listening.
    pub(crate) start: Duration,
    /// The signings whose receipts are timed: from all over the past, or else the first real ones.
    pub(crate) receipts: Mutex<Vec<ResCode>>,
    signers: Vec<(Account, Key)>,
    signings: AtomicUsize,
    verified: AtomicUsize,
    awaited: Arc<Awaited>,
    _held: (Vec<tokio::net::TcpSocket>, JoinSet<()>),
}

type Awaited = Mutex<HashMap<ResCode, oneshot::Sender<Bytes>>>;

#[derive(Deserialize)]
struct Links {
    link: ClientIdentity,
    sam: ClientSettings,
    kyc: ClientSettings,
}

impl Installation {
    pub(crate) async fn build(
        folder: &Folder,
        supervisor: &mut Supervisor<'_>,
        options: &Options,
    ) -> Result<Self> {
        let algorithm = options.algorithm;
        ensure!(
            options.entries == 0 || options.sam == SamForm::Single,
            "--entries needs --sam single, since only its device writes a resident SAM's log"
        );
        let simulator = (options.latency > 0).then(latency::find_module);
        let simulator = simulator.transpose()?;
        let needs_codes = options.hosting == Hosting::Ca || options.is_one_time;
        let users = match algorithm {
            // Each signing spends a one-time code, and an account has only two at a time.
            _ if needs_codes => (1000 * u32::from(options.seconds)).clamp(2000, 10_000),
            KeyAlgorithm::P256 => options.keys.min(1000),
            _ => options.keys.min(100),
        };
        eprintln!("Setting up, with {users} signers.");
        let token = options.token.as_deref().map(token_table);
        let stored = options.keys.saturating_sub(users);
        let mut demo = muhar_demo::Options {
            port: Some(0),
            hosting: Some(options.hosting),
            users: users as u16,
            database: options.database.clone(),
            sam_token: token.transpose().context("--token")?,
            // A device takes up stored keys only in a move.
            sam: (stored == 0).then_some(options.sam),
        };
        let mut prepared = muhar_demo::prepare(folder, &demo).await?;
        if stored > 0 {
            second_process::store(folder, "--store", stored).await?;
            drop(prepared);
            demo.sam = Some(options.sam);
            prepared = muhar_demo::prepare(folder, &demo).await?;
        }
        let (state, ports) = prepared;
        let kms = folder.path.join("kms.toml");
        muhar_files::replace(&kms, muhar_files::read_text(&kms)?.to_string() + LIMITS)?;
        if let Some(module) = &simulator {
            latency::interpose(folder, module)?;
        }
        supervisor.start(&state).await?;

        let driver = Driver::new(&folder.path, &state.ports.https_url())?;
        let pin = "739154-bench".parse()?;
        let accounts = serde_json::from_value(serde_json::to_value(&state.users)?)?;
        let (driver, signers) = enrol(driver, accounts, algorithm, &pin).await?;
        let (awaited, links) = (Arc::<Awaited>::default(), muhar_files::load::<Links>(&kms)?);
        let (callback_port, inbox) = listen(awaited.clone()).await?;
        if options.transactions > 0 {
            // The first is the model for the second, which is of the usual size.
            for (account, _) in signers.iter().cycle().take(2) {
                let asked =
                    driver.prepare(options.documents, options.signature, callback_port, 60)?;
                let res_code = res_code(&driver.send(&asked).await?).context("no resCode")?;
                driver
                    .approve(account, &asked.request, res_code, &pin)
                    .await?;
            }
        }
        supervisor.halt().await;
        add_past(folder, options).await?;
        let started = Instant::now();
        supervisor.start(&state).await?;
        let start = started.elapsed();
        if simulator.is_some() {
            latency::begin(folder, options.latency)?;
        }
        let spread =
            |at| past::res_code_of((u64::from(options.entries / 2) * at / RECEIPTS) as u32);
        let receipts = (0..RECEIPTS).filter(|_| options.entries > 1).map(spread);
        Ok(Self(Arc::new(Parts {
            receipts: Mutex::new(receipts.collect()),
            driver,
            sam: Client::new("sam", &links.link, &links.sam)?,
            kyc: (options.hosting == Hosting::Ca)
                .then(|| Client::new("kyc", &links.link, &links.kyc))
                .transpose()?,
            pin,
            documents: options.documents,
            signature: options.signature,
            one_time: options.is_one_time.then_some(algorithm),
            processes: Processes::of(folder),
            clients: options.clients,
            callback_port,
            stored_keys: options.keys.max(users),
            start,
            signers,
            signings: AtomicUsize::new(0),
            verified: AtomicUsize::new(0),
            awaited,
            _held: (ports, inbox),
        })))
    }

    /// Each in turn. Gives its number.
    pub(crate) fn next_signer(&self) -> usize {
        self.signings.fetch_add(1, Relaxed) % self.signers.len()
    }

    pub(crate) fn signer(&self, number: usize) -> &(Account, Key) {
        &self.signers[number]
    }

    pub(crate) fn signings(&self) -> usize {
        self.signings.load(Relaxed)
    }

    pub(crate) fn count_verified(&self, signatures: usize) {
        self.verified.fetch_add(signatures, Relaxed);
    }

    pub(crate) fn verified(&self) -> usize {
        self.verified.load(Relaxed)
    }

    pub(crate) fn await_callback(&self, res_code: ResCode) -> oneshot::Receiver<Bytes> {
        let (sender, receiver) = oneshot::channel();
        self.awaited.lock().insert(res_code, sender);
        receiver
    }
}

impl std::ops::Deref for Installation {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}

async fn add_past(folder: &Folder, options: &Options) -> Result<()> {
    if options.entries > 0 {
        second_process::store(folder, "--store-entries", options.entries).await?;
    }
    if options.transactions > 0 {
        past::store_transactions(folder, options.transactions).await?;
    }
    match &options.database {
        Some(url) if options.entries > 0 || options.transactions > 0 => past::settle(url).await,
        _ => Ok(()),
    }
}

/// The table as text, with its paths made absolute.
fn token_table(path: &Path) -> Result<String> {
    #[derive(Deserialize, serde::Serialize)]
    struct File<T> {
        token: T,
    }
    let File { token: read } = muhar_files::load::<File<muhar_hsm::Settings>>(path)?;
    let mut file: File<toml::Table> = muhar_files::load(path)?;
    for (key, path) in [("module", &read.module), ("pin_file", &read.pin_file)] {
        file.token
            .insert(key.into(), path.to_string_lossy().as_ref().into());
    }
    Ok(toml::to_string(&file)?)
}

async fn enrol(
    driver: Driver,
    accounts: Vec<Account>,
    algorithm: KeyAlgorithm,
    pin: &Pin,
) -> Result<(Driver, Vec<(Account, Key)>)> {
    let (driver, mut running, mut signers) = (Arc::new(driver), JoinSet::new(), Vec::new());
    for account in accounts {
        if running.len() >= 16 {
            let ended = running.join_next().await;
            signers.push(ended.context("no enrolment is running")???);
        }
        let (driver, pin) = (driver.clone(), pin.clone());
        running.spawn(async move {
            let key = driver.enrol(&account, algorithm, &pin).await;
            key.map(|key| (account, key))
        });
    }
    for signer in running.join_all().await {
        signers.push(signer?);
    }
    let driver = Arc::into_inner(driver).context("an enrolment is still running")?;
    Ok((driver, signers))
}

/// The ASP's callback endpoint.
async fn listen(awaited: Arc<Awaited>) -> Result<(u16, JoinSet<()>)> {
    let receive = async move |body: Bytes| {
        let waiting = res_code(&body).and_then(|code| awaited.lock().remove(&code));
        drop(waiting.map(|waiting| waiting.send(body)));
    };
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None).await?;
    let mut task = JoinSet::new();
    let port = listener.address()?.port();
    task.spawn(listener.serve(axum::Router::new().fallback(receive), Stop::never()));
    Ok((port, task))
}
