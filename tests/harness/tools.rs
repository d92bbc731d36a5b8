//! Runs programs. A missing one fails the test.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub(crate) struct Ran {
    pub(crate) succeeded: bool,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn bytes(self) -> Vec<u8> {
        assert!(
            self.succeeded,
            "{}\n{}",
            String::from_utf8_lossy(&self.stdout),
            self.stderr
        );
        self.stdout
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails_with(self, part: &str) -> String {
        assert!(!self.succeeded, "it succeeded:\n{}", self.stderr);
        super::assert_holds(&self.stderr, part);
        self.stderr
    }
}

/// Muhar's programs are the ones that Cargo has just built, and `python` is the one with
/// `peers/requirements.txt` installed.
pub(crate) fn program(name: &str) -> PathBuf {
    let built = std::env::current_exe().unwrap();
    let path = match name {
        "muhar" | "muhar-sam" | "muhar-device" | "muhar-asp" | "muhar-verify" => {
            built.ancestors().nth(2).unwrap().join(name)
        }
        "python" => built.ancestors().nth(3).unwrap().join("python/bin/python"),
        other => return other.into(),
    };
    assert!(path.is_file(), "`scripts/test` makes {}", path.display());
    path
}

/// The line is split at spaces, with no quoting. `@dir/file` starts at the `tests` directory.
pub(crate) fn command(folder: &Path, line: &str) -> Command {
    super::ports::hold_stored();
    let mut words = line.split_whitespace();
    let mut command = Command::new(program(words.next().unwrap()));
    let in_tests = |word: &str| match word.strip_prefix('@').filter(|path| path.contains('/')) {
        Some(path) => Path::new(env!("CARGO_MANIFEST_DIR")).join(path),
        None => word.into(),
    };
    command
        .args(words.map(in_tests))
        .current_dir(folder)
        .env("MUHAR_STOP_WITH_PARENT", "1");
    super::clock::apply(&mut command);
    command
}

#[track_caller]
pub(crate) fn run(command: &mut Command, input: &[u8]) -> Ran {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    // A program that fails early does not read its input.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    Ran {
        succeeded: output.status.success(),
        stdout: output.stdout,
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// A child that does not outlive its test.
pub(crate) struct Background(pub(crate) std::process::Child);

impl Background {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    /// Sends SIGTERM, and says whether the exit was clean.
    pub(crate) fn stop(&mut self) -> bool {
        if self.0.try_wait().unwrap().is_none() {
            signal(self.0.id(), rustix::process::Signal::TERM);
        }
        self.0.wait().unwrap().success()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop();
    }
}

pub(crate) fn signal(id: u32, signal: rustix::process::Signal) {
    let id = rustix::process::Pid::from_raw(id.try_into().unwrap()).unwrap();
    rustix::process::kill_process(id, signal).unwrap();
}

pub(crate) fn holds_bytes(haystack: &[u8], needle: &[u8]) -> bool {
    haystack
        .windows(needle.len())
        .any(|window| window == needle)
}

/// Every file under a directory, end to end.
pub(crate) fn all_bytes(path: &Path) -> Vec<u8> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| all_bytes(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|kind| kind == "sock") => Vec::new(),
        Err(_) => std::fs::read(path).unwrap(),
    }
}
