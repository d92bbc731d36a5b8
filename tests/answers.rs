//! Ended transactions: packed, partitioned on PostgreSQL, and still exactly what they were (I8).

use std::thread::scope;

use jiff::{SignedDuration, Timestamp};

use crate::harness::asp::LEASE;
use crate::harness::postgres::Postgres;
use crate::harness::{Asp, Demo, PIN, clock, eventually};
use crate::lifecycle;

fn on_postgresql() -> (Postgres, Demo) {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!("--hosting ttp --database {}", postgres.url()));
    demo.enrol(&demo.users[0], "");
    (postgres, demo)
}

#[test]
fn answer_takes_a_fraction_of_its_length_and_comes_back_exactly() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let sign = |user| {
        demo.enrol(user, "");
        let txn = asp.begin(&[("A deed", "PKCS7pdf")]);
        demo.approve(user, &txn, "", PIN).ok();
        (asp.callback(&txn).xml, txn)
    };
    let signed = [&demo.users[0], &demo.users[1]].map(sign);
    demo.crash("kms");
    for (xml, txn) in &signed {
        let message = |options| {
            let line = format!("muhar kms message {} {options}", txn.res_code);
            String::from_utf8(demo.run(&line).bytes()).unwrap()
        };
        assert_eq!((&asp.status(txn).xml, &message("")), (xml, xml));
        // Its signature still verifies, so not a byte has changed.
        asp.post("sign", message("--request"))
            .assert_refused(112, "already used");
    }
    let stored = demo.sql(
        "kms",
        "SELECT max(length(packed)), count(DISTINCT model) FROM answers",
    );
    let (bytes, models) = stored.split_once('|').unwrap();
    assert!(
        models == "1" && 4 * bytes.parse::<usize>().unwrap() < signed[1].0.len(),
        "{stored}"
    );
    demo.run(&format!("muhar kms message {}", "0".repeat(32)))
        .fails_with("no transaction");
    demo.run(&format!(
        "muhar kms message {}",
        asp.begin(&[LEASE]).res_code
    ))
    .fails_with("has not ended");
}

#[test]
fn i8_no_answer_is_packed_against_a_model_that_has_been_purged() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let [first, second] = [(); 2].map(|()| asp.begin(&[LEASE]));
    demo.approve(user, &first, "", PIN).ok();
    asp.callback(&first);
    demo.sql("kms", "DELETE FROM answers; DELETE FROM models");
    demo.approve(user, &second, "", PIN).fails_with("try again");
    demo.approve(user, &second, "", PIN).ok();
    asp.assert_signed(&asp.status(&second), &[LEASE]);
}

#[test]
fn replay_that_meets_the_end_of_its_twin_on_another_node_is_a_duplicate() {
    let (postgres, demo) = on_postgresql();
    let asp = Asp::new(&demo);
    let template = asp.template(&[LEASE]);
    let (_, replay) = (asp.begin_with(&template), asp.signed(&template));
    // As that node's commit would, but not until the replay waits for it.
    let end = "SET search_path = muhar_kms;
        CREATE TABLE answers_far PARTITION OF answers FOR VALUES IN (99999);
        BEGIN;
        INSERT INTO answers SELECT res_code, asp, txn, day, 0, 0, expires, 0, '', '', 99999 FROM transactions;
        DELETE FROM transactions;
        DO $$ BEGIN FOR i IN 1..9000 LOOP
            EXIT WHEN EXISTS (SELECT 1 FROM pg_locks WHERE NOT granted); PERFORM pg_sleep(0.01);
        END LOOP; END $$;
        COMMIT";
    scope(|threads| {
        threads.spawn(|| postgres.sql(end));
        let is_ending = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the end", || (postgres.sql(is_ending) == "1").then_some(()));
        asp.post("sign", replay).assert_refused(112, "already used");
    });
}

#[test]
fn start_and_signing_on_postgresql_read_little_of_a_long_past() {
    let (postgres, demo) = on_postgresql();
    lifecycle::sign(&demo, &demo.users[0], PIN);
    // Entries before the first are under no checkpoint, so the SAM has no cause to look at them.
    let past = "CREATE VIEW numbers AS SELECT generate_series(2, 30000) AS n;
        INSERT INTO muhar_sam.audit_entries SELECT name, -n, '', '', md5(n::TEXT) FROM muhar_sam.audit_logs, numbers;
        SET search_path = muhar_kms, public;
        INSERT INTO answers SELECT md5(n::TEXT), asp, n, day, expires, failures, ended, error, model, '', period
            FROM answers, numbers;
        INSERT INTO history SELECT n, place, '', period FROM history, numbers;
        ANALYZE";
    let demo = demo.reopen(|_| drop(postgres.sql(past)));
    lifecycle::sign(&demo, &demo.users[0], PIN);
    drop(demo);
    // A session gives its counts as it ends.
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'";
    eventually("the sessions' end", || {
        (postgres.sql(sessions) == "1").then_some(())
    });
    let much_read = "SELECT relname FROM pg_stat_user_tables WHERE seq_tup_read > 10000
        UNION SELECT indexrelname FROM pg_stat_user_indexes WHERE idx_tup_read > 10000";
    assert_eq!(postgres.sql(much_read), "");
}

#[test]
fn retention_drops_whole_partitions_and_keeps_later_ones() {
    let (postgres, demo) = on_postgresql();
    demo.write(
        "kms.toml",
        format!("history_days = 90\n{}", demo.read("kms.toml")),
    );
    let sign = |demo: &Demo| {
        let (asp, txn) = (Asp::new(demo), Asp::new(demo).begin(&[LEASE]));
        demo.approve(&demo.users[0], &txn, "", PIN).ok();
        (asp.status(&txn).xml, txn)
    };
    let later = |demo: Demo, days: i64| {
        demo.reopen(|demo| {
            clock::travel_to(Timestamp::now() + SignedDuration::from_hours(24 * days));
            demo.run("muhar kms confirm-clock").ok();
        })
    };
    let partitions = || {
        postgres.sql("SELECT count(*) FROM pg_tables WHERE tablename ~ '^(answers|history)_[1-9]'")
    };
    let (_, old) = sign(&demo);
    let demo = later(demo, 60);
    let (answer, kept) = sign(&demo);
    assert_eq!(partitions(), "4");

    let demo = later(demo, 125);
    eventually("the drops", || (partitions() == "2").then_some(()));
    let models = "SELECT count(*) FROM muhar_kms.models";
    eventually("the old model", || {
        (postgres.sql(models) == "1").then_some(())
    });
    let asp = Asp::new(&demo);
    assert_eq!(
        (asp.status(&old).error(), asp.status(&kept).xml),
        (Some(302), answer)
    );
    assert_eq!(postgres.sql("SELECT count(*) FROM muhar_kms.history"), "1");
}
