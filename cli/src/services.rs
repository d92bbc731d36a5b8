//! The commands that set up and run the KMS, the KYC service and the CA.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use muhar_protocol::{OfficerName, Username};
use muhar_terminal::print;
use serde::Deserialize;

#[derive(Args)]
pub(crate) struct Service<C: Subcommand> {
    /// The settings file [default: kms.toml, kyc.toml or ca.toml].
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Option<C>,
}

#[derive(Subcommand)]
pub(crate) enum Kms {
    /// Serve ASPs and signers until stopped (the default).
    Serve,
    #[command(flatten)]
    Node(muhar_lifecycle::Command),
    /// Print the value that signers give to `muhar signer --trust`.
    Fingerprint,
    /// Print a request for a certificate for the ESP's newest key.
    Csr {
        /// Print a self-signed certificate for three years instead.
        #[arg(long)]
        self_signed: bool,
    },
    /// Print a transaction's final response, as the ESP signed it.
    Message {
        res_code: muhar_protocol::ResCode,
        /// Print the ASP's request instead.
        #[arg(long)]
        request: bool,
    },
}

#[derive(Subcommand)]
pub(crate) enum Kyc {
    /// Answer the KMS until stopped (the default).
    Serve,
    #[command(flatten)]
    Node(muhar_lifecycle::Command),
    /// Open accounts, and print each one's KYC PIN and TOTP secret, once, as a line of JSON.
    Add {
        /// A TOML file with an [[account]] table for each person.
        file: PathBuf,
    },
    /// End the pause that follows five failed authentications.
    Unlock { username: Username },
    /// Bring in existing accounts from a spreadsheet. Their holders set a PIN after an SMS code.
    Import {
        /// CSV with the columns username, name, mobile, address, state, postal_code and kyc_type, and any of email, pan, date_of_birth, gender and country.
        file: PathBuf,
        /// Check every row, and add nothing.
        #[arg(long)]
        dry_run: bool,
    },
    /// Forget an account's KYC PIN, so that its holder can set a new one after a code.
    ClearPin { username: Username },
    /// After a restore, give an account that has no way left to get a code one. Prints a new TOTP secret.
    Recover {
        username: Username,
        /// Instead, set the number that a catch-up took away. Check first that it is the holder's.
        #[arg(long, value_name = "NUMBER")]
        mobile: Option<String>,
    },
    /// Close an account for good. Revoke its certificates separately.
    Close { username: Username },
    /// The officers who decide applications in the console.
    #[command(subcommand)]
    Officer(KycOfficer),
}

#[derive(Subcommand)]
pub(crate) enum KycOfficer {
    /// Print a new officer's password and TOTP secret, once, as JSON.
    Add {
        /// What they log in as, and are logged as.
        name: OfficerName,
        /// Recorded with each of their decisions.
        #[arg(long, value_name = "NAME")]
        full_name: String,
    },
    /// End an officer's access at once.
    Remove { name: OfficerName },
    /// Show each officer's name and full name.
    List,
}

#[derive(Subcommand)]
pub(crate) enum Ca {
    /// Answer the KMS until stopped (the default).
    Serve,
    #[command(flatten)]
    Node(muhar_lifecycle::Command),
    /// Print a request for a superior CA. `order certify` takes its answer.
    Csr {
        /// One of issuing, timestamping and registration.
        #[arg(long, default_value = "issuing")]
        key: String,
    },
    /// Print the chains that the SAM and the KMS must trust: those in use, staged or still relied on.
    Chain {
        /// One of issuing, timestamping and registration.
        #[arg(long, default_value = "issuing")]
        key: String,
    },
    /// In front of another CA: show the requests to it whose outcome is not known.
    Requests {
        /// Take this one off the list, once you have seen that it left no certificate in force there.
        #[arg(long, value_name = "TRANSACTION")]
        settled: Option<String>,
    },
    /// Show an account's certificates: serial number, status and expiry.
    List { username: Username },
    /// Revoke a subscriber's certificate and have its key destroyed, or revoke one of the CA's own. For good.
    Revoke {
        /// Its serial number, in hex.
        serial: String,
        /// One of key-compromise, affiliation-changed, superseded, cessation-of-operation and privilege-withdrawn.
        #[arg(long, default_value = "unspecified")]
        reason: muhar_protocol::Reason,
        /// List it as revoked even if it is unknown here, as after a restore.
        #[arg(long)]
        forgotten: bool,
        /// Its date, in RFC 3339, like 2026-03-01T09:30:00+05:30 [default: now].
        #[arg(long, value_name = "TIME")]
        at: Option<jiff::Timestamp>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Softhsm {
    /// Make the token that a service's settings describe, with a random PIN.
    Init {
        /// The service's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

pub(crate) async fn kms(service: Service<Kms>) -> Result<()> {
    let settings = muhar_kms::Settings::load(&service.config.unwrap_or("kms.toml".into()))?;
    match service.command.unwrap_or(Kms::Serve) {
        Kms::Serve => muhar_kms::serve(settings).await,
        Kms::Node(command) => command.run(&settings).await,
        Kms::Csr { self_signed } => {
            let pem = muhar_kms::esp_request(&settings, self_signed).await?;
            Ok(write!(std::io::stdout(), "{pem}")?)
        }
        Kms::Message { res_code, request } => {
            let message = match request {
                true => muhar_kms::Message::Request,
                false => muhar_kms::Message::Response,
            };
            let xml = muhar_kms::stored_message(&settings, res_code, message).await?;
            Ok(write!(std::io::stdout(), "{xml}")?)
        }
        Kms::Fingerprint => Ok(writeln!(std::io::stdout(), "{}", settings.fingerprint()?)?),
    }
}

pub(crate) async fn kyc(service: Service<Kyc>) -> Result<()> {
    let settings = muhar_kyc::Settings::load(&service.config.unwrap_or("kyc.toml".into()))?;
    match service.command.unwrap_or(Kyc::Serve) {
        Kyc::Serve => muhar_kyc::serve(settings).await,
        Kyc::Node(command) => command.run(&settings).await,
        Kyc::Unlock { username } => muhar_kyc::unlock(settings, &username).await,
        Kyc::ClearPin { username } => muhar_kyc::clear_pin(settings, &username).await,
        Kyc::Recover { username, mobile } => {
            let secret = muhar_kyc::recover(settings, &username, mobile.as_deref()).await?;
            print(secret.map(|secret| secret.to_string()))
        }
        Kyc::Close { username } => muhar_kyc::close(settings, &username).await,
        Kyc::Import { file, dry_run } => {
            report_import(muhar_kyc::import(settings, &file, dry_run).await?, dry_run)
        }
        Kyc::Officer(KycOfficer::Add { name, full_name }) => print([serde_json::to_string(
            &muhar_kyc::add_officer(settings, name, &full_name).await?,
        )?]),
        Kyc::Officer(KycOfficer::Remove { name }) => {
            muhar_kyc::remove_officer(settings, name).await
        }
        Kyc::Officer(KycOfficer::List) => {
            let all = muhar_kyc::list_officers(settings).await?;
            print(all.iter().map(|(name, full)| format!("{name}  {full}")))
        }
        Kyc::Add { file } => {
            let mut output = std::io::stdout();
            for welcome in muhar_kyc::add_accounts(settings, &file).await? {
                serde_json::to_writer(&output, &welcome)
                    .context("the accounts are open, but cannot be printed")?;
                writeln!(output)?;
            }
            Ok(())
        }
    }
}

fn report_import(report: muhar_kyc::Imported, is_dry_run: bool) -> Result<()> {
    let muhar_kyc::Imported {
        new,
        present,
        faults,
        notes,
    } = report;
    let rows = faults.iter().map(|(row, why)| format!("Row {row}: {why}"));
    print(notes.into_iter().chain(rows))?;
    anyhow::ensure!(
        faults.is_empty(),
        "nothing was imported. Rows with faults: {}; sound rows: {}",
        faults.len(),
        new + present
    );
    let verb = if is_dry_run {
        "Would be imported"
    } else {
        "Imported"
    };
    print([format!("{verb}: {new}. Already there: {present}.")])
}

pub(crate) async fn ca(service: Service<Ca>) -> Result<()> {
    let settings = muhar_ca::Settings::load(&service.config.unwrap_or("ca.toml".into()))?;
    match service.command.unwrap_or(Ca::Serve) {
        Ca::Serve => muhar_ca::serve(settings).await,
        Ca::Node(command) => command.run(&settings).await,
        Ca::Revoke {
            serial,
            reason,
            forgotten,
            at,
        } => muhar_ca::revoke_at(settings, &serial, reason, forgotten, at).await,
        Ca::Csr { key } => Ok(write!(
            std::io::stdout(),
            "{}",
            muhar_ca::request(&settings, &key).await?
        )?),
        Ca::Chain { key } => Ok(write!(
            std::io::stdout(),
            "{}",
            muhar_ca::chains(&settings, &key).await?
        )?),
        Ca::Requests { settled: Some(id) } => muhar_ca::settle_request(&settings, &id).await,
        Ca::Requests { settled: None } => {
            let lines = muhar_ca::open_requests(&settings).await?;
            if lines.is_empty() {
                eprintln!("No request is open.");
            }
            print(
                lines
                    .iter()
                    .map(|line| muhar_terminal::plain(line).to_string()),
            )
        }
        Ca::List { username } => {
            let all = muhar_ca::list(settings, &username).await?;
            anyhow::ensure!(!all.is_empty(), "{username} has no certificate");
            for muhar_ca::Listing {
                serial,
                status,
                not_after,
            } in all
            {
                writeln!(std::io::stdout(), "{serial}  {status:<9}  {not_after}")?;
            }
            Ok(())
        }
    }
}

pub(crate) fn softhsm(Softhsm::Init { config }: Softhsm) -> Result<()> {
    #[derive(Deserialize)]
    struct AnyService {
        token: muhar_hsm::Settings,
    }
    let AnyService { token } = muhar_files::load(&config)?;
    token.enter_environment()?;
    muhar_hsm_sim::create_token(&token)?;
    println!(
        "The token {:?} is ready. Its PIN is in {}.",
        token.label,
        token.pin_file.display()
    );
    Ok(())
}
