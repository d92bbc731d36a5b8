//! A module takes its settings from the environment, so the SAM's token is used in a process apart.

use std::path::Path;

use anyhow::{Result, ensure};
use muhar_custody::KeyName;
use muhar_demo::Folder;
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

/// Has it store so many of something in the SAM's database.
pub(crate) async fn store(folder: &Folder, flag: &str, count: u32) -> Result<()> {
    let mut command = second_process(&folder.path.join("sam.toml"))?;
    let status = command.arg(flag).arg(count.to_string()).status().await?;
    ensure!(status.success(), "the SAM's database could not be filled");
    Ok(())
}

pub(crate) fn token_settings(settings: &Path) -> Result<muhar_hsm::Settings> {
    #[derive(Deserialize)]
    struct Any {
        token: muhar_hsm::Settings,
    }
    let settings = muhar_files::load::<Any>(settings)?.token;
    settings.enter_environment().map(|()| settings)
}

/// How many the floor has, on a token whose settings give so many.
pub(crate) fn sessions(given: usize) -> Result<usize> {
    let cores = std::thread::available_parallelism()?.get();
    Ok(given.max(2 * cores).clamp(4, 256))
}
