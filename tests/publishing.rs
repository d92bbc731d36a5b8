//! The CA's CRLs, OCSP responder and TSA, as openssl and pkilint find them.

use crate::harness::asp::{base64, url_encoded};
use crate::harness::responder::fetch;
use crate::harness::{Demo, Hostile, assert_holds};

/// A file of what the CA publishes at a path.
fn get(demo: &Demo, path: &str, request: &[u8]) -> String {
    let (status, body) = fetch(
        &format!("{}{path}", demo.setting("ca", "authority", "url")),
        request,
    );
    assert_eq!(status, 200);
    demo.file(body)
}

fn revoke(demo: &Demo, username: &str, reason: &str) {
    let listing = demo.run(&format!("muhar ca list {username}")).ok();
    demo.run(&format!(
        "muhar ca revoke {} {reason}",
        listing.split(' ').next().unwrap()
    ))
    .ok();
}

#[test]
fn revocation_reaches_ocsp_and_the_crl_at_once() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let certificate = demo.file(kms.enrol(&demo.users[0]).certificate.to_pem());
    let url = demo
        .run(&format!("openssl x509 -noout -ocsp_uri -in {certificate}"))
        .ok();
    let ask = |about: &str| {
        demo.run(&format!(
            "openssl ocsp -no_proxy 127.0.0.1 -url {url} -CAfile ca-chain.pem {about}"
        ))
    };
    let status = |about: &str| ask(&format!("-issuer ca/issuing.pem {about}")).ok();
    let by_crl = || {
        let [root, issuing] = ["/root.crl", "/issuing.crl"].map(|path| get(&demo, path, b""));
        let chain = demo.file(
            demo.run(&format!(
                "openssl x509 -inform DER -in {}",
                get(&demo, "/issuing.cer", b"")
            ))
            .ok(),
        );
        demo.run(&format!("openssl verify -x509_strict -crl_check_all -CAfile ca/root.pem -untrusted {chain} -CRLfile {root} -CRLfile {issuing} {certificate}"))
    };

    let answer = ask(&format!(
        "-issuer ca/issuing.pem -sha256 -cert {certificate} -cert ca/tsa.pem -serial 7"
    ));
    assert_eq!(answer.stderr, "Response verify OK\n");
    let answer = answer.ok();
    assert_eq!(
        (
            answer.matches(": good").count(),
            answer.matches("7: unknown").count()
        ),
        (2, 1)
    );
    assert_holds(
        &ask("-issuer ca/root.pem -cert ca/issuing.pem").ok(),
        ": good",
    );
    assert_holds(
        &String::from_utf8_lossy(&ask("-issuer tls-ca.pem -serial 7").stdout),
        "unauthorized",
    );
    by_crl().ok();

    let pending = kms.certify(&kms.begin_enrolment(&demo.users[1]));
    assert_holds(
        &status(&format!("-cert {}", demo.file(pending.0))),
        "certificateHold",
    );

    demo.run("muhar ca revoke 07")
        .fails_with("no subscriber's certificate");
    revoke(&demo, "demo1", "--reason key-compromise");
    assert_holds(&status(&format!("-cert {certificate}")), "keyCompromise");
    by_crl().fails_with("certificate revoked");
    assert_eq!(
        demo.audit("ca", "certificate_revoked")[0]["reason"],
        "key-compromise"
    );

    let request = demo
        .run(&format!(
            "openssl ocsp -issuer ca/issuing.pem -cert {certificate} -reqout -"
        ))
        .bytes();
    let by_get = get(
        &demo,
        &format!("/ocsp/{}", url_encoded(&base64(request))),
        b"",
    );
    assert_holds(
        &demo
            .run(&format!(
                "openssl ocsp -respin {by_get} -verify_other ca/issuing.pem -CAfile ca-chain.pem -resp_text"
            ))
            .ok(),
        "revoked",
    );
    assert_eq!(
        std::fs::read(demo.path(&get(&demo, "/ocsp", b"junk"))).unwrap(),
        [0x30, 3, 0x0a, 1, 1]
    );
    assert_eq!(
        fetch(
            &format!("{}/ca/1/generate", demo.setting("ca", "authority", "url")),
            b"{}"
        )
        .0,
        404
    );
}

#[test]
fn tsa_satisfies_openssl_and_says_why_it_refuses() {
    let demo = Demo::ttp();
    let stamp = |options: &str| {
        let query = demo
            .run(&format!("openssl ts -query -data kms.toml {options}"))
            .bytes();
        (demo.file(&query), get(&demo, "/tsa", &query))
    };
    for (options, certificates) in [
        ("-cert", ""),
        ("-sha512 -no_nonce", "-untrusted ca/tsa.pem"),
    ] {
        let (query, reply) = stamp(options);
        demo.run(&format!(
            "openssl ts -verify -queryfile {query} -in {reply} -CAfile ca-chain.pem {certificates}"
        ))
        .ok();
    }
    for (reply, cause) in [
        (stamp("-sha1").1, "unsupported algorithm"),
        (stamp("-tspolicy 1.2.3.4").1, "policy is not supported"),
        (get(&demo, "/tsa", b"junk"), "wrong format"),
    ] {
        assert_holds(
            &demo
                .run(&format!("openssl ts -reply -text -in {reply}"))
                .ok(),
            cause,
        );
    }
}

#[test]
fn pkilint_finds_no_error_in_certificates_crls_or_ocsp_responses() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    demo.enrol(&demo.users[1], "--algorithm rsa");
    demo.enrol(&demo.users[2], "");
    let empty = get(&demo, "/issuing.crl", b"");
    revoke(&demo, "demo2", "--reason superseded");
    revoke(&demo, "demo3", "");
    let ders = demo.sql("ca", "SELECT hex(der) FROM certificates ORDER BY account");
    let subscribers: Vec<_> = ders
        .lines()
        .map(|der| demo.file(hex::decode(der).unwrap()))
        .collect();
    let about: String = subscribers
        .iter()
        .map(|file| format!(" -cert {file}"))
        .collect();
    let request = demo
        .run(&format!(
            "openssl ocsp -issuer ca/issuing.pem{about} -serial 7 -reqout -"
        ))
        .bytes();

    let lint = |linter: &str, arguments: &str| {
        demo.run(&format!(
            "python -m pkilint.bin.lint_{linter} lint -s ERROR {arguments}"
        ))
    };
    for file in [
        "ca/root.pem",
        "ca/issuing.pem",
        "ca/tsa.pem",
        "kms/esp.pem",
        &subscribers[0],
        &subscribers[1],
    ] {
        lint("pkix_cert", file).ok();
    }
    for pair in [
        "ca/root.pem ca/issuing.pem",
        &format!("ca/issuing.pem {}", subscribers[0]),
    ] {
        lint("pkix_signer_signee_cert_chain", pair).ok();
    }
    for file in [
        empty,
        get(&demo, "/issuing.crl", b""),
        get(&demo, "/root.crl", b""),
    ] {
        lint("crl", &format!("-t CRL -p PKIX {file}")).ok();
    }
    lint("ocsp_response", &get(&demo, "/ocsp", &request)).ok();

    demo.run("openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=Bad -set_serial 0 -keyout bad.key -out bad.pem").ok();
    assert!(!lint("pkix_cert", "bad.pem").succeeded);
}

#[test]
fn one_address_cannot_crowd_out_the_kms() {
    let demo = Demo::ttp();
    demo.edit(
        "ca.toml",
        "[public]",
        "[public]\nper_address = 1\nexempt = [\"192.0.2.2\"]",
    );
    demo.crash("ca");
    let (asp, url) = (
        crate::harness::Asp::new(&demo),
        demo.setting("ca", "authority", "url"),
    );
    let status = |from| {
        asp.fetch(
            asp.http
                .get(format!("{url}/root.crl"))
                .header("x-forwarded-for", from),
        )
        .0
    };
    assert!((0..500).position(|_| status("192.0.2.1") == 429).unwrap() >= 10);
    assert!((0..30).all(|_| status("192.0.2.2") == 200));
}
