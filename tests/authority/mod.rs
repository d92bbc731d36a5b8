//! The CA in its three forms: as a root, under a superior, and in front of another CA.

mod crls;
mod hierarchy;
mod mock_ca;
mod profiles;
mod registration;
mod revoking;
mod rollover;
mod subordinate;

use muhar_pki::Certificate;

use crate::harness::asp::{ALL_KINDS, Answer};
use crate::harness::responder::fetch;
use crate::harness::{Asp, Demo, PIN, User};

/// pkilint finds no error.
#[track_caller]
pub(crate) fn lint(demo: &Demo, linter: &str, arguments: &str) {
    demo.run(&format!(
        "python -m pkilint.bin.lint_{linter} lint -s ERROR {arguments}"
    ))
    .ok();
}

/// Signatures of all four kinds, which openssl verifies under `ca-chain.pem`.
#[track_caller]
fn sign_all(demo: &Demo, user: &User) -> Answer {
    let asp = Asp::new(demo);
    let txn = asp.begin(&ALL_KINDS);
    demo.approve(user, &txn, "", PIN).ok();
    let answer = asp.status(&txn);
    asp.assert_signed(&answer, &ALL_KINDS);
    answer
}

/// Has the SAM and the KMS trust what the CA says that they must.
fn spread_chain(demo: &Demo) {
    demo.write("ca-chain.pem", demo.run("muhar ca chain").ok());
    demo.write(
        "ceremony.toml",
        demo.read("ceremony.toml")
            .replace("ca/issuing.pem", "ca-chain.pem"),
    );
    demo.follow("sam", || demo.carry_out("sam", "amend", &[1, 2]));
    assert!(demo.reload("kms"));
}

/// Backs up, and puts what is staged to use.
fn switch(demo: &Demo) -> String {
    let backup = format!("{}.backup", muhar_protocol::Nonce::random());
    demo.run(&format!("muhar ca backup --out {backup}")).ok();
    demo.follow("ca", || demo.run("muhar ca rotate --grace 0"))
}

/// Gives a CA that is its own root the new keys that this order makes.
pub(crate) fn roll_over(demo: &Demo, order: &str) {
    demo.follow("ca", || demo.carry_out("ca", order, &[1, 2]));
    spread_chain(demo);
    switch(demo);
}

/// Holds the CA's ceremony again, on a blank token and with no root of its own.
fn without_root(demo: Demo, edit: impl FnOnce(String) -> String) -> Demo {
    demo.reopen(|demo| {
        demo.forget_ceremony("ca");
        demo.lose_token("ca", "ca.toml");
        let settings = demo.read("ca.toml");
        let kept = settings
            .lines()
            .filter(|line| !line.contains("_certificate = "));
        demo.write("ca.toml", edit(kept.collect::<Vec<_>>().join("\n")));
        demo.run("muhar ca ceremony").ok();
    })
}

fn text(demo: &Demo, certificate: &Certificate) -> String {
    demo.run_with("openssl x509 -noout -text", certificate.to_pem())
        .ok()
}

/// The first URL in a certificate that ends so.
fn url_in(demo: &Demo, certificate: &Certificate, ending: &str) -> String {
    let text = text(demo, certificate);
    let mut urls = text
        .split("URI:")
        .skip(1)
        .filter_map(|rest| rest.split_whitespace().next());
    urls.find(|url| url.ends_with(ending)).unwrap().into()
}

/// What is at that URL, as a file.
#[track_caller]
fn download(demo: &Demo, url: &str) -> String {
    let (status, body) = fetch(url, b"");
    assert_eq!(status, 200, "{url}");
    demo.file(body)
}

/// Whether a certificate is revoked. openssl must find that the responder and the CRL that it names agree.
#[track_caller]
fn is_revoked(demo: &Demo, certificate: &Certificate) -> bool {
    let [crl, issuer] =
        [".crl", ".cer"].map(|ending| download(demo, &url_in(demo, certificate, ending)));
    let (file, responder) = (
        demo.file(certificate.to_pem()),
        url_in(demo, certificate, "/ocsp"),
    );
    let issuer = demo.file(
        demo.run(&format!("openssl x509 -inform DER -in {issuer}"))
            .ok(),
    );
    let trust = format!("-CAfile {issuer} -partial_chain");
    let said = demo.run(&format!("openssl ocsp -no_proxy 127.0.0.1 -url {responder} {trust} -issuer {issuer} -cert {file}")).ok();
    let verified = demo.run(&format!(
        "openssl verify -crl_check {trust} -CRLfile {crl} {file}"
    ));
    match said.contains(": good") {
        true => drop(verified.ok()),
        false => drop(verified.fails_with("certificate revoked")),
    }
    said.contains(": revoked")
}
