//! The verbs of `muhar signer` that the portal has as buttons.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use muhar_esign::time::in_ist;
use muhar_pki::Certificate;
use muhar_protocol::{
    CeremonyId, CertificateId, KeyAction, KeyId, KeyRequest, NewKycPin, Nonce, Pin, Purpose,
    Reason, RequestDone, Service,
};
use muhar_signer_api::{
    BeginKeyRequest, ChooseCertificate, FetchReceipt, HeldCertificate, ListCertificates,
    ListHistory, LogIn, LoggedIn, SubmitKeyRequest, Summary,
};
use muhar_terminal::{confirm, plain, print};

use super::errand;
use super::session::{Connection, Factors, Session};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Change a certificate's PIN. Needs pin, new_pin and otp.
    ChangePin(About),
    /// Replace a forgotten or locked PIN. Needs kyc_pin, otp and new_pin.
    ResetPin(About),
    /// Destroy a key and revoke its certificate, for good. Needs kyc_pin and otp.
    Revoke {
        #[command(flatten)]
        about: About,
        /// One of key-compromise, affiliation-changed, superseded and cessation-of-operation.
        #[arg(long, default_value = "unspecified")]
        reason: Reason,
        /// Log in with your revocation code alone. Needs revocation_code.
        #[arg(long, conflicts_with_all = ["send_code", "key", "token"])]
        with_code: bool,
    },
    /// Print a new revocation code, which ends the old one. Needs kyc_pin and otp.
    RevocationCode(Connection),
    /// Change your account's KYC PIN. Needs kyc_pin, otp and new_pin.
    ChangeKycPin(Connection),
    /// Set the KYC PIN of an account that has none. Needs otp and new_pin.
    SetKycPin(Connection),
    /// List your certificates. Needs otp.
    Certificates {
        #[command(flatten)]
        connection: Connection,
        /// Also save each there, as SERIAL.pem.
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Choose the certificate that your signatures use. Needs otp.
    #[command(mut_arg("certificate", |serial| serial.required(true)))]
    Choose(About),
    /// List what you have signed, newest first. Needs otp.
    History {
        #[command(flatten)]
        connection: Connection,
        /// Also save each signing's receipt there, for `muhar audit verify-receipt`.
        #[arg(long, value_name = "DIR")]
        receipts: Option<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct About {
    #[command(flatten)]
    connection: Connection,
    /// Its serial number [default: the one that signs; to revoke, your only current one].
    #[arg(long, value_name = "SERIAL")]
    certificate: Option<String>,
}

/// A logged-in conversation.
pub(super) struct Portal {
    pub(super) session: Session,
    ceremony: CeremonyId,
    login: LoggedIn,
}

/// A certificate as its own bytes describe it, whatever the KMS says beside them.
struct Own {
    certificate: Certificate,
    summary: Summary,
    held: HeldCertificate,
}

pub(super) async fn run(command: Command) -> Result<()> {
    match command {
        Command::ChangePin(about) => {
            let session = Session::open(about.connection).await?;
            let (old, new) = (
                session.secrets.pin()?,
                session.secrets.new_pin("New signing PIN")?,
            );
            let (binding, portal) = (
                session.secret.binding(),
                Portal::open(session, Purpose::ChangePin, None).await?,
            );
            let own = portal.pick(about.certificate, false).await?;
            portal
                .manage(&own, |key, nonce| KeyAction::ChangePin {
                    old: old.key_verifier(key).prove(nonce, &binding),
                    new,
                })
                .await?;
            print([format!(
                "The PIN of certificate {} is changed.",
                own.summary.serial
            )])
        }
        Command::ResetPin(about) => {
            let mut session = Session::open(about.connection).await?;
            session.secrets.take_pin_as_new();
            let new = session.secrets.new_pin("New signing PIN")?;
            let portal = Portal::open(session, Purpose::ResetPin, None).await?;
            let own = portal.pick(about.certificate, false).await?;
            portal.manage(&own, |_, _| KeyAction::ResetPin(new)).await?;
            print([format!(
                "The PIN of certificate {} is reset.",
                own.summary.serial
            )])
        }
        Command::RevocationCode(connection) => {
            let portal = Portal::open(
                Session::open(connection).await?,
                Purpose::RevocationCode,
                None,
            )
            .await?;
            let code = errand::revocation_code(&portal.session).await?;
            eprintln!("{}", errand::KEEP_IT);
            print([code])
        }
        Command::Revoke {
            about,
            reason,
            with_code,
        } => {
            let session = Session::open(about.connection).await?;
            let factors = match with_code {
                true => Factors::revocation_code(session.secrets.revocation_code()?),
                false => session.factors(Purpose::Revoke).await?,
            };
            let portal = Portal::open_with(session, factors, None).await?;
            let own = portal.pick(about.certificate, true).await?;
            let question = format!(
                "{}\nDestroy its key? This cannot be undone.",
                plain(&own.line())
            );
            ensure!(
                !portal.session.secrets.can_ask() || confirm(&question)?,
                "nothing was revoked"
            );
            portal
                .manage(&own, |_, _| KeyAction::Revoke(reason))
                .await?;
            print([format!(
                "Certificate {} is revoked, and its key is destroyed.",
                own.summary.serial
            )])
        }
        Command::ChangeKycPin(connection) => {
            let session = Session::open(connection).await?;
            let new = session.secrets.new_pin("New KYC PIN")?;
            Portal::open(session, Purpose::ChangeKycPin, Some(new)).await?;
            print(["Your KYC PIN is changed.".into()])
        }
        Command::SetKycPin(connection) => {
            let mut session = Session::open(connection).await?;
            session.secrets.take_pin_as_new();
            let new = session.secrets.new_pin("New KYC PIN")?;
            Portal::open(session, Purpose::Activate, Some(new)).await?;
            print(["Your KYC PIN is set.".into()])
        }
        Command::Certificates { connection, out } => {
            let all = Portal::browse(connection).await?.certificates().await?;
            if all.is_empty() {
                eprintln!("You have no certificate. `muhar signer renew` gets one.");
            }
            for own in all {
                print([own.line()])?;
                if let Some(folder) = &out {
                    muhar_files::rewrite(
                        &folder.join(format!("{}.pem", own.summary.serial)),
                        own.certificate.to_pem(),
                    )?;
                }
            }
            Ok(())
        }
        Command::Choose(about) => {
            let portal = Portal::browse(about.connection).await?;
            let own = portal.pick(about.certificate, true).await?;
            portal
                .session
                .call(ChooseCertificate {
                    session: portal.token(),
                    certificate_id: own.id(),
                })
                .await?;
            print([format!(
                "Your signatures now use certificate {}.",
                own.summary.serial
            )])
        }
        Command::History {
            connection,
            receipts,
        } => Portal::browse(connection).await?.history(receipts).await,
    }
}

impl Portal {
    async fn browse(connection: Connection) -> Result<Self> {
        Self::open(Session::open(connection).await?, Purpose::Portal, None).await
    }

    pub(super) async fn open(
        session: Session,
        purpose: Purpose,
        next_kyc_pin: Option<Pin>,
    ) -> Result<Self> {
        let factors = session.factors(purpose).await?;
        Self::open_with(session, factors, next_kyc_pin).await
    }

    async fn open_with(
        session: Session,
        factors: Factors,
        next_kyc_pin: Option<Pin>,
    ) -> Result<Self> {
        let (purpose, username) = (factors.purpose, session.username.clone());
        let begun = session.begin().await?;
        let seal = |pin| {
            session.seal(
                Service::Kyc,
                &NewKycPin {
                    secret: session.secret.clone(),
                    pin,
                },
                &begun.kyc.encryption_key,
                &begun.kyc.nonce,
            )
        };
        let request = LogIn {
            ceremony: begun.ceremony,
            username,
            login: session.login(factors, None, &begun.kyc)?,
            new_pin: next_kyc_pin.map(seal).transpose()?,
        };
        let login = session.call(request).await?;
        // For a change of the KYC PIN, the grant is the proof that it was made.
        let grant = login.grant.verify(&session.kyc_key);
        ensure!(
            grant.is_some_and(
                |grant| grant.purpose == purpose && grant.binding == session.secret.binding()
            ),
            "the KYC service has not confirmed this login; tell your CA"
        );
        Ok(Self {
            login,
            ceremony: begun.ceremony,
            session,
        })
    }

    async fn certificates(&self) -> Result<Vec<Own>> {
        let read = |held: HeldCertificate| {
            let certificate = Certificate::from_der(&held.certificate)?;
            Ok(Own {
                summary: Summary::of(&certificate),
                certificate,
                held,
            })
        };
        self.session
            .call(ListCertificates {
                session: self.token(),
            })
            .await?
            .into_iter()
            .map(read)
            .collect()
    }

    /// With `must_be_plain`, it does not guess among several.
    async fn pick(&self, serial: Option<String>, must_be_plain: bool) -> Result<Own> {
        let mut all = self.certificates().await?;
        all.retain(|own| !["revoked", "expired"].contains(&&*own.held.status));
        ensure!(!all.is_empty(), "you have no current certificate");
        let wanted = serial.map(|serial| serial.trim().replace([':', ' '], "").to_lowercase());
        let position = match &wanted {
            Some(serial) => all.iter().position(|own| own.summary.serial == *serial),
            None if all.len() == 1 => Some(0),
            None => all
                .iter()
                .position(|own| own.held.is_chosen && !must_be_plain),
        };
        let Some(position) = position else {
            let lines: Vec<_> = all.iter().map(|own| plain(&own.line())).collect();
            bail!(
                "nothing was changed; name one of these with --certificate:\n{}",
                lines.join("\n")
            );
        };
        Ok(all.swap_remove(position))
    }

    async fn manage(
        &self,
        own: &Own,
        action: impl FnOnce(&KeyId, &Nonce) -> KeyAction,
    ) -> Result<()> {
        let (session, ceremony, certificate_id) = (&self.session, self.ceremony, own.id());
        let sam = session
            .call(BeginKeyRequest {
                session: self.token(),
                ceremony,
                certificate_id,
            })
            .await?;
        let asked = KeyRequest {
            username: session.username.clone(),
            secret: session.secret.clone(),
            certificate_id,
            action: action(&own.held.key_id, &sam.nonce),
        };
        let request = session.seal(Service::Sam, &asked, &sam.encryption_key, &sam.nonce)?;
        let grant = self.login.grant.clone();
        let submit = SubmitKeyRequest {
            session: self.token(),
            ceremony,
            certificate_id,
            grant,
            request,
        };
        let expected = RequestDone {
            nonce: sam.nonce,
            purpose: asked.action.purpose(),
            binding: session.secret.binding(),
        };
        let done = session.call(submit).await?.verify(&session.sam_key);
        ensure!(
            done == Some(expected),
            "the server says that it is done, and the SAM has not confirmed it; tell your CA"
        );
        Ok(())
    }

    async fn history(&self, receipts: Option<PathBuf>) -> Result<()> {
        let mut before = None;
        loop {
            let page = self
                .session
                .call(ListHistory {
                    session: self.token(),
                    before: before.clone(),
                })
                .await?;
            for signing in page.signings {
                let time = in_ist(signing.time)
                    .strftime("%Y-%m-%d %H:%M:%S IST")
                    .to_string();
                print([format!(
                    "{time}  {}, txn {}, resCode {}",
                    signing.asp_name, signing.txn, signing.res_code
                )])?;
                print(
                    signing
                        .documents
                        .iter()
                        .map(|document| format!("    {}  {}", document.hash, document.info)),
                )?;
                if let Some(folder) = &receipts {
                    let receipt = self
                        .session
                        .call(FetchReceipt {
                            session: self.token(),
                            place: signing.place.clone(),
                        })
                        .await;
                    let json = serde_json::to_string_pretty(
                        &receipt.context("cannot fetch its receipt")?,
                    )?;
                    muhar_files::replace(&folder.join(format!("{}.json", signing.res_code)), json)?;
                }
                before = Some(signing.place);
            }
            if before.is_none() {
                eprintln!("You have not signed anything yet.");
            }
            if !page.has_more {
                return Ok(());
            }
        }
    }

    fn token(&self) -> String {
        self.login.session.clone()
    }
}

impl Own {
    fn id(&self) -> CertificateId {
        CertificateId::of(self.certificate.der())
    }

    fn line(&self) -> String {
        let Summary {
            serial,
            name,
            key,
            validity,
            ..
        } = &self.summary;
        let chosen = if self.held.is_chosen {
            "; signs by default"
        } else {
            ""
        };
        format!(
            "{serial}  {:<9}  {name}, {key}, {validity}{chosen}",
            self.held.status
        )
    }
}
