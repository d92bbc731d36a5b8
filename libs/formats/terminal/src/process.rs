//! How every program begins and ends.

use std::io::Write;

use anyhow::{Context, Result};
use rustix::process::{self, DumpableBehavior, Resource, Rlimit};

/// The exit status after a token has refused its PIN, which tells a supervisor not to try again.
pub const REFUSED: i32 = 77;

/// With this variable set, a service gets SIGTERM when its parent ends.
pub const STOP_WITH_PARENT: &str = "MUHAR_STOP_WITH_PARENT";

/// Turns core dumps off, so call it before any secret is read.
pub fn begin() -> Result<()> {
    // I9. The limit stops a core file. The flag also stops a core handler, and a debugger that
    // runs as the same user.
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    process::setrlimit(Resource::Core, none)
        .and_then(|()| process::set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .context("cannot turn core dumps off")?;

    // The usual soft limit, 1,024, is below the limit on connections. Failure leaves it as it is.
    let mut files = process::getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _ = process::setrlimit(Resource::Nofile, files);

    Ok(())
}

/// Ends the process, and prints any error with the whole chain of causes.
pub fn exit(outcome: Result<()>) -> ! {
    let outcome = outcome.and_then(|()| Ok(std::io::stdout().flush()?));
    // A reader that has seen enough, such as `head`, needs no complaint.
    let is_unheard = |error: &&anyhow::Error| {
        error.chain().count() == 1
            && error.downcast_ref().is_some_and(|error: &std::io::Error| {
                error.kind() == std::io::ErrorKind::BrokenPipe
            })
    };
    if let Some(error) = outcome.as_ref().err().filter(|error| !is_unheard(error)) {
        eprintln!("error: {error:#}");
    }
    // `_exit`, because an ordinary exit runs a PKCS#11 module's destructors while the session
    // threads may still be inside it. SoftHSM then frees memory twice.
    signal_hook::low_level::exit(match outcome {
        Ok(()) => 0,
        Err(error) if error.is::<muhar_files::Refused>() => REFUSED,
        Err(_) => 1,
    })
}
