//! Provisions SoftHSM tokens for demos and tests. A real HSM is set up with its vendor's tools.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cryptoki::session::UserType;
use cryptoki::types::AuthPin;
use muhar_hsm::Settings;

/// The variable through which SoftHSM finds its own settings.
pub const SOFTHSM_CONF: &str = "SOFTHSM2_CONF";

/// Where distributions install SoftHSM's module.
pub fn find_softhsm() -> Result<PathBuf> {
    let folders = [
        "/usr/lib/softhsm",
        "/usr/local/lib/softhsm",
        "/usr/lib64/pkcs11",
        "/usr/lib/pkcs11",
    ];
    let modules = folders.map(|at| Path::new(at).join("libsofthsm2.so"));
    let module = modules.into_iter().find(|module| module.is_file());
    module.context("SoftHSM is not installed; on Debian, run `apt-get install softhsm2`")
}

/// Makes the token that a service's `[token]` table describes, and writes its PIN file.
///
/// The security officer's PIN is random and thrown away, so nobody can reset the user's.
pub fn create_token(settings: &Settings) -> Result<()> {
    ensure!(
        (1..=32).contains(&settings.label.len()),
        "token.label must have 1 to 32 bytes"
    );
    if let Some(conf) = settings.environment.get(SOFTHSM_CONF).map(Path::new) {
        create_conf(conf).with_context(|| format!("token.environment.{SOFTHSM_CONF}"))?;
    }
    let module = settings.load_module()?;
    ensure!(
        module.get_library_info()?.manufacturer_id() == "SoftHSM",
        "token.module is not SoftHSM; set up a real HSM with its vendor's tools"
    );
    let mut blank = None;
    for slot in module.get_slots_with_token()? {
        let token = module.get_token_info(slot)?;
        ensure!(
            token.label() != settings.label,
            "token.label: a token labelled {:?} exists, and Muhar never overwrites",
            settings.label
        );
        blank = blank.or((!token.token_initialized()).then_some(slot));
    }
    let slot = blank.context("SoftHSM has no free slot")?;

    let random_pin = || hex::encode(muhar_pki::random::<16>());
    if !settings.pin_file.exists() {
        let written = muhar_files::write_new_private(&settings.pin_file, random_pin());
        written.context("token.pin_file")?;
    }
    let pin = muhar_files::read_secret(&settings.pin_file).context("token.pin_file")?;
    ensure!(
        (4..=255).contains(&pin.len()),
        "token.pin_file: SoftHSM needs a PIN of 4 to 255 bytes"
    );
    let officer_pin = AuthPin::from(random_pin());
    module.init_token(slot, &officer_pin, &settings.label)?;
    let session = module.open_rw_session(slot)?;
    session.login(UserType::So, Some(&officer_pin))?;
    Ok(session.init_pin(&AuthPin::from(pin.as_str()))?)
}

/// Unless it exists, writes a SoftHSM settings file that keeps its tokens beside it.
fn create_conf(conf: &Path) -> Result<()> {
    if conf.exists() {
        return Ok(());
    }
    let tokens = std::path::absolute(conf)?.with_file_name("tokens");
    let path = tokens.display().to_string();
    // SoftHSM's parser has no quoting.
    ensure!(
        !path.contains(['#', '=', '\n']),
        "SoftHSM cannot use a path that holds `#`, `=` or a line break: {path:?}"
    );
    let mut folder = std::fs::DirBuilder::new();
    let created = folder.recursive(true).mode(0o700).create(&tokens);
    created.with_context(|| format!("cannot create {path}"))?;
    muhar_files::write_new_public(conf, format!("directories.tokendir = {path}\n"))
}
