use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::Barrier;

use muhar_protocol::api::Code;
use muhar_protocol::{CeremonyId, SignatureType};

use crate::audit::export_to;
use crate::harness::hostile::Key;
use crate::harness::postgres::Postgres;
use crate::harness::tools::{Background, command};
use crate::harness::{Demo, Hostile, PIN, WRONG_PIN, eventually};

/// Fifty different wrong PINs, all sent at the same moment and spread over the nodes.
fn fifty_at_once(nodes: &[Hostile], key: &Key) -> Vec<Code> {
    let barrier = Barrier::new(50);
    std::thread::scope(|scope| {
        let guess = |number: usize| {
            let (node, barrier) = (&nodes[number % nodes.len()], &barrier);
            let (ceremony, request) = node.approval(
                key,
                key.intent(SignatureType::Raw),
                &format!("guess {number}"),
                None,
            );
            scope.spawn(move || {
                barrier.wait();
                node.refusal(ceremony, request).unwrap()
            })
        };
        let guesses: Vec<_> = (0..50).map(guess).collect();
        guesses
            .into_iter()
            .map(|guess| guess.join().unwrap())
            .collect()
    })
}

fn count(answers: &[Code], code: Code) -> usize {
    answers.iter().filter(|&&answer| answer == code).count()
}

#[test]
pub(super) fn i6_fifty_wrong_pins_at_once_get_five_verdicts() {
    let demo = Demo::ttp();
    let nodes = [Hostile::new(&demo)];
    let (kms, key) = (&nodes[0], nodes[0].enrol(&demo.users[0]));
    let earlier = kms.authenticate(&key, PIN).unwrap();

    let answers = fifty_at_once(&nodes, &key);
    assert_eq!(
        (
            count(&answers, Code::WrongPin),
            count(&answers, Code::Locked)
        ),
        (5, 45)
    );
    assert_eq!(
        kms.refusal(CeremonyId::random(), key.perform(earlier)),
        Some(Code::Locked)
    );
    demo.crash("sam");
    assert_eq!(kms.authenticate(&key, PIN).err(), Some(Code::Locked));
    assert_eq!(demo.audit("sam", "key_locked").len(), 1);
}

#[test]
pub(super) fn i6_count_survives_crashes_and_only_a_right_pin_clears_it() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    for _ in 0..4 {
        assert_eq!(
            kms.authenticate(&key, WRONG_PIN).err(),
            Some(Code::WrongPin)
        );
    }
    kms.authenticate(&key, PIN).unwrap();
    for _ in 0..5 {
        assert_eq!(
            kms.authenticate(&key, WRONG_PIN).err(),
            Some(Code::WrongPin)
        );
        demo.crash("sam");
    }
    assert_eq!(kms.authenticate(&key, PIN).err(), Some(Code::Locked));
}

#[test]
fn i6_two_nodes_on_postgresql_share_five_verdicts() {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!("--hosting ttp --database {}", postgres.url()));
    let first = demo.setting("sam", "link", "listen");
    // Another loopback address, where no other test's port can collide with it.
    let second = TcpListener::bind("127.0.0.2:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string();
    let settings = demo.variant("sam.toml", &first, &second);
    demo.edit(&settings, "[token]", "[audit]\nnode = \"2\"\n\n[token]");
    demo.write(
        &settings,
        demo.read(&settings).split("[monitor]").next().unwrap(),
    );
    let line = format!("muhar-sam --config {settings}");
    demo.run(&line).fails_with("there is no log sam/2");
    demo.run(&format!("muhar audit init --config {settings}"))
        .ok();
    let _node = Background::start(command(demo.folder.path(), &line).stderr(Stdio::null()));
    eventually("the second SAM", || TcpStream::connect(&second).ok());
    let nodes = [
        Hostile::new(&demo),
        Hostile::with_settings(&demo, &demo.variant("kms.toml", &first, &second)),
    ];
    let key = nodes[0].enrol(&demo.users[0]);

    // The node that loses a race gives no verdict at all.
    let answers = fifty_at_once(&nodes, &key);
    assert_eq!(count(&answers, Code::WrongPin), 5);
    assert_eq!(
        count(&answers, Code::Locked) + count(&answers, Code::Unavailable),
        45
    );
    for node in &nodes {
        assert_eq!(node.authenticate(&key, PIN).err(), Some(Code::Locked));
    }

    // The two logs together account for every attempt.
    export_to(&demo, "sam.toml", "one");
    export_to(&demo, &settings, "two");
    let verdict = demo
        .run("muhar audit verify one two --key one/key --key two/key")
        .ok();
    assert!(!verdict.contains("Note"), "{verdict}");
}
