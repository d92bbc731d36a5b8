//! Resident memory of the SAM and the KMS, from `/proc`.

use anyhow::{Context, Result};
use muhar_demo::Folder;
use serde_json::{Value, json};

use super::stage::Stage;
use super::timing::rounded;

pub(super) struct Watch {
    sam: String,
    kms: String,
    /// What the module keeps of each signing, whoever calls it.
    growth_bytes: f64,
}

impl Watch {
    pub(super) fn new(folder: &Folder, growth_bytes: f64) -> Result<Self> {
        let id = |service| {
            anyhow::Ok(
                muhar_files::read_text(&folder.path.join(format!("run/{service}.pid")))?
                    .trim()
                    .into(),
            )
        };
        Ok(Self {
            sam: id("sam")?,
            kms: id("kms")?,
            growth_bytes,
        })
    }

    pub(super) fn now(&self, stage: &Stage) -> Result<[f64; 2]> {
        self.own(stage, "VmRSS")
    }

    /// The drift is from the first reading to the second.
    pub(super) fn summary(&self, stage: &Stage, [before, after]: [[f64; 2]; 2]) -> Result<Value> {
        let [sam, kms] = self.own(stage, "VmHWM")?;
        Ok(json!({
            "sam_peak": rounded(megabytes(&self.sam, "VmHWM")?),
            "sam_peak_less_module": rounded(sam),
            "sam_drift": rounded(after[0] - before[0]),
            "kms_peak": rounded(kms),
            "kms_drift": rounded(after[1] - before[1]),
        }))
    }

    pub(super) fn kms_peak(&self) -> Result<f64> {
        megabytes(&self.kms, "VmHWM").map(rounded)
    }

    fn own(&self, stage: &Stage, field: &str) -> Result<[f64; 2]> {
        let modules = self.growth_bytes * stage.signings() as f64 / 1e6;
        Ok([
            megabytes(&self.sam, field)? - modules,
            megabytes(&self.kms, field)?,
        ])
    }
}

pub(super) fn megabytes(process: &str, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))
        .context("a service ended during the benchmark")?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(field))
        .context("no memory figure")?;
    Ok(line
        .trim_matches(|c: char| !c.is_ascii_digit())
        .parse::<f64>()?
        * 1024.0
        / 1e6)
}
