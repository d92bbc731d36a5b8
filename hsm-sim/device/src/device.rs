//! Runs the core's commands on the token's sessions.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use muhar_custody::{Terms, read_terms};
use muhar_hsm::Token;
use muhar_protocol::api::{Code, Refusal};
use muhar_sam_core::Memory;
use muhar_sam_core::device::{Command, Status};
use muhar_sam_link::Lane;
use muhar_sam_pkcs11::{Board, Pkcs11};
use parking_lot::Mutex;

use crate::nvram::Nvram;

pub(crate) struct Device {
    token: Token,
    memory: Mutex<Memory>,
    nvram: Mutex<Nvram>,
    ceremony_file: PathBuf,
}

impl Device {
    pub(crate) fn new(token: Token, nvram: Nvram, ceremony_file: &Path) -> Arc<Self> {
        Arc::new(Self {
            token,
            memory: Mutex::new(Memory::for_device()),
            nvram: nvram.into(),
            ceremony_file: ceremony_file.into(),
        })
    }

    pub(crate) async fn execute(self: Arc<Self>, lane: Lane, command: Vec<u8>) -> Vec<u8> {
        let token = self.token.clone();
        let job = move |session: Option<&muhar_hsm::Device>| {
            let _guard = HaltOnPanic;
            let platform = Pkcs11 {
                session,
                memory: &self.memory,
                board: Some(&*self),
            };
            Ok::<_, Refusal>(muhar_sam_core::execute(&platform, &command))
        };
        let reply = match lane {
            Lane::Quick => token.run(move |session| job(Some(session))).await,
            Lane::First => token.run_first(move |session| job(Some(session))).await,
            Lane::Slow => token.run_slow(move |session| job(Some(session))).await,
            // So that the KMS is not given a nonce that the token could not follow up.
            Lane::Free => token
                .ensure_up()
                .map_err(Refusal::from)
                .and_then(|()| job(None)),
        };
        reply.unwrap_or_else(|refusal| {
            serde_json::to_vec(&Err::<(), _>(refusal)).expect("it is plain data")
        })
    }

    pub(crate) async fn status(self: &Arc<Self>) -> anyhow::Result<Status> {
        let reply = self
            .clone()
            .execute(Lane::Slow, serde_json::to_vec(&Command::Status)?)
            .await;
        Ok(serde_json::from_slice::<Result<_, Refusal>>(&reply)??)
    }
}

impl Board for Device {
    fn read_nvram(&self) -> Result<Vec<u8>, Refusal> {
        Ok(self.nvram.lock().contents().into())
    }

    fn write_nvram(&self, bytes: &[u8]) {
        if let Err(error) = self.nvram.lock().write(bytes) {
            muhar_terminal::exit(Err(error.context("cannot write NVRAM, so the device halts")));
        }
    }

    /// A restore needs only the officers, so a `[sam]` table that is out of date does not stop one.
    fn terms(&self) -> Result<Terms, Refusal> {
        let whole = read_terms(&self.ceremony_file, "sam")
            .inspect_err(|error| tracing::warn!("ceremony_file: {error:#}"));
        let terms = whole.or_else(|_| read_terms(&self.ceremony_file, "device"));
        terms.map_err(|error| {
            Code::Unavailable.because(format!("the device's ceremony_file: {error:#}"))
        })
    }
}

/// Memory that a panic has left half changed must not be used. NVRAM is sound, so a restart mends all.
struct HaltOnPanic;

impl Drop for HaltOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
