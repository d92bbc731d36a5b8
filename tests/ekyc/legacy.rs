//! `/esign/2.1/signdoc`, in each dialect.

use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_protocol::ResCode;
use serde_json::json;

use crate::harness::asp::{LEASE, SIGNATURE, base64, hash, ist, url_encoded, with};
use crate::harness::tools::{all_bytes, holds_bytes};
use crate::harness::{Asp, Demo, PIN, Txn, assert_holds};

const FORM: &str = "application/x-www-form-urlencoded";

fn template(asp: &Asp<'_>) -> String {
    let (ts, txn, origin, hash) = (ist(0), ResCode::random(), &asp.origin, hash(LEASE.0));
    format!(
        r#"<Esign ver="2.1" sc="Y" ts="{ts}" txn="{txn}" ekycId="" ekycIdType="A" aspId="demo-asp" AuthMode="1" responseSigType="pkcs7" responseUrl="{origin}/back"><Docs><InputHash id="1" hashAlgorithm="SHA256" docInfo="A lease">{hash}</InputHash></Docs>{SIGNATURE}</Esign>"#
    )
}

/// The page on which the browser ends up.
fn post(asp: &Asp<'_>, xml: &str) -> String {
    post_body(asp, FORM, format!("msg={}", url_encoded(xml)))
}

fn post_body(asp: &Asp<'_>, content_type: &str, body: String) -> String {
    asp.fetch(asp.request("/esign/2.1/signdoc/", content_type, body))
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

/// The names and values that the page posts to the ASP.
fn form_back(asp: &Asp<'_>, page: &str) -> Vec<(String, String)> {
    assert_holds(page, &format!("action=\"{}/back\"", asp.origin));
    let entities = [
        ("&#34;", "\""),
        ("&#39;", "'"),
        ("&#60;", "<"),
        ("&#62;", ">"),
        ("&#38;", "&"),
    ];
    let field = |input: &str| {
        let value = between(input, "value=\"", "\"").to_owned();
        let value = entities
            .iter()
            .fold(value, |text, (old, new)| text.replace(old, new));
        (between(input, "name=\"", "\"").into(), value)
    };
    page.split("<input").skip(1).map(field).collect()
}

/// The `msg` that the page posts back, once xmlsec1 has verified it.
fn carried_back(demo: &Demo, asp: &Asp<'_>, page: &str) -> String {
    let (name, xml) = form_back(asp, page).pop().unwrap();
    assert_eq!(name, "msg");
    verified(demo, xml)
}

fn verified(demo: &Demo, xml: String) -> String {
    demo.run(&format!(
        "xmlsec1 --verify --trusted-pem kms/esp.pem {}",
        demo.file(&xml)
    ))
    .ok();
    xml
}

/// One of the root's, which must be there, as xmllint reads it.
fn attribute(demo: &Demo, xml: &str, name: &str) -> String {
    let query = format!("concat(count(/EsignResp/@{name}),/EsignResp/@{name})");
    let found = demo.run_with(&format!("xmllint --xpath {query} -"), xml);
    let found = found.ok();
    let value = found.trim_end_matches('\n').strip_prefix('1');
    value.unwrap_or_else(|| panic!("no {name} in {xml}")).into()
}

fn assert_signs(demo: &Demo, xml: &str, id: u8, content: &str) {
    let element = between(xml, &format!("<DocSignature id=\"{id}\""), "</");
    let signature = BASE64_STANDARD.decode(element.split_once('>').unwrap().1);
    let [signature, content] = [demo.file(signature.unwrap()), demo.file(content)];
    demo.run(&format!("openssl cms -verify -binary -inform DER -in {signature} -content {content} -CAfile ca-chain.pem")).ok();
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
    assert_signs(&demo, &xml, 1, LEASE.0);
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

#[test]
fn esign_data_in_a_multipart_form_is_answered_in_esign_data() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    // As a browser sends an indented textarea.
    let request = asp.signed(&template(&asp)).replace('\n', "\r\n");
    let body = format!(
        "--edge\r\nContent-Disposition: form-data; name=\"esignData\"\r\n\r\n    {request}\r\n  \r\n--edge--\r\n"
    );
    let send = || post_body(&asp, "multipart/form-data; boundary=edge", body.clone());
    let txn = waiting(&send());
    demo.approve_once(&demo.users[0], &txn, "").ok();
    for (page, code) in [(asp.page(&txn), "NA"), (send(), "ESP-910")] {
        let xml = carried_back(&demo, &asp, &page);
        assert_eq!(attribute(&demo, &xml, "errCode"), code);
        assert_eq!(form_back(&asp, &page)[0], ("esignData".into(), xml));
    }
    assert_signs(
        &demo,
        &carried_back(&demo, &asp, &asp.page(&txn)),
        1,
        LEASE.0,
    );
}

#[test]
fn esign_request_is_answered_in_esign_response_with_its_txn_and_milliseconds() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let request = url_encoded(&asp.signed(&template(&asp)));
    let body = format!("eSignRequest={request}&aspTxnID=1&Content-Type=application%2Fxml");
    let send = || post_body(&asp, FORM, body.clone());
    let txn = waiting(&send());
    demo.crash("kms");
    demo.approve_once(&demo.users[0], &txn, "").ok();
    for (page, code) in [(asp.page(&txn), "NA"), (send(), "ESP-910")] {
        let xml = carried_back(&demo, &asp, &page);
        assert_eq!(attribute(&demo, &xml, "errCode"), code);
        let ts = attribute(&demo, &xml, "ts");
        assert_eq!(ts.split_once('.').unwrap().1.len(), 3, "{ts}");
        assert_eq!(
            form_back(&asp, &page)[..2],
            [
                ("eSignResponse".into(), xml),
                ("espTxnID".into(), txn.id.clone())
            ]
        );
    }
    assert_signs(
        &demo,
        &carried_back(&demo, &asp, &asp.page(&txn)),
        1,
        LEASE.0,
    );
}

#[test]
fn xml_alone_is_acknowledged_at_once_and_its_success_has_no_message() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let more = [(2, "A deed."), (3, "A will.")].map(|(id, content)| {
        let hash = hash(content);
        format!(r#"<InputHash id="{id}" hashAlgorithm="SHA256" docInfo="More">{hash}</InputHash>"#)
    });
    let three = || asp.signed(&template(&asp).replace("</Docs>", &(more.concat() + "</Docs>")));
    let call = |step: &str, xml: &str| {
        let request = asp.request(&format!("/esign/2.1/{step}"), FORM, url_encoded(xml));
        verified(&demo, asp.fetch(request).2)
    };
    let outcome = |xml: &str| {
        ["status", "errCode", "errorCode", "errMsg", "errorMessage"]
            .map(|name| attribute(&demo, xml, name))
    };

    let request = three();
    let acknowledgement = call("signdoc", &request);
    assert_eq!(outcome(&acknowledgement), ["2", "", "", "", ""]);
    let [id, res_code] = ["txn", "resCode"].map(|name| attribute(&demo, &acknowledgement, name));
    let status = || call("status", &asp.signed(&asp.status_template(&id)));
    assert_eq!(outcome(&status()), ["2", "", "", "", ""]);
    let txnref = format!(
        "txnref={}",
        url_encoded(&base64(format!("{id}|{res_code}")))
    );
    let page = || {
        asp.fetch(asp.request("/esign/2.1/auth", FORM, txnref.clone()))
            .2
    };
    let txn = waiting(&page());
    demo.approve_once(&demo.users[0], &txn, "--reject 2").ok();

    let xml = carried_back(&demo, &asp, &page());
    assert_eq!(outcome(&xml), ["1", "", "", "", ""]);
    assert_signs(&demo, &xml, 1, LEASE.0);
    assert_signs(&demo, &xml, 3, "A will.");
    assert_eq!(xml.matches("<DocSignature").count(), 2);
    assert_eq!(status(), xml);
    assert_eq!(
        form_back(&asp, &page())[..2],
        [("txnref".into(), txn.txnref), ("XML".into(), xml)]
    );

    let elsewhere = with(&template(&asp), "responseUrl", "https://elsewhere.example/");
    for (xml, code, advice) in [
        (request, "ESP-910", "already used"),
        (asp.signed(&elsewhere), "ESP-408", "origin"),
        ("<Esign".into(), "ESP-000", "well-formed"),
    ] {
        let refusal = outcome(&call("signdoc", &xml));
        assert_eq!(refusal[..3], ["0", code, code]);
        assert_holds(&refusal[3], advice);
        assert_holds(&refusal[4], advice);
    }
    assert_holds(&post(&asp, &three()), "at most 1 InputHash");
    let by_browser = asp.request("/esign/2.1/signdoc", FORM, asp.signed(&template(&asp)));
    let page = asp.fetch(by_browser.header("sec-fetch-mode", "navigate")).2;
    assert_holds(&page, "Review and sign");
}

#[test]
fn aadhaar_number_is_refused_and_neither_stored_nor_repeated() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let numbers = [
        "000073910428",
        "0000 7391 0428",
        "0000-7391-0428",
        "0000739104285566",
    ];
    let mut seen = String::new();
    for number in numbers {
        let page = post(&asp, &asp.signed(&with(&template(&asp), "ekycId", number)));
        let xml = carried_back(&demo, &asp, &page);
        assert_eq!(attribute(&demo, &xml, "errCode"), "ESP-906");
        assert_holds(&xml, "Aadhaar number");
        seen += &page;
        for name in ["signerid", "username", "ekycId"] {
            let named = format!("{name}=\"{number}\"");
            let request = asp.template(&[LEASE]).replace("signerid=\"\"", &named);
            let answer = asp.post("sign", asp.signed(&request));
            answer.assert_refused(102, "Aadhaar number");
            seen += &answer.xml;
        }
    }
    let kept = all_bytes(&demo.path("kms"));
    let logged = demo.read("run/kms.log");
    assert_holds(&logged, "Aadhaar number");
    let all = [kept, (logged + &seen).into()].concat();
    assert!(
        numbers
            .iter()
            .all(|number| !holds_bytes(&all, number.as_bytes()))
    );
}
