//! A module takes its settings from the environment, so the SAM's token is used in a process apart.

use std::path::Path;

use anyhow::Result;
use muhar_custody::KeyName;
use serde::Deserialize;
use tokio::process::Command;

pub(crate) const SEALING: KeyName = KeyName::first("sam-sealing");

/// This program again, for the token of these settings.
pub(crate) fn second_process(settings: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(std::env::args_os().skip(1))
        .arg("--floor-of")
        .arg(settings)
        .kill_on_drop(true);
    Ok(command)
}

pub(crate) fn token_settings(settings: &Path) -> Result<muhar_hsm::Settings> {
    #[derive(Deserialize)]
    struct Any {
        token: muhar_hsm::Settings,
    }
    let settings = muhar_files::load::<Any>(settings)?.token;
    settings.enter_environment().map(|()| settings)
}
