//! A past for the scratch installation: entries in the SAM's log, and finished transactions in the KMS.

use std::path::Path;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Row, Statement, sql};
use muhar_demo::Folder;
use muhar_esign::time::in_ist;
use muhar_hsm::Token;
use muhar_lifecycle::AnySettings;
use muhar_protocol::{
    CeremonyId, CertificateId, Digest, DocHash, Document, KeyId, ResCode, SignatureType,
};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor};

use crate::second_process::token_settings;

const AT_ONCE: u32 = 10_000;
/// The transactions are spread over so many, which the KMS's retention keeps.
const DAYS: u32 = 80;

/// In the second process, which loads the SAM's module.
pub async fn store_entries(settings: &Path, count: u32) -> Result<()> {
    let token = Token::open(&token_settings(settings)?)?;
    let settings: AnySettings = muhar_files::load(settings)?;
    let store = settings.store().await?;
    let log = Log::open(&settings.audit, Some(&token), &store).await?;
    let (signings, mut show) = (count / 2, muhar_terminal::progress_bar("Storing entries")?);
    for done in (0..signings).step_by(AT_ONCE as usize) {
        let numbers = done..signings.min(done + AT_ONCE);
        let entries = numbers.flat_map(|number| signing(number, Timestamp::now()));
        log.commit([], entries).await?;
        show(done.into(), signings.into());
    }
    log.finish().await?;
    store.close().await;
    Ok(())
}

/// The two entries of a signing, by a key of its own.
pub fn signing(number: u32, time: Timestamp) -> [Entry; 2] {
    let document = Document {
        id: 1,
        hash: DocHash::random(),
        signature_type: SignatureType::Pkcs7,
    };
    let mut entry = Entry::new(Event::PinChecked, "kms:0123456789abcdef", time)
        .ceremony(CeremonyId::random())
        .key_id(KeyId::random())
        .certificate_id(CertificateId::random())
        .res_code(res_code_of(number))
        .approval(Digest::random())
        .documents(vec![document])
        .revision(1);
    entry.account = format!("holder{number}").parse().ok();
    entry.asp = "example-bank".parse().ok();
    entry.txn = ResCode::random().to_string().parse().ok();
    let signed = Entry {
        event: Event::Signed,
        ..entry.clone()
    };
    [entry.failures(0), signed.signatures(vec![Digest::random()])]
}

/// As scattered as real ones.
pub fn res_code_of(signing: u32) -> ResCode {
    let hash = Digest::of(&signing.to_be_bytes());
    ResCode(std::array::from_fn(|at| hash.0[at]))
}

/// Copies of the largest that the KMS has, each under keys of its own.
pub(crate) async fn store_transactions(folder: &Folder, count: u32) -> Result<()> {
    let (store, _) = AnySettings::open_log(&folder.path.join("kms.toml")).await?;
    let largest = sql(
        "SELECT model, packed, signing FROM answers, history ORDER BY length(packed) DESC LIMIT 1",
    );
    let real = store
        .row(largest)
        .await?
        .context("no transaction has ended")?;
    let (now, mut show) = (
        Timestamp::now(),
        muhar_terminal::progress_bar("Storing transactions")?,
    );
    for done in (0..count).step_by(AT_ONCE as usize) {
        let mut rows = Vec::new();
        for number in done..count.min(done + AT_ONCE) {
            let age = SignedDuration::from_hours(24 * i64::from(DAYS))
                .mul_f64(1.0 - f64::from(number) / f64::from(count));
            rows.extend(copy(&real, number, now - age)?);
        }
        store.commit(rows).await?;
        show(done.into(), count.into());
    }
    store.close().await;
    Ok(())
}

/// As PostgreSQL would have done over a real past. It would otherwise do it during the measurement.
pub(crate) async fn settle(url: &str) -> Result<()> {
    eprintln!("Vacuuming.");
    let options: PgConnectOptions = url.parse()?;
    let mut connection = options.disable_statement_logging().connect().await?;
    connection.execute("VACUUM ANALYZE").await?;
    Ok(connection.close().await?)
}

/// What the KMS keeps of each finished transaction's messages, with its share of the models.
pub(crate) async fn bytes_per_transaction(folder: &Folder, since: Timestamp) -> Result<i64> {
    let (store, _) = AnySettings::open_log(&folder.path.join("kms.toml")).await?;
    let query = sql("SELECT CAST((sum(length(packed)) + (SELECT sum(length(unfolded)) FROM models)) / count(*) AS BIGINT) AS bytes
        FROM answers WHERE ended >= $1");
    let row = store.row(query.bind(since)).await?;
    store.close().await;
    Ok(row.context("no transaction has ended")?.get("bytes")?)
}

fn copy(real: &Row, number: u32, time: Timestamp) -> Result<[Statement; 2]> {
    let (res_code, day) = (ResCode::random(), in_ist(time).date());
    let period = day.duration_since(jiff::civil::date(1970, 1, 1)).as_hours() / 24;
    let answer = sql("INSERT INTO answers VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)")
        .bind(res_code)
        .bind(muhar_demo::SAMPLE_ASP)
        .bind(ResCode::random())
        .bind(day.to_string())
        .bind(time)
        .bind(0u32)
        .bind(time)
        .bind(0u32)
        .bind(real.get::<String>("model")?)
        .bind(&real.get::<Vec<u8>>("packed")?[..])
        .bind(period);
    let history = sql("INSERT INTO history VALUES ($1, $2, $3, $4)")
        .bind(format!("holder{}", res_code_of(number)))
        .bind(format!("{:015}{res_code}", time.as_millisecond()))
        .bind(real.get::<String>("signing")?)
        .bind(period / 30);
    Ok([answer.deferred(), history.deferred()])
}
