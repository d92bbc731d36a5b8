//! More work than there is room for, and the benchmark that measures it.

use muhar_bench::load::{self, CallError};
use muhar_esign::Status;
use muhar_esign::redirect::TxnRef;
use muhar_protocol::SignatureType;
use muhar_signer_api::CancelSigning;
use serde_json::Value;

use crate::harness::asp::LEASE;
use crate::harness::{Asp, Demo, PIN, RUNTIME, eventually, responder};

#[test]
fn new_work_is_shed_unread_while_accepted_work_still_has_room() {
    let demo = Demo::ttp().reopen(|demo| {
        demo.use_simulator("kms");
        demo.edit("kms.toml", "[esp]", "[limits]\nat_once = 8\n\n[esp]");
        demo.edit("kms.toml", "[token]", "[token]\ndeadline_seconds = 60");
    });
    let (driver, asp) = (super::driver(&demo).0, Asp::new(&demo));
    demo.enrol(&demo.users[0], "");
    let accepted = asp.begin(&[LEASE]);
    let requests = [(); 10].map(|()| driver.prepare(1, SignatureType::Raw, 9, 60).unwrap());

    demo.simulate("kms", "hang C_SignInit");
    let outcomes = std::thread::scope(|threads| {
        let sent = requests
            .each_ref()
            .map(|request| threads.spawn(|| RUNTIME.block_on(driver.send(request))));
        eventually("six to be shed", || {
            (sent.iter().filter(|thread| thread.is_finished()).count() == 6).then_some(())
        });
        let approval = threads.spawn(|| demo.approve(&demo.users[0], &accepted, "", PIN).ok());
        eventually("the SAM to sign", || demo.audit("sam", "signed").pop());
        demo.simulate("kms", "");
        approval.join().unwrap();
        sent.map(|thread| thread.join().unwrap())
    });
    for (request, outcome) in requests.iter().zip(outcomes) {
        let answer = outcome.unwrap_or_else(|shed| {
            assert!(matches!(shed, CallError::Unavailable(cause) if cause == "HTTP 503"));
            RUNTIME.block_on(driver.send(request)).unwrap()
        });
        assert_eq!(driver.read(&answer).unwrap().status, Status::Pending);
    }
}

#[test]
fn slow_endpoint_does_not_delay_anothers_callbacks() {
    let demo = Demo::ttp();
    let (driver, asp) = (super::driver(&demo).0, Asp::new(&demo));
    let silent = responder::serve(axum::Router::new().fallback(std::future::pending::<()>));
    let port = silent.rsplit(':').next().unwrap().parse().unwrap();
    let cancel = |txnref| {
        RUNTIME
            .block_on(driver.call(CancelSigning {
                txnref,
                code_was_sent: false,
            }))
            .unwrap()
    };
    for _ in 0..200 {
        let prepared = driver.prepare(1, SignatureType::Raw, port, 60).unwrap();
        let res_code = load::res_code(&RUNTIME.block_on(driver.send(&prepared)).unwrap()).unwrap();
        cancel(
            TxnRef {
                txn: prepared.request.txn,
                res_code,
            }
            .to_string(),
        );
    }
    let txn = asp.begin(&[LEASE]);
    cancel(txn.txnref.clone());
    asp.callback(&txn);
    // It has overtaken older ones, which have not had their first try.
    assert_ne!(
        demo.sql("kms", "SELECT count(*) FROM outbox WHERE attempts = 0"),
        "0"
    );
}

#[test]
fn bench_reports_its_figures_on_a_scratch_token_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| {
        crate::harness::tools::run(
            &mut crate::harness::tools::command(folder.path(), line),
            b"",
        )
    };
    let conf = folder.path().join("hsm/softhsm2.conf");
    let token = format!(
        "[token]\nmodule = \"/usr/lib/softhsm/libsofthsm2.so\"\nlabel = \"scratch\"\npin_file = \"hsm/pin\"\nenvironment = {{ SOFTHSM2_CONF = {conf:?} }}\n"
    );
    std::fs::write(folder.path().join("token.toml"), token).unwrap();
    run("muhar softhsm init --config token.toml").ok();
    let line = "muhar bench --json --seconds 2 --keys 8 --clients 2 --documents 2 --signature PKCS7pdf --token token.toml --dir .";
    let figures: Value = run(line).ok().parse().unwrap();
    for part in ["sam", "transaction"] {
        let figure = |name: &str| figures[part][name].as_f64().unwrap();
        assert!(
            (figure("per_second") / figure("floor_per_second") - figure("floor_ratio")).abs()
                < 0.01
                && figure("p50_ms") <= figure("p99_ms")
        );
    }
    assert!(
        figures["work"]["signatures_verified"].as_f64()
            >= figures["sam"]["per_second"].as_f64().map(|rate| 4.0 * rate)
    );
    run(line).fails_with("never overwrites");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2);
}
