//! The link's guards, with messages made by hand from `docs/protocol.md`.

use aws_lc_rs::hmac;
use jiff::{SignedDuration, Timestamp};
use muhar_protocol::{CeremonyId, CertificateId, Nonce};
use serde_json::json;

use crate::harness::relay::link_client;
use crate::harness::{Demo, RUNTIME, assert_holds};

const PATH: &str = "/sam/1/signing/initiate";
const KMS: Option<(&str, &str)> = Some(("kms/link.pem", "kms/link.key"));

fn message(age: i64) -> String {
    let request = json!({ "username": "demo1", "certificate_id": CertificateId::random() });
    let ts = Timestamp::now() - SignedDuration::from_secs(age);
    json!({ "txn": CeremonyId::random(), "ts": ts, "id": Nonce::random(), "request": request })
        .to_string()
}

fn mac(secret: &str, path: &str, body: &str) -> String {
    let fields = ["muhar/1 request", path, body]
        .map(|field| [&(field.len() as u32).to_be_bytes(), field.as_bytes()].concat());
    hex::encode(hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        &fields.concat(),
    ))
}

/// `None` if TLS refused.
fn send(demo: &Demo, identity: Option<(&str, &str)>, mac: &str, body: &str) -> Option<String> {
    let address: std::net::SocketAddr = demo.setting("sam", "link", "listen").parse().unwrap();
    let client =
        reqwest::Client::builder().tls_backend_preconfigured(link_client(demo, "sam", identity));
    let client = client
        .no_proxy()
        .resolve("muhar-sam.invalid", address)
        .build()
        .unwrap();
    let post = client.post(format!(
        "https://muhar-sam.invalid:{}{PATH}",
        address.port()
    ));
    RUNTIME.block_on(async {
        post.header("muhar-mac", mac)
            .body(body.to_owned())
            .send()
            .await
            .ok()?
            .text()
            .await
            .ok()
    })
}

#[test]
fn sam_answers_only_the_pinned_kms_with_a_fresh_authentic_message() {
    let demo = Demo::ttp();
    let (secret, body) = (demo.read("sam/link.secret"), message(0));
    let good = mac(&secret, PATH, &body);
    assert_eq!(send(&demo, None, &good, &body), None);
    assert_eq!(
        send(&demo, Some(("ca/link.pem", "ca/link.key")), &good, &body),
        None
    );
    let address = demo.setting("sam", "link", "listen");
    demo.run(&format!(
        "openssl s_client -tls1_2 -connect {address} -cert kms/link.pem -key kms/link.key"
    ))
    .fails_with("alert");

    let answer = |mac: &str, body: &str| send(&demo, KMS, mac, body).unwrap();
    assert_holds(
        &answer(&mac(&demo.read("kyc/link.secret"), PATH, &body), &body),
        "HMAC is wrong",
    );
    assert_holds(
        &answer(&mac(&secret, "/sam/1/signing/perform", &body), &body),
        "HMAC is wrong",
    );
    assert_holds(
        &answer(&good, &body.replace("demo1", "demo2")),
        "HMAC is wrong",
    );
    for body in [message(61), message(-120)] {
        assert_holds(&answer(&mac(&secret, PATH, &body), &body), "stale");
    }
    assert_holds(&answer(&good, &body), r#""status":"ok""#);
    assert_holds(&answer(&good, &body), "repeat");
    demo.crash("sam");
    assert_holds(&answer(&good, &body), "stale");
    assert_eq!(demo.audit("sam", "message_rejected").len(), 7);
}
