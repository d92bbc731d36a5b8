//! Two nodes of each service on PostgreSQL, with HAProxy before the KMSs and the CAs' public listeners.

use std::fs::File;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::TcpSocket;

use super::officers::program;
use super::ports::hold_any;
use super::postgres::Postgres;
use super::responder::fetch;
use super::tools::{Background, command};
use super::{Demo, eventually};
use crate::audit::SERVICES;

pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Node>,
    balancer: Option<Balancer>,
    /// It is stopped. Its `url` is the way in.
    pub(crate) demo: Demo,
    pub(crate) postgres: Option<Postgres>,
    _held: Vec<TcpSocket>,
}

struct Balancer {
    _process: Background,
    /// It answers 200 while HAProxy takes every node to be up.
    monitor: String,
}

/// A process that is started again whenever it has ended, unless it is kept down. If there is a file
/// of its name and `.clock`, its clock follows that.
pub(crate) struct Node {
    /// That of its settings, without `.toml`.
    pub(crate) name: String,
    state: Arc<Mutex<(Option<Background>, bool)>>,
}

impl Cluster {
    /// One node of each, on SQLite.
    pub(crate) fn single(options: &str) -> Self {
        let (demo, held) = stopped(options);
        let device = demo.is_resident().then_some("device");
        let names = SERVICES
            .into_iter()
            .chain(device)
            .map(String::from)
            .collect();
        Self::start(demo, names, None, None, held)
    }

    pub(crate) fn double(options: &str) -> Self {
        let postgres = Postgres::start();
        let (mut demo, mut held) = stopped(&format!("{options} --database {}", postgres.url()));
        let mut free = || held.push_mut(hold_any()).local_addr().unwrap().to_string();
        let listen = |demo: &Demo, name: &str, table: &str| demo.setting(name, table, "listen");

        let public = listen(&demo, "ca", "public");
        demo.edit(
            "ca.toml",
            &format!("listen = \"{public}"),
            &format!("listen = \"{}", free()),
        );
        // The KMS is last, so its second node knows of all the others.
        for service in SERVICES {
            let second = format!("{service}-b");
            let relisten = |line: &str| {
                if line.starts_with("listen") {
                    format!("listen = \"{}\"", free())
                } else {
                    line.into()
                }
            };
            let lines: Vec<_> = demo
                .read(&format!("{service}.toml"))
                .lines()
                .map(relisten)
                .collect();
            demo.write(
                &format!("{second}.toml"),
                lines.join("\n") + "\n[audit]\nnode = \"b\"\n",
            );
            demo.run(&format!("muhar audit init --config {second}.toml"))
                .ok();
            if service != "kms" {
                let [one, other] = [service, &second]
                    .map(|name| format!("\"https://{}\"", listen(&demo, name, "link")));
                demo.edit("kms.toml", &one, &format!("[{one}, {other}]"));
            }
        }

        let (front, monitor) = (free(), free());
        let pool = |service: &str, table: &str, address: &str| {
            let server = |name: String| {
                let monitor = listen(&demo, &name, "monitor");
                format!(
                    "  server {name} {} check port {} inter 200ms rise 1 fall 1\n",
                    listen(&demo, &name, table),
                    monitor.rsplit(':').next().unwrap()
                )
            };
            format!(
                "listen {service}\n  bind {address}\n  option httpchk GET /readyz\n{}{}",
                server(service.into()),
                server(format!("{service}-b"))
            )
        };
        let defaults = "global\n  maxconn 500\ndefaults\n  mode http\n  balance roundrobin\n  option redispatch 1\n  timeout connect 5s\n  timeout check 10s\n  timeout client 60s\n  timeout server 60s\n";
        demo.write(
            "haproxy.cfg",
            [
                defaults,
                &pool("kms", "http", &front),
                &pool("ca", "public", &public),
                &format!("frontend whole\n  bind {monitor}\n  monitor-uri /\n  monitor fail if {{ nbsrv(kms) lt 2 }} || {{ nbsrv(ca) lt 2 }}\n"),
            ]
            .concat(),
        );
        let balancer = Balancer {
            _process: Background::start(
                command(demo.folder.path(), "/usr/sbin/haproxy -db -f haproxy.cfg")
                    .stderr(Stdio::null()),
            ),
            monitor: format!("http://{monitor}/"),
        };
        demo.url = format!("http://{front}");
        let names = SERVICES
            .iter()
            .flat_map(|service| [service.to_string(), format!("{service}-b")]);
        Self::start(demo, names.collect(), Some(balancer), Some(postgres), held)
    }

    fn start(
        demo: Demo,
        names: Vec<String>,
        balancer: Option<Balancer>,
        postgres: Option<Postgres>,
        held: Vec<TcpSocket>,
    ) -> Self {
        let nodes = names
            .into_iter()
            .map(|name| Node::start(&demo, name))
            .collect();
        let cluster = Self {
            nodes,
            balancer,
            demo,
            postgres,
            _held: held,
        };
        cluster.wait_until_whole();
        cluster
    }

    /// Stops every node, and starts them again after `meanwhile`.
    pub(crate) fn restart<T>(&mut self, meanwhile: impl FnOnce(&Self, &[String]) -> T) -> T {
        self.nodes.iter().for_each(|node| node.kill(true));
        let names: Vec<_> = self.nodes.drain(..).map(|node| node.name).collect();
        let outcome = meanwhile(self, &names);
        self.nodes = names
            .into_iter()
            .map(|name| Node::start(&self.demo, name))
            .collect();
        self.wait_until_whole();
        outcome
    }

    pub(crate) fn wait_until_whole(&self) {
        for node in &self.nodes {
            eventually(&node.name, || self.demo.is_ready(&node.name).then_some(()));
        }
        if let Some(balancer) = &self.balancer {
            eventually("HAProxy", || {
                (fetch(&balancer.monitor, b"").0 == 200).then_some(())
            });
        }
    }

    /// Until HAProxy has noticed that a node behind it is gone, a signer may have to try again.
    pub(crate) fn wait_until_missed(&self, node: &Node) {
        if node.name.starts_with("kms") || node.name.starts_with("ca") {
            let monitor = &self.balancer.as_ref().unwrap().monitor;
            eventually("HAProxy", || (fetch(monitor, b"").0 != 200).then_some(()));
        }
    }

    pub(crate) fn sql(&self, service: &str, query: &str) -> String {
        match &self.postgres {
            Some(postgres) => postgres.sql(&format!(
                "\\set QUIET\nSET search_path = muhar_{service}; {query}"
            )),
            None => self.demo.sql(service, query),
        }
    }

    /// Of all of a service's nodes.
    pub(crate) fn audit(&self, service: &str, event: &str) -> Vec<serde_json::Value> {
        let lines = self.sql(
            service,
            &format!("SELECT entry FROM audit_entries WHERE entry LIKE '%\"event\":\"{event}\"%'"),
        );
        lines.lines().map(|line| line.parse().unwrap()).collect()
    }
}

/// A failed test shows what each node said last.
impl Drop for Cluster {
    fn drop(&mut self) {
        for node in self.nodes.iter().filter(|_| std::thread::panicking()) {
            let log = self.demo.read(&format!("run/{}.log", node.name));
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(6)..];
            eprintln!("{}:\n{}", node.name, last.join("\n"));
        }
    }
}

/// Failed logins are not limited, since every signer here has one address.
fn stopped(options: &str) -> (Demo, Vec<TcpSocket>) {
    let mut demo = Demo::start(options);
    let held = demo.stop();
    demo.edit(
        "kms.toml",
        "[esp]",
        "[limits]\nfailed_logins_per_address = 100000\n\n[esp]",
    );
    (demo, held)
}

impl Node {
    fn start(demo: &Demo, name: String) -> Self {
        let line = format!(
            "{} --config {name}.toml",
            program(name.trim_end_matches("-b"))
        );
        let (mut command, state) = (
            command(demo.folder.path(), &line),
            Arc::new(Mutex::new((None::<Background>, false))),
        );
        let clock = demo.path(&format!("{name}.clock"));
        if clock.exists() {
            super::clock::follow(&mut command, &clock);
        }
        command.stderr(
            File::options()
                .create(true)
                .append(true)
                .open(demo.path(&format!("run/{name}.log")))
                .unwrap(),
        );
        let watched = Arc::downgrade(&state);
        std::thread::spawn(move || {
            while let Some(state) = watched.upgrade() {
                let mut locked = state.lock().unwrap();
                let (process, is_kept_down) = &mut *locked;
                if !*is_kept_down
                    && process
                        .as_mut()
                        .is_none_or(|process| process.0.try_wait().unwrap().is_some())
                {
                    *process = Some(Background::start(&mut command));
                }
                drop(locked);
                drop(state);
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        Self { name, state }
    }

    pub(crate) fn id(&self) -> Option<u32> {
        let (process, _) = &*self.state.lock().unwrap();
        process.as_ref().map(|process| process.0.id())
    }

    /// SIGKILL.
    pub(crate) fn kill(&self, keep_down: bool) {
        let (process, is_kept_down) = &mut *self.state.lock().unwrap();
        *is_kept_down = keep_down;
        if let Some(mut process) = process.take() {
            process.0.kill().and_then(|()| process.0.wait()).unwrap();
        }
    }
}
