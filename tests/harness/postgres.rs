//! A PostgreSQL server of the test's own, on a Unix socket in a temporary directory.

use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use super::eventually;
use super::tools::{Background, command, run, signal};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const SOCKET: &str = ".s.PGSQL.5432";

pub(crate) struct Postgres {
    server: Server,
    standby: Option<Server>,
    /// The socket here leads to the primary's.
    folder: TempDir,
}

/// Its files and its socket are in a folder named by its number.
struct Server {
    process: Background,
    number: usize,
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
                "initdb -D 0 -U muhar -A trust -E UTF8 --no-locale --no-sync",
            ),
            b"",
        )
        .ok();
        let postgres = Self {
            server: Server::start(folder.path(), 0),
            standby: None,
            folder,
        };
        postgres.lead_to_primary();
        postgres
    }

    /// Stops it as a crash would, and starts it again.
    pub(crate) fn crash(&mut self) {
        self.server.crash();
        self.server = Server::start(self.folder.path(), self.server.number);
    }

    /// From now on no commit returns until a standby has it.
    pub(crate) fn add_standby(&mut self) {
        let (folder, number) = (self.folder.path(), self.server.number + 1);
        let primary = self.server.place(folder);
        let copy = format!(
            "pg_basebackup -U muhar -h {} -D {number} -R -c fast --no-sync --no-manifest",
            primary.display()
        );
        run(&mut tool(folder, &copy), b"").ok();
        std::fs::remove_file(folder.join(format!("{number}/{SOCKET}.lock"))).unwrap();
        self.standby = Some(Server::start(folder, number));
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*';\nSELECT pg_reload_conf();");
        self.wait_for_standby();
    }

    /// The primary is lost with its files, and the standby takes its address.
    pub(crate) fn fail_over(&mut self) {
        self.wait_for_standby();
        self.server.crash();
        let folder = self.folder.path();
        std::fs::remove_dir_all(self.server.place(folder)).unwrap();
        self.server = self.standby.take().unwrap();
        run(
            &mut tool(folder, &format!("pg_ctl promote -D {}", self.server.number)),
            b"",
        )
        .ok();
        self.lead_to_primary();
        self.add_standby();
    }

    /// Until its next [crash](Self::crash).
    pub(crate) fn refuse_writes_beyond(&self, bytes: u64) {
        let limit = |id: &str| {
            let line = format!("prlimit --pid {id} --fsize={bytes}:");
            run(&mut unprivileged(command(self.folder.path(), &line)), b"")
        };
        let children = self.sql("SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()");
        limit(&self.server.process.0.id().to_string()).ok();
        // Once one has failed to write, the server ends them all.
        children.lines().for_each(|id| drop(limit(id)));
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.folder.path().join(SOCKET)
    }

    fn wait_for_standby(&self) {
        let query = "SELECT state || sync_state FROM pg_stat_replication WHERE application_name <> 'pg_basebackup'";
        eventually("a synchronous standby", || {
            (self.sql(query) == "streamingsync").then_some(())
        });
    }

    fn lead_to_primary(&self) {
        let _ = std::fs::remove_file(self.socket());
        let primary = self.server.place(self.folder.path()).join(SOCKET);
        std::os::unix::fs::symlink(primary, self.socket()).unwrap();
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

impl Server {
    fn start(folder: &Path, number: usize) -> Self {
        let socket = folder.join(number.to_string());
        let socket = socket.display();
        let line = format!(
            "postgres -D {number} -k {socket} -c listen_addresses= -c wal_keep_size=64MB -c wal_retrieve_retry_interval=200ms"
        );
        let process = Background::start(tool(folder, &line).stderr(Stdio::null()));
        let is_ready = || {
            run(
                &mut tool(folder, &format!("pg_isready -U muhar -h {socket}")),
                b"",
            )
            .succeeded
        };
        eventually("PostgreSQL", || is_ready().then_some(()));
        Self { process, number }
    }

    fn place(&self, folder: &Path) -> PathBuf {
        folder.join(self.number.to_string())
    }

    fn crash(&mut self) {
        self.signal(Signal::QUIT);
        self.process.0.wait().unwrap();
    }

    fn signal(&mut self, which: Signal) {
        if self.process.0.try_wait().unwrap().is_none() {
            signal(self.process.0.id(), which);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // On SIGTERM it would wait for every client to leave.
        self.signal(Signal::INT);
    }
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
