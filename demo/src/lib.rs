//! `muhar demo`: all four services on loopback, as separate processes, and a sample ASP.

mod configs;
pub(crate) mod folder;
mod officers;
mod ports;
pub(crate) mod setup;
pub(crate) mod supervisor;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use muhar_network::{Listener, Stop};
use muhar_protocol::Hosting;
use serde_json::json;

use self::folder::{Folder, State};
use self::ports::address;
use self::supervisor::Supervisor;
use crate::sample;

const ASP_ID: &str = "demo-asp";

#[derive(Args)]
pub(crate) struct Arguments {
    /// Where the demo keeps its files. One that is already set up is reopened.
    #[arg(long, default_value = "muhar-demo")]
    pub(crate) dir: PathBuf,
    /// The KMS's HTTPS port; 0 picks a free one [default: 8443, or the last one used].
    #[arg(long, value_name = "N")]
    pub(crate) port: Option<u16>,
    /// With "ca" each signature needs a one-time code too; with "ttp", only the PIN [default: ca].
    #[arg(long, value_name = "ca|ttp")]
    pub(crate) hosting: Option<Hosting>,
    /// How many KYC accounts to have.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub(crate) users: u16,
    /// A PostgreSQL database to use in place of SQLite files.
    #[arg(long, value_name = "URL")]
    pub(crate) database: Option<String>,
    /// For the benchmark: the text of a `[token]` table to use for the SAM.
    #[arg(skip)]
    pub(crate) sam_token: Option<String>,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    let stop = Stop::on_signal()?;
    let folder = Folder::lock(&arguments.dir)?;
    let (state, _reserved) = setup::prepare(&folder, &arguments).await?;

    let site = sample::Site::open(&folder.path, &state).await?;
    let listener = Listener::bind(address(state.ports.sample), None).await?;
    let mail = tokio::net::TcpListener::bind(address(state.ports.smtp))
        .await
        .context("cannot listen for the demo's email")?;
    tokio::spawn(site.inbox.clone().receive_mail(mail));
    let mut supervisor = Supervisor::new(&folder, stop.clone());
    let started = tokio::select! {
        started = supervisor.start(&state.ports) => started.and_then(|()| announce(&folder, &state)),
        () = stop.wait() => Ok(()),
    };
    if started.is_ok() {
        listener.serve(site.routes(), stop).await;
    }
    folder.withdraw();
    supervisor.stop().await;
    started
}

fn announce(folder: &Folder, state: &State) -> Result<()> {
    let file = |name| folder.path.join(name);
    let (url, site) = (state.ports.https_url(), state.ports.sample_url());
    let portal = format!("{}/portal", state.ports.pages_url());
    let kms: muhar_kms::Settings = muhar_files::load(&file("kms.toml"))?;
    let description = json!({
        "url": url,
        "tls_ca": file("tls-ca.pem"),
        "root_ca": file("ca-chain.pem"),
        "esp_cert": file("kms/esp.pem"),
        "asp": { "id": ASP_ID, "key": file("asp/key.pem"), "cert": file("asp/cert.pem") },
        "users": state.users,
        "trust": kms.fingerprint()?,
        "sample_site": site,
        "portal": portal,
        "officers": officers::described(folder),
        "inbox": format!("{site}/inbox"),
        "console": { "url": state.ports.console_url(), "officer": state.officer },
        "ekyc_access": format!("http://{}/ekyc/3.3", address(state.ports.access)),
    });
    let pages = state.ports.pages_url();
    let asp = format!(
        "url = \"{url}\"\npages_url = \"{pages}\"\nasp_id = \"{ASP_ID}\"\nkey = \"asp/key.pem\"\nesp_cert = \"kms/esp.pem\"\nca_cert = \"tls-ca.pem\"\n"
    );
    muhar_files::rewrite(&file("asp.toml"), asp)?;
    muhar_files::replace(&file("demo.json"), format!("{description:#}\n"))?;

    let user = state.users.first().context("the demo has no user")?;
    let lines = [
        format!("Muhar is running. Open this link, and choose a file to sign:\n\n    {site}\n"),
        format!("Username         {}", user.username),
        format!("KYC PIN          {}", user.kyc_pin.as_str()),
        format!(
            "One-time codes   {site}/authenticator (TOTP secret {})\n",
            user.totp_secret.as_str()
        ),
        format!("Signers' portal  {portal}"),
        format!("A new account    {site}/ekyc"),
        format!("SMS and email    {site}/inbox"),
        format!(
            "For an ASP       {url}, with the keys in {}",
            file("demo.json").display()
        ),
        format!(
            "From a terminal  muhar asp sign FILE --stamp --config {}",
            file("asp.toml").display()
        ),
        format!(
            "Logs             {}\n\nCtrl-C stops it.",
            file("run").display()
        ),
    ];
    // A closed pipe is no reason to stop serving.
    let _ = std::io::Write::write_all(&mut std::io::stdout(), (lines.join("\n") + "\n").as_bytes());
    Ok(())
}
