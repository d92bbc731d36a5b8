//! The device of a resident SAM: its set-up, and the move of a single-process SAM into it.

use anyhow::{Context, Result};
use muhar_files::{read_text, replace};

use crate::folder::{DEVICE, Folder, SamForm, State};
use crate::supervisor::beside_device;
use crate::{configs, officers};

/// The SAM's settings as they are to be, until the move is over.
const NEXT: &str = "sam-resident";

pub(crate) async fn create(folder: &Folder, state: &State, token: Option<&str>) -> Result<()> {
    configs::write(folder, DEVICE, state, token).await?;
    folder.run(DEVICE, &[DEVICE, "init"]).await.map(drop)
}

/// By one order, as a site would. One that was cut short goes on.
pub(crate) async fn move_in(folder: &Folder, state: &mut State, token: Option<&str>) -> Result<()> {
    let [own, next] = ["sam", NEXT].map(|name| folder.path.join(format!("{name}.toml")));
    if !folder.path.join("device.toml").exists() {
        create(folder, state, token).await?;
    }
    let mut settings: toml::Table = read_text(&own)?.parse().context("sam.toml")?;
    settings.remove("token");
    settings.extend(configs::TO_DEVICE.parse::<toml::Table>()?);
    let is_signed = next.exists();
    state.sam = SamForm::Resident;
    let order = async {
        if !is_signed {
            let status = String::from_utf8(folder.run(DEVICE, &[DEVICE, "status"]).await?)?;
            let fingerprint = status
                .split_whitespace()
                .nth(1)
                .context("`device status` printed something unexpected")?;
            replace(&next, settings.to_string())?;
            let signed = officers::order(folder, NEXT, "move", &["--recipient", fingerprint]).await;
            signed.inspect_err(|_| drop(std::fs::remove_file(&next)))?;
        }
        officers::apply(folder, NEXT).await
    };
    beside_device(folder, state, order).await?;
    std::fs::rename(&next, own)?;
    folder.save(state)
}
