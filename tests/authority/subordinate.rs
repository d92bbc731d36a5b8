//! The CA under a superior that openssl plays.

use muhar_pki::Certificate;
use serde_json::json;

use super::hierarchy::Hierarchy;
use super::{is_revoked, lint, sign_all, spread_chain, switch, without_root};
use crate::harness::asp::{ALL_KINDS, LEASE};
use crate::harness::{Asp, Demo, PIN, assert_holds};
use crate::lifecycle::assert_logs_verify;
use crate::long_term::{counts, parts, replace_tsa};

/// Has the licensed CA answer the request for a key, and the officers take the answer. Gives it.
fn certify(demo: &Demo, superior: &Hierarchy, key: &str, profile: &str) -> Certificate {
    let request = demo.run(&format!("muhar ca csr --key {key}")).bytes();
    let answer = superior.files.certify(&request, "licensed", profile);
    let words = format!("certify --key {key} {} {answer}", superior.files.above());
    demo.follow("ca", || demo.carry_out("ca", &words, &[1, 2]));
    Certificate::read(answer.as_ref()).unwrap()
}

#[test]
fn sub_ca_issues_under_three_levels_with_no_root_key_and_signatures_fit() {
    let superior = Hierarchy::new();
    let india = "[authority]\nalgorithm = 'rsa2048'\npreset = 'india'\ncps = 'http://licensed.example/repository/cps.pdf'";
    let demo = without_root(Demo::ttp(), |settings| {
        settings.replace("[authority]", india)
    });
    let (user, root) = (&demo.users[0], superior.files.path("root.pem"));
    let keys = demo.pkcs11_tool("ca", "--list-objects").ok();
    assert!(
        keys.contains("muhar-ca-issuing-1") && !keys.contains("root"),
        "{keys}"
    );

    let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": "000000", "pin": PIN });
    demo.try_enrol(user, "", secrets).fails_with("unavailable");
    assert!(demo.audit("kyc", "account_authenticated").is_empty());
    assert_holds(
        &String::from_utf8_lossy(&demo.run("muhar ca doctor").stdout),
        "FAULT  the issuing key",
    );

    let issuing = certify(&demo, &superior, "issuing", "last-ca");
    certify(&demo, &superior, "timestamping", "stamper");
    spread_chain(&demo);
    demo.enrol(user, "--algorithm rsa");
    let sizes = |what: &str| {
        let answer = sign_all(&demo, user);
        let sizes = [1, 2, 3].map(|index| answer.signature(index).len());
        println!("PKCS7, PKCS7pdf and PKCS7complete, {what}: {sizes:?} bytes");
        (answer, sizes)
    };
    let (answer, _) = sizes("with a timestamp");
    // Three OCSP responses for the signer's chain, and one more for the TSA.
    let [pdf, complete] = [2, 3].map(|index| counts(&parts(&demo, answer.signature(index))));
    assert_eq!([pdf, complete], [[4, 4, 0, 0, 0, 1], [4, 0, 0, 4, 0, 1]]);
    let (signature, content) = (demo.file(answer.signature(3)), demo.file(ALL_KINDS[3].0));
    demo.run(&format!(
        "openssl cms -verify -binary -inform DER -in {signature} -content {content} -CAfile {root}"
    ))
    .ok();
    let pair = [&issuing, &answer.certificate()].map(|it| demo.file(it.to_pem()));
    lint(&demo, "pkix_signer_signee_cert_chain", &pair.join(" "));
    assert!(!is_revoked(&demo, &answer.certificate()));

    demo.run("muhar asp update demo-asp --compact-pdf").ok();
    let (answer, [plain, compact, _]) = sizes("compact");
    assert!(plain < 8192 && compact < 8192);
    assert_eq!(
        counts(&parts(&demo, answer.signature(2))),
        [3, 1, 2, 0, 0, 0]
    );
    demo.run("muhar asp update demo-asp --compact-pdf=false")
        .ok();
    replace_tsa(&demo, "");
    sizes("with no timestamp");

    let report = demo.run("muhar ca doctor").ok();
    assert_holds(
        &report,
        "ok     \"Example_Root_2027\", above the issuing key, until",
    );
    demo.run("muhar kms doctor").ok();
    assert_logs_verify(&demo);
    let logged = demo
        .run("muhar audit search ca.log --event key_certified --format json")
        .ok();
    assert_holds(&logged, "Example_Licensed_CA_2027");

    // The KMS keeps what it has heard of a CA for five minutes.
    superior
        .files
        .set_status("licensed", &issuing, Some("CACompromise"));
    demo.crash("kms");
    demo.approve(user, &Asp::new(&demo).begin(&[LEASE]), "", PIN)
        .fails_with("revoked");
    assert_holds(
        &String::from_utf8_lossy(&demo.run("muhar kms doctor").stdout),
        "is revoked",
    );
    let told = demo.run(&format!(
        "muhar ca revoke {}",
        &hex::encode(issuing.serial())[2..]
    ));
    assert_holds(&told.stderr, "until your superior CA revokes it too");
    demo.run("muhar ca chain").fails_with("in force");
}

#[test]
fn wrong_answer_is_named_and_changes_nothing_and_a_root_can_move_under_a_superior() {
    let (demo, superior) = (Demo::ttp(), Hierarchy::new());
    let (files, above) = (&superior.files, superior.files.above());
    demo.enrol(&demo.users[0], "");
    let [request, stamping] = ["issuing", "timestamping"]
        .map(|key| demo.run(&format!("muhar ca csr --key {key}")).bytes());
    demo.run_with("openssl req -verify -noout", &request).ok();
    let answer = |profile: &str| files.certify(&request, "licensed", profile);
    files.add("last", "/CN=last", "root", "last-ca");
    files.add("twin", "/CN=last", "root", "ca");
    let misnamed = format!("muhar ca order certify {} {above}", answer("ca"));
    let misnamed = demo.run(&misnamed).fails_with("subject key identifier ");
    let identifier = &misnamed.split("identifier ").nth(1).unwrap()[..40];
    let (good, root, before) = (
        answer(&format!("ca\nsubjectKeyIdentifier = {identifier}")),
        files.path("root.pem"),
        demo.run("muhar ca transcript").ok(),
    );
    let under_last = files.certify(&request, "last", "ca");
    for (words, cause) in [
        (above.clone(), "no certificate here is for the issuing key"),
        (
            format!("{} {above}", files.certify(&stamping, "licensed", "ca")),
            "no certificate here is for the issuing key",
        ),
        (format!("{good} {root}"), "no trusted CA is named"),
        (
            format!("{good} {}", files.path("licensed.pem")),
            "must lead to a root",
        ),
        (format!("{} {above}", answer("user")), "must be a CA's"),
        (format!("{} {above}", answer("no-crls")), "cRLSign"),
        (
            format!("{} {above}", answer("silent")),
            "names no CRL or OCSP responder",
        ),
        (
            format!("{under_last} {} {root}", files.path("last.pem")),
            "leaves no room for subscribers",
        ),
        (
            format!("{under_last} {} {root}", files.path("twin.pem")),
            "did not sign",
        ),
        (
            format!(
                "--key timestamping {} {above}",
                files.certify(&stamping, "licensed", "user")
            ),
            "timeStamping",
        ),
        (demo.file(&request), "it holds CERTIFICATE REQUEST"),
        (
            format!("--key root {good} {above}"),
            "no other CA certifies a root",
        ),
    ] {
        demo.run(&format!("muhar ca order certify {words}"))
            .fails_with(cause);
    }
    let bundle = demo.file(files.openssl(&format!(
        "crl2pkcs7 -nocrl -outform DER -certfile {good} -certfile root.pem -certfile licensed.pem"
    )));
    demo.carry_out("ca", &format!("certify {bundle}"), &[1])
        .fails_with("1 of the 2");
    assert_eq!(demo.run("muhar ca transcript").ok(), before);

    // The name and the key are the same, so the certificate that a holder has now leads to the new root.
    demo.follow("ca", || {
        demo.carry_out("ca", &format!("certify {bundle}"), &[1, 2])
    });
    spread_chain(&demo);
    assert!(
        !demo
            .read("ca-chain.pem")
            .contains(&demo.read("ca/root.pem"))
    );
    assert_eq!(
        counts(&parts(&demo, sign_all(&demo, &demo.users[0]).signature(3)))[0],
        4
    );

    let told = demo.follow("ca", || {
        demo.carry_out("ca", "rotate --key issuing", &[1, 2])
    });
    assert_holds(&told, "needs a certificate");
    let next = certify(&demo, &superior, "issuing", "last-ca");
    spread_chain(&demo);
    switch(&demo);
    demo.enrol(&demo.users[1], "");
    sign_all(&demo, &demo.users[1])
        .certificate()
        .verify_issued_by(&next)
        .unwrap();
    sign_all(&demo, &demo.users[0]);
    demo.run(&format!("muhar ca order certify {} {above}", answer("ca")))
        .fails_with("has been replaced");
}
