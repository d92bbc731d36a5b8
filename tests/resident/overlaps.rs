//! Commands that reach the device while another is still waiting for the token.

use std::sync::mpsc::channel;

use jiff::SignedDuration;
use muhar_protocol::Standing;
use muhar_protocol::api::{Code, Refusal};
use muhar_rig::{Host, PIN, WRONG_PIN};
use muhar_sam_core::device::{Command, Decided, Task};
use muhar_sam_core::execute;

use crate::harness::{Demo, Hostile, eventually};
use crate::lifecycle::assert_logs_verify;

#[test]
fn seals_that_overlap_give_one_ciphertext() {
    let mut host = Host::in_software(|_| {});
    let key = host.enrol("demo");
    let approval = host.approval(&key, PIN);
    let ticket = host.stage(approval);

    let (sender, second) = channel();
    let seal = serde_json::to_vec(&Command::Seal(Vec::new())).unwrap();
    let again = seal.clone();
    host.device.meanwhile.set(Some(Box::new(move |device| {
        sender.send(execute(device, &again)).unwrap()
    })));
    let first = execute(&host.device, &seal);
    assert_eq!(first, second.try_recv().unwrap());
    assert!(first.ends_with(&host.seal(&[]).closed.unwrap().encrypted));
    assert!(host.settle(&[ticket])[0].is_ok());
}

#[test]
fn key_is_free_two_minutes_after_a_lost_call_whose_outcome_is_then_dropped() {
    for pin in [PIN, WRONG_PIN] {
        let mut host = Host::in_software(|_| {});
        let key = host.enrol("demo");
        let (approval, stop) = (
            host.approval(&key, pin),
            host.key_order(&key, Standing::Suspended),
        );
        let stop = Command::Decide(host.prepare(Task::Key(stop.into())).into());
        let (sender, replies) = channel();
        host.device.meanwhile.set(Some(Box::new(move |device| {
            for seconds in [119, 1] {
                let passed = SignedDuration::from_secs(seconds);
                device.now.set(device.now.get() + passed);
                let reply = execute(device, &serde_json::to_vec(&stop).unwrap());
                let reply: Result<Decided, Refusal> = serde_json::from_slice(&reply).unwrap();
                sender.send(reply.unwrap()).unwrap();
            }
        })));
        assert_eq!(host.authenticate(approval).err(), Some(Code::Unavailable));

        let replies: Vec<_> = replies.try_iter().collect();
        let [Decided::Stale, Decided::Later(ticket)] = replies[..] else {
            panic!("the order did not wait for just two minutes");
        };
        assert!(host.settle(&[ticket])[0].is_ok());
        assert!(host.entries("pin_checked").is_empty());
        assert_eq!(host.sign(&key, PIN), Err(Code::Suspended));
    }
}

#[test]
fn device_recovers_unaided_from_a_call_that_its_token_loses_while_it_seals_a_batch() {
    let demo =
        Demo::start("--hosting ttp --sam resident").reopen(|demo| demo.use_simulator("device"));
    let (kms, process) = (Hostile::new(&demo), demo.pid("device"));
    let key = kms.enrol(&demo.users[0]);

    // A backup's first entry needs the token only for its batch. New sessions wait for the fault to
    // end, or the host's next try would lose a call on them too, and cost them in mid-signing.
    demo.simulate("device", "lose-calls C_Encrypt\nhang C_Login");
    demo.run("muhar-sam backup --out sam.backup")
        .fails_with("unavailable");
    demo.simulate("device", "");
    eventually("the token's return", || {
        let log = demo.read("run/device.log");
        log.contains("serving again").then_some(())
    });
    kms.sign(&key, crate::harness::PIN).unwrap();
    assert_eq!(demo.pid("device"), process);
    assert_logs_verify(&demo);
}
