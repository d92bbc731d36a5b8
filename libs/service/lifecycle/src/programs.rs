//! Which program runs each service.

use std::process::Command;

use anyhow::Result;

pub const SERVICES: [&str; 4] = ["sam", "kyc", "ca", "kms"];

/// The command that runs a service, as its operator would type it. For use within `muhar`.
pub fn program(service: &str) -> Result<Command> {
    let muhar = std::env::current_exe()?;
    if service == "sam" {
        let beside = Some(muhar.with_file_name("muhar-sam")).filter(|path| path.is_file());
        return Ok(Command::new(beside.unwrap_or("muhar-sam".into())));
    }
    let device = muhar.with_file_name("muhar-device");
    if service == "device" && device.is_file() {
        return Ok(Command::new(device));
    }
    let mut command = Command::new(muhar);
    command.arg(service);
    Ok(command)
}
