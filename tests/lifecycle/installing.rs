//! The package, and the commands of `docs/operations.md` as they stand there.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::harness::assert_holds;
use crate::harness::tools::{Background, command, program, run};

const MANUAL: &str = include_str!("../../docs/operations.md");
const PORTS: [&str; 9] = [
    "9080", "9101", "9102", "9103", "9201", "9202", "9203", "9204", "9443",
];

/// The package of the programs under test, unpacked.
static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    let (folder, built) = (
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("package"),
        program("muhar"),
    );
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    let line = format!(
        "sh @../scripts/package . {}",
        built.parent().unwrap().display()
    );
    let file = run(&mut command(&folder, &line), b"").ok();
    run(
        &mut command(&folder, &format!("dpkg-deb --raw-extract {file} tree")),
        b"",
    )
    .ok();
    folder.join("tree")
});

/// The blocks of commands under a heading.
fn blocks(heading: &str) -> Vec<&'static str> {
    let section = MANUAL
        .split("\n## ")
        .find(|section| section.starts_with(heading))
        .unwrap();
    section
        .split("```sh\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap())
        .collect()
}

/// Hosts that are directories, on ports that are free.
struct Rehearsal {
    folder: TempDir,
    ports: HashMap<&'static str, tokio::net::TcpSocket>,
    script: String,
}

impl Rehearsal {
    fn new(sites: &[&str]) -> Self {
        let ports = PORTS
            .map(|port| (port, crate::harness::ports::hold_any()))
            .into();
        let mut this = Self {
            folder: TempDir::new().unwrap(),
            ports,
            script: include_str!("stand-ins.sh").into(),
        };
        fs::create_dir(this.folder.path().join("handover")).unwrap();
        for site in sites {
            let root = this.folder.path().join(site);
            for folder in ["etc/muhar", "var/lib/muhar"]
                .iter()
                .flat_map(|at| crate::audit::SERVICES.map(|name| format!("{at}/{name}")))
            {
                fs::create_dir_all(root.join(folder)).unwrap();
            }
            for (from, to) in [("etc/muhar", "etc/muhar"), ("lib/systemd/system", "")] {
                for file in fs::read_dir(PACKAGE.join(from))
                    .unwrap()
                    .map(Result::unwrap)
                {
                    let text = this.moved(site, &fs::read_to_string(file.path()).unwrap());
                    fs::write(root.join(to).join(file.file_name()), text).unwrap();
                }
            }
            this.add(site, "make_outsiders_files");
            this.add(site, blocks("Officers")[0]);
        }
        this
    }

    fn moved(&self, site: &str, text: &str) -> String {
        let root = self.folder.path().join(site).display().to_string();
        let mut text = text.replace("/tmp/", &format!("{root}/"));
        for place in ["/etc/muhar", "/var/lib/muhar"] {
            text = text.replace(place, &format!("{root}{place}"));
        }
        text = text.replace("/media/handover", &format!("{root}/../handover"));
        let ported = |part: &str| match self
            .ports
            .iter()
            .find(|(shipped, _)| part.starts_with(**shipped))
        {
            Some((shipped, free)) => {
                part.replacen(shipped, &free.local_addr().unwrap().port().to_string(), 1)
            }
            None => part.into(),
        };
        text.split("127.0.0.1:")
            .map(ported)
            .collect::<Vec<_>>()
            .join("127.0.0.1:")
    }

    fn add(&mut self, site: &str, commands: &str) {
        let root = self.folder.path().join(site);
        self.script += &format!(
            "site={}; cd $site\n{}\n",
            root.display(),
            self.moved(site, commands)
        );
    }

    fn run(self) -> String {
        fs::write(self.folder.path().join("script"), &self.script).unwrap();
        let mut shell = command(self.folder.path(), "bash -eux -o pipefail script");
        let path = format!(
            "{}:{}",
            PACKAGE.join("usr/bin").display(),
            std::env::var("PATH").unwrap()
        );
        // The services outlive the subshells that start them. The script's trap stops them.
        run(
            shell
                .env("PATH", path)
                .env("no_proxy", "*")
                .env_remove("MUHAR_STOP_WITH_PARENT"),
            b"",
        )
        .ok()
    }
}

const ENROL: &str = "enrol_holder https://localhost:$(sed -n 's/^listen = \"127.0.0.1:\\(.*\\)\"/\\1/p' /etc/muhar/kms.toml | head -n 1)";

#[test]
fn manual_leads_from_the_package_through_the_life_of_an_installation_at_a_ca() {
    let mut rehearsal = Rehearsal::new(&["ca"]);
    let lose_sam = "systemctl stop muhar-sam; rm -r /var/lib/muhar/sam/{tokens/*,sam.db*}";
    let steps = [
        blocks("Installing at a CA"),
        blocks("ASPs and accounts"),
        vec![ENROL],
        blocks("Orders"),
        blocks("Stopping a"),
        blocks("Backing up"),
        vec![lose_sam],
        blocks("Restoring"),
        blocks("Rotating"),
        blocks("Rolling over"),
        blocks("Watching"),
        vec!["cd /etc/muhar; muhar doctor; sam keys sample.holder"],
    ];
    assert_eq!(
        steps.concat().len() - 3
            + blocks("Officers").len()
            + blocks("Installing at a trusted").len(),
        MANUAL.matches("```sh").count()
    );
    steps
        .concat()
        .into_iter()
        .for_each(|commands| rehearsal.add("ca", commands));
    let output = rehearsal.run();
    assert_eq!(output.matches("No fault was found").count(), 8);
    for part in [
        "muhar-sam-wrapping-2 and its attributes",
        "  suspended, serial",
        "muhar_ready 1",
    ] {
        assert_holds(&output, part);
    }
}

#[test]
fn manual_installs_at_a_trusted_third_party_and_its_ca() {
    let mut rehearsal = Rehearsal::new(&["ca", "ttp"]);
    for block in blocks("Installing at a trusted") {
        rehearsal.add(
            if block.starts_with("# At the CA") {
                "ca"
            } else {
                "ttp"
            },
            block,
        );
    }
    let accounts = blocks("ASPs and accounts")[0]
        .lines()
        .filter(|line| !line.contains("muhar asp"));
    rehearsal.add("ca", &accounts.collect::<Vec<_>>().join("\n"));
    rehearsal.add("ttp", ENROL);
    rehearsal.add("ttp", "cd /etc/muhar; muhar doctor --config sam.toml --config kms.toml; muhar-sam keys sample.holder");
    let output = rehearsal.run();
    assert_eq!(output.matches("No fault was found").count(), 4);
    assert!(
        output.contains("Hosting     ttp") && output.contains("  active, serial"),
        "{output}"
    );
}

#[test]
fn package_runs_the_demo_from_elsewhere_and_its_units_are_hardened() {
    let folder = TempDir::new().unwrap();
    let line = format!("{}/usr/bin/muhar demo --port 0", PACKAGE.display());
    let mut demo = Background::start(&mut command(folder.path(), &line));
    crate::harness::eventually("the demo", || {
        folder
            .path()
            .join("muhar-demo/demo.json")
            .exists()
            .then_some(())
    });
    assert!(demo.stop());

    for service in crate::audit::SERVICES {
        let unit = PACKAGE.join(format!("lib/systemd/system/muhar-{service}.service"));
        assert_holds(
            &fs::read_to_string(&unit).unwrap(),
            &format!("\nUser=muhar-{service}\n"),
        );
        // An exposure of at most 2.0, on systemd's scale of 10.
        run(
            &mut command(
                folder.path(),
                &format!(
                    "systemd-analyze security --offline=true --threshold=20 {}",
                    unit.display()
                ),
            ),
            b"",
        )
        .ok();
    }
    let completions = PACKAGE.join("usr/share/bash-completion/completions/muhar");
    let script = format!(
        ". {}; COMP_WORDS=(muhar signer res); COMP_CWORD=2; _muhar muhar res signer; echo $COMPREPLY",
        completions.display()
    );
    assert_eq!(
        run(&mut command(folder.path(), "bash"), script.as_bytes()).ok(),
        "reset-pin\n"
    );
}
