//! `muhar audit`.

mod arguments;

use std::io::{BufWriter, Write, stdout};
use std::path::Path;

use anyhow::{Context, Result, ensure};
pub(crate) use arguments::Command;
use muhar_audit_writer::{Exported, StoredLog};
use muhar_lifecycle::AnySettings;
use muhar_terminal::{plain, progress_bar};
use muhar_verifier::{Keys, Record, Report, SignedPdf, Verdict, find_document, verify_receipt};

use self::arguments::{Evidence, ReceiptCheck};

pub(crate) async fn run(command: Command) -> Result<()> {
    match command {
        Command::Export { config, out, since } => export(&config, &out, since.as_deref()).await,
        Command::Verify(evidence) => conclude(&verify(&evidence, &mut |_| {})?),
        Command::Search(search) => {
            let (folders, filter, format) = search.into_parts()?;
            let found = muhar_verifier::search(
                &folders,
                &filter,
                format,
                &mut BufWriter::new(stdout().lock()),
            )?;
            eprintln!("Entries found: {found}. Searching does not verify them.");
            Ok(())
        }
        Command::Report {
            evidence,
            days,
            out,
        } => {
            let mut report = Report::new(days.period()?);
            let verdict = verify(&evidence, &mut |record| report.add(record))?;
            let written = std::fs::write(&out, report.render(&verdict)?);
            written.with_context(|| format!("cannot write {}", out.display()))?;
            eprintln!("The report is in {}.", out.display());
            conclude(&verdict)
        }
        Command::Receipt {
            config,
            res_code,
            seq,
        } => {
            let (store, stored_log) = AnySettings::open_log(&config).await?;
            let receipt = match res_code {
                Some(res_code) => StoredLog::receipt_for(&store, res_code).await?.context(
                    "no signing in this service's logs has that resCode; the SAM's logs have them",
                )?,
                None => {
                    stored_log
                        .receipt(seq.context("give --res-code or --seq")?)
                        .await?
                }
            };
            Ok(writeln!(
                stdout(),
                "{}",
                serde_json::to_string_pretty(&receipt)?
            )?)
        }
        Command::VerifyReceipt(check) => check_receipt(check),
        Command::Init { config } => Ok(writeln!(
            stdout(),
            "{}",
            AnySettings::create_log(&config).await?
        )?),
    }
}

async fn export(config: &Path, out: &Path, since: Option<&Path>) -> Result<()> {
    let (_, stored_log) = AnySettings::open_log(config).await?;
    let exported =
        muhar_audit_writer::export(&stored_log, out, since, &mut progress_bar("Exporting")?).await;
    let Exported {
        first,
        end,
        uncovered,
    } = exported?;
    writeln!(
        stdout(),
        "Wrote {} entries, from entry {first} on, to {}.",
        end - first,
        out.display()
    )?;
    if uncovered > 0 {
        eprintln!(
            "{uncovered} more wait for a checkpoint, which the service signs when it next runs."
        );
    }
    Ok(())
}

fn verify(evidence: &Evidence, visit: &mut dyn FnMut(&Record)) -> Result<Verdict> {
    let keys = Keys::read(&evidence.key).context("--key")?;
    let kept = evidence
        .since
        .iter()
        .map(|path| keys.open_file(path).context("--since"));
    let kept = kept.collect::<Result<Vec<_>>>()?;
    muhar_verifier::verify(
        &evidence.exports,
        &keys,
        &kept,
        &mut progress_bar("Verifying")?,
        visit,
    )
}

fn conclude(verdict: &Verdict) -> Result<()> {
    let mut output = stdout().lock();
    for (checkpoint, first) in &verdict.logs {
        writeln!(
            output,
            "{}: {} entries, read from entry {first}",
            checkpoint.origin, checkpoint.size
        )?;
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

fn check_receipt(check: ReceiptCheck) -> Result<()> {
    let keys = Keys::read(&check.key).context("--key")?;
    let signature = check
        .signature
        .as_deref()
        .map(muhar_files::read)
        .transpose()?;
    let json = muhar_files::read_text(&check.receipt)?;
    let (record, checkpoint, position) =
        verify_receipt(&json, &keys, signature.as_ref().map(|bytes| &bytes[..]))?;
    let pdf = match &check.document {
        Some(path) => find_document(&record, position, path)?,
        None => None,
    };
    let position = position.or(pdf.as_ref().map(|pdf| pdf.position));
    let documents = position.map_or(&record.documents[..], |at| &record.documents[at..=at]);

    let mut lines = vec![
        format!(
            "Entry {} of {} is under a checkpoint of {} entries.",
            record.seq, checkpoint.origin, checkpoint.size
        ),
        format!(
            "Event        {} ({}) at {} IST",
            record.event,
            record.outcome,
            record.time_in_ist()
        ),
    ];
    let facts = [
        ("Account", &record.account),
        ("ASP", &record.asp),
        ("Transaction", &record.txn),
    ];
    lines.extend(
        facts
            .iter()
            .filter_map(|(name, value)| Some(format!("{name:<13}{}", value.as_ref()?))),
    );
    lines.extend(
        documents
            .iter()
            .map(|document| format!("Document {}   SHA-256 {}", document.id, document.hash)),
    );
    lines.extend(pdf.into_iter().flat_map(describe_coverage));
    lines.push(match position {
        Some(_) => "Verified: this is the signature that the log records.".into(),
        None => "Verified: the entry is in the log. No signature was compared; give --signature for that.".into(),
    });
    Ok(lines
        .iter()
        .try_for_each(|line| writeln!(stdout(), "{}", plain(line)))?)
}

fn describe_coverage(pdf: SignedPdf) -> Vec<String> {
    let SignedPdf {
        number,
        signatures,
        covered,
        length,
        ..
    } = pdf;
    let which = format!("PDF          Signature {number} of {signatures}");
    if covered == length {
        return vec![format!("{which}, which covers the whole file.")];
    }
    vec![
        format!("{which}, which covers an earlier revision: the first {covered} of {length} bytes."),
        "             The rest was added later, and may change what the pages show. This receipt does not cover it.".into(),
        format!("             `head -c {covered}` on the file gives the PDF as it was signed."),
    ]
}
