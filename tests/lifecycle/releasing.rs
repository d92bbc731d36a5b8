//! Officers release their shares by an order, and their key files never come to the host.

use serde_json::json;

use super::{assert_logs_verify, sign};
use crate::audit::SERVICES;
use crate::harness::officers::{passphrase, program};
use crate::harness::{Demo, PIN, assert_holds};

#[test]
fn each_service_is_restored_by_an_order_that_works_once_and_on_one_token() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    for service in SERVICES {
        demo.run(&format!(
            "{} backup --out {service}.backup",
            program(service)
        ))
        .ok();
    }
    demo.run("muhar ca backup --out other.backup").ok();
    let demo = demo.reopen(|demo| {
        for service in SERVICES {
            let (settings, words) = (
                format!("{service}.toml"),
                format!("restore {service}.backup"),
            );
            let restore =
                |order: &str| demo.run(&format!("{} {words} --order {order}", program(service)));
            let for_the_old_token = demo.release(service, &words, &[1, 2]);
            demo.lose_token(service, &settings);
            demo.lose_database(service);
            restore(&for_the_old_token).fails_with("for another token");
            restore(&demo.release(service, &words, &[3])).fails_with("1 of the 2");

            let order = demo.release(service, &words, &[3, 1]);
            if service == "ca" {
                demo.run(&format!("muhar ca restore other.backup --order {order}"))
                    .fails_with("another backup");
                demo.run(&format!("muhar ca apply {order}"))
                    .fails_with("restore --order");
            }
            restore(&order).ok();
            assert_eq!(
                demo.audit(service, "restored")[0]["officers"],
                json!(["officer1", "officer3"])
            );
            demo.run(&format!("{} restore --order {order}", program(service)))
                .fails_with("or is used");
        }
    });
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
    demo.run("muhar doctor").ok();
}

#[test]
fn officer_releases_a_share_only_to_the_recipient_that_they_name() {
    let demo = Demo::ttp();
    let order = demo.order("kyc", "join", &[]);
    let sign = |options: &str| {
        let line = format!(
            "muhar officer sign {order} --key officers/officer1.key --passphrase-stdin {options}"
        );
        demo.run_with(&line, passphrase(1))
    };
    sign("").fails_with("give --recipient");
    sign(&format!("--recipient {}", "0".repeat(64))).fails_with("another device");
    assert_holds(
        &demo.run(&format!("muhar officer show {order}")).ok(),
        "0 of the 2",
    );

    let order = demo.release("kyc", "join", &[1, 2]);
    demo.run(&format!("muhar kyc restore --order {order}"))
        .fails_with("for something else");
    demo.run(&format!("muhar kyc join --order {order}")).ok();
    assert!(demo.audit("kyc", "master_keys_restored")[0]["order"].is_string());
}
