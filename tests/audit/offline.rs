//! `muhar-verify`, the auditor's own program.

use super::export;
use crate::harness::asp::LEASE;
use crate::harness::{Asp, Demo, PIN, assert_holds};

#[test]
fn small_program_verifies_an_export_and_a_receipt_and_refuses_damage() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let txn = asp.begin(&[LEASE]);
    demo.approve(user, &txn, "", PIN).ok();
    let res_code = &txn.res_code;
    let line = format!("muhar audit receipt --config sam.toml --res-code {res_code}");
    let receipt = demo.file(demo.run(&line).ok());
    let signature = demo.file(asp.status(&txn).signature(0));
    let evidence = export(&demo, "sam");

    let run = |words: &str| demo.run(&format!("muhar-verify {words}"));
    let verify = format!("verify {evidence}");
    assert_holds(&run(&verify).ok(), "Signatures checked: 1.");
    assert_holds(&run("search sam.log --event signed").ok(), "demo1");
    run(&format!("report {evidence}")).ok();
    assert_holds(&demo.read("report.html"), "</html>");
    let words = format!("verify-receipt {receipt} --key sam.log/key --signature {signature}");
    assert_holds(&run(&words).ok(), "the signature that the log records");

    let entries = "sam.log/entries.jsonl";
    demo.write(entries, demo.read(entries).replacen("demo1", "demo2", 1));
    run(&verify).fails_with("error: the export does not verify");
}
