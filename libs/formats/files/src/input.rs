//! Standard input, wherever a command takes a file's name.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

static IS_TAKEN: AtomicBool = AtomicBool::new(false);

/// `/dev/stdin` counts too: under `sudo` it is another user's pipe, and cannot be opened by name.
pub(crate) fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-" || path.as_os_str() == "/dev/stdin"
}

/// Opens a file of any size, or standard input for `-`. That can be had only once.
pub fn open(path: &Path) -> io::Result<File> {
    if !is_standard_input(path) {
        return File::open(path);
    }
    if IS_TAKEN.swap(true, Ordering::Relaxed) {
        return Err(io::Error::other(
            "standard input can serve only one purpose; give the other as a file",
        ));
    }
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// If so, a program that starts afresh would find nothing left to read.
pub fn is_input_taken() -> bool {
    IS_TAKEN.load(Ordering::Relaxed)
}

/// For a file that a command does more with than read.
pub fn ensure_named(path: &Path, because: &str) -> Result<()> {
    ensure!(
        !is_standard_input(path),
        "give a file's name, and not standard input: {because}"
    );
    Ok(())
}
