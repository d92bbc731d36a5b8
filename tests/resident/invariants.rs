//! R1 to R7 of `docs/threat-model.md`. The test is the host: it has the database and the power switch.

use muhar_custody::{Action, Aim, Charter, OrderFile, Recipient, Terms};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{
    BindingSecret, Blob, Digest, GrantId, KeyAction, Pin, Purpose, Signed, Software, Standing,
    Unsigned, hash_fields, mac_fields,
};
use muhar_rig::{Authenticator, Database, Device, Host, Key, PIN, Soft, WRONG_PIN};
use muhar_sam_core::device::{Command, Committed, Decided, LogHead, Note, Start, Status, Task};
use muhar_sam_core::{Platform, Request, keys};
use serde_json::{Value, json};

use super::real::{Real, blank, founded};
use crate::audit::verdict;
use crate::harness::tools::{all_bytes, holds_bytes};
use crate::harness::{Demo, Hostile, assert_holds};

#[test]
fn r1_host_has_no_way_to_a_key() {
    let demo = Demo::start("--hosting ttp --sam resident");
    let hosts_own = [
        demo.read("sam.toml").into_bytes(),
        all_bytes(&demo.path("sam")),
    ]
    .concat();
    assert!(
        !holds_bytes(&hosts_own, b"[token]")
            && !holds_bytes(&hosts_own, demo.read("device/token.pin").trim().as_bytes())
    );
    assert!(demo.pid("device") != demo.pid("sam"));

    let mut host = founded();
    let key = host.enrol("demo");
    let row = host.database.rows[&key.named().1].clone();
    for name in [
        "sign", "wrap", "unwrap", "derive", "decrypt", "seal", "open",
    ] {
        for argument in [
            json!(row.sealed),
            json!(["muhar-sam-sealing-1", row.sealed]),
        ] {
            let reply = host
                .device
                .execute(json!({ name: argument }).to_string().as_bytes());
            let refusal = serde_json::from_slice::<Result<Value, Refusal>>(&reply)
                .unwrap()
                .unwrap_err();
            assert_eq!(refusal.code, Code::BadRequest);
        }
    }
    // What the commands that do exist would give it.
    assert_eq!(
        host.ask::<Value>(key.perform(muhar_protocol::SessionToken::random(), None)),
        Err(Code::Expired)
    );
    let mut own_terms = host.parties.terms();
    own_terms.officers = host.parties.officers[3..]
        .iter()
        .map(|key| key.officer.clone())
        .collect();
    assert_eq!(host.found(own_terms.clone()), Err(Code::NotApproved));
    assert_eq!(host.found(host.parties.terms()), Err(Code::NotOffered));
    let amendment = host.order(Action::Amend(own_terms.clone()), &[0]);
    assert_eq!(
        host.carry_out::<()>(Task::Obey(amendment)),
        Err(Code::NotApproved)
    );
    let now = host.device.time();
    for task in [
        Task::Import(key.named()),
        Task::StrikeOff(Vec::new(), now),
        Task::Key(Request::RestoreFailures(key.named(), None, now).into()),
    ] {
        assert_eq!(host.carry_out::<Value>(task), Err(Code::Unavailable));
    }
    // Nor can it hold a ceremony for officers of its own on a device that is still blank.
    assert_eq!(
        blank(host.parties.clone(), &[0, 1, 2]).found(own_terms),
        Err(Code::NotApproved)
    );

    host.sign(&key, PIN).unwrap();
    let verifier = json!(PIN.parse::<Pin>().unwrap().key_verifier(&key.id));
    let pin = std::fs::read_to_string(host.device.folder.path().join("pin")).unwrap();
    for secret in [verifier.as_str().unwrap(), pin.trim(), "wrapped_key"] {
        assert!(!holds_bytes(&host.device.replies, secret.as_bytes()));
    }
}

#[test]
fn r2_nothing_can_be_put_back() {
    let mut host = founded();
    let (key, stopped) = (host.enrol("demo"), host.enrol("stopped"));
    let old = host.database.clone();
    assert_eq!(host.sign(&key, WRONG_PIN), Err(Code::WrongPin));
    let grant = host.grant(&key.account, Purpose::Enrol, &BindingSecret::random());
    let (enrolment, suspension) = (
        host.initiation(&key.account, &grant),
        host.key_order(&stopped, Standing::Suspended),
    );
    for request in [&enrolment, &suspension] {
        host.ask::<Value>(request.clone()).unwrap();
    }
    let terms = Terms {
        threshold: 3,
        ..host.parties.terms()
    };
    let amendment = host.order(Action::Amend(terms), &[0, 1]);
    host.carry_out::<()>(Task::Obey(amendment)).unwrap();
    let another = host.initiation(
        &stopped.account,
        &host.grant(&stopped.account, Purpose::Enrol, &BindingSecret::random()),
    );

    for has_restarted in [false, true] {
        if has_restarted {
            host.device.cut_power();
            assert_eq!(
                host.call(&Command::Open(old.charter.clone().unwrap())),
                Ok(false)
            );
            assert!(matches!(
                host.submit(host.prepare(Task::Activate)),
                Ok(Decided::Closed)
            ));
            assert!(host.open());
        }
        // An older row, no row, and the whole older database, whose tree agrees with its rows.
        let missing = Database {
            rows: Default::default(),
            ..host.database.clone()
        };
        for false_rows in [
            &Database {
                rows: old.rows.clone(),
                ..host.database.clone()
            },
            &missing,
            &old,
        ] {
            let approval = host.approval(&key, PIN);
            assert_eq!(ask_with(&mut host, false_rows, approval), Code::Tampered);
        }
        for (request, code) in [
            (&enrolment, Code::BadGrant),
            (&another, Code::Suspended),
            (&suspension, Code::Expired),
        ] {
            let refusal = ask_with(&mut host, &old, request.clone());
            assert!(
                [code, Code::Tampered, Code::BadGrant].contains(&refusal),
                "{refusal:?}"
            );
        }
        assert_eq!(
            host.call(&Command::Open(old.charter.clone().unwrap())),
            Ok(false)
        );
    }
    assert_eq!(host.ask::<Value>(enrolment), Err(Code::BadGrant));
    assert_eq!(host.try_enrol("stopped", None).err(), Some(Code::Suspended));
    assert_eq!(host.describe(&key).unwrap().failures, 1);
    // The log's head is the device's too: the lines go on from where it was, and each try is among them.
    assert_eq!(
        host.call::<Status>(&Command::Status).unwrap().entries,
        host.database.lines.len() as u64
    );
    assert_eq!(
        host.entries("pin_checked")
            .iter()
            .filter(|entry| entry["outcome"] == "tampered")
            .count(),
        6
    );
}

/// With rows from another database, and the claim that they are new.
fn ask_with(host: &mut Host<impl Device>, rows: &Database, request: Request) -> Code {
    let own = std::mem::replace(&mut host.database, rows.clone());
    let mut asked = host.prepare(Task::Key(request.into()));
    (asked.as_of, host.database) = (own.head.1, own);
    host.see_through(asked).unwrap().unwrap_err()
}

#[test]
fn r3_no_free_guess() {
    let mut host = founded();
    let key = host.enrol("demo");
    // All that it can see before the commit, after which it cuts the power.
    let glimpse = |host: &mut Host<Real>, pin| {
        let approval = host.approval(&key, pin);
        let ticket = host.stage(approval);
        let sealed = host.seal(&[ticket]);
        let (closed, committed) = (sealed.closed.unwrap(), sealed.committed.unwrap());
        // Under the closed batch's own id, so that only the key is wrong.
        let guess = Committed {
            id: closed.id,
            ..committed
        };
        assert!(sealed.answers[0].is_none() && guess.open(&Software, &closed.encrypted).is_none());
        let described = host.submit(host.prepare(Task::Key(Request::Describe(key.named()).into())));
        assert!(matches!(described, Ok(Decided::Stale)));
        let checkpoint: Note = host.call(&Command::Checkpoint).unwrap();
        let status: Value = host.call(&Command::Status).unwrap();
        host.device.cut_power();
        assert_eq!(
            host.call::<()>(&Command::Commit(closed.id)),
            Err(Code::Expired)
        );
        assert!(
            host.open()
                && host
                    .seal(&[ticket])
                    .answers
                    .remove(0)
                    .unwrap()
                    .is_err_and(|lost| lost.code == Code::Unavailable)
        );
        // The time in it has up to ten characters fewer when its last digits are zeros.
        (checkpoint.text, status, closed.encrypted.len())
    };
    for failures in 0..5 {
        // The fifth wrong PIN would add an entry of its own.
        let (right, wrong) = (glimpse(&mut host, PIN), glimpse(&mut host, WRONG_PIN));
        assert!((&right.0, &right.1) == (&wrong.0, &wrong.1) && right.2.abs_diff(wrong.2) < 30);
        assert_eq!(host.describe(&key).unwrap().failures, failures);

        // One that is committed counts, though the power goes before anyone has heard of it.
        let approval = host.approval(&key, WRONG_PIN);
        host.stage(approval);
        let closed = host.seal(&[]).closed.unwrap();
        host.database.batches.insert(closed.id, closed.encrypted);
        host.call::<()>(&Command::Commit(closed.id)).unwrap();
        host.restart();
    }
    assert_eq!(host.sign(&key, PIN), Err(Code::Locked));
}

/// On a clock that stands still, so that even the lengths must be the same.
#[test]
fn r3_right_and_wrong_pins_make_the_same_calls_and_batches_of_one_length() {
    type Make = fn(&mut Host<Soft>, &Key, &str) -> Request;
    let requests: [Make; 3] = [
        |host, key, pin| host.approval(key, pin),
        |host, key, pin| {
            host.key_request(key, None, None, |nonce, binding| KeyAction::ChangePin {
                old: key.proof(pin, nonce, binding),
                new: "another 7391".parse().unwrap(),
            })
        },
        |host, key, pin| {
            host.key_request(
                key,
                None,
                Some(&Authenticator::default()),
                |nonce, binding| KeyAction::BindPasskey(key.proof(pin, nonce, binding)),
            )
        },
    ];
    let mut host = Host::in_software(|_| {});
    let key = host.enrol("demo");
    for _ in 0..5 {
        for make in requests {
            let [right, wrong] = [PIN, WRONG_PIN].map(|pin| {
                let request = make(&mut host, &key, pin);
                host.device.calls.take();
                host.stage(request);
                let seen = (
                    host.device.calls.take(),
                    host.seal(&[]).closed.unwrap().encrypted.len(),
                );
                host.restart();
                seen
            });
            assert_eq!(right, wrong);
        }
        assert_eq!(host.sign(&key, WRONG_PIN), Err(Code::WrongPin));
    }
}

#[test]
fn r4_no_signature_outside_the_log() {
    let mut host = founded();
    for event in [
        "signed",
        "pin_checked",
        "restored",
        "charter_amended",
        "key_destroyed",
    ] {
        let forged = serde_json::from_value(json!({ "event": event, "outcome": "ok" })).unwrap();
        assert_eq!(
            host.carry_out::<()>(Task::Note(forged)),
            Err(Code::BadRequest)
        );
    }

    let demo = Demo::start("--hosting ttp --sam resident");
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    kms.sign(&key, crate::harness::PIN).unwrap();
    crate::audit::export_to(&demo, "sam.toml", "before");
    assert_holds(
        &verdict(&demo, "before --key before/key"),
        "Signatures checked: 1",
    );
    // The host drops the signature's entry, and goes on.
    let harmless = r#"replace(entry, '"event":"signed"', '"event":"reloaded"')"#;
    demo.sql(
        "sam",
        &format!("UPDATE audit_entries SET entry = {harmless}"),
    );
    demo.crash("sam");
    kms.sign(&key, crate::harness::PIN).unwrap();
    demo.run("muhar audit export --config sam.toml --out after")
        .fails_with("do not match their checkpoint");
    assert_holds(&verdict(&demo, "after --key before/key"), "FAILED");
    // And it has no key with which to sign another history, or to start one.
    demo.run("muhar audit init --config sam.toml")
        .fails_with("no [token]");
}

#[test]
fn r5_power_cut_at_any_step_loses_nothing_acknowledged_and_needs_no_officer() {
    let mut host = founded();
    let earlier = host.enrol("earlier");
    for steps in 0..5 {
        let (key, acceptance) = host.begin_enrolment("demo", PIN, None, |_| {}).unwrap();
        let ticket = host.stage(acceptance);
        let closed = (steps >= 1).then(|| host.seal(&[]).closed.unwrap());
        if let Some(closed) = closed.filter(|_| steps >= 2) {
            host.database.batches.insert(closed.id, closed.encrypted);
            if steps >= 3 {
                host.call::<()>(&Command::Commit(closed.id)).unwrap();
            }
        }
        let is_acknowledged = steps >= 4 && host.seal(&[ticket]).answers.remove(0).unwrap().is_ok();
        // Twice, so that the recovery itself is cut short once.
        host.device.cut_power();
        host.seal(&[]);
        host.restart();
        assert_eq!(is_acknowledged, steps == 4);
        assert_eq!(
            host.sign(&key, PIN),
            if steps >= 3 {
                Ok(())
            } else {
                Err(Code::UnknownKey)
            },
            "{steps}"
        );
        host.sign(&earlier, PIN).unwrap();
    }
    assert!(host.entries("restored").is_empty());

    // So too for the ceremony, whose keys are in the token before any batch names them.
    let mut host = blank(host.parties.clone(), &[0, 1, 2]);
    host.submit(host.prepare(Task::Found(host.parties.terms(), "sam/1".into())))
        .unwrap();
    host.device.cut_power();
    host.found(host.parties.terms()).unwrap();
    let key = host.enrol("demo");
    host.sign(&key, PIN).unwrap();
}

#[test]
fn r6_going_back_takes_a_quorum() {
    let mut host = founded();
    let key = host.enrol("demo");
    let first = host.database.clone();
    host.enrol("later");
    let backup = host.database.clone();
    assert_eq!(host.sign(&key, WRONG_PIN), Err(Code::WrongPin));

    let too_few = host.restoration(&backup, &[0]);
    assert_eq!(host.restore(&backup, too_few), Err(Code::NotApproved));
    // An order holds for one backup, one device, and until that device next does anything.
    let overtaken = host.restoration(&backup, &[0, 1]);
    let Task::Recover(order, charter, _) = overtaken.clone() else {
        unreachable!()
    };
    assert_eq!(
        host.restore(
            &first,
            Task::Recover(order, charter, Start::Head(first.head.3.clone()))
        ),
        Err(Code::Tampered)
    );
    let mut standby = blank(host.parties.clone(), &[0, 1, 2]);
    standby.call::<Value>(&Command::Offer).unwrap();
    assert_eq!(
        standby.restore(&backup, overtaken.clone()),
        Err(Code::Expired)
    );
    assert_eq!(host.sign(&key, WRONG_PIN), Err(Code::WrongPin));
    assert_eq!(host.restore(&backup, overtaken), Err(Code::Expired));

    let order = host.restoration(&backup, &[0, 2]);
    host.device.cut_power();
    host.restore(&backup, order.clone()).unwrap();
    assert_eq!(
        host.entries("restored")[0]["officers"],
        json!(["officer0", "officer2"])
    );
    assert_eq!(host.try_enrol("early", None).err(), Some(Code::Unavailable));
    assert_eq!(
        host.ask(Request::RestoreFailures(
            key.named(),
            Some(2),
            host.device.time()
        )),
        Ok(true)
    );
    assert_eq!(host.carry_out(Task::EndRecovery), Ok(2));
    assert_eq!(host.restore(&backup, order), Err(Code::Expired));
    assert_eq!(host.describe(&key).unwrap().failures, 2);

    // Officers who have left are still a quorum of the backup's charter, but not of any device's.
    let officers = host.parties.officers[2..]
        .iter()
        .map(|key| key.officer.clone())
        .collect();
    let amendment = host.order(
        Action::Amend(Terms {
            officers,
            ..host.parties.terms()
        }),
        &[0, 1],
    );
    host.carry_out::<()>(Task::Obey(amendment)).unwrap();
    let (newest, mut standby) = (
        host.database.clone(),
        blank(host.parties.clone(), &[2, 3, 4]),
    );
    for device in [&mut host, &mut standby] {
        let order = device.restoration(&backup, &[0, 1]);
        assert_eq!(device.restore(&backup, order), Err(Code::NotApproved));
    }
    let order = standby.restoration(&newest, &[3, 4]);
    standby.restore(&newest, order).unwrap();
    standby.carry_out::<u64>(Task::EndRecovery).unwrap();
    standby.sign(&key, PIN).unwrap();
}

#[test]
fn r6_blank_device_takes_no_charter_that_names_the_hosts_keys_as_its_officers() {
    let own = Host::in_software(|_| {});
    let known = muhar_rig::Parties::new(own.device.time());
    let mut charter = own.database.charter.as_ref().unwrap().unverified().unwrap();
    let mut victim = Host::new(
        Soft::new(known.terms(), own.device.time()),
        own.parties.clone(),
    );
    for has_both in [false, true] {
        // The host's officers have the names of the real ones, whose public keys it adds.
        charter
            .terms
            .officers
            .extend(known.terms().officers.into_iter().filter(|_| has_both));
        let unsigned = Unsigned::new(&charter);
        let signature = own.device.sign(keys::ALL[5].0, &unsigned.digest()).unwrap();
        let forged = Database {
            charter: Some(unsigned.finish(signature)),
            ..own.database.clone()
        };
        let order = victim.restoration(&forged, &[0, 1]);
        assert_eq!(victim.restore(&forged, order), Err(Code::NotApproved));
        assert!(!victim.device.holds(keys::WRAPPING).unwrap());
    }
}

#[test]
fn r6_master_keys_and_the_recovery_key_are_never_in_clear_on_the_host() {
    struct Overheard(Soft, Vec<u8>);
    impl Device for Overheard {
        fn execute(&mut self, command: &[u8]) -> Vec<u8> {
            let reply = self.0.execute(command);
            self.1.extend([command, &reply].concat());
            reply
        }
        fn cut_power(&mut self) {}
        fn time(&self) -> jiff::Timestamp {
            self.0.time()
        }
    }
    let first = Host::in_software(|_| {});
    let mut host = Host::new(
        Overheard(
            Soft::new(first.parties.terms(), first.device.time()),
            Vec::new(),
        ),
        first.parties.clone(),
    );
    let order = host.restoration(&first.database, &[0, 1]);
    host.restore(&first.database, order).unwrap();

    // Everything in base64 or hex is decoded, and again inside that.
    fn unfold(bytes: &[u8], all: &mut Vec<u8>) {
        all.extend(bytes);
        for text in bytes
            .split(|&byte| byte == b'"')
            .filter(|text| text.len() >= 32 && text.len() < bytes.len())
        {
            all.extend(hex::decode(text).unwrap_or_default());
            if let Ok(Blob(inner)) = serde_json::from_value(String::from_utf8_lossy(text).into()) {
                unfold(&inner, all);
            }
        }
    }
    let mut seen = Vec::new();
    unfold(
        &[
            host.device.1.clone(),
            serde_json::to_vec(&host.database.charter).unwrap(),
        ]
        .concat(),
        &mut seen,
    );
    let charter: Charter = host
        .database
        .charter
        .as_ref()
        .unwrap()
        .unverified()
        .unwrap();
    assert!(
        holds_bytes(&seen, &charter.key)
            && holds_bytes(&seen, charter.keys[0].record.copy.as_ref().unwrap())
    );
    let recovery = muhar_custody::recover(&charter, &first.parties.officers[..2]).unwrap();
    let keys = host.device.0.keys.take().into_values();
    assert_eq!(keys.len(), 8);
    for secret in keys.chain([recovery[0].1.to_vec()]) {
        assert!(!holds_bytes(&seen, &secret));
    }
}

#[test]
fn r7_state_does_not_grow_with_the_tree() {
    let mut host = moved_with_the_longest_log_and_most_officers();
    let grants: Vec<_> = (0..12_000)
        .map(|_| (GrantId::random(), host.device.time()))
        .collect();
    let mut largest = 0;
    for grants in grants.chunks(64) {
        host.carry_out::<()>(Task::ImportGrants(grants.into()))
            .unwrap();
        largest = largest.max(host.device.nvram.borrow().len());
    }
    assert!((3000..=4000).contains(&largest), "{largest}");
    host.carry_out::<u64>(Task::EndRecovery).unwrap();

    // It has let go of nodes, since it needs the host's for some names; and with them it knows each.
    assert!(host.database.nodes.len() > 4096);
    let now = host.device.time();
    let mut forgotten = 0;
    for (grant, _) in grants.iter().step_by(40) {
        let mut asked = host.prepare(Task::ForgetGrants(vec![*grant], now));
        asked.nodes.clear();
        forgotten += usize::from(host.see_through(asked) == Some(Err(Code::Tampered)));
        assert_eq!(host.carry_out(Task::ForgetGrants(vec![*grant], now)), Ok(0));
    }
    assert!(forgotten > 0);
    host.wait(24 * 3600 + 1);
    let some: Vec<_> = grants[..64].iter().map(|grant| grant.0).collect();
    assert_eq!(host.carry_out(Task::ForgetGrants(some.clone(), now)), Ok(0));
    assert_eq!(
        host.carry_out(Task::ForgetGrants(some, host.device.time())),
        Ok(64)
    );
}

/// A device in the middle of a move, from a single-process SAM that is made up for it.
fn moved_with_the_longest_log_and_most_officers() -> Host<Soft> {
    let more = (5..18).map(|number| {
        muhar_custody::OfficerKey::generate(format!("officer{number}").parse().unwrap())
            .unwrap()
            .officer
    });
    let old = Host::in_software(|terms| terms.officers.extend(more));
    let (mut charter, now) = (
        old.database.charter.as_ref().unwrap().unverified().unwrap(),
        old.device.time(),
    );
    charter.device = None;
    let [.., (sealing, _), (standby, _)] = keys::ALL;
    let unsigned = Unsigned::new(&charter);
    let signature = old.device.sign(standby, &unsigned.digest()).unwrap();

    // One short of the most peaks that a log may have, and far from a carry.
    let (origin, size) = (
        format!("muhar/sam/{}/0123456789abcdef", "n".repeat(32)),
        (1u64 << 47) - 4,
    );
    let peaks = muhar_audit::Frontier::new(size, vec![Default::default(); 45]).unwrap();
    let mac = mac_fields(
        b"secret",
        &[
            b"muhar/1 log head",
            origin.as_bytes(),
            &size.to_be_bytes(),
            &peaks.root().0,
            &[0; 32],
        ],
    );
    let secret = old
        .device
        .seal(
            sealing,
            &hash_fields(&[b"muhar/1 log secret", origin.as_bytes()]),
            b"secret",
        )
        .unwrap();
    let start = Start::Log {
        log: LogHead {
            origin,
            size,
            last: Digest::default(),
            peaks: Blob(vec![0; 45 * 32]),
        },
        secret: Blob(secret),
        mac: Digest(mac),
    };

    let mut host = Host::new(
        Soft::new(old.device.terms.clone(), now),
        old.parties.clone(),
    );
    host.database.first_line = size;
    let offer: Signed<Recipient> = host.call(&Command::Offer).unwrap();
    let (fingerprint, aim) = (
        offer.unverified().unwrap().fingerprint(),
        Aim::Move {
            entries: size,
            log_key: "key".into(),
        },
    );
    let mut file = OrderFile::draft_recovery(&charter, aim, Some(offer), now).unwrap();
    for officer in &old.parties.officers[..2] {
        file.sign_for(officer, Some(fingerprint), now).unwrap();
    }
    host.carry_out::<()>(Task::Recover(file.0, unsigned.finish(signature), start))
        .unwrap();
    host
}
