//! The package, and the commands of `docs/operations.md`, `ca.md`, `archive.md` and `device.md` as they stand there.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::harness::assert_holds;
use crate::harness::tools::{Background, command, program, run};

const MANUAL: &str = include_str!("../../docs/operations.md");
const CA_MANUAL: &str = include_str!("../../docs/ca.md");
const ARCHIVE_MANUAL: &str = include_str!("../../docs/archive.md");
const DEVICE_MANUAL: &str = include_str!("../../docs/device.md");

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
    blocks_in(MANUAL, heading)
}

fn blocks_in(manual: &'static str, heading: &str) -> Vec<&'static str> {
    let section = manual
        .split("\n## ")
        .find(|section| section.starts_with(heading))
        .unwrap();
    section
        .split("```sh\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap())
        .collect()
}

/// Runs each list of commands in one shell of root's, on the host that it names.
fn rehearse(steps: &[(&str, Vec<&str>)]) -> String {
    let folder = TempDir::new().unwrap();
    let mut line = format!("bash @lifecycle/hosts.sh {}", PACKAGE.display());
    for (number, (host, commands)) in steps.iter().enumerate() {
        let script = commands.join("\n") + "\ncheck_owners\n";
        fs::write(folder.path().join(number.to_string()), script).unwrap();
        line += &format!(" {host}:{number}");
    }
    run(&mut command(folder.path(), &line), b"").ok()
}

fn preparation() -> Vec<&'static str> {
    vec!["make_outsiders_files", blocks("Officers")[0]]
}

#[test]
fn manual_leads_from_the_package_through_the_life_of_an_installation_at_a_ca() {
    let lose_sam = "systemctl stop muhar-sam; rm -r /var/lib/muhar/sam/{tokens/*,sam.db*}";
    let steps = [
        preparation(),
        blocks("Installing at a CA"),
        blocks("ASPs and accounts"),
        vec!["enrol_holder"],
        blocks("Orders"),
        blocks("Stopping a"),
        blocks("Backing up"),
        vec![lose_sam],
        blocks("Restoring"),
        blocks("Rotating"),
        blocks("Rolling over"),
        blocks("Watching"),
        vec!["examine sam kyc ca kms; sam keys sample.holder"],
    ]
    .concat();
    assert_eq!(
        steps.len() - 4 + blocks("Installing at a trusted").len(),
        MANUAL.matches("```sh").count()
    );
    let output = rehearse(&[("ca", steps)]);
    assert_eq!(output.matches("No fault was found").count(), 12);
    for part in [
        "muhar-sam-identity-3 and its attributes",
        "muhar-sam-wrapping-3 and its attributes",
        "  suspended, serial",
        "muhar_ready 1",
    ] {
        assert_holds(&output, part);
    }
}

#[test]
fn manual_installs_at_a_trusted_third_party_and_its_ca() {
    let mut steps = vec![("ca", preparation()), ("ttp", preparation())];
    for block in blocks("Installing at a trusted") {
        let is_at_ca = block.starts_with("# At the CA");
        steps.push((if is_at_ca { "ca" } else { "ttp" }, vec![block]));
    }
    let accounts = blocks("ASPs and accounts")[0].lines();
    let accounts = accounts.filter(|line| !line.contains("muhar asp"));
    let list = "sudo -u muhar-sam muhar-sam keys sample.holder";
    steps.extend([
        ("ca", accounts.collect()),
        ("ttp", vec!["enrol_holder", "examine sam kms", list]),
    ]);
    let output = rehearse(&steps);
    assert_eq!(output.matches("No fault was found").count(), 4);
    assert!(
        output.contains("Hosting     ttp") && output.contains("  active, serial"),
        "{output}"
    );
}

#[test]
fn manual_installs_a_sub_ca_and_rolls_it_over() {
    let own = |heading| blocks_in(CA_MANUAL, heading);
    let own = [own("# The CA"), own("Under a superior"), own("Rolling")].concat();
    assert_eq!(own.len(), CA_MANUAL.matches("```sh").count());
    let [functions, settings, request, certify, order, switch] = own[..] else {
        panic!("{own:?}")
    };
    let (installing, certified) = (
        blocks("Installing at a CA"),
        vec![request, "answer_as_superior", certify],
    );
    let steps = [
        preparation(),
        vec![functions, settings, installing[0], "start_superior"],
        certified.clone(),
        installing[1..].to_vec(),
        blocks("ASPs and accounts"),
        vec![order],
        certified,
        vec![switch, "enrol_holder", "examine sam ca kms"],
        vec!["ca list sample.holder; ca transcript"],
    ];
    let output = rehearse(&[("ca", steps.concat())]);
    assert_eq!(output.matches("No fault was found").count(), 11);
    for part in ["Example CA Issuing CA 2", "  valid"] {
        assert_holds(&output, part);
    }
    assert!(!output.contains("muhar-ca-root"));
}

#[test]
fn manual_moves_a_sam_into_its_device_and_restores_and_archives_it_there() {
    let device = |heading| blocks_in(DEVICE_MANUAL, heading);
    let out_of_reach = "for file in /etc/muhar/device/token.pin /var/lib/muhar/device/nvram; do
        test -f $file; sudo -u muhar-sam test ! -r $file; done; sudo -u muhar-kms test ! -w /run/muhar-device/socket";
    let own = [device("Setting up"), device("Moving"), device("Restoring")];
    assert_eq!(own.concat().len(), DEVICE_MANUAL.matches("```sh").count());
    let [setting_up, moving, restoring] = own;
    let archiving = ["Setting up", "What a run", "Exports"]
        .map(|part| blocks_in(ARCHIVE_MANUAL, part))
        .concat();
    assert_eq!(archiving.len(), ARCHIVE_MANUAL.matches("```sh").count());
    let steps = [
        preparation(),
        blocks("Installing at a CA"),
        blocks("ASPs and accounts"),
        vec!["enrol_holder"],
        setting_up,
        moving,
        vec![
            out_of_reach,
            "systemctl stop muhar-sam; rm /var/lib/muhar/sam/sam.db*",
        ],
        restoring,
        archiving,
        vec!["sudo -u muhar-kms zstd -tq /var/lib/muhar-archive/sam/1/heads/*"],
        vec!["examine sam kms; sam keys sample.holder"],
    ];
    let output = rehearse(&[("ca", steps.concat())]);
    for part in [
        "ok     the device",
        "serving, with 1 keys",
        "  active, serial",
    ] {
        assert_holds(&output, part);
    }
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

    for service in crate::audit::SERVICES
        .into_iter()
        .chain(["device", "archive@"])
    {
        let unit = PACKAGE.join(format!("lib/systemd/system/muhar-{service}.service"));
        assert_holds(
            &fs::read_to_string(&unit).unwrap(),
            &format!("\nUser=muhar-{}\n", service.replace("archive@", "%i")),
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
