//! The `[token]` table of a service's settings, and the login it describes.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, anyhow, bail, ensure};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as Cryptoki, RvError};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use muhar_config::{Refused, SettingPath};
use serde::Deserialize;

use crate::describe;

const MAX_SESSIONS: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub module: SettingPath,
    pub label: String,
    pub pin_file: SettingPath,
    #[serde(default = "default_sessions")]
    sessions: usize,
    /// What the vendor's module reads from its environment, such as `SOFTHSM2_CONF`.
    #[serde(default)]
    pub environment: BTreeMap<String, String>,
}

fn default_sessions() -> usize {
    4
}

impl Settings {
    /// Starts this program afresh if its environment lacks something that the module needs.
    ///
    /// A process with threads cannot change its environment safely. Call this before any work.
    pub fn enter_environment(&self) -> Result<()> {
        let is_set = |(name, value)| std::env::var(name).as_ref() == Ok(value);
        let is_name = |name: &String| !name.is_empty() && !name.contains(['=', '\0']);
        ensure!(
            self.environment.keys().all(is_name),
            "token.environment: a variable's name is empty or holds `=`"
        );
        if self.environment.iter().all(is_set) {
            return Ok(());
        }
        let mut again = Command::new(std::env::current_exe()?);
        again.args(std::env::args_os().skip(1));
        Err(again.envs(&self.environment).exec()).context("token.environment")
    }

    /// Loads the module, with the operating system's locks.
    pub fn load_module(&self) -> Result<Pkcs11> {
        let path = self.module.display();
        ensure!(
            self.module.is_file(),
            "token.module: there is no file {path}"
        );
        let module = Pkcs11::new(&*self.module).map_err(|error| {
            let cause = std::error::Error::source(&error).and_then(std::error::Error::source);
            let cause = cause.map_or_else(|| error.to_string(), ToString::to_string);
            anyhow!("token.module: {path} is not a PKCS#11 module ({cause})")
        })?;
        let locking = CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK);
        module.initialize(locking).map_err(|error| {
            let cause = describe(&error);
            anyhow!("token.module: {path} did not start ({cause}); check token.environment")
        })?;
        Ok(module)
    }

    /// Opens every session and logs in once. A wrong PIN is never tried again.
    pub(crate) fn log_in(&self) -> Result<Vec<Session>> {
        ensure!(
            (1..=MAX_SESSIONS).contains(&self.sessions),
            "token.sessions must be from 1 to {MAX_SESSIONS}"
        );
        let pin = muhar_config::read_secret(&self.pin_file).context("token.pin_file")?;
        let module = self.load_module()?;
        let slot = self.find_slot(&module)?;
        let sessions = (0..self.sessions).map(|_| module.open_rw_session(slot));
        let sessions = sessions.collect::<Result<Vec<_>, _>>();
        let sessions = sessions.map_err(|error| anyhow!("token.sessions: {}", describe(&error)))?;

        let (file, label) = (self.pin_file.display(), &self.label);
        match sessions[0].login(UserType::User, Some(&AuthPin::from(pin.as_str()))) {
            Ok(()) => Ok(sessions),
            Err(Cryptoki::Pkcs11(RvError::PinIncorrect | RvError::PinLenRange, _)) => {
                bail!(Refused(format!(
                    "token.pin_file: the PIN in {file} is wrong for the token {label:?}"
                )))
            }
            Err(error) => bail!("token.pin_file: cannot log in ({})", describe(&error)),
        }
    }

    fn find_slot(&self, module: &Pkcs11) -> Result<Slot> {
        let unreadable = |error| anyhow!("token.module: {}", describe(&error));
        let (mut matching, mut others) = (Vec::new(), Vec::new());
        for slot in module
            .get_slots_with_initialized_token()
            .map_err(unreadable)?
        {
            match module.get_token_info(slot).map_err(unreadable)?.label() {
                label if label == self.label => matching.push(slot),
                label => others.push(label.to_owned()),
            }
        }
        let label = &self.label;
        match matching[..] {
            [slot] => Ok(slot),
            [] => bail!("token.label: no token is labelled {label:?}; the module has {others:?}"),
            _ => bail!("token.label: more than one token is labelled {label:?}"),
        }
    }
}
