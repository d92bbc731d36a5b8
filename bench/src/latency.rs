//! A distant HSM: the simulator's module stands before each token, and delays every call.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use muhar_demo::Folder;

use crate::second_process::sessions;

const MODULE: &str = "libmuhar_hsm_sim_module.so";
const CONTROL: &str = "run/latency";

/// Cargo leaves it beside this program, or a folder below.
pub(crate) fn find_module() -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let places = [Path::new(MODULE), &Path::new("deps").join(MODULE)];
    let mut places = places.into_iter().map(|at| program.with_file_name(at));
    places.find(|path| path.is_file()).with_context(|| {
        format!("--latency needs {MODULE} beside this program; a build from source has it")
    })
}

/// Before the services start. There is no delay yet, so that setting up stays quick.
pub(crate) fn interpose(folder: &Folder, module: &Path) -> Result<()> {
    let text = |path: &Path| toml::Value::from(path.to_string_lossy().as_ref());
    for name in ["sam", "device", "kms", "kyc", "ca"] {
        let path = folder.path.join(name).with_extension("toml");
        if !path.exists() {
            continue;
        }
        let mut settings: toml::Table = muhar_files::load(&path)?;
        let Some(toml::Value::Table(token)) = settings.get_mut("token") else {
            continue;
        };
        let real = token.insert("module".into(), text(module));
        // Sessions then set the rate, so a service has as many as the floor.
        let own = token.get("sessions").and_then(toml::Value::as_integer);
        let count = sessions(own.unwrap_or_default().try_into()?)?;
        token.insert("sessions".into(), i64::try_from(count)?.into());
        let environment = token.entry("environment");
        let environment = environment.or_insert(toml::Table::new().into());
        let environment = environment.as_table_mut().context("token.environment")?;
        environment.insert("MUHAR_SIM_MODULE".into(), real.context("token.module")?);
        environment.insert("MUHAR_SIM_CONTROL".into(), text(&folder.path.join(CONTROL)));
        muhar_files::replace(&path, toml::to_string(&settings)?)?;
    }
    Ok(())
}

pub(crate) fn begin(folder: &Folder, milliseconds: u16) -> Result<()> {
    let script = format!("latency {milliseconds}\n");
    muhar_files::write_new_public(&folder.path.join(CONTROL), script)
}
