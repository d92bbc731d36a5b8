//! `doctor`, the monitor and the services' own logs.

use jiff::SignedDuration;
use serde_json::Value;

use super::expiring::recertify;
use super::sign;
use crate::audit::SERVICES;
use crate::harness::responder::fetch;
use crate::harness::tools::{command, run};
use crate::harness::{Demo, PIN, assert_holds, clock, eventually};

fn monitor(demo: &Demo, service: &str, path: &str) -> (u16, String) {
    let (status, body) = fetch(
        &format!(
            "http://{}{path}",
            demo.setting(service, "monitor", "listen")
        ),
        b"",
    );
    (status, String::from_utf8(body).unwrap())
}

/// The doctor must fail, with this fault and a remedy after it.
#[track_caller]
fn assert_finds(demo: &Demo, settings: &str, fault: &str, remedy: &str) {
    let ran = demo.run(&format!("muhar doctor --config {settings}"));
    let output = String::from_utf8(ran.stdout).unwrap();
    let lines: Vec<_> = output.lines().collect();
    let is_it = |pair: &[&str]| {
        pair[0].starts_with("FAULT") && pair[0].contains(fault) && pair[1].contains(remedy)
    };
    assert!(
        !ran.succeeded && lines.windows(2).any(is_it),
        "{output}{}",
        ran.stderr
    );
}

fn assert_finds_partners_that_end(demo: &Demo) {
    let day = |count: i64| clock::now() + SignedDuration::from_hours(24 * count);
    let [ending, next, late] = [(0, 9), (8, 400), (10, 400)]
        .map(|(start, end)| demo.file(recertify(demo, "asp/cert.pem", day(start), day(end))));
    demo.run(&format!(
        "muhar asp add lender --name Lender --cert {ending} --cert {late}"
    ))
    .ok();
    assert_finds(
        demo,
        "kms.toml",
        "the ASP lender (Lender), until",
        "asp update lender",
    );
    demo.run(&format!(
        "muhar asp update lender --cert {ending} --cert {next}"
    ))
    .ok();
    assert_holds(
        &demo.run("muhar kms doctor").ok(),
        "ok     certificate of the ASP lender",
    );

    let settings = demo.read("kyc.toml").replace("test-bank/cert.pem", &ending);
    let settings = settings.replace("test-esp/cert.pem", &ending);
    let settings = settings.replace("[sms]", &format!("[sms]\nca_certificate = '{ending}'"));
    let ran = demo.run(&format!(
        "muhar kyc doctor --config {}",
        demo.file(settings)
    ));
    for who in [
        "the bank Demo Bank",
        "the ESP demo-esp",
        "sms.ca_certificate",
    ] {
        let fault = format!("FAULT  certificate of {who}, until");
        assert_holds(&String::from_utf8_lossy(&ran.stdout), &fault);
    }
}

#[test]
fn doctor_finds_each_kind_of_fault_and_says_how_to_mend_it() {
    let demo = Demo::ttp();
    assert_eq!(
        demo.run("muhar doctor")
            .ok()
            .matches("No fault was found")
            .count(),
        4
    );
    let module = demo.setting("kyc", "token", "module");
    assert_finds(
        &demo,
        &demo.variant("kyc.toml", &module, "demo.json"),
        "not a PKCS#11 module",
        "[token]",
    );
    assert_finds(
        &demo,
        &demo.variant("ca.toml", "ca/ca.db", "absent.db"),
        "no such file",
        "restore",
    );
    assert_finds(
        &demo,
        &demo.variant("kms.toml", "\"ttp\"", "\"ca\""),
        "hosting mode is \"ttp\"",
        "transcript",
    );
    assert_finds(
        &demo,
        &demo.variant("kms.toml", "sam/link.secret", "ca/link.secret"),
        "HMAC is wrong",
        "[sam]",
    );
    demo.without("ca", || {
        assert_finds(&demo, "kms.toml", "peer ca", "start it");
        assert_finds(&demo, "kms.toml", "revocation data", "reach the URLs");
    });

    assert_finds_partners_that_end(&demo);

    let conf = demo.read("sam/softhsm2.conf");
    demo.write(
        "sam/softhsm2.conf",
        format!(
            "{conf}slots.mechanisms = CKM_AES_KEY_GEN,CKM_AES_GCM,CKM_EC_KEY_PAIR_GEN,CKM_ECDSA\n"
        ),
    );
    assert_finds(
        &demo,
        "sam.toml",
        "CKM_RSA_PKCS with RSA-2048: C_",
        "token's policy",
    );
    demo.write("sam/softhsm2.conf", conf);

    demo.pkcs11_tool(
        "kyc",
        "--keygen --key-type AES:32 --label muhar-kyc-sealing-1",
    )
    .ok();
    assert_finds(&demo, "kyc.toml", "more than one key bears", "delete it");
    demo.pkcs11_tool(
        "kyc",
        &format!(
            "--delete-object --type secrkey --id {}",
            hex::encode("muhar-kyc-sealing-1")
        ),
    )
    .ok();
    assert_finds(
        &demo,
        "kyc.toml",
        "is not the one that the charter describes",
        "join",
    );
    demo.run("muhar kyc").fails_with("muhar-kyc-sealing-1");

    let now = clock::now();
    clock::travel_to(now + SignedDuration::from_secs(45));
    assert_finds(
        &demo,
        "kms.toml",
        "clock, against sam: this host is 4",
        "NTP",
    );
    clock::travel_to(now - SignedDuration::from_mins(10));
    assert_finds(&demo, "ca.toml", "the log's newest entry", "NTP");
    clock::travel_to(now + SignedDuration::from_hours(24 * 780));
    assert_finds(&demo, "kms.toml", "within 30 days", "SIGHUP");
}

#[test]
fn metrics_suit_prometheus_and_one_id_runs_through_the_services_logs() {
    let demo = Demo::start("--hosting ca");
    demo.enrol(&demo.users[0], "");
    sign(&demo, &demo.users[0], PIN);
    demo.run("muhar-sam backup --out sam.backup").ok();
    for service in SERVICES {
        assert_eq!(monitor(&demo, service, "/livez").0, 200);
        eventually("readiness", || {
            (monitor(&demo, service, "/readyz").0 == 200).then_some(())
        });
        let metrics = monitor(&demo, service, "/metrics").1;
        demo.run_with("python @peers/check_metrics.py", &metrics)
            .ok();
        assert!(
            !metrics.contains("demo1")
                && metrics.contains(
                    "muhar_certificate_expiry_timestamp_seconds{certificate=\"link.certificate\"} 2"
                )
        );
    }
    let metrics = monitor(&demo, "sam", "/metrics").1;
    assert_holds(
        &metrics,
        "muhar_events_total{event=\"signed\",outcome=\"ok\"} 1\n",
    );
    assert_holds(
        &metrics,
        "muhar_request_seconds_count{route=\"/sam/1/signing/perform\",status=\"200\"} 1\n",
    );
    assert!(!metrics.contains("muhar_last_backup_timestamp_seconds 0"));
    let public = crate::harness::Asp::new(&demo);
    assert_eq!(
        public.fetch(public.request("/metrics", "text/plain", "")).0,
        404
    );

    let id = &demo.audit("sam", "certificate_enrolled")[0]["ceremony"];
    for service in SERVICES {
        let log = demo.read(&format!("run/{service}.log"));
        let lines: Vec<Value> = log
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        assert!(lines.iter().any(|line| line["span"]["id"] == *id), "{log}");
    }

    demo.sql("kyc", "ALTER TABLE charter RENAME TO away");
    let unready = eventually("the fault to show", || {
        Some(monitor(&demo, "kyc", "/readyz")).filter(|(status, _)| *status == 503)
    });
    assert_eq!(
        (
            unready.1.contains("database"),
            monitor(&demo, "kyc", "/livez").0
        ),
        (true, 200)
    );
    demo.sql("kyc", "ALTER TABLE away RENAME TO charter");
    eventually("readiness", || {
        (monitor(&demo, "kyc", "/readyz").0 == 200).then_some(())
    });
}

#[test]
fn request_under_way_is_answered_while_a_stopping_service_says_it_is_not_ready() {
    use std::io::{Read, Write};

    let demo = Demo::ttp();
    let mut stream = std::net::TcpStream::connect(demo.setting("kms", "http", "listen")).unwrap();
    let head = "POST /signer/1/keys HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n";
    stream.write_all(head.as_bytes()).unwrap();
    stream.read_exact(&mut [0; 25]).unwrap();
    crate::harness::tools::signal(demo.pid("kms"), rustix::process::Signal::TERM);
    eventually("the stop to show", || {
        (monitor(&demo, "kms", "/readyz") == (503, "stopping\n".into())).then_some(())
    });
    let mut answer = String::new();
    stream
        .write_all(b"{}")
        .and_then(|()| stream.read_to_string(&mut answer))
        .unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
}

#[test]
fn secret_can_be_a_systemd_credential_and_a_refused_pin_has_its_own_exit_status() {
    let demo = Demo::ttp();
    let settings = demo.variant(
        "sam.toml",
        "sam/token.pin",
        "$CREDENTIALS_DIRECTORY/token.pin",
    );
    let transcript = || {
        command(
            demo.folder.path(),
            &format!("muhar-sam transcript --config {settings}"),
        )
    };
    run(&mut transcript(), b"").fails_with("cannot read $CREDENTIALS_DIRECTORY/token.pin");
    run(
        transcript().env("CREDENTIALS_DIRECTORY", demo.path("sam")),
        b"",
    )
    .ok();
    let refused = transcript()
        .env("CREDENTIALS_DIRECTORY", demo.path("kyc"))
        .output();
    assert_eq!(refused.unwrap().status.code(), Some(77));
}
