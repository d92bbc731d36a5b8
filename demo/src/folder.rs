//! The demo's directory, and what it remembers between runs.

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use muhar_kyc::{Appointment, Welcome};
use muhar_protocol::Hosting;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::ports::Ports;

/// The ASP that `demo.json` and `asp.toml` offer.
pub(crate) const ASP_ID: &str = "demo-asp";
/// The sample site's ASP, and the directory of its key.
pub const SAMPLE_ASP: &str = "sample-site";
/// The fifth process, where the SAM is resident.
pub(crate) const DEVICE: &str = "device";
const STATE: &str = "state.json";

pub struct Folder {
    /// Absolute.
    pub path: PathBuf,
    _lock: File,
}

#[derive(Deserialize, Serialize)]
pub struct State {
    /// Where the directory was when its files were last written.
    pub(crate) path: PathBuf,
    pub ports: Ports,
    pub(crate) hosting: Hosting,
    pub(crate) database: Option<String>,
    pub users: Vec<Welcome>,
    /// Of the KYC service's console.
    pub(crate) officer: Option<Appointment>,
    #[serde(default)]
    pub(crate) sam: SamForm,
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SamForm {
    /// One process, with the token.
    #[default]
    Single,
    /// A host, and a device that has the token.
    Resident,
}

impl FromStr for SamForm {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "single" => Ok(Self::Single),
            "resident" => Ok(Self::Resident),
            _ => Err("the SAM's form is single or resident"),
        }
    }
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self> {
        let cannot_use = || format!("--dir: cannot use {}", path.display());
        let mut folders = fs::DirBuilder::new();
        folders
            .recursive(true)
            .mode(0o700)
            .create(path.join("run"))
            .with_context(cannot_use)?;
        let path = path.canonicalize().with_context(cannot_use)?;
        ensure!(path.to_str().is_some(), "--dir: the path is not UTF-8");
        let lock = File::create(path.join("run/demo.lock")).with_context(cannot_use)?;
        ensure!(
            lock.try_lock().is_ok(),
            "--dir: a demo is already running in {}",
            path.display()
        );
        let folder = Self { path, _lock: lock };
        folder.mark_not_ready();
        Ok(folder)
    }

    /// `demo.json` says that the demo is ready, so it is there only while that is true.
    pub(crate) fn mark_not_ready(&self) {
        if self.path.join(STATE).exists() {
            let _ = fs::remove_file(self.path.join("demo.json"));
        }
    }

    pub(crate) fn load(&self) -> Result<Option<State>> {
        let path = self.path.join(STATE);
        if !path.exists() {
            return Ok(None);
        }
        let state = serde_json::from_str(&muhar_files::read_text(&path)?).ok();
        state
            .map(Some)
            .with_context(|| format!("{} is damaged", path.display()))
    }

    pub(crate) fn save(&self, state: &State) -> Result<()> {
        muhar_files::replace(&self.path.join(STATE), serde_json::to_vec_pretty(state)?)
    }

    /// `muhar WORDS --config DIR/SERVICE.toml`, as an operator would type it.
    pub(crate) fn command(&self, service: &str, words: &[&str]) -> Result<Command> {
        let mut command = Command::from(muhar_lifecycle::program(words[0])?);
        command
            .args(&words[1..])
            .arg("--config")
            .arg(self.path.join(format!("{service}.toml")));
        command.current_dir(&self.path).stdin(Stdio::null());
        Ok(command)
    }

    /// Runs a [`command`](Self::command) to its end, and gives its output.
    pub(crate) async fn run(&self, service: &str, words: &[&str]) -> Result<Vec<u8>> {
        finish(self.command(service, words)?, &words[..2].join(" "), "").await
    }
}

pub(crate) async fn finish(mut command: Command, name: &str, input: &str) -> Result<Vec<u8>> {
    let child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child =
        child.context("cannot run muhar-sam; it belongs beside muhar, or on the PATH")?;
    if let Some(mut stdin) = child.stdin.take() {
        // One that fails early does not read it, and says why below.
        let _ = stdin.write_all(input.as_bytes()).await;
    }
    let output = child.wait_with_output().await?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.trim().trim_start_matches("error: ");
    ensure!(output.status.success(), "`{name}` failed: {complaint}");
    Ok(output.stdout)
}
