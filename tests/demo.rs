//! `muhar demo` itself.

use std::path::Path;

use tempfile::TempDir;

use crate::harness::asp::LEASE;
use crate::harness::tools::{command, run};
use crate::harness::{Asp, Demo, PIN};

const SERVICES: [&str; 4] = ["sam", "kyc", "ca", "kms"];

#[test]
fn demo_describes_itself_and_stops_every_process() {
    let mut demo = Demo::start("--users 5");
    let json = &demo.json;
    for path in [
        &json["tls_ca"],
        &json["root_ca"],
        &json["esp_cert"],
        &json["asp"]["key"],
        &json["asp"]["cert"],
    ] {
        let path = Path::new(path.as_str().unwrap());
        assert!(
            path.is_absolute()
                && std::fs::read_to_string(path)
                    .unwrap()
                    .starts_with("-----BEGIN")
        );
    }
    assert!(demo.url.starts_with("https://localhost:"));
    assert_eq!(
        (demo.users.len(), &json["asp"]["id"]),
        (5, &"demo-asp".into())
    );
    demo.run("muhar demo --dir . --port 0")
        .fails_with("already running");

    let processes = SERVICES.map(|service| format!("/proc/{}", demo.pid(service)));
    assert!(processes.iter().all(|process| Path::new(process).exists()));
    assert!(demo.process.stop());
    assert!(processes.iter().all(|process| !Path::new(process).exists()));
    assert!(!demo.path("demo.json").exists());
    assert_eq!(demo.audit("sam", "stopped").len(), 1);
}

#[test]
fn reopened_demo_keeps_its_keys_and_transactions_even_when_moved() {
    let mut demo = Demo::start("--hosting ca --users 1");
    demo.enrol(&demo.users[0], "");
    let txn = Asp::new(&demo).begin(&[LEASE]);
    let _held = demo.stop();
    let elsewhere = TempDir::new().unwrap();
    std::fs::rename(demo.folder.path(), elsewhere.path()).unwrap();

    let reopened = Demo::open(elsewhere, "--hosting ttp --users 2");
    assert_eq!(
        (&reopened.users[0].kyc_pin, reopened.users.len()),
        (&demo.users[0].kyc_pin, 2)
    );
    reopened.approve(&reopened.users[0], &txn, "", PIN).ok();
    let asp = Asp::new(&reopened);
    asp.assert_signed(&asp.status(&txn), &[LEASE]);
}

#[test]
fn killed_demo_takes_its_services_with_it_and_reopens_on_the_same_ports() {
    let mut demo = Demo::ttp();
    let settings = demo.read("kms.toml");
    demo.process.0.kill().unwrap();
    demo.process.0.wait().unwrap();
    std::fs::remove_file(demo.path("demo.json")).unwrap();
    let _held = crate::harness::ports::hold_all(demo.read("state.json").as_bytes());
    let reopened = Demo::open(demo.folder, "");
    assert_eq!(reopened.read("kms.toml"), settings);
    Asp::new(&reopened).begin(&[LEASE]);
}

#[test]
fn port_that_was_another_listeners_is_not_given_twice() {
    let mut demo = Demo::start("--hosting ttp --users 1");
    let (_held, link) = (demo.stop(), demo.setting("sam", "link", "listen"));
    let port = link.rsplit(':').next().unwrap();
    let demo = Demo::open_on(demo.folder, port, "");
    assert_eq!(demo.url, format!("https://localhost:{port}"));
    assert_ne!(demo.setting("sam", "link", "listen"), link);
    demo.enrol(&demo.users[0], "");
}

#[test]
fn failed_set_up_can_be_tried_again_and_other_files_are_left_alone() {
    let folder = TempDir::new().unwrap();
    let attempt = |options: &str| {
        run(
            &mut command(folder.path(), &format!("muhar demo --dir . {options}")),
            b"",
        )
    };
    std::fs::write(folder.path().join("kms.toml"), "mine").unwrap();
    attempt("--port 0").fails_with("in the way");
    assert_eq!(
        std::fs::read(folder.path().join("kms.toml")).unwrap(),
        b"mine"
    );
    std::fs::remove_file(folder.path().join("kms.toml")).unwrap();

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    attempt(&format!("--port {}", taken.local_addr().unwrap().port()))
        .fails_with("choose another with --port");
    attempt("--port 0 --database mysql://muhar").fails_with("must start with postgres://");
    assert_eq!(Demo::open(folder, "").users.len(), 3);
}
