//! `muhar asp`, against a running KMS.

use crate::harness::asp::{LEASE, with};
use crate::harness::{Asp, Demo, PIN, assert_holds};

#[test]
fn asp_is_added_listed_disabled_and_enabled_at_once() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.run("openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=Bank -keyout bank.key -outform DER -out bank.cer").ok();
    let request = || asp.signed_by("bank.key", &with(&asp.template(&[LEASE]), "aspId", "bank"));
    asp.post("sign", request())
        .assert_refused(106, "not registered");

    let add = format!(
        "muhar asp add bank --name Bank --cert bank.cer --origin {}",
        asp.origin
    );
    demo.run(&add.replace("bank.cer", "bank.key"))
        .fails_with("--cert");
    demo.run(&format!("{add}/path")).fails_with("no path");
    demo.run(&add).ok();
    demo.run(&add).fails_with("already registered");
    let txn = asp.post("sign", request()).into();
    let listing = demo.run("muhar asp list").ok();
    assert_holds(&listing, "bank (enabled): Bank");
    assert_holds(&listing, &asp.origin);

    demo.run("muhar asp disable nobody")
        .fails_with("no ASP nobody");
    assert_holds(&demo.run("muhar asp disable bank").ok(), "bank (disabled)");
    asp.post("sign", request()).assert_refused(106, "disabled");
    demo.approve(&demo.users[0], &txn, "", PIN)
        .fails_with("disabled");
    demo.run("muhar asp enable bank").ok();
    assert_eq!(asp.post("sign", request()).error(), None);
}
