//! `muhar bench`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use muhar_protocol::{Hosting, SignatureType};
use muhar_terminal::print;
use serde_json::Value;

use crate::algorithm::Algorithm;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
    /// How long each phase is measured for.
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: u16,
    /// Of the subscribers' keys.
    #[arg(long, default_value = "ecdsa", ignore_case = true)]
    algorithm: Algorithm,
    /// In each transaction.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=5))]
    documents: u8,
    /// raw, PKCS7, PKCS7pdf or PKCS7complete. The SAM alone is always measured with raw.
    #[arg(long, value_name = "TYPE", default_value = "raw")]
    signature: SignatureType,
    /// Each transaction is eSign 3.3's, with a key and a certificate of its own.
    #[arg(long)]
    one_time: bool,
    /// Delay each call to a token by this much, as a network would. The floor has the same delay.
    #[arg(long, value_name = "MS", default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=20))]
    latency: u16,
    #[arg(long, value_name = "ca|ttp", default_value = "ttp")]
    hosting: Hosting,
    /// How many keys the SAM stores. Up to 1,000 are real and sign; the rest are records of their size.
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    keys: u32,
    /// Entries that the SAM's log has beforehand.
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=1_000_000_000))]
    entries: u32,
    /// Finished transactions that the KMS has beforehand, spread over 80 days.
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=1_000_000_000))]
    transactions: u32,
    /// With "resident" the SAM runs in a device, behind its host.
    #[arg(long, value_name = "single|resident", default_value = "single")]
    sam: muhar_demo::SamForm,
    /// Signers at once. A distant HSM needs more, and more sessions.
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=256))]
    clients: u16,
    /// An empty PostgreSQL database to use in place of SQLite. Drop it afterwards.
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// A file with the [token] table of a blank scratch token for the SAM. Erase the token afterwards.
    #[arg(long, value_name = "FILE")]
    token: Option<PathBuf>,
    /// Where to make the scratch directory, which is on the disk that is measured [default: the system's temporary one].
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The benchmark's own second process, which loads the SAM's module.
    #[arg(long, hide = true)]
    floor_of: Option<PathBuf>,
    #[arg(long, hide = true)]
    store: Option<u32>,
    #[arg(long, hide = true)]
    store_entries: Option<u32>,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    let options = muhar_bench::Options {
        seconds: arguments.seconds,
        algorithm: arguments.algorithm.into(),
        documents: arguments.documents,
        signature: arguments.signature,
        hosting: arguments.hosting,
        keys: arguments.keys,
        clients: arguments.clients,
        database: arguments.database,
        token: arguments.token,
        sam: arguments.sam,
        entries: arguments.entries,
        transactions: arguments.transactions,
        latency: arguments.latency,
        is_one_time: arguments.one_time,
    };
    if let Some(settings) = &arguments.floor_of {
        return match (arguments.store, arguments.store_entries) {
            (Some(count), _) => muhar_bench::store_keys(settings, count).await,
            (_, Some(count)) => muhar_bench::past::store_entries(settings, count).await,
            _ => muhar_bench::serve_floor(settings, &options).await,
        };
    }
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its figures say little. Build with --release.");
    }
    let dir = arguments.dir.unwrap_or_else(std::env::temp_dir);
    let figures = muhar_bench::run(&dir, &options).await?;
    print(match arguments.json {
        true => vec![figures.to_string()],
        false => lines("", &figures),
    })
}

/// Each figure under its name in the JSON.
fn lines(name: &str, value: &Value) -> Vec<String> {
    match value.as_object() {
        Some(parts) => parts
            .iter()
            .flat_map(|(key, part)| lines(&format!("{name}{key}."), part))
            .collect(),
        None => vec![format!(
            "{:<36}{}",
            name.trim_end_matches('.'),
            value.to_string().trim_matches('"')
        )],
    }
}
