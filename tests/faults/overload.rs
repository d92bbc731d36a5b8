//! More work than there is room for, and the benchmark that measures it.

use muhar_bench::load;
use muhar_esign::Status;
use muhar_esign::redirect::TxnRef;
use muhar_pki::KeyAlgorithm;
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
            assert!(shed.is_shed());
            RUNTIME.block_on(driver.send(request)).unwrap()
        });
        assert_eq!(driver.read(&answer).unwrap().status, Status::Pending);
    }
}

#[test]
fn late_approvals_keep_new_work_out_and_signers_beyond_the_last_place_wait() {
    let demo = Demo::start("--hosting ttp --users 12").reopen(|demo| {
        demo.use_simulator("sam");
        demo.edit("kms.toml", "[esp]", "[limits]\nat_once = 8\n\n[esp]");
        demo.edit("sam.toml", "[token]", "[token]\ndeadline_seconds = 60");
    });
    let (driver, accounts, pin) = super::driver(&demo);
    let send = || {
        let prepared = driver.prepare(1, SignatureType::Raw, 9, 60).unwrap();
        let answer = RUNTIME.block_on(driver.send(&prepared));
        answer.map(|answer| (prepared.request, load::res_code(&answer).unwrap()))
    };
    let accept = |account| {
        let enrolled = RUNTIME.block_on(driver.enrol(account, KeyAlgorithm::P256, &pin));
        enrolled.map(|_| (account, send().unwrap())).unwrap()
    };
    let mut accepted = accounts.iter().map(accept).collect::<Vec<_>>().into_iter();

    demo.simulate("sam", "hang C_DeriveKey");
    std::thread::scope(|threads| {
        let mut approve = |count| {
            for (account, (request, res_code)) in accepted.by_ref().take(count) {
                let (driver, pin) = (&driver, &pin);
                threads.spawn(move || {
                    let approval = driver.approve(account, &request, res_code, pin);
                    RUNTIME.block_on(approval).unwrap();
                });
            }
        };
        // Two leave room, so only their lateness can be the cause.
        approve(2);
        assert!(eventually("a refusal", || send().err()).is_shed());
        approve(10);
        let status = || RUNTIME.block_on(driver.status(&"any".parse().unwrap()));
        eventually("every place to be taken", || status().err());
        demo.simulate("sam", "");
    });
    assert_eq!(demo.audit("sam", "signed").len(), 12);
    send().unwrap();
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
    let line = "muhar bench --json --seconds 2 --keys 8 --clients 2 --documents 2 --signature PKCS7pdf --entries 500 --transactions 100 --latency 1 --token token.toml --dir .";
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
    // A signing is at least seven calls, each of which waits a millisecond.
    let most = 1000.0 / 7.0 * figures["sam"]["floor_threads"].as_f64().unwrap();
    assert!(figures["sam"]["floor_per_second"].as_f64().unwrap() < most);
    run(line).fails_with("never overwrites");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2);
}
