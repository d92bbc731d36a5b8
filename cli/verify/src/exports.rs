//! The command line of `muhar audit`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use jiff::civil::Date;
use muhar_protocol::{KeyId, ResCode, Username};
use muhar_verifier::{Filter, Period};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Copy a service's log, its checkpoint and its key into a directory.
    Export {
        /// The service's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Only the entries after this checkpoint, which is the last export's.
        #[arg(long, value_name = "CHECKPOINT")]
        since: Option<PathBuf>,
    },
    /// Check exports against their checkpoints, and replay the rules.
    Verify(Evidence),
    /// List the entries of exports that match.
    Search(Search),
    /// Verify exports, and write an HTML page about a period.
    Report {
        #[command(flatten)]
        evidence: Evidence,
        #[command(flatten)]
        days: Days,
        #[arg(long, value_name = "FILE", default_value = "report.html")]
        out: PathBuf,
    },
    /// Print one entry with the proof that it is in the log.
    Receipt {
        /// The service's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// The transaction whose signing is wanted.
        #[arg(
            long,
            value_name = "HEX",
            required_unless_present = "seq",
            conflicts_with = "seq"
        )]
        res_code: Option<ResCode>,
        /// Or any entry's number.
        #[arg(long, value_name = "N")]
        seq: Option<u64>,
    },
    /// Check a receipt offline.
    VerifyReceipt(ReceiptCheck),
    /// Start the log of a further node that shares a token, named by audit.node, and print its key.
    Init {
        /// That node's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

#[derive(Args)]
pub(crate) struct Evidence {
    /// Exports of one or more logs.
    #[arg(value_name = "DIR", required = true)]
    pub(super) exports: Vec<PathBuf>,
    /// The keys that you trust, one to a line. May be repeated.
    #[arg(long, value_name = "FILE", required = true)]
    pub(super) key: Vec<PathBuf>,
    /// A checkpoint that you kept, which the log must extend. May be repeated.
    #[arg(long, value_name = "CHECKPOINT")]
    pub(super) since: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ReceiptCheck {
    pub(super) receipt: PathBuf,
    /// The log's key.
    #[arg(long, value_name = "FILE", required = true)]
    pub(super) key: Vec<PathBuf>,
    /// The signature that it must be for: raw or CMS, in binary, base64 or PEM.
    #[arg(long, value_name = "FILE")]
    pub(super) signature: Option<PathBuf>,
    /// The signed PDF, or any other file that was hashed and signed.
    #[arg(long, value_name = "FILE")]
    pub(super) document: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Search {
    #[arg(value_name = "DIR", required = true)]
    exports: Vec<PathBuf>,
    #[arg(long, value_name = "USERNAME")]
    account: Option<Username>,
    /// A subscriber's key.
    #[arg(long, alias = "key", value_name = "HEX")]
    key_id: Option<KeyId>,
    /// A txn or a resCode.
    #[arg(long, allow_hyphen_values = true)]
    txn: Option<String>,
    /// Like signed or key_locked.
    #[arg(long)]
    event: Option<String>,
    #[command(flatten)]
    days: Days,
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

#[derive(Args)]
pub(crate) struct Days {
    /// The first day, in IST.
    #[arg(long, value_name = "YYYY-MM-DD")]
    from: Option<Date>,
    /// The last day, in IST.
    #[arg(long, value_name = "YYYY-MM-DD")]
    to: Option<Date>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

impl Days {
    pub(super) fn period(&self) -> Result<Period> {
        ensure!(
            self.from.zip(self.to).is_none_or(|(from, to)| from <= to),
            "--from is after --to"
        );
        Ok(Period {
            from: self.from,
            to: self.to,
        })
    }
}

impl Search {
    pub(super) fn into_parts(self) -> Result<(Vec<PathBuf>, Filter, muhar_verifier::Format)> {
        let format = match self.format {
            Format::Table => muhar_verifier::Format::Table,
            Format::Json => muhar_verifier::Format::Json,
            Format::Csv => muhar_verifier::Format::Csv,
        };
        let event = self
            .event
            .map(|event| event.to_lowercase().replace(['-', ' '], "_"));
        let filter = Filter {
            account: self.account,
            key_id: self.key_id,
            txn: self.txn,
            event,
            period: self.days.period()?,
        };
        Ok((self.exports, filter, format))
    }
}
