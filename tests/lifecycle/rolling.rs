//! Certificates and link secrets change under running services.

use muhar_protocol::CeremonyId;
use muhar_protocol::api::{Code, GetCheckpoints};
use rustix::process::Signal;

use super::sign;
use crate::audit::SERVICES;
use crate::harness::tools::signal;
use crate::harness::{Demo, Hostile, PIN, assert_holds, eventually};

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
    demo.new_identity("next-kms");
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
    let served = || demo.served_at(&demo.setting("kms", "https", "listen"));
    demo.new_identity("next");
    demo.write("kms/tls.pem", demo.read("next.pem"));
    assert!(!demo.reload("kms"));
    assert_holds(&demo.read("run/kms.log"), "is not the key of");
    assert_holds(&served(), "subject=CN = localhost");
    demo.write("kms/tls.key", demo.read("next.key"));
    assert!(demo.reload("kms"));
    assert_holds(&served(), "subject=CN = next");
}

#[test]
fn hangup_that_comes_while_a_service_starts_is_not_lost() {
    let demo = Demo::ttp();
    demo.use_simulator("kms");
    demo.simulate("kms", "hang C_Login");
    let old = demo.pid("kms");
    signal(old, Signal::TERM);
    let starting = eventually("the token to be opened", || {
        let id = Some(demo.pid("kms")).filter(|&id| id != old)?;
        let maps = std::fs::read_to_string(format!("/proc/{id}/maps")).ok()?;
        maps.contains("hsm_sim_module").then_some(id)
    });
    signal(starting, Signal::HUP);
    demo.simulate("kms", "");
    eventually("the reload", || demo.audit("kms", "reloaded").pop());
}
