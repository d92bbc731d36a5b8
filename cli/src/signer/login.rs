//! Which KMS a signer calls, as whom, and with which factors.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use muhar_pki::PrivateKey;
use muhar_protocol::{CONSENT, Digest, Factor, Pin, Purpose, Username};
use muhar_signer::{Factors, Kms, Portal, Second, Session};
use url::Url;

use super::secrets::Secrets;

#[derive(Args)]
pub(crate) struct Connection {
    /// The KMS, like https://esp.example.
    #[arg(long)]
    url: Url,
    /// The CA of the KMS's TLS certificate, in place of the system's CAs.
    #[arg(long, value_name = "PEM")]
    ca_cert: Option<PathBuf>,
    /// Your KYC account.
    #[arg(long, value_name = "NAME")]
    username: Username,
    /// Read one JSON object with those needed of kyc_pin, otp, pin, new_pin and revocation_code, and ask nothing.
    #[arg(long)]
    secrets_stdin: bool,
    /// Seal secrets only to the SAM and KYC service with this fingerprint.
    #[arg(long, value_name = "FINGERPRINT")]
    trust: Option<Digest>,
    /// Have the one-time code sent to you now, and type it when it comes.
    #[arg(long, value_name = "HOW", conflicts_with_all = ["secrets_stdin", "key", "token"])]
    send_code: Option<Channel>,
    /// In place of a code, sign with the key that `add-key` saved.
    #[arg(long, value_name = "FILE", conflicts_with = "token")]
    key: Option<PathBuf>,
    /// In place of a code, use the access token that `add-token` saved.
    #[arg(long, value_name = "FILE")]
    token: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Channel {
    Sms,
    Email,
}

/// A session, with the person or script at this end of it.
pub(super) struct Signer {
    pub(super) session: Session,
    pub(super) secrets: Secrets,
    /// The transaction that a code for signing is asked for.
    pub(super) txnref: Option<String>,
    options: Connection,
}

impl Signer {
    pub(super) async fn open(options: Connection) -> Result<Self> {
        let secrets = match options.secrets_stdin {
            true => Secrets::from_stdin()?,
            false => Secrets::Prompted,
        };
        let kms = Kms::connect(&options.url, options.ca_cert.as_deref()).await?;
        match options.trust {
            Some(trusted) => kms.check_fingerprint(trusted).context("--trust")?,
            None if secrets.can_ask() => eprintln!(
                "The server's keys are not pinned. Check their fingerprint with your CA, and give it to --trust:\n{}\n",
                kms.fingerprint()
            ),
            None => {}
        }
        Ok(Self {
            session: Session::open(kms, options.username.clone()).await?,
            secrets,
            txnref: None,
            options,
        })
    }

    pub(super) async fn log_in(&self, purpose: Purpose) -> Result<Portal<'_>> {
        Portal::log_in(&self.session, self.factors(purpose).await?, None).await
    }

    pub(super) async fn factors(&self, purpose: Purpose) -> Result<Factors> {
        let needs_pin = self.session.needs_kyc_pin(purpose);
        let pin = needs_pin.then(|| self.secrets.kyc_pin()).transpose()?;
        if let Some(by) = self.options.send_code {
            self.request_code(purpose, by, pin.clone()).await?;
        }
        Ok(Factors {
            purpose,
            pin,
            second: self.second_factor()?,
        })
    }

    pub(super) async fn request_code(
        &self,
        purpose: Purpose,
        by: Channel,
        pin: Option<Pin>,
    ) -> Result<()> {
        let by = match by {
            Channel::Sms => Factor::Sms,
            Channel::Email => Factor::Email,
        };
        let pin = || pin.map_or_else(|| self.secrets.kyc_pin(), Ok);
        let txnref = self.txnref.clone();
        self.session.request_code(purpose, by, txnref, pin).await?;
        eprintln!(
            "If the account can be reached that way, a code is on its way. One is sent a minute at most."
        );
        Ok(())
    }

    fn second_factor(&self) -> Result<Second> {
        if let Some(path) = &self.options.key {
            if self.secrets.can_ask() {
                eprintln!("Your key signs: {CONSENT}");
            }
            return PrivateKey::read(path).map(Second::Key).context("--key");
        }
        if let Some(path) = &self.options.token {
            let token = muhar_files::read_secret(path).and_then(|text| Ok(text.parse()?));
            return token.map(Second::Token).context("--token");
        }
        self.secrets.otp().map(Second::Code)
    }
}
