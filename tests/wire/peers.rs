//! Three XML signature libraries sign requests and verify responses.

use crate::harness::asp::{LEASE, SIGNATURE, with};
use crate::harness::{Asp, Demo, PIN};

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const MORE: &str = "http://www.w3.org/2001/04/xmldsig-more#";
const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const CANONICALISATIONS: [&str; 4] = [
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments",
    "http://www.w3.org/2001/10/xml-exc-c14n#",
    "http://www.w3.org/2001/10/xml-exc-c14n#WithComments",
];
const JAVA: &str = "java @peers/XmlPeer.java";
const PYTHON: &str = "python @peers/xml_peer.py";

/// One way of signing, and an awkward request to sign.
struct Case {
    template: String,
    /// The directory of the key and certificate.
    signer: &'static str,
    c14n: &'static str,
    method: String,
    digest: String,
    dressed: bool,
}

/// Every algorithm with every canonicalisation, plain and dressed. The demo's ASP gains an ECDSA
/// certificate beside its RSA one.
fn cases(demo: &Demo, asp: &Asp<'_>) -> Vec<Case> {
    demo.run("muhar asp update demo-asp --cert asp/cert.pem --cert sample-site/cert.pem")
        .ok();
    let algorithms = [
        ("asp", format!("{MORE}rsa-sha256"), SHA256.into()),
        ("asp", format!("{DSIG}rsa-sha1"), format!("{DSIG}sha1")),
        ("asp", format!("{DSIG}rsa-sha1"), SHA256.into()),
        ("sample-site", format!("{MORE}ecdsa-sha256"), SHA256.into()),
    ];
    let mut cases = Vec::new();
    for (signer, method, digest) in algorithms {
        for (c14n, dressed) in CANONICALISATIONS
            .into_iter()
            .flat_map(|c14n| [(c14n, false), (c14n, true)])
        {
            let template = with(
                &asp.template(&[LEASE]),
                "docInfo",
                "किरायानामा &amp; &lt;शर्तें&gt;",
            )
            .replace(
                "<Esign ",
                "<Esign xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\"\r\n ",
            )
            .replace("<Docs>", "\r\n<!-- टिप्पणी & more -->\r\n<Docs>\r\n\t")
            .replace("</InputHash>", "&#13;\r\n</InputHash>");
            cases.push(Case {
                template,
                signer,
                c14n,
                method: method.clone(),
                digest: digest.clone(),
                dressed,
            });
        }
    }
    cases
}

#[track_caller]
fn assert_only_the_unaltered_verifies(asp: &Asp<'_>, signed: &str) {
    asp.post(
        "sign",
        signed.replace("maxWaitPeriod=\"60\"", "maxWaitPeriod=\"61\""),
    )
    .assert_refused(104, "digest");
    let answer = asp.post("sign", signed.replace('\n', "\r\n"));
    assert_eq!(answer.fields.error, None, "{signed}");
}

#[test]
fn requests_signed_by_xmlsec1_verify() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    for case in cases(&demo, &asp) {
        let list = match case.dressed && case.c14n.contains("exc") {
            true => format!(
                r#"<InclusiveNamespaces xmlns="{}" PrefixList="xsi"/>"#,
                CANONICALISATIONS[2]
            ),
            false => String::new(),
        };
        let method = |name| format!(r#"<{name} Algorithm="{}">{list}</{name}>"#, case.c14n);
        let plain = format!(
            r#"<CanonicalizationMethod Algorithm="{}"/>"#,
            CANONICALISATIONS[0]
        );
        let mut signature = SIGNATURE
            .replace(
                &plain,
                &format!(
                    "<!-- signed or not -->\n{}",
                    method("CanonicalizationMethod")
                ),
            )
            .replace(&format!("{MORE}rsa-sha256"), &case.method)
            .replace(SHA256, &case.digest);
        if case.dressed {
            signature = signature
                .replace("</Transforms>", &(method("Transform") + "</Transforms>"))
                .replace("<Signature ", "<Signature Id=\"s1\" ")
                .replace(" URI=\"\"", "");
        }
        let template = case.template.replace(SIGNATURE, &signature);
        assert_only_the_unaltered_verifies(
            &asp,
            &asp.signed_by(&format!("{}/key.pem", case.signer), &template),
        );
    }
}

fn peer_signs_and_verifies(peer: &str) {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let (mut files, mut jobs) = (Vec::new(), String::new());
    for Case {
        template,
        signer,
        c14n,
        method,
        digest,
        dressed,
    } in cases(&demo, &asp)
    {
        let (file, style) = (
            demo.file(template.replace(SIGNATURE, "")),
            if dressed { "dressed" } else { "plain" },
        );
        jobs += &format!(
            "sign {file} {signer}/key.pem {signer}/cert.pem {c14n} {method} {digest} {style}\n"
        );
        files.push(file);
    }
    demo.run_with(peer, jobs).ok();
    for file in files {
        assert_only_the_unaltered_verifies(&asp, &demo.read(&file));
    }

    demo.enrol(&demo.users[0], "");
    let txn = asp.begin(&[LEASE, ("A PDF.", "PKCS7pdf"), LEASE]);
    let pending = asp.status(&txn).xml;
    demo.approve(&demo.users[0], &txn, "--reject 3", PIN).ok();
    let refused = asp.post("sign", "<Esign><पट्टा a='\"&amp;'></Esign>").xml;
    let altered = pending.replace("status=\"2\"", "status=\"1\"");
    let responses = [pending, asp.status(&txn).xml, refused, altered];
    let jobs = responses.map(|xml| format!("verify {} kms/esp.pem\n", demo.file(xml)));
    assert_eq!(
        demo.run_with(peer, jobs.concat()).ok(),
        "true\ntrue\ntrue\nfalse\n"
    );
}

#[test]
fn java_signs_requests_and_verifies_responses() {
    peer_signs_and_verifies(JAVA);
}

#[test]
fn signxml_signs_requests_and_verifies_responses() {
    peer_signs_and_verifies(PYTHON);
}
