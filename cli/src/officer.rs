//! `muhar officer`: what an officer does on their own machine. It needs no network or token.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use muhar_custody::{OfficerKey, OrderFile};
use muhar_lifecycle::{Backup, Officers};
use muhar_protocol::{Digest, OfficerName};
use muhar_terminal::{Passphrases, confirm, print};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make NAME.key, which you keep, and NAME.pub, which the ceremony file names.
    ///
    /// The key signs orders and opens your shares of the recovery keys. Nobody can replace a lost
    /// key or passphrase but the other officers, by amending the charter.
    New {
        name: OfficerName,
        /// Where to write the two files.
        #[arg(long, value_name = "DIR", default_value = ".")]
        dir: PathBuf,
        #[command(flatten)]
        asking: Asking,
    },
    /// Show what an order would do, and who has signed it.
    Show { order: PathBuf },
    /// Show an order, and add your signature to its file.
    Sign {
        order: PathBuf,
        /// Your key file.
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// For a restore, a join or a move: the fingerprint of the device that is to get your share.
        ///
        /// Take it from the device's keeper, and never from the order.
        #[arg(long, value_name = "FINGERPRINT")]
        recipient: Option<Digest>,
        #[command(flatten)]
        asking: Asking,
    },
    /// Change your key file's passphrase.
    Passphrase {
        key: PathBuf,
        #[command(flatten)]
        asking: Asking,
    },
    /// Check that a backup is whole, and that these officers' shares give its recovery keys.
    ///
    /// The keys are put together in this machine's memory, so use one that is fit for a restore.
    Rehearse {
        backup: PathBuf,
        #[command(flatten)]
        officers: Officers,
    },
}

#[derive(Args)]
pub(crate) struct Asking {
    /// Read passphrases one to a line, and ask nothing.
    #[arg(long)]
    passphrase_stdin: bool,
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::New { name, dir, asking } => {
            let [private, public] = ["key", "pub"].map(|kind| dir.join(format!("{name}.{kind}")));
            muhar_files::ensure_absent(&private)
                .and_then(|()| muhar_files::ensure_absent(&public))?;
            let key = OfficerKey::generate(name)?;
            muhar_files::write_new_private(&private, lock(&key, &mut asking.passphrases()?)?)?;
            muhar_files::write_new_public(
                &public,
                serde_json::to_string_pretty(&key.officer)? + "\n",
            )?;
            eprintln!(
                "Keep {} safe, and hand over {}. The transcript must show this fingerprint:",
                private.display(),
                public.display()
            );
            print([key.officer.fingerprint().to_string()])
        }
        Command::Show { order } => print(OrderFile::read(&order)?.lines()?),
        Command::Sign {
            order,
            key,
            recipient,
            asking,
        } => {
            muhar_files::ensure_named(&order, "the signature is written into it")?;
            let (mut file, mut passphrases) = (OrderFile::read(&order)?, asking.passphrases()?);
            print(file.lines()?)?;
            file.check_recipient(recipient)?;
            ensure!(
                !passphrases.can_ask()
                    || confirm(
                        "\nIs the installation the one in your transcript, and do you order this?"
                    )?,
                "nothing was signed"
            );
            file.sign_for(
                &unlock(&key, &mut passphrases)?,
                recipient,
                Timestamp::now(),
            )?;
            muhar_files::rewrite(&order, file.to_text()?)?;
            print([String::new(), file.progress()?])
        }
        Command::Passphrase { key: path, asking } => {
            muhar_files::ensure_named(&path, "it is written anew")?;
            let mut passphrases = asking.passphrases()?;
            let key = unlock(&path, &mut passphrases)?;
            muhar_files::replace(&path, lock(&key, &mut passphrases)?)?;
            print([
                "The passphrase is changed. Any copy of the file still opens with the old one."
                    .into(),
            ])
        }
        Command::Rehearse { backup, officers } => {
            let backup = Backup::check(&backup)?;
            officers.recover(&backup.charter)?;
            print(backup.charter.transcript())?;
            print([format!(
                "The backup of {:.0} is whole, with {} rows, and these officers can restore it.",
                backup.time, backup.rows
            )])
        }
    }
}

impl Asking {
    fn passphrases(&self) -> Result<Passphrases> {
        Passphrases::new(self.passphrase_stdin)
    }
}

fn unlock(path: &Path, passphrases: &mut Passphrases) -> Result<OfficerKey> {
    OfficerKey::unlock(path, |officer| {
        passphrases.take(&format!("Passphrase of {}", officer.name))
    })
}

fn lock(key: &OfficerKey, passphrases: &mut Passphrases) -> Result<String> {
    let chosen = passphrases.take("New passphrase")?;
    let file = key.lock(&chosen)?;
    ensure!(
        !passphrases.can_ask() || passphrases.take("Repeat it")? == chosen,
        "the two passphrases differ; nothing was written"
    );
    Ok(file)
}
