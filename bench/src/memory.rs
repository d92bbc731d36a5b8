//! Resident memory of the SAM and the KMS, from `/proc`. A resident SAM's is its device's.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::cpu::Processes;
use crate::timing::rounded;

/// The SAM's and the KMS's, in megabytes.
type Reading = [f64; 2];

pub(crate) struct Memory {
    sam: PathBuf,
    /// A resident SAM's.
    host: Option<PathBuf>,
    kms: PathBuf,
    /// What the module keeps of each signing, whoever calls it.
    growth_bytes: f64,
}

impl Memory {
    pub(crate) fn new(processes: &Processes, growth_bytes: f64) -> Result<Self> {
        let (sam, host) = match processes.place("device") {
            Ok(device) => (device, Some(processes.place("sam")?)),
            Err(_) => (processes.place("sam")?, None),
        };
        Ok(Self {
            sam,
            host,
            kms: processes.place("kms")?,
            growth_bytes,
        })
    }

    pub(crate) fn now(&self, signings: usize) -> Result<Reading> {
        self.own(signings, "VmRSS")
    }

    /// The drift is from the first reading to the second.
    pub(crate) fn summary(
        &self,
        signings: usize,
        before: Reading,
        after: Reading,
    ) -> Result<Value> {
        let [sam, kms] = self.own(signings, "VmHWM")?;
        let mut figures = json!({
            "sam_peak": rounded(megabytes(&self.sam, "VmHWM")?),
            "sam_peak_less_module": rounded(sam),
            "sam_drift": rounded(after[0] - before[0]),
            "kms_peak": rounded(kms),
            "kms_drift": rounded(after[1] - before[1]),
        });
        if let Some(host) = &self.host {
            figures["host_peak"] = rounded(megabytes(host, "VmHWM")?).into();
        }
        Ok(figures)
    }

    pub(crate) fn kms_peak(&self) -> Result<f64> {
        megabytes(&self.kms, "VmHWM").map(rounded)
    }

    fn own(&self, signings: usize, field: &str) -> Result<Reading> {
        let modules = self.growth_bytes * signings as f64 / 1e6;
        Ok([
            megabytes(&self.sam, field)? - modules,
            megabytes(&self.kms, field)?,
        ])
    }
}

pub(crate) fn megabytes(process: &Path, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(process.join("status"))
        .context("a service ended during the benchmark")?;
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    let line = line.context("no memory figure")?;
    let kilobytes: f64 = line.trim_matches(|c: char| !c.is_ascii_digit()).parse()?;
    Ok(kilobytes * 1024.0 / 1e6)
}
