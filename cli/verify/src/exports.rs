//! `verify`, `search` and `report`.

use std::io::{BufWriter, Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use jiff::civil::Date;
use muhar_protocol::{KeyId, Username};
use muhar_terminal::{plain, progress_bar};
use muhar_verifier::{Filter, Keys, Period, Record, Report, Verdict};

#[derive(Subcommand)]
pub enum Command {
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
}

#[derive(Args)]
pub struct Evidence {
    /// Exports of one or more logs.
    #[arg(value_name = "DIR", required = true)]
    exports: Vec<PathBuf>,
    /// The keys that you trust, one to a line. May be repeated.
    #[arg(long, value_name = "FILE", required = true)]
    key: Vec<PathBuf>,
    /// A checkpoint that you kept, which the log must extend. May be repeated.
    #[arg(long, value_name = "CHECKPOINT")]
    since: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Search {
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
pub struct Days {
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

/// `program` is what the user types before these commands' names.
pub fn run(program: &str, command: Command) -> Result<()> {
    match command {
        Command::Verify(evidence) => conclude(&verify(&evidence, &mut |_| {})?),
        Command::Search(arguments) => search(arguments),
        Command::Report {
            evidence,
            days,
            out,
        } => {
            let mut report = Report::new(days.period()?);
            let verdict = verify(&evidence, &mut |record| report.add(record))?;
            std::fs::write(&out, report.render(&verdict, program)?)
                .with_context(|| format!("cannot write {}", out.display()))?;
            eprintln!("The report is in {}.", out.display());
            conclude(&verdict)
        }
    }
}

fn search(arguments: Search) -> Result<()> {
    let format = match arguments.format {
        Format::Table => muhar_verifier::Format::Table,
        Format::Json => muhar_verifier::Format::Json,
        Format::Csv => muhar_verifier::Format::Csv,
    };
    let as_logged = |event: String| event.to_lowercase().replace(['-', ' '], "_");
    let filter = Filter {
        account: arguments.account,
        key_id: arguments.key_id,
        txn: arguments.txn,
        event: arguments.event.map(as_logged),
        period: arguments.days.period()?,
    };
    let mut output = BufWriter::new(stdout().lock());
    let found = muhar_verifier::search(&arguments.exports, &filter, format, &mut output)?;
    drop(output);
    eprintln!("Entries found: {found}. Searching does not verify them.");
    Ok(())
}

fn verify(evidence: &Evidence, visit: &mut dyn FnMut(&Record)) -> Result<Verdict> {
    let keys = Keys::read(&evidence.key).context("--key")?;
    let kept = evidence.since.iter().map(|path| keys.open_file(path));
    let kept = kept.collect::<Result<Vec<_>>>().context("--since")?;
    let mut progress = progress_bar("Verifying")?;
    muhar_verifier::verify(&evidence.exports, &keys, &kept, &mut progress, visit)
}

fn conclude(verdict: &Verdict) -> Result<()> {
    let mut output = stdout().lock();
    for (checkpoint, first) in &verdict.logs {
        let (origin, size) = (&checkpoint.origin, checkpoint.size);
        writeln!(output, "{origin}: {size} entries, read from entry {first}")?;
    }
    for (label, findings) in verdict.findings() {
        for finding in &findings.listed {
            writeln!(output, "{label}: {}", plain(finding))?;
        }
        if findings.unlisted > 0 {
            writeln!(output, "{label}: and {} more", findings.unlisted)?;
        }
    }
    let cause = if verdict.restores.listed.is_empty() {
        ""
    } else {
        "; a restore from a backup explains only a kept checkpoint that is not extended"
    };
    ensure!(
        verdict.damage.listed.is_empty(),
        "the export does not verify{cause}"
    );
    ensure!(
        verdict.is_sound(),
        "the logs are intact, and show that a rule was broken"
    );
    Ok(writeln!(
        output,
        "Verified: intact, and no rule was broken. Signatures checked: {}.",
        verdict.signatures
    )?)
}

impl Days {
    fn period(self) -> Result<Period> {
        let Self { from, to } = self;
        let is_ordered = from.zip(to).is_none_or(|(from, to)| from <= to);
        ensure!(is_ordered, "--from is after --to");
        Ok(Period { from, to })
    }
}
