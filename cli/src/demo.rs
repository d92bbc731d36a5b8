//! `muhar demo`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use muhar_protocol::Hosting;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Where the demo keeps its files. One that is already set up is reopened.
    #[arg(long, default_value = "muhar-demo")]
    dir: PathBuf,
    /// The KMS's HTTPS port; 0 picks a free one [default: 8443, or the last one used].
    #[arg(long, value_name = "N")]
    port: Option<u16>,
    /// With "ca" each signature needs a one-time code too; with "ttp", only the PIN [default: ca].
    #[arg(long, value_name = "ca|ttp")]
    hosting: Option<Hosting>,
    /// How many KYC accounts to have.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    users: u16,
    /// A PostgreSQL database to use in place of SQLite files.
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// With "resident" the SAM runs in a device, a fifth process that alone has its token. An existing demo is moved into one [default: single].
    #[arg(long, value_name = "single|resident")]
    sam: Option<muhar_demo::SamForm>,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    let options = muhar_demo::Options {
        port: arguments.port,
        hosting: arguments.hosting,
        users: arguments.users,
        database: arguments.database,
        sam_token: None,
        sam: arguments.sam,
    };
    muhar_demo::run(&arguments.dir, &options).await
}
