//! A ceremony, a rotation or a restore that the token refuses leaves the installation as it was.

use super::{objects, simulated};
use crate::harness::officers::program;
use crate::harness::postgres::Postgres;
use crate::harness::tokens::Token;
use crate::harness::tools::Ran;
use crate::harness::{Demo, PIN};
use crate::lifecycle::{assert_logs_verify, sign};

/// Has the token refuse ever later calls of a function, until the command gets through. After each
/// refusal, what `state` gives must be unchanged. Gives the number of refusals.
#[track_caller]
fn refuse_each<T: PartialEq + std::fmt::Debug>(
    demo: &Demo,
    (service, function): (&str, &str),
    state: impl Fn() -> T,
    command: impl Fn() -> Ran,
) -> usize {
    let before = state();
    let gets_through = |allowed: &usize| {
        demo.simulate(service, &format!("refuse {function} {allowed}"));
        let ran = command();
        assert!(
            !ran.stderr.contains("Could not take back"),
            "{}",
            ran.stderr
        );
        if !ran.succeeded {
            assert_eq!(state(), before, "{function} {allowed}: {}", ran.stderr);
        }
        ran.succeeded
    };
    let refusals = (0..100).find(gets_through).unwrap();
    demo.simulate(service, "");
    refusals
}

fn files_and_objects(demo: &Demo, service: &str) -> (String, Vec<String>) {
    (
        demo.run(&format!("ls {service}")).ok(),
        objects(demo, service),
    )
}

#[test]
fn refused_ceremony_leaves_no_key_anchor_table_or_file() {
    let mut demo = Demo::ttp();
    let _held = demo.stop();
    // The CA signs its certificates last of all.
    for (service, function) in [("ca", "C_Sign"), ("kyc", "C_CreateObject")] {
        demo.forget_ceremony(service);
        demo.run(&format!("rm {service}/link.pem {service}/link.key"))
            .ok();
        demo.replace_token(service, Token::Simulated(""), "");
        let state = || files_and_objects(&demo, service);
        let ceremony = || demo.run(&format!("{} ceremony", program(service)));
        assert!(refuse_each(&demo, (service, function), state, ceremony) > 8);
    }
}

#[test]
fn refused_ceremony_leaves_postgresql_blank() {
    let (mut demo, postgres) = (Demo::ttp(), Postgres::start());
    let _held = demo.stop();
    demo.forget_ceremony("kyc");
    demo.replace_token("kyc", Token::Simulated(""), "");
    demo.edit(
        "kyc.toml",
        "file = \"kyc/kyc.db\"",
        &format!("url = \"{}\"", postgres.url()),
    );
    // A table that was left would stop the next ceremony.
    let state = || files_and_objects(&demo, "kyc");
    let ceremony = || demo.run("muhar kyc ceremony");
    assert!(refuse_each(&demo, ("kyc", "C_Sign"), state, ceremony) > 4);
}

#[test]
fn refused_restore_leaves_the_token_and_the_database_as_they_were() {
    let demo = simulated(&["sam"]);
    demo.enrol(&demo.users[0], "");
    demo.run("muhar-sam backup --out sam.backup").ok();
    sign(&demo, &demo.users[0], PIN);
    let demo = demo.reopen(|demo| {
        let state = || files_and_objects(demo, "sam");
        let restore = || demo.with_officers("muhar-sam restore sam.backup", &[1, 2]);
        // The token has survived, with anchors that are ahead of the backup.
        demo.lose_database("sam");
        assert!(refuse_each(demo, ("sam", "C_Sign"), state, restore) > 2);

        demo.lose_database("sam");
        demo.replace_token("sam", Token::Simulated(""), "");
        assert!(refuse_each(demo, ("sam", "C_CreateObject"), state, restore) > 4);

        // The database has survived.
        demo.replace_token("sam", Token::Simulated(""), "");
        let restore = || demo.with_officers("muhar-sam restore", &[1, 2]);
        assert!(refuse_each(demo, ("sam", "C_Sign"), || objects(demo, "sam"), restore) > 2);
    });
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
}

#[test]
fn rotation_that_the_token_refuses_at_any_step_stops_no_signing() {
    let demo = simulated(&["sam"]);
    let (users, generations) = (&demo.users[..2], "SELECT generation FROM keys");
    users.iter().for_each(|user| drop(demo.enrol(user, "")));
    let keys = || {
        let mut labels = objects(&demo, "sam");
        labels.retain(|line| line.contains("muhar-"));
        (labels, demo.sql("sam", "SELECT signed FROM charter"))
    };
    let (order, before) = (demo.order("sam", "rotate", &[1, 2]), keys());
    let apply = || demo.run(&format!("muhar-sam apply {order}"));

    demo.simulate("sam", "no-extractable-unwrap");
    apply().fails_with("the keys in use stay");
    assert_eq!(keys(), before);
    assert!(refuse_each(&demo, ("sam", "C_WrapKey"), keys, apply) > 4);

    let staged = keys();
    demo.simulate("sam", "no-extractable-unwrap");
    demo.run("muhar-sam rotate --grace 0")
        .fails_with("the keys in use stay");
    assert_eq!(keys(), staged);
    sign(&demo, &users[0], PIN);

    // The token's policy changes once the new keys are in use.
    demo.simulate("sam", "");
    demo.sql(
        "sam",
        "CREATE TRIGGER halt BEFORE UPDATE ON keys BEGIN SELECT raise(ABORT, 'halted'); END",
    );
    demo.run("muhar-sam rotate --grace 0")
        .fails_with("Generation 2 is in use");
    demo.sql("sam", "DROP TRIGGER halt");
    demo.wait_for_revision("sam", "3");
    demo.simulate("sam", "no-extractable-unwrap");
    demo.run("muhar-sam rotate --grace 0")
        .fails_with("both generations stay");
    sign(&demo, &users[0], PIN);
    assert_eq!(demo.sql("sam", generations), "1\n1");

    demo.simulate("sam", "");
    demo.run("muhar-sam rotate --grace 0").ok();
    assert_eq!(demo.sql("sam", generations), "2\n2");
    users.iter().for_each(|user| drop(sign(&demo, user, PIN)));
}
