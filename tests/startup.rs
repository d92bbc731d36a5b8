//! What an operator sees when a setting is wrong.

use crate::harness::asp::LEASE;
use crate::harness::officers::program;
use crate::harness::{Asp, Demo, PIN, assert_holds};

#[test]
fn wrong_setting_is_named_with_its_cause() {
    let demo = Demo::ttp();
    demo.write("wrong.pin", "not the PIN\r\n");
    let module = demo.setting("sam", "token", "module");
    let refuses = |service: &str, old: &str, new: &str, setting: &str, cause: &str| {
        let file = demo.variant(&format!("{service}.toml"), old, new);
        assert_holds(
            &demo
                .run(&format!("{} --config {file}", program(service)))
                .fails_with(setting),
            cause,
        );
    };
    for service in ["sam", "kyc", "ca", "kms"] {
        let own = |file: &str| format!("{service}/{file}");
        refuses(
            service,
            &module,
            "/no/such/module.so",
            "token.module",
            "no file /no/such/module.so",
        );
        refuses(
            service,
            &module,
            "wrong.pin",
            "token.module",
            "not a PKCS#11 module",
        );
        refuses(
            service,
            &format!("\"muhar-{service}\""),
            "\"typo\"",
            "token.label",
            &format!("has [\"muhar-{service}\"]"),
        );
        refuses(
            service,
            &own("token.pin"),
            "wrong.pin",
            "token.pin_file",
            "is wrong",
        );
        refuses(
            service,
            &own("token.pin"),
            "absent.pin",
            "token.pin_file",
            "No such file",
        );
        refuses(
            service,
            &own("link.pem"),
            "wrong.pin",
            "link.certificate",
            "wrong.pin",
        );
        refuses(
            service,
            &own("link.key"),
            "asp/key.pem",
            "link.key",
            "is not the key of",
        );
        refuses(
            service,
            &own(&format!("{service}.db")),
            "absent.db",
            "database.file",
            "no such file",
        );
        refuses(
            service,
            "[database]",
            "[database]\nfiel = 1",
            "key `fiel`",
            "unknown field",
        );
        refuses(service, "[database]", "[database]", ".listen", "in use");
    }
    assert!(!demo.path("absent.db").exists());
    refuses(
        "sam",
        "sam/sam.db",
        "ca/ca.db",
        "database.file",
        "belongs to the ca service",
    );
    refuses(
        "sam",
        "[link]",
        "[link]\nclients = \"asp/cert.pem\"",
        "link.clients",
        "sealed in its charter",
    );
    refuses(
        "sam",
        "[link]",
        "hosting = \"ca\"\n[link]",
        "key `hosting`",
        "unknown field",
    );
    refuses(
        "ca",
        "ca/issuing.pem",
        "ca/root.pem",
        "authority.issuing_certificate",
        "not for the token's key",
    );
    refuses(
        "kms",
        "kms/esp.pem",
        "asp/cert.pem",
        "esp.certificate",
        "not for the ESP's key",
    );
    refuses(
        "kms",
        "ca-chain.pem",
        "ca/issuing.pem",
        "trust.ca_chain",
        "no root",
    );
    refuses(
        "kms",
        "kms/tls.pem",
        "absent.pem",
        "https.certificate",
        "No such file",
    );
    refuses(
        "kms",
        &demo.setting("kms", "http", "listen"),
        "192.0.2.1:80",
        "http.listen",
        "loopback",
    );
}

#[test]
fn ceremony_never_overwrites() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    for service in ["sam", "kyc", "ca", "kms"] {
        demo.run(&format!("muhar softhsm init --config {service}.toml"))
            .fails_with("never overwrites");
        demo.run(&format!("{} ceremony", program(service)))
            .fails_with("never overwrites");
        demo.crash(service);
    }
    demo.approve(&demo.users[0], &Asp::new(&demo).begin(&[LEASE]), "", PIN)
        .ok();
}

#[test]
fn commands_exit_cleanly_while_their_session_threads_end() {
    let demo = Demo::ttp();
    demo.edit("kyc.toml", "[token]", "[token]\nsessions = 32");
    for _ in 0..40 {
        let output =
            super::harness::tools::command(demo.folder.path(), "muhar kyc ceremony").output();
        assert_eq!(output.unwrap().status.code(), Some(1));
    }
}

#[test]
fn kms_needs_no_token_and_takes_an_esp_key_that_openssl_made() {
    let demo = Demo::ttp();
    demo.run_with("openssl req -verify -noout", demo.run("muhar kms csr").ok())
        .ok();
    let settings = demo.read("kms.toml");
    demo.edit(
        "kms.toml",
        &settings[settings.find("[token]").unwrap()..settings.find("[database]").unwrap()],
        "",
    );
    demo.edit("kms.toml", "[esp]", "[esp]\nkey = \"esp.key\"");
    demo.edit("kms.toml", "kms/kms.db", "kms/second.db");
    demo.run("rm kms/esp.pem").ok();
    demo.run("muhar kms ceremony")
        .fails_with("audit.key_file is needed");
    demo.edit(
        "kms.toml",
        "[esp]",
        "[audit]\nkey_file = \"kms/log.key\"\n\n[esp]",
    );
    demo.run("muhar kms ceremony").ok();
    demo.run("muhar asp add demo-asp --name Demo --cert asp/cert.pem --origin http://127.0.0.1:*")
        .ok();
    demo.crash("kms");
    Asp::new(&demo).begin(&[LEASE]);
    for key in ["rsa:3072", "ec -pkeyopt ec_paramgen_curve:P-256"] {
        demo.run(&format!(
            "openssl req -x509 -newkey {key} -noenc -subj /CN=ESP -keyout esp.key -out kms/esp.pem"
        ))
        .ok();
        demo.crash("kms");
        Asp::new(&demo).begin(&[LEASE]);
    }
}
