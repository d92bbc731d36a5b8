//! `muhar doctor`: runs each service's own doctor, in a process of its own, as the service would be.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use muhar_lifecycle::{AnySettings, SERVICES, program};
use muhar_terminal::print;

#[derive(Args)]
pub(crate) struct Arguments {
    /// A service's settings file. May be repeated [default: sam.toml, kyc.toml, ca.toml and kms.toml, where they exist].
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
}

pub(crate) fn run(Arguments { mut config }: Arguments) -> Result<()> {
    if config.is_empty() {
        let usual = SERVICES.map(|service| PathBuf::from(format!("{service}.toml")));
        config.extend(usual.into_iter().filter(|path| path.exists()));
    }
    ensure!(
        !config.is_empty(),
        "this directory has no service's settings; name a file with --config"
    );
    let mut faulty = Vec::new();
    for path in config {
        muhar_files::ensure_named(
            &path,
            "or run that service's own `doctor`, which takes either",
        )?;
        let service = muhar_files::load::<AnySettings>(&path)?.service()?;
        print([format!("== {service}: {}", path.display())])?;
        let status = program(service)?
            .arg("doctor")
            .arg("--config")
            .arg(&path)
            .status();
        if !status
            .context("cannot run muhar-sam; it belongs beside muhar, or on the PATH")?
            .success()
        {
            faulty.push(path.display().to_string());
        }
    }
    ensure!(
        faulty.is_empty(),
        "there are faults to mend for {}",
        faulty.join(", ")
    );
    Ok(())
}
