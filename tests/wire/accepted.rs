//! Each way in which real clients depart from the specification, or read it differently.

use jiff::Timestamp;
use muhar_esign::Status;

use crate::harness::asp::{LEASE, base64, hash, ist, url_encoded, with};
use crate::harness::{Asp, Demo, PIN, Txn, assert_holds};

const FORM: &str = "application/x-www-form-urlencoded";

#[test]
fn xml_is_found_raw_encoded_or_in_a_field_under_any_content_type() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    // Decoding this one by mistake would change it.
    let request = || asp.signed(&with(&asp.template(&[LEASE]), "docInfo", "1+1 at 100%25"));
    let accepts =
        |content_type: &str, body: String| Txn::from(asp.post_as("sign", content_type, body));
    let multipart = |field: &str, value: &str| {
        format!(
            "--edge\r\nContent-Disposition: form-data; name=\"{field}\"\r\n\r\n{value}\r\n--edge--\r\n"
        )
    };
    for content_type in [
        "application/xml",
        "text/plain",
        FORM,
        "multipart/form-data; boundary=edge",
        "",
    ] {
        accepts(content_type, request());
        accepts(content_type, url_encoded(&request()).replace("%20", "+"));
    }
    for field in ["msg", "eSignRequest", "requestXml", "esigndoc"] {
        accepts(FORM, format!("other=1&{field}={}", url_encoded(&request())));
        accepts(
            "application/xml",
            format!("{field}={}", url_encoded(&request())),
        );
        accepts(
            "multipart/form-data; boundary=edge",
            multipart(field, &request()),
        );
    }
    let status = url_encoded(&asp.signed(&asp.status_template(&accepts(FORM, request()).id)));
    assert_eq!(asp.post("status", status).fields.status, Status::Pending);
}

#[test]
fn marks_encodings_line_endings_and_indentation_make_no_difference() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let request = |info: &str| {
        let indented = asp.template(&[LEASE]).replace("><", ">\n  <");
        asp.signed(&with(&indented, "docInfo", info))
    };
    let wide = |order: fn(u16) -> [u8; 2], mark: &str| {
        let text = format!("{mark}{}", request("पट्टा").replace("UTF-8", "UTF-16"));
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let narrow = |label: &str, info: &str| {
        let byte = |character| {
            if character == '€' {
                0x80
            } else {
                character as u8
            }
        };
        request(info)
            .replace("UTF-8", label)
            .chars()
            .map(byte)
            .collect::<Vec<_>>()
    };
    for (body, info) in [
        (format!("\u{feff}{}", request("पट्टा")).into_bytes(), "पट्टा"),
        (
            format!("\r\n {}", request("पट्टा").replace('\n', "\r\n")).into_bytes(),
            "पट्टा",
        ),
        (
            request("पट्टा").replace("UTF-8", "utf-16").into_bytes(),
            "पट्टा",
        ),
        (wide(u16::to_le_bytes, "\u{feff}"), "पट्टा"),
        (wide(u16::to_be_bytes, "\u{feff}"), "पट्टा"),
        (wide(u16::to_le_bytes, ""), "पट्टा"),
        (narrow("ISO-8859-1", "café"), "café"),
        (narrow("windows-1252", "café €5"), "café €5"),
    ] {
        assert_holds(
            &asp.page(&asp.post("sign", body).into()),
            &format!("<bdi>{info}</bdi>"),
        );
    }
    asp.post("sign", narrow("UTF-8", "café"))
        .assert_refused(101, "not valid UTF-8");
}

#[test]
fn tls_1_2_and_expect_100_continue_work() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let file = demo.file(asp.signed(&asp.template(&[LEASE])));
    let options = "-v --noproxy * --cacert tls-ca.pem --tls-max 1.2 -H Expect:100-continue --expect100-timeout 60";
    let curl = demo.run(&format!(
        "curl {options} --data-binary @{file} {}/remote/1.0/sign",
        demo.url
    ));
    assert_holds(&curl.stderr, "TLSv1.2");
    assert_holds(&curl.stderr, "100 Continue");
    assert_eq!(asp.verified(curl.ok()).fields.status, Status::Pending);
}

#[test]
fn every_spelling_of_a_field_is_accepted() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let utc = Timestamp::now().strftime("%Y-%m-%dT%H:%M:%S").to_string();
    let times = [
        ist(-29),
        ist(29),
        ist(0) + ".1234567",
        ist(0) + "+05:30",
        format!("{utc}Z"),
        format!("{utc}.250-00:00"),
    ];
    let mut values = Vec::from(["1.0", "3.0", "3.1", "3.2", "3.3"].map(|ver| ("ver", ver)));
    values.extend(times.iter().map(|ts| ("ts", ts.as_str())));
    values.extend(
        ["RAW", "pkcs7", "PKCS7PDF", "Pkcs7Complete"].map(|kind| ("responseSigType", kind)),
    );
    let (longest, fifty) = (format!("UKC:eSign_1.0-{}", "x".repeat(36)), "क".repeat(50));
    values.extend([
        ("txn", &*longest),
        ("docInfo", &fifty),
        ("maxWaitPeriod", ""),
        ("responseUrl", ""),
        ("redirectUrl", ""),
    ]);
    for (name, value) in values {
        asp.begin_with(&with(&asp.template(&[LEASE]), name, value));
    }
    let hex = hash(LEASE.0);
    for (old, new) in [
        (" aspId=", " aspid="),
        (" aspId=", " aspld="),
        (" ver=", " Ver="),
        (" docUrl=", " DOCURL="),
        (" signerid=\"\"", ""),
        (" maxWaitPeriod=\"60\"", ""),
        (&hex, &format!("\n  {}  ", hex.to_uppercase())),
    ] {
        assert_holds(
            &asp.page(&asp.begin_with(&asp.template(&[LEASE]).replace(old, new))),
            &hex,
        );
    }
}

#[test]
fn description_shows_as_text_and_a_named_signer_is_fixed() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let template = with(
        &asp.template(&[LEASE]),
        "docInfo",
        "&lt;script>alert(&quot;1&quot;)&lt;/script>",
    );
    let page = asp.page(&asp.begin_with(&with(&template, "signerid", "Demo1@username.esp")));
    assert_holds(&page, "&#60;script&#62;alert(&#34;1&#34;)");
    assert_holds(&page, r#"value="demo1" readonly"#);
    assert_holds(&page, &format!("<a href=\"{}/1\"", asp.origin));
    assert!(!page.contains("<script>"));
}

#[test]
fn txnref_comes_by_any_name_or_method_and_goes_back_under_two() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let txn = asp.begin(&[LEASE]);
    for name in ["txnref", "txnRef", "txref"] {
        for value in [
            url_encoded(&txn.txnref),
            txn.txnref.clone(),
            txn.txnref.replace('=', ""),
        ] {
            let get = asp
                .http
                .get(format!("{}/remote/1.0/auth?{name}={value}", demo.url));
            for request in [
                get,
                asp.request("/remote/1.0/auth", FORM, format!("{name}={value}")),
            ] {
                assert_holds(&asp.fetch(request).2, "Review and sign");
            }
        }
    }
    // Only a URL's base64 can hold a plus.
    let txnreq = base64("t|http://127.0.0.1:9/?a=~~~");
    assert_holds(&txnreq, "+");
    assert_holds(
        &asp.fetch(asp.request("/remote/1.0/enrol", FORM, format!("txnreq={txnreq}")))
            .2,
        "Get a signing certificate",
    );

    demo.approve(&demo.users[0], &txn, "--reject 1", "").ok();
    let page = asp.page(&txn);
    assert_holds(
        &page,
        &format!(r#"<form method="post" action="{}/back""#, asp.origin),
    );
    let fields: Vec<_> = page
        .split("<input type=\"hidden\" ")
        .skip(1)
        .map(|input| input.split('>').next().unwrap())
        .collect();
    assert_eq!(
        fields,
        ["txnref", "txref"].map(|name| format!(r#"name="{name}" value="{}""#, txn.txnref))
    );
}

#[test]
fn asp_with_no_urls_polls_for_its_signature() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.enrol(&demo.users[0], "");
    let txn = asp.begin_with(&with(
        &with(&asp.template(&[LEASE]), "responseUrl", ""),
        "redirectUrl",
        "",
    ));
    demo.approve(&demo.users[0], &txn, "", PIN).ok();
    asp.assert_signed(&asp.status(&txn), &[LEASE]);
    assert_holds(&asp.page(&txn), "You can close this page");
    assert!(asp.inbox.posts.lock().unwrap().is_empty());
}

#[test]
fn txn_is_unique_for_one_asp_and_the_indian_day_of_its_ts() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let ts = ist(0);
    let template = with(&asp.template(&[LEASE]), "ts", &ts);
    let first = asp.begin_with(&template);
    assert_eq!(demo.sql("kms", "SELECT day FROM transactions"), ts[..10]);
    demo.run(&format!(
        "muhar asp add rival --name Rival --cert asp/cert.pem --origin {}",
        asp.origin
    ))
    .ok();
    asp.begin_with(&with(&template, "aspId", "rival"));
    asp.post("sign", asp.signed(&template))
        .assert_refused(112, "already used");

    demo.sql("kms", "UPDATE transactions SET day = date(day, '-1 day')");
    let second = asp.begin_with(&template);
    assert_eq!(asp.status(&first).fields.res_code, second.res_code);
}

#[test]
fn txn_of_any_printable_text_is_signed_called_back_and_found() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let escaped = |text: &str| {
        text.replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('"', "&quot;")
    };
    for id in [
        "DEPT/2026/0001",
        "<b> \"it's\" {} & 5% + ?#=\\",
        &"क".repeat(200),
    ] {
        let txn = asp.begin_with(&with(&asp.template(&[LEASE]), "txn", &escaped(id)));
        assert_eq!(txn.id, id);
        assert!(!asp.page(&txn).contains("<b>"));
        demo.approve(user, &txn, "", PIN).ok();
        let status = asp.post("status", asp.signed(&asp.status_template(&escaped(id))));
        asp.assert_signed(&status, &[LEASE]);
        assert_eq!(asp.callback(&txn).xml, status.xml);
        assert_eq!(demo.audit("sam", "signed").last().unwrap()["txn"], id);
    }
}
