//! `/esign/2.1/signdoc`, as a browser carries it.

use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_protocol::ResCode;
use serde_json::json;

use crate::harness::asp::{LEASE, SIGNATURE, base64, hash, ist, url_encoded, with};
use crate::harness::{Asp, Demo, PIN, Txn, assert_holds};

fn template(asp: &Asp<'_>) -> String {
    let (ts, txn, origin, hash) = (ist(0), ResCode::random(), &asp.origin, hash(LEASE.0));
    format!(
        r#"<Esign ver="2.1" sc="Y" ts="{ts}" txn="{txn}" ekycId="" ekycIdType="A" aspId="demo-asp" AuthMode="1" responseSigType="pkcs7" responseUrl="{origin}/back"><Docs><InputHash id="1" hashAlgorithm="SHA256" docInfo="A lease">{hash}</InputHash></Docs>{SIGNATURE}</Esign>"#
    )
}

/// The page on which the browser ends up.
fn post(asp: &Asp<'_>, xml: &str) -> String {
    asp.fetch(asp.request(
        "/esign/2.1/signdoc/",
        "application/x-www-form-urlencoded",
        format!("msg={}", url_encoded(xml)),
    ))
    .2
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    assert_holds(text, start);
    text.split_once(start).unwrap().1.split_once(end).unwrap().0
}

fn waiting(page: &str) -> Txn {
    let (id, res_code) = (
        between(page, "data-txn=\"", "\""),
        between(page, "data-res-code=\"", "\""),
    );
    Txn {
        id: id.into(),
        res_code: res_code.parse().unwrap(),
        txnref: base64(format!("{id}|{res_code}")),
    }
}

/// The `msg` that the page posts back, once xmlsec1 has verified it.
fn carried_back(demo: &Demo, asp: &Asp<'_>, page: &str) -> String {
    assert_holds(page, &format!("action=\"{}/back\"", asp.origin));
    let entities = [
        ("&#34;", "\""),
        ("&#39;", "'"),
        ("&#60;", "<"),
        ("&#62;", ">"),
        ("&#38;", "&"),
    ];
    let xml = entities.iter().fold(
        between(page, "name=\"msg\" value=\"", "\"").to_owned(),
        |text, (old, new)| text.replace(old, new),
    );
    demo.run(&format!(
        "xmlsec1 --verify --trusted-pem kms/esp.pem {}",
        demo.file(&xml)
    ))
    .ok();
    xml
}

#[test]
fn esign_2_1_signs_one_document_and_ends_with_the_guides_codes() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let request = asp.signed(&template(&asp));
    let txn = waiting(&post(&asp, &request));
    demo.approve_once(&demo.users[0], &txn, "").ok();
    let xml = carried_back(&demo, &asp, &asp.page(&txn));
    assert_holds(&xml, r#"errCode="NA" errMsg="NA""#);
    assert_holds(&xml, r#"status="1""#);
    let signature = BASE64_STANDARD
        .decode(
            between(&xml, "<DocSignature", "</")
                .split_once('>')
                .unwrap()
                .1,
        )
        .unwrap();
    let [signature, content] = [demo.file(signature), demo.file(LEASE.0)];
    demo.run(&format!("openssl cms -verify -binary -inform DER -in {signature} -content {content} -CAfile ca-chain.pem")).ok();
    assert_holds(&carried_back(&demo, &asp, &post(&asp, &request)), "ESP-910");

    let begin = || waiting(&post(&asp, &asp.signed(&template(&asp))));
    for (code_was_sent, code) in [(false, "ESP-944"), (true, "ESP-945")] {
        let txn = begin();
        asp.fetch(asp.request(
            "/signer/1/signing/cancel",
            "application/json",
            json!({ "txnref": txn.txnref, "code_was_sent": code_was_sent }).to_string(),
        ));
        assert_holds(&carried_back(&demo, &asp, &asp.page(&txn)), code);
    }
    let txn = begin();
    for _ in 0..5 {
        demo.signer(
            &format!("approve --txnref {}", txn.txnref),
            "demo2",
            json!({ "kyc_pin": PIN, "otp": "000000" }),
        )
        .fails_with("");
    }
    assert_holds(&carried_back(&demo, &asp, &asp.page(&txn)), "ESP-415");
}

#[test]
fn esign_2_1_refuses_biometrics_and_each_bad_field_with_its_code() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let refusal = |xml: &str| {
        between(
            &carried_back(&demo, &asp, &post(&asp, xml)),
            "errCode=\"",
            "resCode",
        )
        .to_owned()
    };
    for (name, value, code) in [
        ("AuthMode", "2", "ESP-901"),
        ("AuthMode", "3", "UIDAI licence"),
        ("aspId", "", "ESP-902"),
        ("aspId", "nobody", "ESP-903"),
        ("ts", "", "ESP-907"),
        ("ts", &ist(-45), "ESP-908"),
        ("txn", "", "ESP-909"),
        ("sc", "N", "ESP-410"),
        ("ver", "3.3", "ESP-408"),
        ("ekycId", &"a".repeat(72), "ESP-906"),
    ] {
        assert_holds(
            &refusal(&asp.signed(&with(&template(&asp), name, value))),
            code,
        );
    }
    assert_holds(
        &refusal(&asp.signed(&template(&asp).replace(&hash(LEASE.0), ""))),
        "ESP-905",
    );
    assert_holds(
        &refusal(&asp.signed(&template(&asp)).replace("A lease", "A deed")),
        "ESP-911",
    );

    for (xml, code) in [
        ("junk".into(), "ESP-000"),
        (
            asp.signed(&with(
                &template(&asp),
                "responseUrl",
                "https://elsewhere.example/",
            )),
            "ESP-408",
        ),
    ] {
        let page = post(&asp, &xml);
        assert!(page.contains(code) && !page.contains("<form"), "{page}");
    }
}
