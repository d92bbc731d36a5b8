//! A signer's secrets, from prompts or from standard input. Never from a command line (I9).

use std::io::Read;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use muhar_protocol::{Invalid, Otp, Pin};
use serde::Deserialize;
use zeroize::Zeroizing;

const MAX_INPUT_BYTES: usize = 16 << 10;

type Secret = Option<Zeroizing<String>>;

#[derive(Deserialize)]
pub(super) struct Given {
    kyc_pin: Secret,
    otp: Secret,
    pin: Secret,
    new_pin: Secret,
}

pub(super) enum Secrets {
    Prompted,
    Given(Given),
}

impl Secrets {
    pub(super) fn from_stdin() -> Result<Self> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_INPUT_BYTES + 1));
        std::io::stdin()
            .take(MAX_INPUT_BYTES as u64 + 1)
            .read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() <= MAX_INPUT_BYTES,
            "--secrets-stdin: the input is over 16 KB"
        );
        let text = muhar_config::decode_text(&bytes).context("--secrets-stdin")?;
        // serde's own message may quote a secret.
        serde_json::from_str(&text).map(Self::Given).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            anyhow!("--secrets-stdin: expected one JSON object of strings, like {{\"pin\": \"…\"}} (line {line}, column {column})")
        })
    }

    pub(super) fn can_ask(&self) -> bool {
        matches!(self, Self::Prompted)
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

    /// One that passes the policy. At a terminal it is typed twice.
    pub(super) fn new_pin(&self) -> Result<Pin> {
        if let Self::Given(_) = self {
            let pin: Pin = self.get("pin", "", |given| {
                given.new_pin.as_ref().or(given.pin.as_ref())
            })?;
            pin.check_policy()?;
            return Ok(pin);
        }
        for _ in 0..5 {
            let typed = prompt("New signing PIN")?;
            let checked = typed.parse::<Pin>().map_err(anyhow::Error::from);
            match checked.and_then(|pin| Ok(pin.check_policy().map(|()| pin)?)) {
                Ok(pin) if prompt("Repeat the PIN")? == typed => return Ok(pin),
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
            Self::Prompted => Ok(prompt(name)?.parse()?),
            Self::Given(given) => {
                let text =
                    pick(given).with_context(|| format!("--secrets-stdin: `{key}` is needed"))?;
                text.parse()
                    .with_context(|| format!("--secrets-stdin: `{key}`"))
            }
        }
    }
}

fn prompt(name: &str) -> Result<Zeroizing<String>> {
    let typed = rpassword::prompt_password(format!("{name}: "));
    Ok(typed
        .context("there is no terminal to ask at; use --secrets-stdin")?
        .into())
}
