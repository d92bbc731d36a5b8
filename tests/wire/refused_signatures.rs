//! XML signatures that a general verifier would accept, and the rules for an ASP's certificates.

use jiff::{SignedDuration, Timestamp};
use muhar_pki::{CertificateDraft, PrivateKey, Role, attribute};

use crate::harness::asp::{LEASE, SIGNATURE, base64, hash};
use crate::harness::{Asp, Demo};

const ENVELOPED: &str =
    r#"<Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>"#;

fn between<'a>(xml: &'a str, start: &str, end: &str) -> &'a str {
    &xml[xml.find(start).unwrap()..xml.find(end).unwrap() + end.len()]
}

#[test]
fn only_one_signature_over_the_whole_document_by_the_registered_key_counts() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let template = asp.template(&[LEASE]);
    let good = asp.signed(&template);
    let (docs, signature) = (
        between(&good, "<Docs>", "</Docs>"),
        between(&good, "<Signature ", "</Signature>"),
    );
    let forged = docs.replace(&hash(LEASE.0), &hash("A forgery."));
    let inside = |content: &str| good.replace("</Signature>", &format!("{content}</Signature>"));
    let (signed_info, reference) = (
        between(&good, "<SignedInfo>", "</SignedInfo>"),
        between(&template, "<Reference ", "</Reference>"),
    );

    let without_docs = r#"<Transform Algorithm="http://www.w3.org/TR/1999/REC-xpath-19991116"><XPath>not(ancestor-or-self::*[local-name()='Docs'])</XPath></Transform>"#;
    let partial = asp.signed(&template.replace(ENVELOPED, &format!("{ENVELOPED}{without_docs}")));
    let with_key_info = template.replace(
        "</Signature>",
        "<KeyInfo><KeyValue/><X509Data/></KeyInfo></Signature>",
    );
    demo.run(
        "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=demo-asp -keyout own.key -out own.pem",
    )
    .ok();

    for (request, code, advice) in [
        (
            good.replace("<Esign ", "<!DOCTYPE Esign><Esign "),
            101,
            "DTD",
        ),
        (
            good.replace(
                "<Esign ",
                "<!DOCTYPE Esign [<!ENTITY a SYSTEM 'kms.toml'>]><Esign a='&a;' ",
            ),
            101,
            "DTD",
        ),
        (
            inside(&format!("{}{}", "<a>".repeat(20), "</a>".repeat(20))),
            101,
            "depth",
        ),
        (good.replace("<Esign ", &format!("<Esign xmlns:p='urn:{}' ", "p".repeat(300))), 101, "256 bytes each"),
 (good.replace(ENVELOPED, &format!(r#"{ENVELOPED}<Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"><InclusiveNamespaces PrefixList="{}"/></Transform>"#, "p ".repeat(33))), 104, "32 prefixes"),
 (good.replace(signature, &signature.repeat(2)),
            104,
            "one XML-DSig Signature",
        ),
        (
            asp.signed(&template.replace(SIGNATURE, &format!("{SIGNATURE}{signature}"))),
            104,
            "one XML-DSig Signature",
        ),
        (
            asp.signed(&template.replace(SIGNATURE, &format!("<Extra>{SIGNATURE}</Extra>"))),
            104,
            "directly under the root",
        ),
        (
            asp.signed(
                &template
                    .replace("<Docs>", "<Docs Id=\"d\">")
                    .replace("URI=\"\"", "URI=\"#d\""),
            ),
            104,
            "whole document",
        ),
        (
            partial.replace(docs, &forged),
            104,
            "at most one canonicalisation",
        ),
        (
            asp.signed(&template.replace(reference, &reference.repeat(2))),
            104,
            "exactly one Reference",
        ),
        (
            inside(&format!("<Object>{docs}</Object>")).replacen(docs, &forged, 1),
            104,
            "may hold only",
        ),
        (
            inside(&format!("<Object>{forged}</Object>")),
            104,
            "may hold only",
        ),
        (
            inside(&format!("<KeyInfo>{forged}</KeyInfo>")),
            104,
            "may hold only",
        ),
        (inside(&forged), 104, "may hold only"),
        (inside("words"), 104, "may hold only"),
        (
            good.replace("</SignatureValue>", &format!("{forged}</SignatureValue>")),
            104,
            "may hold only",
        ),
        (
            good.replace(signed_info, &signed_info.repeat(2)),
            104,
            "may hold only",
        ),
        (
            asp.signed_by("own.key,own.pem", &with_key_info),
            104,
            "signature value",
        ),
        (
            good.replace("rsa-sha256", "hmac-sha256"),
            107,
            "SignatureMethod",
        ),
    ] {
        asp.post("sign", request).assert_refused(code, advice);
    }
    assert_eq!(demo.sql("kms", "SELECT count(*) FROM transactions"), "0");
}

#[test]
fn sha_1_needs_the_registrations_leave() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.run("muhar asp update demo-asp --allow-sha1=false")
        .ok();
    for (strong, weak) in [
        (
            "2001/04/xmldsig-more#rsa-sha256",
            "2000/09/xmldsig#rsa-sha1",
        ),
        ("2001/04/xmlenc#sha256", "2000/09/xmldsig#sha1"),
    ] {
        asp.post(
            "sign",
            asp.signed(&asp.template(&[LEASE]).replace(strong, weak)),
        )
        .assert_refused(107, "does not allow SHA-1");
    }
}

#[test]
fn asp_holds_two_certificates_while_it_rolls_over_and_an_expired_one_is_107() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.run(
        "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=Next -keyout next.key -out next.pem",
    )
    .ok();
    let errors = || {
        ["asp/key.pem", "next.key"].map(|key| {
            asp.post("sign", asp.signed_by(key, &asp.template(&[LEASE])))
                .error()
        })
    };
    assert_eq!(errors(), [None, Some(104)]);
    demo.run("muhar asp update demo-asp --cert asp/cert.pem --cert next.pem --cert next.pem")
        .fails_with("or two");
    demo.run("muhar asp update demo-asp --cert asp/cert.pem --cert next.pem")
        .ok();
    assert_eq!(errors(), [None, None]);

    // The command takes no expired certificate, so the first is made to expire in place.
    let (key, then) = (
        PrivateKey::read(&demo.path("asp/key.pem")).unwrap(),
        Timestamp::now() - SignedDuration::from_mins(1),
    );
    let name = muhar_pki::name(&[(attribute::CN, "Old")]).unwrap();
    let draft = CertificateDraft::new(
        Role::MessageSigner,
        name,
        key.public_key(),
        None,
        then,
        then,
    )
    .unwrap();
    let signature = key.sign(&draft.digest().unwrap()).unwrap();
    let expired = draft.finish(&signature).unwrap();
    demo.run(&format!(
        "muhar asp update demo-asp --cert {}",
        demo.file(expired.der())
    ))
    .fails_with("expired");
    demo.sql(
        "kms",
        &format!(
            "UPDATE asps SET registration = json_set(registration, '$.certificates[0]', '{}')",
            base64(expired.der())
        ),
    );
    assert_eq!(errors(), [Some(107), None]);
    demo.run("muhar asp update demo-asp --cert next.pem").ok();
    assert_eq!(errors(), [Some(104), None]);
}
