//! A restored KMS.

use jiff::Timestamp;

use super::{back_up, catch_up};
use crate::harness::asp::{LEASE, ist, with};
use crate::harness::{Asp, Demo, PIN, assert_holds, clock};
use crate::lifecycle::{assert_logs_verify, sign};

#[test]
fn i10_restored_kms_gives_no_second_answer_and_signs_no_transaction_twice() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let asp = Asp::new(&demo);
    let [ended, waiting] = [(); 2].map(|()| asp.begin(&[LEASE]));
    demo.approve(&demo.users[0], &ended, "", PIN).ok();
    let answer = asp.callback(&ended).xml;
    demo.new_identity("leaver");
    demo.run("muhar asp add leaver --name Leaver --cert leaver.pem")
        .ok();
    back_up(&demo, "kms");
    demo.approve(&demo.users[0], &waiting, "", PIN).ok();
    asp.callback(&waiting);
    let template = asp.template(&[LEASE]);
    let later = asp.begin_with(&template);
    demo.run("muhar asp disable leaver").ok();
    drop(asp);

    let (demo, told) = catch_up(demo, "kms");
    assert_holds(&told, "status is now unknown: 1");
    let asp = Asp::new(&demo);
    demo.approve(&demo.users[0], &waiting, "", PIN)
        .fails_with("no such signing request");
    demo.sql("kms", "UPDATE transactions SET expires = 1");
    for txn in [&waiting, &later] {
        asp.status(txn)
            .assert_refused(399, "cannot tell how this transaction ended");
    }
    assert_eq!(asp.status(&ended).xml, answer);
    assert_eq!(demo.audit("kms", "transaction_ended").len(), 1);
    assert_eq!(
        demo.sql(
            "kms",
            &format!(
                "SELECT count(*) FROM outbox WHERE res_code = '{}'",
                waiting.res_code
            )
        ),
        "0"
    );
    asp.post("sign", asp.signed(&template))
        .assert_refused(112, "already used");
    assert_holds(
        &demo.sql("kms", "SELECT registration FROM asps WHERE id = 'leaver'"),
        "\"enabled\":false",
    );
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
}

#[test]
fn kms_whose_database_was_put_back_by_hand_doubts_what_waited_and_a_lost_token_alone_does_not() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let txn = Asp::new(&demo).begin(&[LEASE]);
    let restore = |demo: &Demo| drop(demo.with_officers("muhar kms restore", &[1, 2]).ok());
    let demo = demo.reopen(|demo| {
        demo.lose_token("kms", "kms.toml");
        restore(demo);
        demo.sql("kms", "VACUUM INTO 'copy.db'");
    });
    demo.approve(&demo.users[0], &txn, "", PIN).ok();

    let demo = demo.reopen(|demo| {
        demo.lose_database("kms");
        demo.run("mv copy.db kms/kms.db").ok();
        restore(demo);
    });
    Asp::new(&demo)
        .status(&txn)
        .assert_refused(399, "restored from a backup");
}

#[test]
fn set_back_names_a_loss_that_nothing_else_shows_and_may_be_repeated() {
    let demo = Demo::ttp();
    let txn = Asp::new(&demo).begin(&[LEASE]);
    back_up(&demo, "kms");
    let demo = demo.reopen(|demo| {
        let restore =
            |words: &str| demo.with_officers(&format!("muhar kms restore {words}"), &[1, 2]);
        demo.lose_token("kms", "kms.toml");
        restore("kms.backup").fails_with("--set-back");
        let span = || {
            let told = restore("--set-back").stderr;
            told.lines()
                .find(|line| line.starts_with("Not covered"))
                .expect(&told)
                .to_owned()
        };
        let first = span();
        demo.sql("kms", "UPDATE setbacks SET is_finished = 0");
        assert_eq!(span(), first);
        assert_eq!(demo.sql("kms", "SELECT count(*) FROM setbacks"), "1");
    });
    Asp::new(&demo)
        .status(&txn)
        .assert_refused(399, "restored from a backup");
}

#[test]
fn lost_txn_stays_used_on_the_day_of_its_own_ts() {
    let demo = Demo::ttp().reopen(|_| {
        let tomorrow = muhar_esign::time::in_ist(Timestamp::now())
            .date()
            .tomorrow()
            .unwrap();
        clock::travel_to(format!("{tomorrow}T00:01:00+05:30").parse().unwrap());
    });
    back_up(&demo, "kms");
    let asp = Asp::new(&demo);
    let template = with(&asp.template(&[LEASE]), "ts", &ist(-10));
    asp.begin_with(&template);
    drop(asp);

    let (demo, _) = catch_up(demo, "kms");
    let asp = Asp::new(&demo);
    asp.post("sign", asp.signed(&template))
        .assert_refused(112, "already used");
}
