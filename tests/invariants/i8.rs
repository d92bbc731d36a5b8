use std::sync::atomic::Ordering;

use muhar_esign::Status;

use crate::harness::asp::LEASE;
use crate::harness::{Asp, Demo, PIN, eventually};

#[test]
pub(super) fn i8_acknowledged_transaction_survives_ends_once_and_never_changes() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let request = asp.signed(&asp.template(&[LEASE]));
    let txn = asp.post("sign", request.clone()).into();

    demo.crash("kms");
    let pending = asp.status(&txn).fields;
    assert_eq!(
        (pending.status, pending.res_code),
        (Status::Pending, txn.res_code)
    );
    asp.post("sign", request)
        .assert_refused(112, "already used");

    // Three signings and three cancellations race, while the ASP's endpoint is down.
    asp.inbox.status.store(503, Ordering::SeqCst);
    let winners = std::thread::scope(|scope| {
        let racers = ["", "", "", "--reject 1", "--reject 1", "--reject 1"];
        let racers =
            racers.map(|options| scope.spawn(|| demo.approve(user, &txn, options, PIN).succeeded));
        racers.map(|racer| racer.join().unwrap())
    });
    assert_eq!(winners.iter().filter(|&&won| won).count(), 1);
    let answer = asp.status(&txn);
    let signed = winners[..3].contains(&true);
    assert_eq!(
        answer.fields.status,
        if signed {
            Status::Signed
        } else {
            Status::Failed
        }
    );
    assert_eq!(demo.audit("sam", "signed").len(), usize::from(signed));

    // Neither the deadline nor a crash changes the answer, and its callback still arrives.
    eventually("a second attempt", || {
        (asp.inbox.posts.lock().unwrap().len() >= 2).then_some(())
    });
    demo.sql("kms", "UPDATE transactions SET expires = 1");
    demo.crash("kms");
    asp.inbox.status.store(200, Ordering::SeqCst);
    assert_eq!(asp.callback(&txn).xml, answer.xml);
    assert_eq!(asp.status(&txn).xml, answer.xml);
    assert!(
        asp.inbox
            .posts
            .lock()
            .unwrap()
            .iter()
            .all(|(_, body)| *body == answer.xml)
    );
    eventually("an empty outbox", || {
        (demo.sql("kms", "SELECT count(*) FROM outbox") == "0").then_some(())
    });
}
