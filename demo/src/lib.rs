//! All four services on loopback, as separate processes, perhaps a device, and a sample ASP.
//!
//! It runs within `muhar`, and starts that program again for each service and each step of set-up.

mod certificates;
mod configs;
mod device;
mod folder;
mod officers;
mod ports;
mod sample;
mod setup;
mod supervisor;

use std::path::Path;

use anyhow::{Context, Result};
use folder::{ASP_ID, State};
pub use folder::{Folder, SAMPLE_ASP, SamForm};
use muhar_network::{Listener, Stop};
use ports::address;
use serde_json::json;
pub use setup::{Options, prepare};
pub use supervisor::Supervisor;

/// Until a signal stops it.
pub async fn run(dir: &Path, options: &Options) -> Result<()> {
    let stop = Stop::on_signal()?;
    let folder = Folder::lock(dir)?;
    let (state, _reserved) = prepare(&folder, options).await?;

    let site = sample::Site::open(&folder.path, &state).await?;
    let listener = Listener::bind(address(state.ports.sample), None).await?;
    let mail = tokio::net::TcpListener::bind(address(state.ports.smtp))
        .await
        .context("cannot listen for the demo's email")?;
    tokio::spawn(site.inbox.clone().receive_mail(mail));
    let mut supervisor = Supervisor::new(&folder, stop.clone());
    let started = tokio::select! {
        started = supervisor.start(&state) => started.and_then(|()| announce(&folder, &state)),
        () = stop.wait() => Ok(()),
    };
    if started.is_ok() {
        listener.serve(site.routes(), stop).await;
    }
    folder.mark_not_ready();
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
    let (pages, ca) = (state.ports.pages_url(), address(state.ports.ca_public));
    let asp = format!(
        "url = \"{url}\"\npages_url = \"{pages}\"\nasp_id = \"{ASP_ID}\"\nkey = \"asp/key.pem\"\nesp_cert = \"kms/esp.pem\"\nca_cert = \"tls-ca.pem\"\nroots = \"ca-chain.pem\"\ntimestamp_url = \"http://{ca}/tsa\"\n"
    );
    muhar_files::rewrite(&file("asp.toml"), asp)?;
    muhar_files::replace(&file("demo.json"), format!("{description:#}\n"))?;

    let user = state.users.first().context("the demo has no user")?;
    let (username, kyc_pin) = (&user.username, user.kyc_pin.as_str());
    let (totp_secret, dir) = (user.totp_secret.as_str(), folder.path.display());
    let text = format!(
        "Muhar is running. Open this link, and choose a file to sign:

    {site}

Username         {username}
KYC PIN          {kyc_pin}
One-time codes   {site}/authenticator (TOTP secret {totp_secret})

Signers' portal  {portal}
A new account    {site}/ekyc
SMS and email    {site}/inbox
For an ASP       {url}, with the keys in {dir}/demo.json
From a terminal  muhar asp sign FILE --stamp --config {dir}/asp.toml
Logs             {dir}/run

Ctrl-C stops it.
"
    );
    // A closed pipe is no reason to stop serving.
    let _ = std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes());
    Ok(())
}
