//! Two nodes of each service, with HAProxy sending each request to the other KMS.

use std::thread::scope;

use muhar_bench::load::{self, CallError};
use muhar_esign::Status;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::Code;
use muhar_protocol::{CeremonyId, Purpose, SignatureType};
use muhar_signer_api::CancelSigning;

use super::checker::Witness;
use crate::harness::asp::LEASE;
use crate::harness::cluster::Cluster;
use crate::harness::postgres::Postgres;
use crate::harness::{Asp, Demo, Hostile, PIN, RUNTIME, WRONG_PIN, eventually};

/// Runs it this many times at once.
fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    scope(|threads| {
        let work = &work;
        let running: Vec<_> = (0..count)
            .map(|number| threads.spawn(move || work(number)))
            .collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

#[test]
fn any_one_node_can_be_lost_and_its_transactions_go_on_at_the_other() {
    let cluster = Cluster::double("--hosting ca --users 40");
    let ((driver, accounts, pin), (witness, port)) =
        (super::driver(&cluster.demo), Witness::listening());
    cluster.demo.run("muhar doctor --config kms-b.toml").ok();
    let mut accounts = accounts.iter();
    for node in &cluster.nodes {
        let prepared = [(); 2].map(|()| {
            driver
                .prepare(1, SignatureType::Pkcs7Pdf, port, 60)
                .unwrap()
        });
        let res_codes = prepared.each_ref().map(|request| {
            load::res_code(&RUNTIME.block_on(driver.send(request)).unwrap()).unwrap()
        });
        node.kill(true);
        cluster.wait_until_missed(node);
        for (prepared, res_code) in prepared.into_iter().zip(res_codes) {
            let (account, key) = eventually(&node.name, || {
                let account = accounts.next().unwrap();
                Some((
                    account,
                    RUNTIME
                        .block_on(driver.enrol(account, KeyAlgorithm::P256, &pin))
                        .ok()?,
                ))
            });
            RUNTIME
                .block_on(driver.approve(account, &prepared.request, res_code, &pin))
                .unwrap();
            witness.acknowledged.lock().unwrap().push((
                prepared.request,
                res_code,
                Some(key.certificate.public_key().clone()),
            ));
        }
        node.kill(false);
        cluster.wait_until_whole();
    }
    assert_eq!(witness.check(&cluster, &driver), 16);
    for (service, event) in [
        ("sam", "signed"),
        ("kyc", "account_authenticated"),
        ("ca", "certificate_issued"),
        ("kms", "transaction_ended"),
    ] {
        let logs: std::collections::HashSet<_> = cluster
            .audit(service, event)
            .iter()
            .map(|entry| entry["log"].to_string())
            .collect();
        assert_eq!(logs.len(), 2, "{service}");
    }
}

#[test]
fn limits_duplicates_codes_grants_expiry_and_callbacks_hold_across_nodes() {
    let cluster = Cluster::double("--hosting ttp --users 5");
    let ((driver, accounts, pin), (witness, port)) =
        (super::driver(&cluster.demo), Witness::listening());
    let key = RUNTIME
        .block_on(driver.enrol(&accounts[0], KeyAlgorithm::P256, &pin))
        .unwrap();
    let begin = || {
        let prepared = driver.prepare(1, SignatureType::Raw, port, 60).unwrap();
        let answers = at_once(6, |_| {
            driver
                .read(&RUNTIME.block_on(driver.send(&prepared)).unwrap())
                .unwrap()
        });
        let (pending, refused): (Vec<_>, Vec<_>) = answers
            .into_iter()
            .partition(|answer| answer.status == Status::Pending);
        assert!(
            pending.len() == 1
                && refused.iter().all(|answer| answer
                    .error
                    .as_ref()
                    .unwrap()
                    .1
                    .contains("already used"))
        );
        witness.acknowledged.lock().unwrap().push((
            prepared.request.clone(),
            pending[0].res_code,
            Some(key.certificate.public_key().clone()),
        ));
        (prepared.request, pending[0].res_code)
    };

    // Approvals that race with cancellations: nothing is signed for a transaction that has ended.
    for _ in 0..4 {
        let (request, res_code) = begin();
        let txnref = muhar_esign::redirect::TxnRef {
            txn: request.txn.clone(),
            res_code,
        }
        .to_string();
        let outcomes = at_once(6, |number| match number {
            5 => RUNTIME
                .block_on(driver.call(CancelSigning {
                    code_was_sent: false,
                    txnref: txnref.clone(),
                }))
                .is_ok(),
            _ => RUNTIME
                .block_on(driver.approve(&accounts[0], &request, res_code, &pin))
                .is_ok(),
        });
        assert_eq!(outcomes.iter().filter(|&&won| won).count(), 1);
    }

    // A transaction gives five attempts, whichever accounts they are at.
    let ((request, res_code), wrong) = (begin(), WRONG_PIN.parse().unwrap());
    let counted = at_once(12, |number| {
        let error = RUNTIME
            .block_on(driver.approve(&accounts[1 + number % 2], &request, res_code, &wrong))
            .unwrap_err();
        matches!(error.downcast().unwrap(), CallError::Refused(problem) if problem.attempts_left.is_some())
    });
    assert_eq!(
        [
            counted.iter().filter(|&&counted| counted).count(),
            cluster.audit("kms", "attempt_failed").len()
        ],
        [5, 5]
    );

    let (kms, user) = (Hostile::new(&cluster.demo), &cluster.demo.users[3]);
    let code = user.code();
    let logins: Vec<_> = at_once(4, |_| {
        kms.try_login(&user.username, Purpose::Enrol, &user.kyc_pin, &code)
    })
    .into_iter()
    .flatten()
    .collect();
    assert_eq!(logins.len(), 1);
    let keys = at_once(8, |_| {
        kms.initiate(CeremonyId::random(), user, &logins[0].grant)
            .err()
    });
    assert!(
        keys.iter().filter(|refusal| refusal.is_none()).count() == 1
            && keys.contains(&Some(Code::BadGrant)),
        "{keys:?}"
    );

    // Both KMSs expire these, and both find their callbacks in the queue.
    witness
        .is_away
        .store(true, std::sync::atomic::Ordering::SeqCst);
    (0..6).for_each(|_| drop(begin()));
    cluster.sql("kms", "UPDATE transactions SET expires = 1");
    eventually("expiry", || {
        (cluster.sql("kms", "SELECT count(*) FROM transactions WHERE ended = 0") == "0")
            .then_some(())
    });
    witness
        .is_away
        .store(false, std::sync::atomic::Ordering::SeqCst);
    assert_eq!(
        witness.check(&cluster, &driver),
        cluster.audit("sam", "signed").len()
    );
    assert_eq!(cluster.audit("kms", "callback_delivered").len(), 11);
}

#[test]
fn slow_approval_renews_its_turn_and_signs_nothing_if_another_node_has_taken_it() {
    const TAKEN: &str = "UPDATE muhar_kms.transactions SET held_ms = held_ms + 1";
    let postgres = Postgres::start();
    let demo =
        Demo::start(&format!("--hosting ttp --database {}", postgres.url())).reopen(|demo| {
            demo.use_simulator("sam");
            demo.edit("sam.toml", "[token]", "[token]\ndeadline_seconds = 60");
        });
    demo.enrol(&demo.users[0], "");
    let asp = Asp::new(&demo);
    let txn = asp.begin(&[LEASE]);
    let approve_slowly = |call: &str, meanwhile: &str| {
        demo.simulate("sam", &format!("hang {call}"));
        scope(|threads| {
            let approval = threads.spawn(|| demo.approve(&demo.users[0], &txn, "", PIN));
            // Three seconds of the turn's twenty have gone.
            let is_old = "SELECT held_ms BETWEEN 1 AND extract(epoch FROM now()) * 1000 + 16900 FROM muhar_kms.transactions";
            eventually("a turn to renew", || {
                (postgres.sql(is_old) == "t").then_some(())
            });
            postgres.sql(meanwhile);
            demo.simulate("sam", "");
            approval.join().unwrap()
        })
    };
    let logged = |event: &str| {
        postgres.sql(&format!(
            r#"SELECT count(*) FROM muhar_sam.audit_entries WHERE entry LIKE '%"event":"{event}"%'"#
        ))
    };

    approve_slowly("C_DeriveKey", TAKEN).fails_with("try again");
    assert_eq!([logged("pin_checked"), logged("signed")], ["1", "0"]);
    // If that happens while the SAM signs, the signature is not delivered.
    postgres.sql("UPDATE muhar_kms.transactions SET held_ms = 0");
    approve_slowly("C_UnwrapKey", TAKEN).fails_with("try again");
    assert_eq!(logged("signed"), "1");
    postgres.sql("UPDATE muhar_kms.transactions SET held_ms = 0");
    approve_slowly("C_DeriveKey", "").ok();
    asp.assert_signed(&asp.callback(&txn), &[LEASE]);
}

#[test]
fn sam_or_ca_whose_token_is_gone_leaves_its_share_to_the_other_and_no_code_is_lost() {
    let cluster = Cluster::double("--hosting ttp --users 10");
    let (demo, (driver, accounts, pin)) = (&cluster.demo, super::driver(&cluster.demo));
    let ailing = ["sam-b", "ca-b"];
    for node in cluster
        .nodes
        .iter()
        .filter(|node| ailing.contains(&&*node.name))
    {
        demo.use_simulator(&node.name);
        node.kill(false);
    }
    cluster.wait_until_whole();
    for name in ailing {
        demo.simulate(name, "remove-token");
        eventually("the node to notice", || {
            (!demo.is_ready(name)).then_some(())
        });
    }
    for account in &accounts {
        RUNTIME
            .block_on(driver.enrol(account, KeyAlgorithm::P256, &pin))
            .unwrap();
    }
    // The ailing CA logs its refusals too.
    let entries = cluster.audit("ca", "certificate_issued");
    let issued = entries.iter().filter(|entry| entry["outcome"] == "ok");
    assert_eq!(issued.count(), 10);
}
