//! `muhar signer approve` checks what it signs. `browser/documents.test.js` has the page.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::response::Redirect;
use axum::routing::get;

use crate::harness::asp::{LEASE, with};
use crate::harness::{Asp, Demo, PIN, Txn, WRONG_PIN, assert_holds, responder};

const OPEN: [(&str, &str); 1] = [("access-control-allow-origin", "*")];

/// An ASP's own server, and how often the lease was fetched from it.
fn site() -> (String, Arc<AtomicUsize>) {
    let fetches = Arc::new(AtomicUsize::new(0));
    let counted = fetches.clone();
    let lease = async move || (counted.fetch_add(1, Ordering::SeqCst), LEASE.0).1;
    let router = axum::Router::new()
        .route("/lease", get(lease))
        .route("/other", get((OPEN, "Another lease")))
        .route("/login", get("<form>Log in</form>"))
        .route("/moved", get(async || Redirect::to("/lease")));
    (responder::serve(router), fetches)
}

fn begin(asp: &Asp<'_>, url: &str) -> Txn {
    asp.begin_with(&with(&asp.template(&[LEASE]), "docUrl", url))
}

#[test]
fn document_is_checked_not_checked_or_different_and_only_the_asps_origins_are_asked() {
    let demo = Demo::ttp();
    let (asp, user, (site, fetches)) = (Asp::new(&demo), &demo.users[0], site());
    demo.enrol(user, "");
    demo.write("lease.txt", LEASE.0);
    let said = |url: &str, options: &str| {
        let ran = demo.approve(user, &begin(&asp, url), options, PIN);
        assert!(ran.succeeded, "{}", ran.stderr);
        ran.stderr
    };
    assert_holds(
        &said(&format!("{site}/lease"), "--save read"),
        "Checked: read/1 is",
    );
    assert_eq!(demo.read("read/1"), LEASE.0);
    // The demo's ASP has 127.0.0.1, and not this other name for it.
    let foreign = site.replace("127.0.0.1", "localhost") + "/lease";
    for url in [
        format!("{site}/login"),
        format!("{site}/moved"),
        format!("{site}/absent"),
        foreign.clone(),
    ] {
        assert_holds(&said(&url, ""), "Not checked");
    }
    assert_eq!(fetches.load(Ordering::SeqCst), 1);
    assert_holds(&said(&foreign, "--file lease.txt"), "Checked: the file");

    let txn = begin(&asp, &format!("{site}/other"));
    demo.approve(user, &txn, "", PIN)
        .fails_with("document 1 is different");
    demo.approve(user, &txn, "--file demo.json", PIN)
        .fails_with("demo.json is different from every document");
    demo.approve(user, &txn, "--file lease.txt", PIN).ok();
}

#[test]
fn asp_can_require_the_check_of_every_client() {
    let demo = Demo::ttp();
    let (asp, user, (site, _)) = (Asp::new(&demo), &demo.users[0], site());
    demo.enrol(user, "");
    assert_holds(
        &demo.run("muhar asp update demo-asp --require-check").ok(),
        "--require-check=true",
    );
    let txn = begin(&asp, &format!("{site}/login"));
    demo.approve(user, &txn, "", PIN)
        .fails_with("needs each document checked");

    // A client that knows nothing of checks.
    let vectors: serde_json::Value =
        serde_json::from_str(include_str!("../schemas/vectors.json")).unwrap();
    let old = serde_json::json!({ "txnref": txn.txnref, "ceremony": "00".repeat(16), "username": "demo1", "documents": [1], "proof": vectors["pin_proofs"][0]["envelope"] });
    let (status, _, answer) = asp.fetch(asp.request(
        "/signer/1/signing/approve",
        "application/json",
        old.to_string(),
    ));
    assert_eq!(status, 400);
    assert_holds(&answer, "needs each document checked");
    demo.approve(user, &begin(&asp, &format!("{site}/lease")), "", PIN)
        .ok();
}

#[test]
fn wrong_pin_at_a_terminal_is_typed_again_with_no_new_code() {
    let demo = Demo::start("--hosting ca");
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let txn = asp.begin(&[LEASE]);
    demo.write("yes", "y\n");
    let line = format!(
        "python @peers/typist.py yes {} signer approve --url {} --ca-cert tls-ca.pem --username demo1 --txnref {}",
        crate::harness::tools::program("muhar").display(),
        demo.url,
        txn.txnref
    );
    let shown = demo
        .run_with(&line, format!("{WRONG_PIN}\n{}\n{PIN}\n", user.code()))
        .ok();
    assert_holds(&shown, "The signing PIN is wrong");
    assert_eq!(shown.matches("One-time code").count(), 1);
    asp.assert_signed(&asp.status(&txn), &[LEASE]);
}
