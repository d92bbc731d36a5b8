//! `PKCS7pdf` and `PKCS7complete`, and what revocation and outages do to every kind of signature.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use muhar_esign::Status;

use crate::harness::asp::{ALL_KINDS, hash};
use crate::harness::openssl_ca::OpensslCa;
use crate::harness::responder::Responder;
use crate::harness::tools::command;
use crate::harness::{Asp, Demo, Doc, PIN, Txn, User, assert_holds};

const PDF: Doc = ALL_KINDS[2];

/// A signature's parts by kind, each as a file.
pub(crate) fn parts(demo: &Demo, signature: &[u8]) -> HashMap<String, Vec<String>> {
    serde_json::from_str(
        &demo
            .run(&format!(
                "python @peers/cms_parts.py {}",
                demo.file(signature)
            ))
            .ok(),
    )
    .unwrap()
}

pub(crate) fn counts(parts: &HashMap<String, Vec<String>>) -> [usize; 6] {
    [
        "certificates",
        "signed_ocsp",
        "signed_crls",
        "unsigned_ocsp",
        "unsigned_crls",
        "timestamps",
    ]
    .map(|kind| parts[kind].len())
}

fn assert_stamped(demo: &Demo, parts: &HashMap<String, Vec<String>>, root: &str) {
    let (token, value) = (&parts["timestamps"][0], &parts["value"][0]);
    demo.run(&format!(
        "openssl ts -verify -token_in -in {token} -data {value} -CAfile {root}"
    ))
    .ok();
}

pub(crate) fn replace_tsa(demo: &Demo, table: &str) {
    let old = format!(
        "[timestamp]\nurl = \"{}\"",
        demo.setting("kms", "timestamp", "url")
    );
    demo.edit("kms.toml", &old, table);
    demo.crash("kms");
}

/// Puts a server that the test controls at the URLs of the certificates issued from now on.
fn interpose(demo: &Demo) -> (Responder, String) {
    let (front, ca) = (Responder::start(), demo.setting("ca", "authority", "url"));
    demo.edit("ca.toml", &ca, &front.url);
    demo.crash("ca");
    replace_tsa(demo, &format!("[timestamp]\nurl = \"{}/tsa\"", front.url));
    (front, ca)
}

/// An enrolled key and a one-time key of each algorithm.
fn every_way(demo: &Demo) -> impl Iterator<Item = (&User, Asp<'_>)> {
    let ways = [
        ("ecdsa", None),
        ("rsa", None),
        ("", Some("ECDSA")),
        ("", Some("RSA")),
    ];
    ways.into_iter()
        .enumerate()
        .map(|(place, (enrolled, one_time))| {
            let (user, mut asp) = (&demo.users[place], Asp::new(demo));
            asp.one_time = one_time;
            if one_time.is_none() {
                demo.enrol(user, &format!("--algorithm {enrolled}"));
            }
            (user, asp)
        })
}

fn approve(demo: &Demo, asp: &Asp<'_>, user: &User, txn: &Txn) {
    match asp.one_time {
        Some(_) => demo.approve_once(user, txn, "").ok(),
        None => demo.approve(user, txn, "", PIN).ok(),
    };
}

#[test]
fn all_four_kinds_mix_in_one_request_for_rsa_and_ecdsa() {
    let demo = Demo::start("--hosting ttp --users 4");
    for (user, asp) in every_way(&demo) {
        let txn = asp.begin(&ALL_KINDS);
        approve(&demo, &asp, user, &txn);
        let answer = asp.callback(&txn);
        asp.assert_signed(&answer, &ALL_KINDS);

        // The third OCSP response is for the TSA.
        let [plain, pdf, complete] = [1, 2, 3].map(|index| parts(&demo, answer.signature(index)));
        assert_eq!(
            [&plain, &pdf, &complete].map(counts),
            [[1, 0, 0, 0, 0, 0], [3, 3, 2, 0, 0, 1], [3, 0, 0, 3, 2, 1]]
        );
        let signer = demo.file(answer.certificate().to_pem());
        for (parts, ocsp) in [(&pdf, "signed_ocsp"), (&complete, "unsigned_ocsp")] {
            assert_stamped(&demo, parts, "ca/root.pem");
            for (response, (issuer, subject)) in parts[ocsp].iter().zip([
                ("issuing", &*signer),
                ("root", "ca/issuing.pem"),
                ("issuing", "ca/tsa.pem"),
            ]) {
                let check = format!(
                    "openssl ocsp -no_nonce -respin {response} -CAfile ca-chain.pem -issuer ca/{issuer}.pem -cert {subject}"
                );
                assert_holds(&demo.run(&check).ok(), ": good");
            }
        }
        // With the root alone, and for `PKCS7complete` with only the CRLs inside it.
        for (index, options) in [(2, ""), (3, "-crl_check_all")] {
            let (signature, content) = (
                demo.file(answer.signature(index)),
                demo.file(ALL_KINDS[index].0),
            );
            demo.run(&format!("openssl cms -verify -binary -inform DER -in {signature} -content {content} -CAfile ca/root.pem {options}")).ok();
        }
    }
}

#[test]
fn pdf_from_pyhanko_is_valid_in_pdfsig_and_trusted_offline() {
    let demo = Demo::start("--hosting ttp --users 4");
    for (user, asp) in every_way(&demo) {
        let mut peer = command(
            demo.folder.path(),
            "python @peers/pdf_peer.py sign signed.pdf",
        );
        let mut peer = peer
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let digest = BufReader::new(peer.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let txn = asp.begin_with(&asp.template(&[PDF]).replace(&hash(PDF.0), &digest));
        approve(&demo, &asp, user, &txn);
        writeln!(
            peer.stdin.take().unwrap(),
            "{}",
            hex::encode(asp.status(&txn).signature(0))
        )
        .unwrap();
        assert!(peer.wait().unwrap().success());

        let report = String::from_utf8(demo.run("pdfsig -nocert signed.pdf").stdout).unwrap();
        assert_holds(&report, "Signature is Valid");
        assert_holds(&report, "Total document signed");
        let validate = |evidence| {
            demo.run(&format!(
                "python @peers/pdf_peer.py validate signed.pdf ca/root.pem {evidence}"
            ))
            .ok()
        };
        assert_holds(
            &validate("embedded"),
            "trusted=True whole=True stamped=True",
        );
        assert_holds(&validate("none"), "trusted=False whole=False");
    }
}

#[test]
fn signatures_fit_what_asps_reserve_even_with_the_largest_keys() {
    let demo = Demo::ttp();
    demo.without("ca", || {
        std::fs::remove_dir_all(demo.path("ca/tokens")).unwrap();
        std::fs::create_dir(demo.path("ca/tokens")).unwrap();
        demo.run("rm -f ca/root.pem ca/issuing.pem ca/tsa.pem ca/ca.db ca/ca.db-wal ca/ca.db-shm")
            .ok();
        demo.edit(
            "ca.hidden",
            "[authority]",
            "[authority]\nalgorithm = \"rsa3072\"",
        );
        demo.run("muhar softhsm init --config ca.hidden").ok();
        demo.run("muhar ca ceremony --config ca.hidden").ok();
    });
    demo.write(
        "ca-chain.pem",
        demo.read("ca/root.pem") + &demo.read("ca/issuing.pem"),
    );
    demo.carry_out("sam", "amend", &[1, 2]).ok();
    demo.crash("sam");
    demo.crash("kms");
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "--algorithm rsa3072");
    let largest = || {
        let txn = asp.begin(&ALL_KINDS);
        demo.approve(user, &txn, "", PIN).ok();
        let answer = asp.status(&txn);
        asp.assert_signed(&answer, &ALL_KINDS);
        let sizes = [1, 2, 3].map(|index| answer.signature(index).len());
        println!("PKCS7, PKCS7pdf and PKCS7complete: {sizes:?} bytes");
        sizes.into_iter().max().unwrap()
    };
    assert!(largest() < 21_000);
    replace_tsa(&demo, "");
    assert!(largest() < 8_192);
}

#[test]
fn any_standard_tsa_will_do() {
    let (demo, server) = (Demo::ttp(), Responder::start());
    let (tsa, asp) = (OpensslCa::new(&server.url), Asp::new(&demo));
    let root = tsa.path("root.pem").display().to_string();
    server.answer(move |_, request| Some(tsa.timestamp("stamper", request)));
    replace_tsa(
        &demo,
        &format!(
            "[timestamp]\nurl = \"{}\"\nca_certificates = \"{root}\"\npolicy = \"1.2.3.4\"",
            server.url
        ),
    );
    demo.enrol(&demo.users[0], "");
    let txn = asp.begin(&[PDF]);
    demo.approve(&demo.users[0], &txn, "", PIN).ok();
    assert_stamped(&demo, &parts(&demo, asp.status(&txn).signature(0)), &root);
}

#[test]
fn revoked_certificate_signs_nothing_and_a_new_one_can() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    // So that the SAM does not hear, and only the KMS's own check stands in the way.
    demo.sql(
        "ca",
        "CREATE TRIGGER deaf BEFORE INSERT ON unnoted BEGIN SELECT RAISE(IGNORE); END",
    );
    for (user, document) in demo.users.iter().zip(ALL_KINDS) {
        demo.enrol(user, "");
        let (before, after) = (asp.begin(&[document]), asp.begin(&[document]));
        demo.approve(user, &before, "", PIN).ok();
        let serial = hex::encode(asp.status(&before).certificate().serial());
        demo.run(&format!("muhar ca revoke {serial}")).ok();
        demo.run(&format!("muhar ca revoke {serial}"))
            .fails_with("already revoked");
        let signed = demo.audit("sam", "signed").len();
        demo.approve(user, &after, "", PIN)
            .fails_with("has been revoked");
        // By now the KMS's own index says so too.
        demo.approve(user, &after, "", PIN)
            .fails_with("has been revoked");
        assert_eq!(demo.audit("sam", "signed").len(), signed);
        demo.enrol(user, "");
        demo.approve(user, &after, "", PIN).ok();
    }
}

#[test]
fn outage_of_revocation_data_or_the_tsa_costs_no_attempt_and_weakens_nothing() {
    let demo = Demo::ttp();
    let (front, ca) = interpose(&demo);
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let is_put_off = |txn: &_| {
        (0..6).for_each(|_| {
            drop(
                demo.approve(user, txn, "", PIN)
                    .fails_with("did not count as an attempt"),
            )
        })
    };

    let (raw, pdf) = (asp.begin(&ALL_KINDS[..1]), asp.begin(&[PDF]));
    is_put_off(&raw);
    is_put_off(&pdf);
    front.forward(&ca, &["/tsa"]);
    is_put_off(&pdf);
    demo.approve(user, &raw, "", PIN).ok();
    assert_eq!(asp.status(&pdf).fields.status, Status::Pending);
    front.forward(&ca, &[]);
    demo.approve(user, &pdf, "", PIN).ok();
    assert_eq!(
        counts(&parts(&demo, asp.status(&pdf).signature(0))),
        [3, 3, 2, 0, 0, 1]
    );

    // The TSA fails only after the SAM has signed.
    let late = asp.begin(&[PDF]);
    front.forward(&ca, &["/tsa"]);
    is_put_off(&late);
    assert_eq!(asp.status(&late).fields.status, Status::Pending);
    assert_eq!(
        demo.sql("kms", "SELECT sum(failures) FROM transactions"),
        "0"
    );
}

#[test]
fn with_more_than_five_revoked_only_ocsp_will_do() {
    let demo = Demo::ttp();
    let (front, ca) = interpose(&demo);
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    // In the signer's own shard.
    let own = demo.sql("ca", "SELECT substr(serial, 31) FROM certificates");
    for other in 1..=6 {
        demo.run(&format!("muhar ca revoke 0{other}{own} --forgotten"))
            .ok();
    }
    let txn = asp.begin(&[PDF]);
    front.forward(&ca, &["/ocsp"]);
    demo.approve(user, &txn, "", PIN).fails_with("unavailable");
    demo.approve(user, &asp.begin(&ALL_KINDS[..2]), "", PIN)
        .ok();

    // The one CRL left is the root's, which is empty.
    front.forward(&ca, &[]);
    demo.approve(user, &txn, "", PIN).ok();
    let parts = parts(&demo, asp.status(&txn).signature(0));
    assert_eq!(counts(&parts), [3, 3, 1, 0, 0, 1]);
    assert_holds(
        &demo
            .run(&format!(
                "openssl crl -inform DER -noout -issuer -in {}",
                parts["signed_crls"][0]
            ))
            .ok(),
        "Root CA",
    );
}
