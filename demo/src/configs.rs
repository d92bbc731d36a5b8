//! The settings files and the ceremony file. They are also the examples that an operator starts from.

use std::path::Path;

use anyhow::Result;
use muhar_lifecycle::SERVICES;

use crate::folder::{DEVICE, Folder, State};
use crate::ports::{Ports, address};

/// What a resident SAM's settings have in place of a token.
pub(crate) const TO_DEVICE: &str = "[device]\nsocket = \"run/device.sock\"\n";
const DEVICE_SETTINGS: &str = r#"nvram_file = "device/nvram"
ceremony_file = "ceremony.toml"

[link]
socket = "run/device.sock"
"#;

/// Writes a settings file. Unless the text of its token's table is given, makes a token too.
pub(crate) async fn write(
    folder: &Folder,
    name: &str,
    state: &State,
    token: Option<&str>,
) -> Result<()> {
    muhar_files::write_new_private(
        &folder.path.join(format!("{name}.toml")),
        text(name, state, token)?,
    )?;
    if token.is_none() {
        folder.run(name, &["softhsm", "init"]).await?;
    }
    Ok(())
}

fn text(service: &str, state: &State, token: Option<&str>) -> Result<String> {
    let module = quoted(&muhar_hsm_sim::find_softhsm()?);
    let softhsm = quoted(&state.path.join(service).join("softhsm2.conf"));
    let softhsm = format!(
        r#"[token]
module = {module}
label = "muhar-{service}"
pin_file = "{service}/token.pin"
environment = {{ SOFTHSM2_CONF = {softhsm} }}
"#
    );
    let token = token.unwrap_or(&softhsm);
    let own = match service {
        DEVICE => return Ok(format!("{DEVICE_SETTINGS}\n{token}")),
        "sam" => sam(state),
        "kyc" => kyc(state),
        "ca" => ca(state),
        _ => kms(state),
    };
    let monitor = address(state.ports.monitor(service));
    let database = match &state.database {
        Some(url) => format!("url = {}", toml::Value::from(url.as_str())),
        None => format!("file = \"{service}/{service}.db\""),
    };
    Ok(format!(
        r#"# Relative paths start at this file's directory.
{own}
{token}
[database]
{database}

[monitor]
listen = "{monitor}"
"#
    ))
}

/// What to replace in the files when the demo is reopened elsewhere or otherwise. Edits that a
/// person made to them stay.
pub(crate) fn changes(old: &State, new: &State) -> Vec<(String, String)> {
    let conf = |state: &State, service| quoted(&state.path.join(service).join("softhsm2.conf"));
    let tokens = |state: &State| format!("tokendir = {}/", state.path.display());
    let mut changes = vec![(hosting(old), hosting(new)), (tokens(old), tokens(new))];
    let all = SERVICES.into_iter().chain([DEVICE]);
    changes.extend(all.map(|service| (conf(old, service), conf(new, service))));
    let endings = |mut ports: Ports| ports.all().map(|port| format!(":{port}\""));
    changes.push((gateway(old), gateway(new)));

    // The HTTPS port goes last, since the one asked for may have been another's.
    changes.extend(endings(old.ports).into_iter().zip(endings(new.ports)).rev());
    changes.retain(|(old, new)| old != new);
    changes
}

pub(crate) fn ceremony(state: &State) -> String {
    let (hosting, officers) = (
        hosting(state),
        crate::officers::NAMES.map(|name| format!("officers/{name}.pub")),
    );
    format!(
        r#"threshold = 2
officers = {officers:?}

[sam]
{hosting}
kyc_key = "kyc/identity.pem"
ca_certificate = "ca/issuing.pem"
kms_certificates = ["kms/link.pem"]
"#
    )
}

fn sam(state: &State) -> String {
    format!(
        "identity_file = \"sam/identity.pem\"\nspare_rsa_keys = 2\n\n{}",
        link("sam", state)
    )
}

fn kyc(state: &State) -> String {
    let [smtp, console, access] =
        [state.ports.smtp, state.ports.console, state.ports.access].map(address);
    let (origins, gateway, link) = (
        [state.ports.pages_url(), state.ports.https_url()],
        gateway(state),
        link("kyc", state),
    );
    format!(
        r#"identity_file = "kyc/identity.pem"
name = "Muhar Demo"

{link}
[sms]
url = "{gateway}"
form = "to={{mobile}}&text={{text}}"

[email]
server = "{smtp}"
from = "Muhar Demo <codes@demo.example>"
security = "none"

[passkeys]
domain = "localhost"
origins = {origins:?}

[opening]
kinds = ["aadhaar", "bank", "signatory", "employee", "foreign"]
uidai_certificates = ["test-uidai/cert.pem"]

[[opening.bank]]
name = "Demo Bank"
certificates = ["test-bank/cert.pem"]

[console]
listen = "{console}"

[access]
listen = "{access}"

[[access.esp]]
id = "demo-esp"
key = "test-esp/cert.pem"
"#
    )
}

fn gateway(state: &State) -> String {
    format!("http://{}/sms", address(state.ports.sample))
}

fn ca(state: &State) -> String {
    let (public, link) = (address(state.ports.ca_public), link("ca", state));
    format!(
        r#"
[authority]
organisation = "Muhar Demo"
url = "http://{public}"
root_certificate = "ca/root.pem"
issuing_certificate = "ca/issuing.pem"
timestamp_certificate = "ca/tsa.pem"

[public]
listen = "{public}"

[trust]
sam_key = "sam/identity.pem"
kyc_key = "kyc/identity.pem"

{link}"#
    )
}

fn kms(state: &State) -> String {
    let (https, http) = (address(state.ports.https), address(state.ports.http));
    let ca = address(state.ports.ca_public);
    let peers = ["sam", "kyc", "ca"].map(|service| {
        let address = address(state.ports.of(service));
        format!(
            r#"
[{service}]
url = "https://{address}"
certificate = "{service}/link.pem"
secret_file = "{service}/link.secret"
"#
        )
    });
    let (hosting, peers) = (hosting(state), peers.concat());
    format!(
        r#"name = "Muhar Demo eSign Service"
{hosting}

[https]
listen = "{https}"
certificate = "kms/tls.pem"
key = "kms/tls.key"

[http]
listen = "{http}"

[esp]
certificate = "kms/esp.pem"

[trust]
sam_key = "sam/identity.pem"
kyc_key = "kyc/identity.pem"
ca_chain = "ca-chain.pem"

[timestamp]
url = "http://{ca}/tsa"

[link]
certificate = "kms/link.pem"
key = "kms/link.key"
{peers}"#
    )
}

fn link(service: &str, state: &State) -> String {
    let address = address(state.ports.of(service));
    let clients = if service == "sam" {
        ""
    } else {
        "clients = \"kms/link.pem\"\n"
    };
    format!(
        r#"[link]
listen = "{address}"
certificate = "{service}/link.pem"
key = "{service}/link.key"
secret_file = "{service}/link.secret"
{clients}"#
    )
}

fn hosting(state: &State) -> String {
    format!("hosting = \"{}\"", state.hosting.as_str())
}

fn quoted(path: &Path) -> String {
    toml::Value::from(path.to_string_lossy().as_ref()).to_string()
}
