//! A resident SAM's life, through the commands that its operator, its keeper and its officers run.

use serde_json::json;

use crate::audit::{export, export_to, verdict};
use crate::harness::asp::LEASE;
use crate::harness::postgres::Postgres;
use crate::harness::tokens::Token;
use crate::harness::tools::{Background, command};
use crate::harness::{Asp, Demo, Hostile, PIN, WRONG_PIN, assert_holds, eventually, ports};
use crate::lifecycle::{assert_logs_verify, sign};

impl Demo {
    /// Runs the device for a while, with the demo stopped.
    pub(super) fn with_device(&self, meanwhile: impl FnOnce()) {
        let _device = Background::start(&mut command(self.folder.path(), "muhar-device"));
        let settings: toml::Table = self.read("device.toml").parse().unwrap();
        eventually("the device", || match settings["link"].get("address") {
            Some(address) => std::net::TcpStream::connect(address.as_str()?)
                .ok()
                .map(drop),
            None => self.is_ready("device").then_some(()),
        });
        meanwhile();
    }

    /// Leaves a blank device in place of the SAM's.
    fn replace_device(&self, token: Token) {
        self.run("rm device/nvram").ok();
        self.replace_token("device", token, "");
        self.run("muhar-device init").ok();
    }
}

#[test]
fn resident_sam_obeys_orders_rotates_and_is_restored_to_a_standby_on_postgresql() {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!(
        "--hosting ttp --sam resident --users 4 --database {}",
        postgres.url()
    ));
    let kms = Hostile::new(&demo);
    demo.enrol(&demo.users[0], "--algorithm rsa");
    let [guessed, stopped] = [1, 2].map(|user| kms.enrol(&demo.users[user]));
    sign(&demo, &demo.users[0], PIN);
    let once = crate::ekyc::one_time::asp(&demo, "RSA").begin(&[LEASE]);
    demo.approve_once(&demo.users[3], &once, "").ok();

    demo.carry_out("sam", "rotate", &[1])
        .fails_with("1 of the 2");
    demo.carry_out("sam", "rotate", &[1, 3]).ok();
    let rotated = demo.run("muhar-sam rotate --grace 0");
    for part in ["re-wrapped: 3", "Destroyed muhar-sam-wrapping-1"] {
        assert_holds(&rotated.stderr, part);
    }
    demo.run("muhar-sam backup --out sam.backup").ok();
    assert_holds(&demo.run("muhar doctor").ok(), "ok     the device");

    // After the backup, and so known only to the export.
    assert!(kms.authenticate(&guessed, WRONG_PIN).is_err());
    demo.carry_out(
        "sam",
        &format!("suspend demo3 {}", stopped.certificate_id),
        &[2],
    )
    .ok();
    demo.edit("ceremony.toml", ", \"officers/officer3.pub\"", "");
    demo.carry_out("sam", "amend", &[1, 2]).ok();
    export_to(&demo, "sam.toml", "kept");
    demo.run("muhar-sam order join").fails_with("one device");

    let demo = demo.reopen(|demo| {
        demo.replace_device(Token::Simulated("vendor luna"));
        postgres.sql("DROP SCHEMA muhar_sam CASCADE");
        demo.with_device(|| {
            demo.with_officers("muhar-sam restore sam.backup", &[1, 2])
                .fails_with("only by an order");
            // The third officer is in the backup's charter, and no longer in the keeper's file.
            let order = demo.release("sam", "restore sam.backup", &[1, 3]);
            demo.run(&format!("muhar-sam restore sam.backup --order {order}"))
                .fails_with("whom the device knows");
            demo.run("muhar-sam").fails_with("cut short");
            let order = demo.release("sam", "restore", &[1, 2]);
            let restored = demo.run(&format!(
                "muhar-sam restore --order {order} --catch-up kept"
            ));
            for part in [
                "Restored.",
                "Suspended again: demo3",
                "Struck off: officer3",
            ] {
                assert_holds(&restored.stderr, part);
            }
            demo.run(&format!("muhar-sam restore --order {order} --set-back"))
                .fails_with("draft it again");
        });
    });
    assert_holds(&demo.run("muhar-sam keys demo2").ok(), "in a row: 1");
    assert_holds(&demo.run("muhar-sam keys demo3").ok(), "suspended");
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
    assert_holds(
        &verdict(&demo, "sam.log --key kept/key --since kept/checkpoint"),
        "restore",
    );
}

#[test]
fn host_with_an_older_database_does_not_start_until_officers_order_it() {
    let demo = Demo::start("--hosting ttp --sam resident");
    demo.enrol(&demo.users[0], "");
    let demo = demo.reopen(|demo| drop(demo.run("cp sam/sam.db old.db").ok()));
    let wrong = Asp::new(&demo).begin(&[LEASE]);
    demo.approve(&demo.users[0], &wrong, "", WRONG_PIN)
        .fails_with("wrong");
    let demo = demo.reopen(|demo| {
        demo.lose_database("sam");
        demo.run("cp old.db sam/sam.db").ok();
        demo.run("muhar-sam").fails_with("cannot reach the device");
        demo.with_device(|| {
            demo.run("muhar-sam")
                .fails_with("not where the device left it");
            demo.run("muhar-device").fails_with("already running");
            let order = demo.release("sam", "restore", &[2, 3]);
            assert_holds(
                &demo.run(&format!("muhar officer show {order}")).ok(),
                "will be lost",
            );
            assert_holds(
                &demo
                    .run(&format!("muhar-sam restore --order {order}"))
                    .stderr,
                "Not covered: sam/1",
            );
        });
    });
    sign(&demo, &demo.users[0], PIN);
    assert_eq!(
        demo.audit("sam", "restored")[0]["officers"],
        json!(["officer2", "officer3"])
    );
    assert_holds(
        &demo.run("muhar-device status").ok(),
        "serving, with 1 keys",
    );
}

#[test]
fn device_that_is_slow_to_try_its_keys_keeps_its_sessions() {
    let demo = Demo::start("--hosting ttp --sam resident").reopen(|demo| {
        demo.use_simulator("device");
        demo.simulate("device", "latency 50");
    });
    let log = demo.read("run/device.log");
    assert!(
        log.contains("listening") && !log.contains("has not come back"),
        "{log}"
    );
}

#[test]
fn device_serves_on_other_tokens_and_over_tls_to_its_own_host_alone() {
    let mut demo = Demo::start("--hosting ttp --sam resident");
    demo.enrol(&demo.users[0], "");
    demo.run("muhar-sam backup --out sam.backup").ok();
    for token in [Token::Kryoptic, Token::Simulated("vendor cloudhsm")] {
        demo = demo.reopen(|demo| {
            demo.replace_device(token);
            demo.lose_database("sam");
            demo.with_device(|| {
                let order = demo.release("sam", "restore sam.backup", &[1, 2]);
                demo.run(&format!("muhar-sam restore sam.backup --order {order}"))
                    .ok();
            });
        });
        sign(&demo, &demo.users[0], PIN);
    }

    let (_held, port) = (demo.stop(), ports::hold_any());
    let tls = |own: &str, peer: &str| {
        let address = port.local_addr().unwrap();
        format!(
            "address = '{address}'\ncertificate = '{own}.pem'\nkey = '{own}.key'\npeer_certificate = '{peer}.pem'"
        )
    };
    let socket = "socket = \"run/device.sock\"";
    demo.edit("sam.toml", socket, &tls("host", "own"));
    demo.edit("device.toml", socket, &tls("own", "host"));
    assert_holds(&demo.run("muhar-sam pair").ok(), "host.pem");
    demo.new_identity("own");
    demo.new_identity("stranger");
    demo.with_device(|| {
        assert_holds(&demo.run("muhar-sam keys demo1").ok(), "active");
        for (own, peer, words) in [
            ("stranger", "own", "each end has the other's"),
            ("host", "stranger", "peer_certificate"),
        ] {
            let settings = demo.variant("sam.toml", &tls("host", "own"), &tls(own, peer));
            demo.run(&format!("muhar-sam keys demo1 --config {settings}"))
                .fails_with(words);
        }
    });
    assert_holds(&verdict(&demo, &export(&demo, "sam")), "Verified");
}
