//! The control file, which is read afresh at each call. `docs/hsm.md` lists its commands.

use std::io::Write;
use std::path::PathBuf;

pub(crate) struct Script(String);

impl Script {
    pub(crate) fn read() -> Self {
        Self(
            path()
                .and_then(|path| std::fs::read_to_string(path).ok())
                .unwrap_or_default(),
        )
    }

    /// What follows the command on its line.
    pub(crate) fn get(&self, command: &str) -> Option<&str> {
        self.0.lines().map(str::trim).find_map(|line| {
            let (word, rest) = line.split_once(' ').unwrap_or((line, ""));
            (word == command).then_some(rest.trim())
        })
    }

    pub(crate) fn has(&self, command: &str) -> bool {
        self.get(command).is_some()
    }

    /// Whether the command is there, for all functions or for this one.
    pub(crate) fn applies(&self, command: &str, function: &str) -> bool {
        self.get(command)
            .is_some_and(|only| only.is_empty() || only == function)
    }

    pub(crate) fn number(&self, command: &str) -> Option<u64> {
        self.get(command)?.parse().ok()
    }
}

/// Wrong PINs in a row, over all processes: the length of the file beside the control file.
pub(crate) fn wrong_pins() -> u64 {
    let file = path().and_then(|path| path.with_extension("wrong-pins").metadata().ok());
    file.map_or(0, |file| file.len())
}

pub(crate) fn count_login(is_right: bool) {
    let Some(path) = path().map(|path| path.with_extension("wrong-pins")) else {
        return;
    };
    // If this fails, the test that reads the count finds it wrong.
    let _ = match is_right {
        true => std::fs::remove_file(path),
        false => std::fs::File::options()
            .create(true)
            .append(true)
            .open(path)
            .and_then(|mut file| file.write_all(b"x")),
    };
}

fn path() -> Option<PathBuf> {
    std::env::var_os("MUHAR_SIM_CONTROL").map(PathBuf::from)
}
