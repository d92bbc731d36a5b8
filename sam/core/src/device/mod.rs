//! The core in a device, whose host is hostile (R1 to R7). `docs/protocol.md` has the commands.

mod batch;
mod charter;
mod command;
mod notes;
mod nvram;
mod recovery;
mod task;

use alloc::vec::Vec;

pub use batch::{Changes, Committed, Sealed};
pub use command::{
    Command, Decide, Decided, HostEvent, MAX_COMMAND_BYTES, MAX_GRANTS, Start, Status, Task, names,
};
use muhar_portable::api::Code;
use muhar_portable::from_json;
use serde::Serialize;

pub use crate::state::{Closed, LogHead, MAX_DEPTH, Note, Stage, Ticket};
use crate::{Platform, Result};

/// Takes a [`Command`] as JSON, and gives `{"Ok": reply}` or `{"Err": refusal}`, and then the bytes of
/// any batch that the reply names. Calls may overlap.
pub fn execute(platform: &impl Platform, command: &[u8]) -> Vec<u8> {
    let is_short = command.len() <= MAX_COMMAND_BYTES;
    match is_short.then(|| from_json(command)).flatten() {
        Some(Command::Status) => reply(nvram::status(platform)),
        Some(Command::Open(charter)) => reply(charter::open(platform, &charter)),
        Some(Command::Decide(asked)) => reply(task::decide(platform, *asked)),
        Some(Command::Seal(tickets)) => {
            let mut sealed = batch::seal(platform, &tickets);
            let closed = sealed.iter_mut().find_map(|sealed| sealed.closed.as_mut());
            let encrypted = closed.map(|closed| core::mem::take(&mut closed.encrypted));
            [reply(sealed), encrypted.unwrap_or_default().0].concat()
        }
        Some(Command::Commit(batch)) => reply(batch::commit(platform, batch)),
        Some(Command::Checkpoint) => reply(nvram::checkpoint(platform)),
        Some(Command::Brief(action)) => reply(charter::brief(platform, &action)),
        Some(Command::Offer) => reply(recovery::offer(platform)),
        Some(Command::Tidy) => reply(charter::tidy(platform)),
        None => reply::<()>(Err(Code::BadRequest
            .because("the command is malformed, or has over 2 MiB or 10,000 values"))),
    }
}

fn reply<T: Serialize>(outcome: Result<T>) -> Vec<u8> {
    crate::to_json(&outcome)
}
