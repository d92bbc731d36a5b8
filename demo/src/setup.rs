//! Assembles the demo by running the commands that an operator would run.

use std::fs;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_files::{read_text, replace, write_new_private, write_new_public};
use muhar_lifecycle::SERVICES;
use muhar_pki::{Certificate, CertificateDraft, KeyAlgorithm, PrivateKey, Role, attribute};
use muhar_protocol::Hosting;
use tokio::net::TcpSocket;

use super::folder::{Folder, State};
use super::ports::Ports;
use super::{ASP_ID, Arguments, configs, officers};
use crate::sample::SAMPLE_ASP;

const DEFAULT_PORT: u16 = 8443;
/// There while the first set-up is unfinished, so that the next run knows the leftovers are its own.
const UNFINISHED: &str = "run/unfinished";
const OWN_FILES: [&str; 19] = [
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

pub(crate) async fn prepare(
    folder: &Folder,
    arguments: &Arguments,
) -> Result<(State, Vec<TcpSocket>)> {
    let (mut state, reserved) = match folder.load()? {
        Some(old) => reopen(folder, arguments, old).await?,
        None => create(folder, arguments).await?,
    };
    folder.save(&state)?;
    let _ = fs::remove_file(folder.path.join(UNFINISHED));
    if state.users.len() < arguments.users.into() {
        add_users(folder, &mut state, arguments.users.into()).await?;
        folder.save(&state)?;
    }
    Ok((state, reserved))
}

async fn create(folder: &Folder, arguments: &Arguments) -> Result<(State, Vec<TcpSocket>)> {
    let (ports, reserved) = Ports::default().reserve(arguments.port.or(Some(DEFAULT_PORT)))?;
    let mut state = State {
        path: folder.path.clone(),
        ports,
        hosting: arguments.hosting.unwrap_or(Hosting::Ca),
        database: arguments.database.clone(),
        users: Vec::new(),
        officer: None,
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
    let initialise = async |service: &str| {
        let given = arguments.sam_token.as_deref().filter(|_| service == "sam");
        write_new_private(
            &folder.path.join(format!("{service}.toml")),
            configs::text(service, &state, given)?,
        )?;
        if given.is_none() {
            folder.run(service, &["softhsm", "init"]).await?;
        }
        folder.run(service, &[service, "ceremony"]).await
    };
    // All three end before any error counts, so that none is still writing during a second try.
    let (kyc, ca, kms) = tokio::join!(initialise("kyc"), initialise("ca"), initialise("kms"));
    let transcripts = [kyc?, ca?, kms?, initialise("sam").await?];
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
    let officer = folder
        .run(
            "kyc",
            &[
                "kyc",
                "officer",
                "add",
                "demo-officer",
                "--full-name",
                "Demo Officer",
            ],
        )
        .await?;
    state.officer = Some(
        serde_json::from_slice(&officer)
            .context("`kyc officer add` printed something unexpected")?,
    );
    Ok((state, reserved))
}

async fn reopen(
    folder: &Folder,
    arguments: &Arguments,
    mut old: State,
) -> Result<(State, Vec<TcpSocket>)> {
    ensure!(
        arguments.database.is_none() || arguments.database == old.database,
        "--database: this demo was set up on another database; choose a new --dir"
    );
    let (ports, reserved) = old.ports.reserve(arguments.port)?;
    let new = State {
        path: folder.path.clone(),
        ports,
        hosting: arguments.hosting.unwrap_or(old.hosting),
        database: old.database.take(),
        users: std::mem::take(&mut old.users),
        officer: old.officer.take(),
    };
    let changes = configs::changes(&old, &new);
    let files = SERVICES.iter().flat_map(|service| {
        [
            format!("{service}.toml"),
            format!("{service}/softhsm2.conf"),
        ]
    });
    for path in files
        .chain(["ceremony.toml".into()])
        .filter(|_| !changes.is_empty())
        .map(|name| folder.path.join(name))
    {
        let text = read_text(&path)?.to_string();
        replace(
            &path,
            changes
                .iter()
                .fold(text, |text, (old, new)| text.replace(old, new)),
        )?;
    }
    if new.hosting != old.hosting {
        officers::amend(folder).await?;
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

async fn add_asp(
    folder: &Folder,
    id: &str,
    directory: &str,
    algorithm: KeyAlgorithm,
    options: &[&str],
) -> Result<()> {
    let file = create_signer(folder, id, directory, algorithm)?;
    folder
        .run(
            "kms",
            &[&["asp", "add", id, "--cert", &file], options].concat(),
        )
        .await
        .map(drop)
}

/// Gives the certificate's file.
fn create_signer(
    folder: &Folder,
    name: &str,
    directory: &str,
    algorithm: KeyAlgorithm,
) -> Result<String> {
    let (key, certificate) = certify(Role::MessageSigner, name, algorithm, None)?;
    let file = format!("{directory}/cert.pem");
    write_new_private(&folder.path.join(directory).join("key.pem"), key.to_pem()?)?;
    write_new_public(&folder.path.join(&file), certificate.to_pem())?;
    Ok(file)
}

/// The CA's key is thrown away, so trusting it trusts this one certificate and no other.
fn create_tls_certificate(folder: &Folder) -> Result<()> {
    let ca = certify(Role::RootCa, "Muhar Demo TLS CA", KeyAlgorithm::P256, None)?;
    let hosts = ["localhost", "127.0.0.1"].map(String::from);
    let (key, certificate) = certify(
        Role::TlsServer(&hosts),
        "localhost",
        KeyAlgorithm::P256,
        Some(&ca),
    )?;
    write_new_public(&folder.path.join("tls-ca.pem"), ca.1.to_pem())?;
    write_new_public(&folder.path.join("kms/tls.pem"), certificate.to_pem())?;
    write_new_private(&folder.path.join("kms/tls.key"), key.to_pem()?)
}

fn certify(
    role: Role<'_>,
    name: &str,
    algorithm: KeyAlgorithm,
    issuer: Option<&(PrivateKey, Certificate)>,
) -> Result<(PrivateKey, Certificate)> {
    let (key, now) = (PrivateKey::generate(algorithm)?, Timestamp::now());
    let (subject, end) = (
        muhar_pki::name(&[(attribute::CN, name)])?,
        now + SignedDuration::from_hours(24 * 800),
    );
    let draft = CertificateDraft::new(
        role,
        subject,
        key.public_key(),
        issuer.map(|issuer| &issuer.1),
        now,
        end,
    )?;
    let signature = issuer
        .map_or(&key, |issuer| &issuer.0)
        .sign(&draft.digest()?)?;
    Ok((key, draft.finish(&signature)?))
}
