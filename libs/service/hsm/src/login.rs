//! Opens a token's sessions and logs in, without ever spending its last try at the PIN.

use anyhow::{Context, Result, anyhow, bail, ensure};
use cryptoki::context::Pkcs11;
use cryptoki::error::{Error as Cryptoki, RvError};
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use muhar_files::Refused;
use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::Settings;
use crate::error::describe;

const MAX_SESSIONS: usize = 256;

pub(crate) struct Login {
    pub(crate) settings: Settings,
    module: Pkcs11,
    pins: Mutex<Pins>,
}

#[derive(Default)]
struct Pins {
    /// The one that the token last accepted.
    accepted: Option<Zeroizing<String>>,
    /// One that it refused, or a new one whose trial has not come back.
    barred: Option<Zeroizing<String>>,
}

pub(crate) struct Sessions {
    pub(crate) all: Vec<Session>,
    pub(crate) canary: ObjectHandle,
}

impl Login {
    pub(crate) fn new(settings: Settings) -> Result<Self> {
        ensure!(
            (1..=MAX_SESSIONS).contains(&settings.sessions),
            "token.sessions must be from 1 to {MAX_SESSIONS}"
        );
        ensure!(
            settings.deadline_seconds > 0,
            "token.deadline_seconds must be at least 1"
        );
        Ok(Self {
            module: settings.load_module()?,
            settings,
            pins: Mutex::default(),
        })
    }

    /// No other thread may be inside the module, or hold a session.
    pub(crate) fn restart_module(&self) -> Result<()> {
        // A module that has lost its device may fail this too, and still start again.
        let _ = self.module.clone().finalize();
        self.settings.start(&self.module)
    }

    pub(crate) fn sessions(&self) -> Result<Sessions> {
        let all = self.log_in()?;
        let canary = all[0].create_object(&[
            Attribute::Class(ObjectClass::DATA),
            Attribute::Token(false),
            Attribute::Private(true),
        ]);
        let canary = canary.map_err(|error| {
            let cause = describe(&error);
            anyhow!("token.module: cannot make a private data object ({cause})")
        })?;
        Ok(Sessions { all, canary })
    }

    /// One more session than the setting says, for slow work.
    fn log_in(&self) -> Result<Vec<Session>> {
        let pin = muhar_files::read_secret(&self.settings.pin_file).context("token.pin_file")?;
        let slot = self.find_slot()?;
        let sessions = (0..=self.settings.sessions).map(|_| self.module.open_rw_session(slot));
        let sessions = sessions.collect::<Result<Vec<_>, _>>();
        let sessions = sessions.map_err(|error| anyhow!("token.sessions: {}", describe(&error)))?;

        let (file, label) = (self.settings.pin_file.display(), &self.settings.label);
        let token = self.module.get_token_info(slot).map_err(unreadable)?;
        if token.user_pin_final_try() || token.user_pin_locked() {
            bail!(Refused(format!(
                "token.pin_file: the token {label:?} is locked, or one wrong PIN from it; log in once with the vendor's tools"
            )));
        }
        let wrong = |cause: String| {
            Refused(format!(
                "token.pin_file: the PIN in {file} is wrong for the token {label:?}{cause}"
            ))
        };
        let pin = Some(pin);
        let is_new = match &mut *self.pins.lock() {
            Pins { barred, .. } if *barred == pin => bail!(wrong(String::new())),
            Pins { accepted, .. } if *accepted == pin => false,
            Pins { barred, .. } => {
                barred.clone_from(&pin);
                true
            }
        };
        let typed = pin.as_deref().map(|pin| AuthPin::from(pin.as_str()));
        let error = match sessions[0].login(UserType::User, typed.as_ref()) {
            Ok(()) | Err(Cryptoki::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {
                *self.pins.lock() = Pins {
                    accepted: pin,
                    barred: None,
                };
                return Ok(sessions);
            }
            Err(error) => error,
        };
        use RvError::*;
        let cause = match &error {
            Cryptoki::Pkcs11(PinIncorrect | PinLenRange | PinInvalid, _) => String::new(),
            // Some devices have no better word for a wrong PIN.
            Cryptoki::Pkcs11(
                GeneralError | FunctionFailed | ArgumentsBad | VendorDefined(_),
                _,
            ) if is_new => format!(", or may be ({})", describe(&error)),
            _ => {
                self.pins.lock().barred.take_if(|_| is_new);
                bail!("token.pin_file: cannot log in ({})", describe(&error))
            }
        };
        self.pins.lock().barred = pin;
        bail!(wrong(cause))
    }

    fn find_slot(&self) -> Result<Slot> {
        let slots = self.module.get_slots_with_initialized_token();
        let (mut matching, mut others) = (Vec::new(), Vec::new());
        for slot in slots.map_err(unreadable)? {
            let token = self.module.get_token_info(slot).map_err(unreadable)?;
            match token.label() {
                label if label == self.settings.label => matching.push(slot),
                label => others.push(label.to_owned()),
            }
        }
        let label = &self.settings.label;
        match matching[..] {
            [slot] => Ok(slot),
            [] => bail!("token.label: no token is labelled {label:?}; the module has {others:?}"),
            _ => bail!("token.label: more than one token is labelled {label:?}"),
        }
    }
}

fn unreadable(error: Cryptoki) -> anyhow::Error {
    anyhow!("token.module: {}", describe(&error))
}
