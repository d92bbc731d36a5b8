//! Certificates and link secrets change under running services.

use muhar_protocol::CeremonyId;
use muhar_protocol::api::{Code, GetCheckpoints};

use super::sign;
use crate::audit::SERVICES;
use crate::harness::{Demo, Hostile, PIN, assert_holds, eventually};

fn new_identity(demo: &Demo, name: &str) {
    demo.run(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name} -keyout {name}.key -out {name}.pem"
    ))
    .ok();
}

#[test]
fn links_roll_over_with_signing_possible_at_every_step_and_the_old_credentials_end() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    let (former, processes) = (
        Hostile::new(&demo),
        SERVICES.map(|service| demo.pid(service)),
    );
    let step = |services: &[&str]| {
        assert!(services.iter().all(|service| demo.reload(service)));
        sign(&demo, user, PIN);
    };
    let probe = || former.refusal(CeremonyId::random(), GetCheckpoints {});

    // The demo's two ends share their files, so each end's view is set just before its reload.
    new_identity(&demo, "next-kms");
    let (old, new) = (demo.read("kms/link.pem"), demo.read("next-kms.pem"));
    demo.write("kms/link.pem", format!("{old}{new}"));
    demo.carry_out("sam", "amend", &[1, 2]).ok();
    eventually("the SAM to follow", || {
        demo.read("run/sam.log")
            .contains("revision 2")
            .then_some(())
    });
    step(&["kyc", "ca"]);
    demo.write("kms/link.pem", &new);
    demo.write("kms/link.key", demo.read("next-kms.key"));
    step(&["kms"]);
    assert_eq!(probe(), None);
    demo.carry_out("sam", "amend", &[1, 2]).ok();
    eventually("the old KMS's open connection to be refused", || {
        (probe() == Some(Code::Unavailable)).then_some(())
    });
    step(&["kyc", "ca"]);

    let (former, old, new) = (
        Hostile::new(&demo),
        demo.read("sam/link.secret"),
        "0123456789abcdef".repeat(4),
    );
    demo.write("sam/link.secret", format!("{new}\r\n{old}\r\n"));
    step(&["sam"]);
    step(&["kms"]);
    assert_eq!(
        former.refusal(CeremonyId::random(), GetCheckpoints {}),
        None
    );
    demo.write("sam/link.secret", new);
    step(&["sam"]);
    assert_eq!(
        former.refusal(CeremonyId::random(), GetCheckpoints {}),
        Some(Code::Unavailable)
    );
    assert_eq!(SERVICES.map(|service| demo.pid(service)), processes);
}

#[test]
fn https_certificate_rolls_over_and_a_wrong_file_changes_nothing() {
    let demo = Demo::ttp();
    let served = || {
        let ran = demo.run(&format!(
            "openssl s_client -connect {}",
            demo.setting("kms", "https", "listen")
        ));
        String::from_utf8_lossy(&ran.stdout).into_owned()
    };
    new_identity(&demo, "next");
    demo.write("kms/tls.pem", demo.read("next.pem"));
    assert!(!demo.reload("kms"));
    assert_holds(&demo.read("run/kms.log"), "is not the key of");
    assert_holds(&served(), "subject=CN = localhost");
    demo.write("kms/tls.key", demo.read("next.key"));
    assert!(demo.reload("kms"));
    assert_holds(&served(), "subject=CN = next");
}
