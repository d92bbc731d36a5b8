//! A PostgreSQL server of the test's own, on a Unix socket in a temporary directory.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::eventually;
use super::tools::{Background, command, run, signal};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub(crate) struct Postgres {
    server: Background,
    folder: TempDir,
}

impl Postgres {
    pub(crate) fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let is_root = rustix::process::geteuid().is_root();
        if is_root {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let tool = |line: &str| -> Command {
            let mut tool = command(folder.path(), &format!("{}/{line}", programs().display()));
            if is_root {
                tool.uid(NOBODY).gid(NOBODY);
            }
            tool
        };
        run(
            &mut tool("initdb -D data -U muhar -A trust -E UTF8 --no-locale --no-sync"),
            b"",
        )
        .ok();
        let socket = folder.path().display();
        let mut server = tool(&format!(
            "postgres -D data -k {socket} -c listen_addresses="
        ));
        let server = Background::start(server.stderr(Stdio::null()));
        let is_ready =
            || run(&mut tool(&format!("pg_isready -U muhar -h {socket}")), b"").succeeded;
        eventually("PostgreSQL", || is_ready().then_some(()));
        Self { server, folder }
    }

    pub(crate) fn url(&self) -> String {
        format!(
            "postgres://muhar@localhost/postgres?host={}",
            self.folder.path().display()
        )
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // On SIGTERM it would wait for every client to leave.
        signal(self.server.0.id(), rustix::process::Signal::INT);
    }
}

fn programs() -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is not installed");
    let folders = versions.map(|version| version.unwrap().path().join("bin"));
    folders
        .filter(|folder| folder.join("initdb").is_file())
        .max()
        .unwrap()
}
