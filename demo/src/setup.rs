//! Assembles the demo by running the commands that an operator would run.

use std::fs;

use anyhow::{Context, Result, ensure};
use muhar_files::{read_text, replace, write_new_public};
use muhar_kyc::Appointment;
use muhar_lifecycle::SERVICES;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::Hosting;
use tokio::net::TcpSocket;

use crate::certificates::{create_signer, create_tls_certificate};
use crate::folder::{ASP_ID, DEVICE, Folder, SAMPLE_ASP, SamForm, State};
use crate::ports::Ports;
use crate::supervisor::beside_device;
use crate::{configs, device, officers};

const DEFAULT_PORT: u16 = 8443;
/// There while the first set-up is unfinished, so that the next run knows the leftovers are its own.
const UNFINISHED: &str = "run/unfinished";
const OWN_FILES: [&str; 21] = [
    "device",
    "device.toml",
    "test-uidai",
    "test-bank",
    "test-esp",
    "sam",
    "kyc",
    "ca",
    "kms",
    "asp",
    "sample-site",
    "sam.toml",
    "kyc.toml",
    "ca.toml",
    "kms.toml",
    "tls-ca.pem",
    "ca-chain.pem",
    "accounts.toml",
    "officers",
    "ceremony.toml",
    "transcripts.txt",
];

/// As the options of `muhar demo` describe them.
pub struct Options {
    pub port: Option<u16>,
    pub hosting: Option<Hosting>,
    pub users: u16,
    pub database: Option<String>,
    /// For the benchmark: the text of a `[token]` table to use for the SAM.
    pub sam_token: Option<String>,
    pub sam: Option<SamForm>,
}

/// Sets the demo up, or reopens it. The sockets hold its ports.
pub async fn prepare(folder: &Folder, options: &Options) -> Result<(State, Vec<TcpSocket>)> {
    let (mut state, reserved) = match folder.load()? {
        Some(old) => reopen(folder, options, old).await?,
        None => create(folder, options).await?,
    };
    folder.save(&state)?;
    let _ = fs::remove_file(folder.path.join(UNFINISHED));
    if options.sam == Some(SamForm::Resident) && state.sam == SamForm::Single {
        device::move_in(folder, &mut state, options.sam_token.as_deref()).await?;
    }
    if state.users.len() < options.users.into() {
        add_users(folder, &mut state, options.users.into()).await?;
        folder.save(&state)?;
    }
    Ok((state, reserved))
}

async fn create(folder: &Folder, options: &Options) -> Result<(State, Vec<TcpSocket>)> {
    let (ports, reserved) = Ports::default().reserve(options.port.or(Some(DEFAULT_PORT)))?;
    let mut state = State {
        path: folder.path.clone(),
        ports,
        hosting: options.hosting.unwrap_or(Hosting::Ca),
        database: options.database.clone(),
        users: Vec::new(),
        officer: None,
        sam: options.sam.unwrap_or_default(),
    };
    let marker = folder.path.join(UNFINISHED);
    for path in OWN_FILES
        .map(|name| folder.path.join(name))
        .iter()
        .filter(|path| path.exists())
    {
        ensure!(
            marker.exists(),
            "--dir: {} is in the way; choose an empty directory",
            path.display()
        );
        fs::remove_dir_all(path).or_else(|_| fs::remove_file(path))?;
    }
    fs::write(&marker, "")?;

    write_new_public(
        &folder.path.join("ceremony.toml"),
        configs::ceremony(&state),
    )?;
    officers::create(folder).await?;
    for party in ["test-uidai", "test-bank", "test-esp"] {
        create_signer(folder, party, party, KeyAlgorithm::P256)?;
    }
    let initialise = async |service: &str, token| {
        configs::write(folder, service, &state, token).await?;
        folder.run(service, &[service, "ceremony"]).await
    };
    // All three end before any error counts, so that none is still writing during a second try.
    let (kyc, ca, kms) = tokio::join!(
        initialise("kyc", None),
        initialise("ca", None),
        initialise("kms", None)
    );
    let (kyc, ca, kms, token) = (kyc?, ca?, kms?, options.sam_token.as_deref());
    let sam = match state.sam {
        SamForm::Single => initialise("sam", token).await?,
        SamForm::Resident => {
            device::create(folder, &state, token).await?;
            beside_device(folder, &state, initialise("sam", Some(configs::TO_DEVICE))).await?
        }
    };
    let transcripts = [kyc, ca, kms, sam];
    write_new_public(
        &folder.path.join("transcripts.txt"),
        transcripts.join(&b'\n'),
    )?;

    // The chain, because a PKCS7 signature holds the signer's certificate alone.
    let read = |name| fs::read(folder.path.join(name));
    write_new_public(
        &folder.path.join("ca-chain.pem"),
        [read("ca/root.pem")?, read("ca/issuing.pem")?].concat(),
    )?;
    create_tls_certificate(folder)?;
    let asp = [
        "--name",
        "Demo ASP",
        "--origin",
        "http://127.0.0.1:*",
        "--allow-sha1",
    ];
    add_asp(folder, ASP_ID, "asp", KeyAlgorithm::Rsa2048, &asp).await?;
    let site = ["--name", "Sample Site", "--origin", "http://localhost:*"];
    add_asp(folder, SAMPLE_ASP, SAMPLE_ASP, KeyAlgorithm::P256, &site).await?;
    state.officer = Some(add_kyc_officer(folder).await?);
    Ok((state, reserved))
}

async fn reopen(
    folder: &Folder,
    options: &Options,
    mut old: State,
) -> Result<(State, Vec<TcpSocket>)> {
    ensure!(
        options.database.is_none() || options.database == old.database,
        "--database: this demo was set up on another database; choose a new --dir"
    );
    ensure!(
        options.sam != Some(SamForm::Single) || old.sam == SamForm::Single,
        "--sam: this demo's SAM is in its device, and nothing moves one out; choose a new --dir"
    );
    let (ports, reserved) = old.ports.reserve(options.port)?;
    let new = State {
        path: folder.path.clone(),
        ports,
        hosting: options.hosting.unwrap_or(old.hosting),
        database: old.database.take(),
        users: std::mem::take(&mut old.users),
        officer: old.officer.take(),
        sam: old.sam,
    };
    let changes = configs::changes(&old, &new);
    let files = SERVICES.iter().chain(&[DEVICE]).flat_map(|service| {
        [
            format!("{service}.toml"),
            format!("{service}/softhsm2.conf"),
        ]
    });
    for path in files
        .chain(["ceremony.toml".into()])
        .filter(|_| !changes.is_empty())
        .map(|name| folder.path.join(name))
        .filter(|path| path.exists())
    {
        let change = |text: String, (old, new): &(String, String)| text.replace(old, new);
        let text = changes.iter().fold(read_text(&path)?.to_string(), change);
        replace(&path, text)?;
    }
    if new.hosting != old.hosting {
        beside_device(folder, &new, officers::amend(folder)).await?;
    }
    Ok((new, reserved))
}

async fn add_users(folder: &Folder, state: &mut State, count: usize) -> Result<()> {
    let account = |number: usize| {
        format!(
            r#"[[account]]
username = "demo{number}"
name = "Demo User {number}"
mobile = "00000{number:05}"
pan = "DEMOP{:04}{}"
address = "{number} Example Street, Sample Nagar"
state = "Delhi"
postal_code = "110001"
kyc_type = "demo"

"#,
            number % 10_000,
            if number < 10_000 { 'A' } else { 'B' }
        )
    };
    let accounts: String = (state.users.len() + 1..=count).map(account).collect();
    replace(&folder.path.join("accounts.toml"), accounts)?;
    let output = folder.run("kyc", &["kyc", "add", "accounts.toml"]).await?;
    for welcome in serde_json::Deserializer::from_slice(&output).into_iter() {
        state
            .users
            .push(welcome.context("`kyc add` printed something unexpected")?);
    }
    Ok(())
}

async fn add_kyc_officer(folder: &Folder) -> Result<Appointment> {
    let who = ["demo-officer", "--full-name", "Demo Officer"];
    let words = [["kyc", "officer", "add"], who].concat();
    serde_json::from_slice(&folder.run("kyc", &words).await?)
        .context("`kyc officer add` printed something unexpected")
}

async fn add_asp(
    folder: &Folder,
    id: &str,
    directory: &str,
    algorithm: KeyAlgorithm,
    options: &[&str],
) -> Result<()> {
    let file = create_signer(folder, id, directory, algorithm)?;
    let words = [&["asp", "add", id, "--cert", &file], options].concat();
    folder.run("kms", &words).await.map(drop)
}
