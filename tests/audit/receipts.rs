//! Receipts, and a second implementation's view of our checkpoints and proofs.

use super::export;
use crate::harness::asp::{ALL_KINDS, LEASE, base64, with};
use crate::harness::tools::{command, run};
use crate::harness::{Asp, Demo, PIN, Txn, assert_holds};

pub(super) fn receipt(asp: &Asp<'_>, txn: &Txn) -> String {
    let request = asp.request(
        "/remote/1.0/receipt",
        "application/xml",
        asp.signed(&asp.status_template(&txn.id)),
    );
    asp.fetch(request).2
}

#[test]
fn receipt_proves_one_signing_offline_and_is_only_for_its_own_asp() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let (txn, other) = (asp.begin(&ALL_KINDS), asp.begin(&[LEASE]));
    asp.verified(receipt(&asp, &txn))
        .assert_refused(302, "no signature");
    demo.approve(user, &other, "", PIN).ok();
    demo.approve(user, &txn, "", PIN).ok();
    export(&demo, "sam");
    let (own, answer) = (demo.file(receipt(&asp, &txn)), asp.status(&txn));
    let operators = demo.file(
        demo.run(&format!(
            "muhar audit receipt --config sam.toml --res-code {}",
            txn.res_code
        ))
        .ok(),
    );

    demo.run("muhar asp add rival --name Rival --cert asp/cert.pem")
        .ok();
    let template = asp.status_template(&txn.id);
    asp.post("receipt", asp.signed(&with(&template, "aspId", "rival")))
        .assert_refused(302, "no transaction");
    asp.post("receipt", template).assert_refused(104, "digest");

    export(&demo, "kms");
    let check = |receipt: &str, options: String| {
        demo.run(&format!(
            "muhar audit verify-receipt {receipt} --key sam.log/key {options}"
        ))
    };
    for (index, (content, _)) in ALL_KINDS.iter().enumerate() {
        let (der, document) = (answer.signature(index), demo.file(content));
        for (receipt, signature) in [
            (&own, demo.file(der)),
            (&operators, demo.file(base64(der) + "\r\n")),
        ] {
            let said = check(
                receipt,
                format!("--signature {signature} --document {document}"),
            )
            .ok();
            assert_holds(
                &said,
                &format!("Transaction  {}\nDocument {} ", txn.id, index + 1),
            );
        }
    }
    let (signature, anothers) = (
        demo.file(answer.signature(0)),
        demo.file(asp.status(&other).signature(0)),
    );
    check(&own, format!("--signature {anothers}")).fails_with("another signature");
    check(
        &own,
        format!("--signature {signature} --document {}", demo.file(LEASE.0)),
    )
    .fails_with("another document");
    check(&demo.variant(&own, "demo1", "demo2"), String::new()).fails_with("not in the log");
    demo.run(&format!(
        "muhar audit verify-receipt {own} --key kms.log/key"
    ))
    .fails_with("no trusted key");
}

#[test]
fn go_verifies_our_checkpoints_and_proofs() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let mut build = command(demo.folder.path(), "go build -o tlog @peers/tlog/main.go");
    run(
        build
            .env("GO111MODULE", "off")
            .env("GOPATH", "/usr/share/gocode")
            .env("GOCACHE", demo.path("cache")),
        b"",
    )
    .ok();
    export(&demo, "sam");
    demo.run("cp sam.log/checkpoint earlier").ok();
    demo.enrol(&demo.users[0], "");
    let txns = [(); 3].map(|()| asp.begin(&[LEASE]));
    txns.iter()
        .for_each(|txn| drop(demo.approve(&demo.users[0], txn, "", PIN).ok()));
    export(&demo, "sam");

    let size = demo.read("sam.log/entries.jsonl").lines().count();
    let go = |receipt: String| {
        demo.run(&format!(
            "{} sam.log earlier {}",
            demo.path("tlog").display(),
            demo.file(receipt)
        ))
    };
    let each = (0..size).map(|seq| {
        demo.run(&format!(
            "muhar audit receipt --config sam.toml --seq {seq}"
        ))
        .ok()
    });
    for receipt in each.chain([receipt(&asp, &txns[1])]) {
        assert_eq!(go(receipt).ok(), format!("verified {size}\n"));
    }
    go(receipt(&asp, &txns[1]).replace("demo1", "demo2")).fails_with("invalid transparency proof");
}
