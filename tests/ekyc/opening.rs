//! Applications, and the officers who decide them (eSign 3.3, 4.2).

use aws_lc_rs::hmac;
use axum::http::{HeaderMap, StatusCode};
use muhar_pki::attribute::{C, CN, DN_QUALIFIER, O, OU, POSTAL_CODE, TITLE};
use muhar_protocol::Purpose;
use serde_json::{Value, json};

use super::people::{
    JPEG, KYC_PIN, Officer, PDF, Person, code_after, inbox, other_than, signing_code, sms_code,
    typed, video,
};
use crate::harness::asp::{LEASE, SIGNATURE, base64, hash, ist};
use crate::harness::{Asp, Demo, Hostile, assert_holds, responder};

const SHARE_CODE: &str = "Abc@123";

fn and(mut details: Value, more: Value) -> Value {
    details
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    details
}

/// The certificate of a one-time signature, with a code by SMS.
pub(super) fn signs(demo: &Demo, username: &str, mobile: &str) -> muhar_pki::Certificate {
    let asp = super::one_time::asp(demo, "ECDSA");
    let txn = asp.begin(&[LEASE]);
    let code = signing_code(demo, username, mobile, "sign-once", &txn);
    demo.signer(
        &format!("approve --txnref {}", txn.txnref),
        username,
        json!({ "kyc_pin": KYC_PIN, "otp": code }),
    )
    .ok();
    asp.callback(&txn).certificate()
}

fn has_account(demo: &Demo, username: &str) -> bool {
    demo.sql(
        "kyc",
        &format!("SELECT count(*) FROM accounts WHERE username = '{username}'"),
    ) == "1"
}

fn aadhaar_template(days: i64, mobile: &str) -> String {
    let (made, photo) = (
        ist(-days * 24 * 60).replace(['-', 'T', ':'], ""),
        base64(JPEG),
    );
    let (mobile, signature) = (
        hash(&hash(&format!("{mobile}{SHARE_CODE}"))),
        SIGNATURE.replace(
            "2001/04/xmldsig-more#rsa-sha256",
            "2000/09/xmldsig#rsa-sha1",
        ),
    );
    format!(
        r#"<OfflinePaperlessKyc referenceId="0002{made}123"><UidData><Poi dob="31-12-1990" e="" gender="F" m="{mobile}" name="Sample &lt;b&gt;Resident"/><Poa careof="" country="India" dist="Sample" house="1" pc="110001" state="Delhi" street="Example Street"/><Pht>{photo}</Pht></UidData>{signature}</OfflinePaperlessKyc>"#
    )
}

#[test]
fn aadhaar_file_is_verified_as_xml_or_zip_and_the_account_waits_for_an_officer() {
    let (demo, mobile) = (Demo::ttp(), "0000050001");
    demo.edit("kyc.toml", "test-uidai/cert.pem", "asp/cert.pem");
    demo.crash("kyc");
    let asp = Asp::new(&demo);
    let (sound, person) = (
        asp.signed(&aadhaar_template(1, mobile)),
        Person::applicant(&demo, "resident", "aadhaar", mobile),
    );
    let offer = |file: &[u8], code: &str| person.describe(json!({ "share_code": code }), file);
    for (file, advice) in [
        (sound.replace("Resident", "Forger"), "not UIDAI's"),
        (
            asp.signed_by(
                "test-esp/key.pem",
                &aadhaar_template(1, mobile).replace(
                    "2000/09/xmldsig#rsa-sha1",
                    "2001/04/xmldsig-more#ecdsa-sha256",
                ),
            ),
            "not UIDAI's",
        ),
        (asp.signed(&aadhaar_template(31, mobile)), "too old"),
        (
            asp.signed(&aadhaar_template(1, "0000050002")),
            "mobile number is not",
        ),
        ("%PDF-1.7".into(), "not an Aadhaar"),
        ("PK".into(), "not an Aadhaar"),
    ] {
        assert_holds(&offer(file.as_bytes(), SHARE_CODE).unwrap_err(), advice);
    }
    demo.write("offline.xml", &sound);
    for cipher in ["traditional", "aes256"] {
        demo.run(&format!("bsdtar -a -cf a.zip --options zip:encryption={cipher} --passphrase {SHARE_CODE} offline.xml")).ok();
        let zip = std::fs::read(demo.path("a.zip")).unwrap();
        assert_holds(&offer(&zip, "1234").unwrap_err(), "does not open");
        assert_eq!(
            offer(&zip, SHARE_CODE).unwrap()["data"]["date_of_birth"],
            "1990-12-31"
        );
    }
    let resaved: Vec<_> = format!("\u{feff}{}", sound.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let described = offer(&resaved, SHARE_CODE);
    assert_holds(&person.apply("submit", json!({})).unwrap_err(), "needed");
    assert_holds(
        &person.upload("video", b"<html><script>").unwrap_err(),
        "A video is",
    );
    assert_holds(&person.upload("photo", JPEG).unwrap_err(), "no such file");
    assert_eq!(person.submit(described), "waiting");
    assert_eq!(
        person.apply("submit", json!({})).unwrap()["stage"],
        "waiting"
    );

    let officer = Officer::on_duty(&demo);
    assert_holds(&officer.page(&person.path()), "Sample &#60;b&#62;Resident");
    assert_holds(
        &officer.post(&person.path(), "verdict=approve").1,
        "make each check",
    );
    assert!(!has_account(&demo, "resident"));
    assert_eq!(
        [
            officer.approve(&person).0,
            officer.reject(&person, "Late").0
        ],
        [303, 409]
    );
    assert_holds(&inbox(&demo, mobile)[0], "resident is open");
    demo.edit("ca.toml", "[authority]", "[authority]\npreset = 'india'");
    demo.crash("ca");
    let certificate = signs(&demo, "resident", mobile);
    assert_eq!(
        [CN, TITLE, DN_QUALIFIER].map(|kind| certificate.subject_attribute(kind)),
        [Some("Sample <b>Resident"), Some("0002"), Some("1990F")]
    );
    crate::authority::lint(&demo, "pkix_cert", &demo.file(certificate.to_pem()));
    assert_eq!(
        demo.audit("kyc", "application_approved")[0]["actor"],
        "officer:demo-officer"
    );
    assert_eq!(officer.post("/logout", "").0, 303);
    for event in [
        "application_confirmed",
        "application_described",
        "officer_logged_out",
    ] {
        assert_eq!(
            demo.audit("kyc", event).last().expect(event)["outcome"],
            "ok"
        );
    }
    crate::lifecycle::assert_logs_verify(&demo);
}

#[test]
fn odd_aadhaar_record_opens_an_account_or_points_to_another_way() {
    let (demo, mobile) = (Demo::ttp(), "0000050001");
    demo.edit("kyc.toml", "test-uidai/cert.pem", "asp/cert.pem");
    demo.crash("kyc");
    let asp = Asp::new(&demo);
    let person = Person::applicant(&demo, "resident", "aadhaar", mobile);
    let offer = |edits: &[(&str, &str)]| {
        let xml = edits.iter().fold(aadhaar_template(1, mobile), |xml, edit| {
            assert_holds(&xml, edit.0);
            xml.replace(edit.0, edit.1)
        });
        let details = json!({ "share_code": SHARE_CODE });
        person.describe(details, asp.signed(&xml).as_bytes())
    };
    let pixels: Vec<u8> = (0..160 * 200 * 3).map(|at| (at % 480 / 2) as u8).collect();
    demo.write("face.ppm", [&b"P6\n160 200\n255\n"[..], &pixels].concat());
    let [boxed, bare] = ["face.jp2", "face.j2k"].map(|file| {
        demo.run(&format!("opj_compress -i face.ppm -o {file}"))
            .ok();
        base64(std::fs::read(demo.path(file)).unwrap())
    });
    let (name, photo) = ("Sample &lt;b&gt;Resident", &*base64(JPEG));

    for edit in [
        (name, "????"),
        (name, "Sa\u{fffd}ple"),
        (photo, &boxed[..80]),
        (photo, ""),
        ("<Poa ", "<Other "),
    ] {
        assert_holds(&offer(&[edit]).unwrap_err(), "another way to prove");
    }
    // XML cannot hold this character at all.
    let broken = asp
        .signed(&aadhaar_template(1, mobile))
        .replace("Resident", "\u{1}");
    let refusal = person.describe(json!({ "share_code": SHARE_CODE }), broken.as_bytes());
    assert_holds(&refusal.unwrap_err(), "another way to prove");
    for (edit, field, value) in [
        ((name, "Sam&#x7f;ple&#x202e;&#9;One"), "name", "Sample One"),
        ((name, &*"x".repeat(99)), "name", &*"x".repeat(64)),
        (("Example Street", "A&#x81;B"), "address", "1, AB, Sample"),
        (("110001", "0"), "postal_code", ""),
        (("Delhi", ""), "state", ""),
        (("31-12-1990", "00-00-1990"), "date_of_birth", ""),
        ((photo, &bare), "postal_code", "110001"),
    ] {
        assert_eq!(offer(&[edit]).unwrap()["data"][field], value);
    }

    let long = "Sample Longfirstmiddle Longsecondmiddle Longthirdmiddle Longfourthmiddle Resident";
    let described = offer(&[(name, long), ("110001", ""), (photo, &boxed)]);
    assert_eq!(person.submit(described), "waiting");
    let officer = Officer::on_duty(&demo);
    let (_, headers, shown) = officer.send(&format!("{}/0", person.path()), None, "");
    assert_eq!(headers["content-type"], "image/png");
    demo.write("shown.png", shown);
    demo.run("opj_compress -i shown.png -o shown.jp2").ok();
    demo.run("opj_decompress -i shown.jp2 -o shown.ppm").ok();
    assert!(
        std::fs::read(demo.path("shown.ppm"))
            .unwrap()
            .ends_with(&pixels)
    );
    assert_holds(&officer.page(&format!("{}/1", person.path())), long);
    assert_eq!(officer.approve(&person).0, 303);
    let certificate = signs(&demo, "resident", mobile);
    assert_eq!(
        [CN, POSTAL_CODE].map(|kind| certificate.subject_attribute(kind)),
        [
            Some("Sample Longfirstmiddle Longsecondmiddle L L Resident"),
            None
        ]
    );
}

#[test]
fn applicant_must_have_the_phone_and_mobile_and_username_stay_unique() {
    let demo = Demo::ttp();
    let (guesser, begin) = (
        Person::new(&demo, "guesser"),
        json!({ "kind": "foreign", "mobile": "0000050003", "email": "g@demo.example" }),
    );
    let texted = code_after(&demo, "0000050003", || {
        guesser.apply("begin", begin.clone()).unwrap()
    });
    let mailed = &inbox(&demo, "g@demo.example")[0][..6];
    assert_holds(
        &Person::new(&demo, "guesser")
            .apply("begin", begin)
            .unwrap_err(),
        "once a minute",
    );
    assert_holds(
        &guesser.describe(typed("Sample"), b"").unwrap_err(),
        "start again",
    );
    for codes in [
        json!([]),
        json!([texted]),
        json!([texted, other_than(mailed)]),
        json!([other_than(&texted), mailed]),
        json!([other_than(&texted)]),
    ] {
        assert_holds(
            &guesser
                .apply("confirm", json!({ "codes": codes }))
                .unwrap_err(),
            "not right",
        );
    }
    assert_holds(
        &guesser
            .apply("confirm", json!({ "codes": [texted, mailed] }))
            .unwrap_err(),
        "start again",
    );

    assert_holds(
        &Person::applicant(&demo, "twin", "foreign", "0000000001")
            .describe(typed("Sample"), b"")
            .unwrap_err(),
        "has this mobile",
    );
    let (abroad, mut first) = (
        "+447700900123",
        Person::applicant(&demo, "demo1", "foreign", "+447700900123"),
    );
    let details = and(
        typed("Sample Visitor"),
        json!({ "country": "gb", "postal_code": "" }),
    );
    assert_holds(
        &first.describe(details.clone(), b"").unwrap_err(),
        "is taken",
    );
    first.username = "visitor".parse().unwrap();
    first.submit(first.describe(details.clone(), b""));
    assert_holds(
        &Person::applicant(&demo, "visitor", "foreign", "0000050004")
            .describe(typed("Sample"), b"")
            .unwrap_err(),
        "is taken",
    );

    demo.crash("kyc");
    // The minute between two codes to one number.
    demo.sql("kyc", "DELETE FROM records WHERE name LIKE 'ration %'");
    assert_holds(
        &Person::applicant(&demo, "again", "foreign", abroad)
            .describe(details, b"")
            .unwrap_err(),
        "still waiting",
    );
    assert_eq!(Officer::on_duty(&demo).approve(&first).0, 303);
    assert_eq!(
        signs(&demo, "visitor", abroad).subject_attribute(C),
        Some("GB")
    );
}

#[test]
fn pan_is_checked_through_eko_and_only_a_full_match_counts() {
    let demo = Demo::ttp();
    let eko = responder::serve(axum::Router::new().route("/v3/tools/kyc/pan-lite", axum::routing::post(async |headers: HeaderMap, body: String| {
        let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, base64("access").as_bytes()), headers["secret-key-timestamp"].as_bytes());
        let asked: Value = body.parse().unwrap();
        assert_eq!((&asked["initiator_id"], &asked["user_code"], &asked["dob"]), (&json!("1"), &json!("2"), &json!("1990-12-31")));
        assert!(asked["client_ref_id"].as_str().unwrap().len() <= 20 && headers["developer_key"] == "developer" && headers["secret-key"] == base64(mac));
        let mut answer = json!({ "status": 0, "data": { "pan": asked["pan_number"], "status": "VALID", "pan_status": "E", "name_match": "Y", "dob_match": "Y" } });
        match asked["name"].as_str().unwrap().split_once(' ').unwrap() {
            ("http", _) => return (StatusCode::FORBIDDEN, answer.to_string()),
            ("code", status) => answer["status"] = status.parse().unwrap(),
            (key, value) => answer["data"][key] = value.into(),
        }
        (StatusCode::OK, answer.to_string())
    })));
    demo.write("developer", "developer\n");
    demo.write("access", "access\n");
    demo.edit("kyc.toml", "kinds = [", "kinds = [\"pan\", ");
    demo.edit("kyc.toml", "[console]", &format!("[opening.eko]\nurl = \"{eko}/v3/\"\ninitiator_id = \"1\"\nuser_code = \"2\"\ndeveloper_key_file = \"developer\"\naccess_key_file = \"access\"\n[console]"));
    demo.crash("kyc");

    let people = ["0000050005", "0000050006", "0000050007", "0000050008"]
        .map(|mobile| Person::applicant(&demo, &format!("payer{}", &mobile[9..]), "pan", mobile));
    let check = |person: &Person<'_>, name| {
        person.describe(and(typed(name), json!({ "pan": "sampl0002p" })), b"")
    };
    for name in [
        "pan_status ED",
        "status INVALID",
        "name_match N",
        "dob_match N",
        "pan OTHER0000P",
    ] {
        assert_holds(&check(&people[0], name).unwrap_err(), "do not match");
    }
    assert_holds(
        &check(&people[0], "Sample Payer").unwrap_err(),
        "start again",
    );
    for (name, advice) in [
        ("code 1", "do not match"),
        ("code 347", "just now"),
        ("http 403", "just now"),
    ] {
        assert_holds(&check(&people[1], name).unwrap_err(), advice);
    }
    assert_holds(&demo.read("run/kyc.log"), "wallet is empty");
    assert_holds(
        &people[1].describe(typed("Sample Payer"), b"").unwrap_err(),
        "PAN is needed",
    );

    // Two wait with one PAN, and only the first can be approved.
    let officer = Officer::on_duty(&demo);
    people[2..]
        .iter()
        .for_each(|person| assert_eq!(person.submit(check(person, "Sample Payer")), "waiting"));
    let evidence: Value = officer
        .page(&format!("{}/0", people[2].path()))
        .parse()
        .unwrap();
    let [body, signature] = ["body", "signature"].map(|part| {
        serde_json::from_value::<muhar_protocol::Blob>(evidence[part].clone())
            .unwrap()
            .0
    });
    let signed = [
        &b"\0\0\0\x11muhar/1 pan check"[..],
        &(body.len() as u32).to_be_bytes(),
        &body,
    ]
    .concat();
    demo.run(&format!(
        "openssl dgst -sha256 -verify kyc/identity.pem -signature {} {}",
        demo.file(signature),
        demo.file(signed)
    ))
    .ok();
    assert_holds(&String::from_utf8(body).unwrap(), "SAMPL0002P");
    assert_eq!(officer.approve(&people[2]).0, 303);
    assert_holds(
        &officer.approve(&people[3]).1,
        "Another personal account has this PAN",
    );
}

#[test]
fn organisations_person_needs_its_signatory_and_then_an_officer() {
    let demo = Demo::ttp();
    // The number is a personal account's too, which is allowed.
    let (officer, signatory) = (
        Officer::on_duty(&demo),
        Person::applicant(&demo, "signatory", "signatory", "0000000001"),
    );
    let described = signatory.describe(and(typed("Sample Director"), json!({ "organisation": "Example Works Ltd", "organisation_address": "2 Example Street" })), b"");
    assert_eq!(
        described.clone().unwrap()["wanted"],
        json!([
            "photo",
            "video",
            "identity",
            "residence",
            "existence",
            "authority"
        ])
    );
    signatory.submit(described);
    assert_holds(
        &officer
            .post(
                &signatory.path(),
                "verdict=approve&face=1&identity=1&address=1&existence=1",
            )
            .1,
        "make each check",
    );
    officer.approve(&signatory);
    let signatory = Person::logged_in(
        &demo,
        "signatory",
        KYC_PIN,
        &sms_code(&demo, "signatory", "0000000001", "manage"),
    );
    let id = signatory.manage("show", json!({})).unwrap()["data"]["organisation"]["id"]
        .as_str()
        .unwrap()
        .to_lowercase();

    let [clerk, stranger] = [("clerk", "0000050010"), ("stranger", "0000050011")]
        .map(|(name, mobile)| Person::applicant(&demo, name, "employee", mobile));
    assert_holds(
        &clerk.describe(typed("Sample Clerk"), b"").unwrap_err(),
        "No organisation",
    );
    for person in [&clerk, &stranger] {
        let details =
            json!({ "organisation_id": id, "organisation": "Another Name", "unit": "Accounts" });
        assert_eq!(
            person.submit(person.describe(and(typed("Sample Clerk"), details), b"")),
            "endorsing"
        );
    }
    assert_eq!(officer.approve(&clerk).0, 409);
    let endorse = |by: &Person<'_>, person: &Person<'_>, is_endorsed| {
        by.manage(
            "endorse",
            json!({ "application": person.secret.binding(), "is_endorsed": is_endorsed }),
        )
    };
    assert!(endorse(&Person::holder(&demo, &demo.users[0]), &clerk, true).is_err());
    assert_eq!(
        endorse(&signatory, &stranger, false).unwrap()["endorsements"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    endorse(&signatory, &clerk, true).unwrap();
    assert!(!has_account(&demo, "clerk"));
    assert_eq!(
        [&clerk, &stranger].map(|person| officer.approve(person).0),
        [303, 409]
    );

    let certificate = signs(&demo, "clerk", "0000050010");
    assert_eq!(
        [O, OU].map(|kind| certificate.subject_attribute(kind)),
        [Some("Example Works Ltd"), Some("Accounts")]
    );
    let code = sms_code(&demo, "clerk", "0000050010", "enrol");
    let xml = Hostile::new(&demo)
        .try_login(&clerk.username, Purpose::Enrol, KYC_PIN, &code)
        .unwrap()
        .kyc_response
        .unwrap();
    assert_holds(&xml, r#"orgSigName="Sample Director" orgSigCertId="0a1b""#);
}

#[test]
fn change_of_details_passes_the_same_checks_and_a_rejection_gives_its_reason() {
    let demo = Demo::ttp();
    let (officer, holder) = (
        Officer::on_duty(&demo),
        Person::holder(&demo, &demo.users[0]),
    );
    let begin =
        |mobile: &str| json!({ "kind": "foreign", "mobile": mobile, "change": holder.secret });
    assert_holds(
        &Person::new(&demo, "demo2")
            .apply("begin", begin("0000050020"))
            .unwrap_err(),
        "log in again",
    );
    let name = || holder.manage("show", json!({})).unwrap()["data"]["name"].clone();
    let change = |mobile| {
        let person = Person::new(&demo, "demo1");
        person.confirm(begin(mobile));
        person.submit(person.describe(typed("Sample Renamed"), b""));
        person
    };
    let refused = change("0000050021");
    assert_holds(&officer.page(&refused.path()), "<del><bdi>Demo User 1");
    assert_holds(&officer.reject(&refused, " ").1, "Give the reason");
    assert_eq!(
        officer.reject(&refused, "The video is dark & {secret}.").0,
        303
    );
    assert_holds(
        &inbox(&demo, "0000050021")[0],
        "not approved. The video is dark & {secret}.",
    );
    let accepted = change("0000050022");
    assert_eq!(name(), "Demo User 1");
    officer.approve(&accepted);
    assert_eq!(name(), "Sample Renamed");
    assert_holds(&inbox(&demo, "0000000001")[0], "have been changed");
    assert_holds(&inbox(&demo, "0000000001")[1], "If you did not ask");

    let code = sms_code(&demo, "demo1", "0000050022", "manage");
    Person::logged_in(&demo, "demo1", &demo.users[0].kyc_pin, &code);

    Person::applicant(&demo, "heir", "foreign", "0000000001")
        .describe(typed("Sample Heir"), b"")
        .unwrap();
    demo.run("muhar kyc close demo1").ok();
    demo.signer(
        "certificates",
        "demo1",
        json!({ "otp": demo.users[0].code() }),
    )
    .fails_with("not accepted");
}

#[test]
fn new_or_cleared_pin_rejects_a_waiting_change_and_leaves_room_for_the_holders_own() {
    let demo = Demo::ttp();
    let officer = Officer::on_duty(&demo);
    let describe = |holder: &Person<'_>, mobile: &str| {
        let person = Person::new(&demo, holder.username.as_str());
        person.confirm(json!({ "kind": "foreign", "mobile": mobile, "change": holder.secret }));
        let described = person.describe(typed("Sample Changer"), b"");
        (person, described)
    };
    let thieves =
        [(0, "0000050023"), (1, "0000050024"), (2, "0000050025")].map(|(place, mobile)| {
            let (thief, described) = describe(&Person::holder(&demo, &demo.users[place]), mobile);
            assert_eq!(thief.submit(described), "waiting");
            thief
        });
    let user = &demo.users[0];
    demo.signer(
        "change-kyc-pin",
        "demo1",
        json!({ "kyc_pin": user.kyc_pin, "otp": user.code(), "new_pin": KYC_PIN }),
    )
    .ok();
    demo.run("muhar kyc clear-pin demo2").ok();
    demo.run("muhar kyc close demo3").ok();
    for thief in &thieves {
        assert_eq!(officer.approve(thief).0, 409);
        assert_holds(&officer.page(&thief.path()), "has had a new PIN");
    }
    assert_eq!(demo.audit("kyc", "application_rejected").len(), 3);

    let code = sms_code(&demo, "demo1", "0000000001", "manage");
    let (own, described) = describe(
        &Person::logged_in(&demo, "demo1", KYC_PIN, &code),
        "0000050026",
    );
    assert_eq!(own.submit(described), "waiting");
    assert_eq!(officer.approve(&own).0, 303);
    crate::lifecycle::assert_logs_verify(&demo);
}

#[test]
fn console_needs_two_factors_logs_each_look_and_serves_nothing_active() {
    let demo = Demo::ttp();
    let (person, own, mut officer) = (
        Person::applicant(&demo, "sample", "foreign", "0000050030"),
        Officer::credentials(&demo),
        Officer::stranger(&demo),
    );
    person.submit(person.describe(typed("Sample"), b""));
    let file = |number: u8| format!("{}/{number}", person.path());
    assert_eq!(
        ["/".into(), person.path(), file(0)].map(|path| officer.send(&path, None, "").0),
        [303; 3]
    );
    assert!(officer.approve(&person).0 == 303 && !has_account(&demo, "sample"));
    let code = own.code();
    let tries = [
        ("wrong", &code),
        (&own.kyc_pin, &other_than(&code)),
        (&own.kyc_pin, &code),
        (&own.kyc_pin, &code),
    ];
    assert_eq!(
        tries.map(|(password, code)| officer.log_in(password, code)),
        [403, 403, 303, 403]
    );

    let (_, headers, body) = officer.send(&file(2), None, "");
    assert!(
        body == PDF
            && headers["content-type"] == "application/octet-stream"
            && headers["x-content-type-options"] == "nosniff"
    );
    assert_holds(
        headers["content-disposition"].to_str().unwrap(),
        "attachment",
    );
    assert_holds(
        headers["content-security-policy"].to_str().unwrap(),
        "sandbox",
    );
    assert!(officer.send(&file(1), None, "").2 == video());
    let (status, _, body) = officer.send(&file(1), None, "bytes=524000-1048999");
    assert!(status == 206 && body == video()[524_000..1_049_000]);
    assert_eq!(demo.audit("kyc", "application_viewed").len(), 3);
    for wanted in ["SAMPLE", &person.secret.binding().to_string()[..12]] {
        assert_eq!(
            officer.send(&format!("/?find={wanted}"), None, "").1["location"],
            person.path()
        );
    }

    let token = std::mem::take(&mut officer.token);
    assert_eq!(officer.approve(&person).0, 403);
    officer.token = token;
    assert_eq!(
        demo.run("muhar kyc officer list").ok(),
        "demo-officer  Demo Officer\n"
    );
    demo.run("muhar kyc officer remove demo-officer").ok();
    demo.run("muhar kyc officer add demo-officer --full-name Another")
        .ok();
    assert!(officer.approve(&person).0 == 303 && !has_account(&demo, "sample"));
    assert_eq!(
        Asp::new(&demo)
            .fetch(Asp::new(&demo).request(&person.path(), "", ""))
            .0,
        404
    );
}
