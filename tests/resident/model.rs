//! Random commands, replays, old rows and power cuts at every step of a batch, against a plain model.

use std::collections::HashMap;

use muhar_protocol::api::{Code, SignerAuthenticated};
use muhar_protocol::{Digest, KeyAction, SessionToken};
use muhar_rig::{Host, Key, Soft, abuse};
use muhar_sam_core::device::{Closed, Command, Decide, Decided, Task, Ticket};
use muhar_sam_core::{Request, SealedRecord};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

#[derive(Clone, Copy, Debug)]
enum Step {
    Guess {
        key: usize,
        right: bool,
    },
    ChangePin {
        key: usize,
        right: bool,
    },
    Reset {
        key: usize,
    },
    Sign,
    Replay(usize),
    /// A guess with a row that the key once had.
    OldRow {
        key: usize,
        which: usize,
    },
    /// The host's next step with a batch.
    Advance,
    /// It asks for answers, and stores nothing.
    Peek,
    CutPower,
    CutHost,
}

/// All that matters of the device.
#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    /// For each key: its wrong PINs in a row, the number of its PIN, and how often it was written.
    keys: [(u32, u32, i64); 2],
    wrong_pins: usize,
    signatures: usize,
}

struct Expected {
    /// Any of these, where `None` is success.
    answers: Vec<Option<Code>>,
    /// The key and PIN of the session that it would begin.
    session: Option<(usize, u32)>,
    is_committed: bool,
}

struct Run {
    host: Host<Soft>,
    keys: [Key; 2],
    /// As the open batch, the closed one and NVRAM leave it.
    open: Model,
    closed: Option<(Model, Vec<Ticket>)>,
    committed: Model,
    staged: Vec<Ticket>,
    waiting: HashMap<Ticket, Expected>,
    in_hand: Option<(Closed, bool)>,
    sessions: Vec<(usize, u32, SessionToken)>,
    sent: Vec<Value>,
    old_rows: [Vec<SealedRecord>; 2],
    heard: Vec<Digest>,
}

fn pin(number: u32) -> String {
    if number == 0 {
        muhar_rig::PIN.into()
    } else {
        format!("PIN number {number}")
    }
}

impl Run {
    fn new() -> Self {
        let mut host = Host::in_software(|_| {});
        let keys = ["one", "two"].map(|account| host.enrol(account));
        let (open, closed, committed, staged, waiting, in_hand, sessions, sent, old_rows, heard) =
            Default::default();
        Self {
            host,
            keys,
            open,
            closed,
            committed,
            staged,
            waiting,
            in_hand,
            sessions,
            sent,
            old_rows,
            heard,
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Guess { key, right } | Step::ChangePin { key, right } => {
                let ((failures, number, revision), own) =
                    (self.open.keys[key], self.keys[key].clone());
                let (given, is_change) = (
                    pin(number + u32::from(!right)),
                    matches!(step, Step::ChangePin { .. }),
                );
                let request = match is_change {
                    true => self.host.key_request(&own, None, None, |nonce, binding| {
                        KeyAction::ChangePin {
                            old: own.proof(&given, nonce, binding),
                            new: pin(number + 1).parse().unwrap(),
                        }
                    }),
                    false => self.host.approval(&own, &given),
                };
                let answer = if failures == 5 {
                    Some(Code::Locked)
                } else {
                    (!right).then_some(Code::WrongPin)
                };
                if self.send(key, request, answer, (!is_change).then_some((key, number)))
                    && failures < 5
                {
                    self.open.keys[key] = (
                        if right { 0 } else { failures + 1 },
                        number + u32::from(right && is_change),
                        revision + 1,
                    );
                    self.open.wrong_pins += usize::from(!right);
                }
            }
            Step::Reset { key } => {
                let (_, number, revision) = self.open.keys[key];
                let request = self
                    .host
                    .key_request(&self.keys[key].clone(), None, None, |_, _| {
                        KeyAction::ResetPin(pin(number + 1).parse().unwrap())
                    });
                if self.send(key, request, None, None) {
                    self.open.keys[key] = (0, number + 1, revision + 1);
                }
            }
            Step::Sign => {
                let Some((key, approved_with, token)) = self.sessions.pop() else {
                    return;
                };
                let (failures, number, _) = self.open.keys[key];
                let answer = if failures == 5 {
                    Some(Code::Locked)
                } else {
                    (number != approved_with).then_some(Code::Expired)
                };
                if self.send(key, self.keys[key].perform(token, None), answer, None) {
                    self.open.signatures += usize::from(answer.is_none());
                }
            }
            Step::Replay(which) if !self.sent.is_empty() => {
                let again =
                    serde_json::from_value(self.sent[which % self.sent.len()].clone()).unwrap();
                self.submit(again, vec![Some(Code::Expired), Some(Code::Tampered)], None);
            }
            Step::OldRow { key, which } => {
                let rows = self.old_rows[key]
                    .iter()
                    .filter(|row| row.revision < self.committed.keys[key].2);
                let Some(row) = rows.cycle().nth(which).cloned() else {
                    return;
                };
                let request = self
                    .host
                    .approval(&self.keys[key].clone(), &pin(self.open.keys[key].1));
                let asked = Decide {
                    record: Some(row),
                    as_of: u64::MAX,
                    ..self.host.prepare(Task::Key(request.into()))
                };
                assert!(self.submit(asked, vec![Some(Code::Tampered)], None));
            }
            Step::Advance => self.advance(),
            Step::Peek => drop(self.seal()),
            Step::CutPower => {
                self.host.restart();
                (self.open, self.closed, self.staged) = (self.committed.clone(), None, Vec::new());
                let lost = self
                    .host
                    .seal(
                        &self
                            .waiting
                            .drain()
                            .map(|(ticket, _)| ticket)
                            .collect::<Vec<_>>(),
                    )
                    .answers;
                assert!(lost.into_iter().all(|answer| {
                    answer
                        .unwrap()
                        .is_err_and(|lost| lost.code == Code::Unavailable)
                }));
                (self.in_hand, self.sessions) = (None, Vec::new());
                self.check_durable();
            }
            Step::CutHost => self.in_hand = None,
            Step::Replay(_) => {}
        }
    }

    /// Gives whether it was staged, which it must be exactly if the host has the key's newest row.
    fn send(
        &mut self,
        key: usize,
        request: Request,
        answer: Option<Code>,
        session: Option<(usize, u32)>,
    ) -> bool {
        let asked = self.host.prepare(Task::Key(request.into()));
        let row = asked.record.clone().unwrap();
        self.sent.push(serde_json::to_value(&asked).unwrap());
        let is_staged = self.submit(asked, vec![answer], session);
        assert_eq!(is_staged, row.revision == self.open.keys[key].2);
        self.old_rows[key].push(row);
        is_staged
    }

    fn submit(
        &mut self,
        asked: Decide,
        answers: Vec<Option<Code>>,
        session: Option<(usize, u32)>,
    ) -> bool {
        match self.host.submit(asked) {
            Ok(Decided::Later(ticket)) => {
                self.staged.push(ticket);
                self.waiting.insert(
                    ticket,
                    Expected {
                        answers,
                        session,
                        is_committed: false,
                    },
                );
                true
            }
            Ok(Decided::Stale) => false,
            _ => panic!("an answer came before its batch"),
        }
    }

    fn advance(&mut self) {
        match self.in_hand.take() {
            None => {
                let (committed, closed) = self.seal();
                self.host.apply(&committed);
                self.in_hand = closed.map(|closed| (closed, false));
            }
            Some((closed, false)) => {
                self.host
                    .database
                    .batches
                    .insert(closed.id, closed.encrypted.clone());
                self.in_hand = Some((closed, true));
            }
            Some((closed, true)) => {
                self.host.call::<()>(&Command::Commit(closed.id)).unwrap();
                let (model, tickets) = self.closed.take().unwrap();
                self.committed = model;
                tickets
                    .iter()
                    .for_each(|ticket| self.waiting.get_mut(ticket).unwrap().is_committed = true);
            }
        }
    }

    /// No guess is free: an answer comes exactly when its batch is in NVRAM, and is the model's.
    fn seal(&mut self) -> (muhar_sam_core::device::Committed, Option<Closed>) {
        if self.closed.is_none() && !self.staged.is_empty() {
            self.closed = Some((self.open.clone(), std::mem::take(&mut self.staged)));
        }
        let tickets: Vec<_> = self.waiting.keys().copied().collect();
        let sealed = self.host.seal(&tickets);
        assert_eq!(sealed.closed.is_some(), self.closed.is_some());
        for (ticket, answer) in tickets.iter().zip(sealed.answers) {
            assert_eq!(answer.is_some(), self.waiting[ticket].is_committed);
            let Some(answer) = answer else { continue };
            let expected = self.waiting.remove(ticket).unwrap();
            let code = answer.as_ref().err().map(|refusal| refusal.code);
            assert!(
                expected.answers.contains(&code),
                "{code:?}, and not {:?}",
                expected.answers
            );
            match (answer, expected.session) {
                (Ok(reply), Some((key, number))) => {
                    let SignerAuthenticated { session_token, .. } =
                        serde_json::from_str(reply.get()).unwrap();
                    self.sessions.push((key, number, session_token));
                }
                (Ok(reply), None) => {
                    let reply: Value = serde_json::from_str(reply.get()).unwrap();
                    let signature = serde_json::from_value(reply["signatures"][0].clone());
                    self.heard
                        .extend(signature.map(|value: muhar_protocol::Blob| Digest::of(&value)));
                }
                _ => {}
            }
        }
        (sealed.committed.unwrap(), sealed.closed)
    }

    /// Nothing acknowledged is lost, and nothing else has come to be.
    fn check_durable(&mut self) {
        let count = |entries: &[Value], outcome: &str| {
            entries
                .iter()
                .filter(|entry| entry["outcome"] == outcome)
                .count()
        };
        let signed = self.host.entries("signed");
        assert_eq!(
            count(&self.host.entries("pin_checked"), "wrong_pin"),
            self.committed.wrong_pins
        );
        assert_eq!(count(&signed, "ok"), self.committed.signatures);
        assert!(self.heard.iter().all(|hash| {
            signed
                .iter()
                .any(|entry| entry["signatures"][0] == hash.to_string())
        }));
        for (key, (failures, _, revision)) in self.keys.iter().zip(self.committed.keys) {
            assert_eq!(self.host.describe(key).unwrap().failures, failures);
            assert_eq!(self.host.database.rows[&key.named().1].revision, revision);
        }
    }
}

fn step() -> impl Strategy<Value = Step> {
    let key = || prop::bool::weighted(0.25).prop_map(usize::from);
    prop_oneof![
        8 => (key(), prop::bool::weighted(0.25)).prop_map(|(key, right)| Step::Guess { key, right }),
        1 => (key(), any::<bool>()).prop_map(|(key, right)| Step::ChangePin { key, right }),
        1 => key().prop_map(|key| Step::Reset { key }),
        3 => Just(Step::Sign),
        2 => any::<usize>().prop_map(Step::Replay),
        1 => (key(), 0..20usize).prop_map(|(key, which)| Step::OldRow { key, which }),
        24 => Just(Step::Advance),
        2 => Just(Step::Peek),
        2 => Just(Step::CutPower),
        1 => Just(Step::CutHost),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..Default::default() })]

    #[test]
    fn device_follows_the_model_through_replays_old_rows_and_power_cuts(steps in prop::collection::vec(step(), 50..250)) {
        let mut run = Run::new();
        steps.into_iter().chain([Step::CutPower]).for_each(|step| run.take(step));
    }

    #[test]
    fn core_answers_any_spoilt_command_and_keeps_its_state(inputs in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..14), 20)) {
        let mut host = Host::in_software(|_| {});
        let key = host.enrol("demo");
        inputs.iter().for_each(|input| abuse(&mut host, &key, input));
    }
}
