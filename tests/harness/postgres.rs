//! A PostgreSQL server of the test's own, on a Unix socket in a temporary directory.

use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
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

        run(
            &mut tool(
                folder.path(),
                "initdb -D data -U muhar -A trust -E UTF8 --no-locale --no-sync",
            ),
            b"",
        )
        .ok();
        Self {
            server: serve(folder.path()),
            folder,
        }
    }

    /// Stops it as a crash would, and starts it again.
    pub(crate) fn crash(&mut self) {
        signal(self.server.0.id(), rustix::process::Signal::QUIT);
        self.server.0.wait().unwrap();
        self.server = serve(self.folder.path());
    }

    pub(crate) fn sql(&self, query: &str) -> String {
        let line = format!(
            "psql -U muhar -h {} -At -v ON_ERROR_STOP=1 postgres",
            self.folder.path().display()
        );
        run(&mut tool(self.folder.path(), &line), query.as_bytes())
            .ok()
            .trim()
            .into()
    }

    /// PgBouncer as it comes, and its URL for a `pool_mode`.
    pub(crate) fn behind_pooler(&self) -> (Background, impl Fn(&str) -> String) {
        let (folder, socket) = (self.folder.path(), self.folder.path().display());
        let pools = ["session", "transaction"]
            .map(|mode| {
                format!("{mode} = host={socket} dbname=postgres user=muhar pool_mode={mode}\n")
            })
            .concat();
        let settings = format!(
            "[databases]\n{pools}[pgbouncer]\nunix_socket_dir = {socket}\nauth_type = any\n"
        );
        std::fs::write(folder.join("pooler.ini"), settings).unwrap();
        let mut pooler = unprivileged(command(folder, "/usr/sbin/pgbouncer --quiet pooler.ini"));
        let pooler = Background::start(&mut pooler);
        eventually("PgBouncer", || {
            UnixStream::connect(folder.join(".s.PGSQL.6432")).ok()
        });
        (pooler, move |mode: &str| {
            format!("postgres://muhar@localhost:6432/{mode}?host={socket}")
        })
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

fn serve(folder: &Path) -> Background {
    let socket = folder.display();
    let mut server = tool(
        folder,
        &format!("postgres -D data -k {socket} -c listen_addresses="),
    );
    let server = Background::start(server.stderr(Stdio::null()));
    let is_ready = || {
        run(
            &mut tool(folder, &format!("pg_isready -U muhar -h {socket}")),
            b"",
        )
        .succeeded
    };
    eventually("PostgreSQL", || is_ready().then_some(()));
    server
}

fn tool(folder: &Path, line: &str) -> Command {
    unprivileged(command(folder, &format!("{}/{line}", programs().display())))
}

fn unprivileged(mut tool: Command) -> Command {
    if rustix::process::geteuid().is_root() {
        tool.uid(NOBODY).gid(NOBODY);
    }
    tool
}

fn programs() -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is not installed");
    let folders = versions.map(|version| version.unwrap().path().join("bin"));
    folders
        .filter(|folder| folder.join("initdb").is_file())
        .max()
        .unwrap()
}
