//! The faults of a crash test. The seed fixes their kinds, targets and pauses, though not where in the
//! work each lands.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::Duration;

use muhar_protocol::Digest;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio::net::{TcpStream, UnixStream};

use super::checker::Witness;
use crate::harness::cable::Cable;
use crate::harness::cluster::Cluster;
use crate::harness::eventually;

/// Every database is longer than this, and no file of a token is.
const FULL_AT_BYTES: u64 = 16_384;
/// Longer than a KMS's hold on a transaction, and than the server's patience with an idle commit.
const LONG_CUT: Duration = Duration::from_secs(22);

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Fault {
    Kill,
    EndpointAway,
    Partition,
    FullDisk,
    ClockLeap,
    DatabaseCrash,
    Failover,
}

pub(super) struct Injector {
    /// To each node's link, and from each node to PostgreSQL.
    cables: Vec<Cable>,
}

impl Injector {
    /// Gives the cluster its cables, its clocks and its standby.
    pub(super) fn fit(cluster: &mut Cluster) -> Self {
        if let Some(postgres) = &mut cluster.postgres {
            postgres.add_standby();
        }
        let cables = cluster.restart(|cluster, names| {
            let nodes = names.iter().filter(|&name| name != "device");
            let callers: Vec<_> = names
                .iter()
                .filter(|name| name.starts_with("kms"))
                .collect();
            let (demo, mut cables) = (&cluster.demo, Vec::new());
            for name in nodes {
                demo.write(&format!("{name}.clock"), "+0");
                if !callers.contains(&name) {
                    let link = demo.setting(name, "link", "listen");
                    let own = link.clone();
                    let cable = cables.push_mut(Cable::to(move || TcpStream::connect(own.clone())));
                    for caller in &callers {
                        demo.edit(&format!("{caller}.toml"), &link, &cable.address.to_string());
                    }
                }
                if let Some(postgres) = &cluster.postgres {
                    let socket = postgres.socket();
                    let cable =
                        cables.push_mut(Cable::to(move || UnixStream::connect(socket.clone())));
                    let url = format!("postgres://muhar@{}/postgres", cable.address);
                    demo.edit(&format!("{name}.toml"), &postgres.url(), &url);
                }
            }
            cables
        });
        Self { cables }
    }

    /// Gives how many there were of each kind. All have ended by then.
    pub(super) fn inflict(
        &self,
        cluster: &mut Cluster,
        witness: &Witness,
        count: u64,
        seed: u64,
    ) -> BTreeMap<Fault, u64> {
        use Fault::*;
        let mut kinds = vec![Kill; cluster.nodes.len()];
        kinds.extend([EndpointAway, Partition, Partition, FullDisk, ClockLeap]);
        kinds.extend(
            cluster
                .postgres
                .iter()
                .flat_map(|_| [DatabaseCrash, Failover]),
        );
        let mut done = BTreeMap::new();
        for number in 0..count {
            let [choice, target, size, pause, ..] =
                Digest::of(format!("{seed} {number}").as_bytes())
                    .0
                    .map(usize::from);
            // Each kind, and each node's death, comes once first, so that a short run has them all.
            let choice = if number < kinds.len() as u64 {
                number as usize
            } else {
                choice % kinds.len()
            };
            let pause = Duration::from_millis(100 + 3 * pause as u64);
            witness.is_away.store(kinds[choice] == EndpointAway, SeqCst);
            match kinds[choice] {
                // A login rewrites SoftHSM's token file in place, and a kill just then destroys the token.
                Kill => cluster.nodes[ready(cluster, choice)].kill(false),
                EndpointAway => {}
                Partition => {
                    let time = if size < 16 { LONG_CUT } else { 4 * pause };
                    self.cables[target % self.cables.len()].cut(time, size % 2 == 0);
                }
                FullDisk => fill_disk(cluster, target, 2 * pause),
                ClockLeap => leap(cluster, target, size, number),
                DatabaseCrash => cluster.postgres.as_mut().unwrap().crash(),
                Failover => cluster.postgres.as_mut().unwrap().fail_over(),
            }
            *done.entry(kinds[choice]).or_default() += 1;
            sleep(pause);
        }
        witness.is_away.store(false, SeqCst);
        eventually("the network", || {
            self.cables.iter().all(Cable::is_whole).then_some(())
        });
        done
    }
}

fn ready(cluster: &Cluster, at: usize) -> usize {
    let name = &cluster.nodes[at].name;
    eventually(name, || cluster.demo.is_ready(name).then_some(at))
}

/// The device has no database, and its clock is trusted.
fn any_service(cluster: &Cluster, target: usize) -> usize {
    let services = cluster.nodes.iter().filter(|node| node.name != "device");
    ready(cluster, target % services.count())
}

/// The kernel refuses writes to the database, and to a node's own output too.
fn fill_disk(cluster: &mut Cluster, target: usize, time: Duration) {
    let limit = |id: u32, current| {
        let limit = Rlimit {
            current,
            maximum: None,
        };
        prlimit(Pid::from_raw(id as i32), Resource::Fsize, limit)
    };
    let node = cluster.nodes[any_service(cluster, target)].id().unwrap();
    limit(node, Some(FULL_AT_BYTES)).unwrap();
    if let Some(postgres) = &mut cluster.postgres {
        postgres.refuse_writes_beyond(FULL_AT_BYTES);
        sleep(time);
        postgres.crash();
    } else {
        sleep(time);
    }
    limit(node, None).expect("a full disk has ended a service");
}

/// By months, either way, until the node has noticed. No two leaps agree, so no node vouches for another.
fn leap(cluster: &Cluster, target: usize, size: usize, number: u64) {
    let (demo, name) = (
        &cluster.demo,
        &cluster.nodes[any_service(cluster, target)].name,
    );
    let set = |seconds: i64| {
        std::fs::rename(
            demo.path(&demo.file(format!("{seconds:+}"))),
            demo.path(&format!("{name}.clock")),
        )
        .unwrap();
        eventually("the clock", || {
            ((demo.clock_leap(name) == 0) == (seconds == 0)).then_some(())
        });
    };
    let seconds = 100 * 86_400 + 3600 * number as i64;
    set(if size.is_multiple_of(2) {
        seconds
    } else {
        -seconds
    });
    set(0);
}
