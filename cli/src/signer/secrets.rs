//! A signer's secrets, from prompts or from standard input. Never from a command line (I9).

use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use muhar_protocol::{Invalid, Otp, Pin, RevocationCode};
use muhar_terminal::{ask_secret, confirm, read_input};
use serde::Deserialize;
use zeroize::Zeroizing;

type Secret = Option<Zeroizing<String>>;

#[derive(Deserialize)]
pub(super) struct Given {
    kyc_pin: Secret,
    otp: Secret,
    pin: Secret,
    new_pin: Secret,
    revocation_code: Secret,
}

pub(super) enum Secrets {
    Prompted,
    Given(Given),
}

impl Secrets {
    pub(super) fn from_stdin() -> Result<Self> {
        let text = read_input().context("--secrets-stdin")?;
        // serde's own message may quote a secret.
        serde_json::from_str(&text).map(Self::Given).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            anyhow!("--secrets-stdin: expected one JSON object of strings, like {{\"pin\": \"…\"}} (line {line}, column {column})")
        })
    }

    pub(super) fn can_ask(&self) -> bool {
        matches!(self, Self::Prompted)
    }

    /// A script has agreed by running the command.
    pub(super) fn confirm(&self, question: &str) -> Result<bool> {
        Ok(!self.can_ask() || confirm(question)?)
    }

    pub(super) fn kyc_pin(&self) -> Result<Pin> {
        self.get("kyc_pin", "KYC PIN", |given| given.kyc_pin.as_ref())
    }

    pub(super) fn otp(&self) -> Result<Otp> {
        self.get("otp", "One-time code", |given| given.otp.as_ref())
    }

    pub(super) fn pin(&self) -> Result<Pin> {
        self.get("pin", "Signing PIN", |given| given.pin.as_ref())
    }

    pub(super) fn revocation_code(&self) -> Result<RevocationCode> {
        self.get("revocation_code", "Revocation code", |given| {
            given.revocation_code.as_ref()
        })
    }

    /// For a command that sets a PIN and needs no old one, `pin` may stand for `new_pin`.
    pub(super) fn take_pin_as_new(&mut self) {
        if let Self::Given(given) = self {
            given.new_pin = given.new_pin.take().or(given.pin.take());
        }
    }

    /// One that passes the policy. At a terminal it is typed twice.
    pub(super) fn new_pin(&self, name: &str) -> Result<Pin> {
        if let Self::Given(_) = self {
            let pin: Pin = self.get("new_pin", "", |given| given.new_pin.as_ref())?;
            pin.check_policy()?;
            return Ok(pin);
        }
        for _ in 0..5 {
            let typed = ask_secret(name)?;
            let checked = typed.parse::<Pin>().map_err(anyhow::Error::from);
            match checked.and_then(|pin| Ok(pin.check_policy().map(|()| pin)?)) {
                Ok(pin) if ask_secret("Repeat the PIN")? == typed => return Ok(pin),
                Ok(_) => eprintln!("The two PINs differ."),
                Err(rule) => eprintln!("Choose another: {rule}."),
            }
        }
        bail!("no PIN was chosen")
    }

    fn get<T: FromStr<Err = Invalid>>(
        &self,
        key: &str,
        name: &str,
        pick: fn(&Given) -> Option<&Zeroizing<String>>,
    ) -> Result<T> {
        match self {
            Self::Prompted => Ok(ask_secret(name)?.parse()?),
            Self::Given(given) => {
                let text =
                    pick(given).with_context(|| format!("--secrets-stdin: `{key}` is needed"))?;
                text.parse()
                    .with_context(|| format!("--secrets-stdin: `{key}`"))
            }
        }
    }
}
