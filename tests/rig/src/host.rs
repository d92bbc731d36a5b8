//! The host's steps, one at a time.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use jiff::Timestamp;
use muhar_custody::{Charter, Terms};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Blob, Call, CeremonyId, CertificateId, Digest, GrantId, Signed, Software};
use muhar_sam_core::device::{
    Command, Committed, Decide, Decided, MAX_DEPTH, Sealed, Task, Ticket, names,
};
use muhar_sam_core::{Answer, Request, SealedRecord, Write};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Device, Parties, Soft};

/// A copy of it is a backup.
#[derive(Clone, Default)]
pub struct Database {
    pub rows: BTreeMap<CertificateId, SealedRecord>,
    pub nodes: BTreeMap<String, Blob>,
    pub grants: Vec<GrantId>,
    /// The log, from the entry of this number on.
    pub first_line: u64,
    pub lines: Vec<String>,
    pub charter: Option<Signed<Charter>>,
    /// The last batch that was applied, its number and time, and the sealed head that it left.
    pub head: (Digest, u64, Timestamp, Blob),
    pub batches: HashMap<Digest, Blob>,
}

pub struct Host<D> {
    pub device: D,
    pub database: Database,
    pub parties: Rc<Parties>,
    /// Of the calls that it makes.
    pub ceremony: CeremonyId,
}

impl Host<Soft> {
    /// After its ceremony, on terms that `edit` may change.
    pub fn in_software(edit: impl FnOnce(&mut Terms)) -> Self {
        let now = Timestamp::constant(1_800_000_000, 0);
        let parties = Parties::new(now);
        let mut terms = parties.terms();
        edit(&mut terms);
        let mut host = Self::new(Soft::new(terms.clone(), now), parties.into());
        host.found(terms).unwrap();
        host
    }

    pub fn wait(&mut self, seconds: i64) {
        self.device
            .now
            .set(self.device.time() + jiff::SignedDuration::from_secs(seconds));
    }
}

impl<D: Device> Host<D> {
    pub fn new(device: D, parties: Rc<Parties>) -> Self {
        Self {
            device,
            database: Database::default(),
            parties,
            ceremony: CeremonyId::random(),
        }
    }

    pub fn found(&mut self, terms: Terms) -> Result<(), Code> {
        self.carry_out(Task::Found(terms, "sam/1".into()))
    }

    pub fn call<T: DeserializeOwned>(&mut self, command: &Command) -> Result<T, Code> {
        self.exchange(&serde_json::to_vec(command).unwrap()).0
    }

    /// Gives the bytes that follow the reply's JSON too.
    pub fn exchange<T: DeserializeOwned>(&mut self, command: &[u8]) -> (Result<T, Code>, Blob) {
        let reply = self.device.execute(command);
        let mut values = serde_json::Deserializer::from_slice(&reply).into_iter();
        let first: Result<T, Refusal> = values.next().unwrap().unwrap();
        let rest = Blob(reply[values.byte_offset()..].into());
        (first.map_err(|refusal| refusal.code), rest)
    }

    /// The task with its rows, as an honest host would read them now.
    pub fn prepare(&self, task: Task) -> Decide {
        let (
            needs,
            Database {
                rows, nodes, head, ..
            },
        ) = (task.needs(), &self.database);
        let places = names(&needs).into_iter().flat_map(|name| {
            (0..=MAX_DEPTH).map(move |depth| name.to_string()[..depth].to_owned())
        });
        Decide {
            call: Call {
                ceremony: self.ceremony,
                now: self.device.time(),
                caller: "test".into(),
                source: None,
            },
            task,
            record: needs.key.and_then(|key| rows.get(&key).cloned()),
            nodes: places
                .filter_map(|place| Some((place.clone(), nodes.get(&place)?.clone())))
                .collect(),
            as_of: head.1,
        }
    }

    pub fn submit(&mut self, asked: Decide) -> Result<Decided, Code> {
        self.call(&Command::Decide(asked.into()))
    }

    /// Has the device decide, and gives the ticket.
    pub fn stage(&mut self, request: Request) -> Ticket {
        match self.submit(self.prepare(Task::Key(request.into()))) {
            Ok(Decided::Later(ticket)) => ticket,
            _ => panic!("the request was not staged"),
        }
    }

    pub fn seal(&mut self, tickets: &[Ticket]) -> Sealed {
        let command = serde_json::to_vec(&Command::Seal(tickets.into())).unwrap();
        let (sealed, encrypted) = self.exchange(&command);
        let mut sealed: Sealed = sealed.unwrap();
        if let Some(closed) = &mut sealed.closed {
            closed.encrypted = encrypted;
        }
        sealed
    }

    /// Gives whether the batch followed the database, and so was applied.
    pub fn apply(&mut self, batch: &Committed) -> bool {
        let database = &mut self.database;
        let Some(encrypted) = database
            .batches
            .get(&batch.id)
            .filter(|_| batch.parent == database.head.0)
        else {
            return false;
        };
        let (changes, lines, head) = batch.open(&Software, encrypted).unwrap();
        assert_eq!(
            changes.first,
            database.first_line + database.lines.len() as u64
        );
        for write in changes.writes {
            match write {
                Write::Insert(row, _) | Write::Update(row) | Write::Renew(row) => {
                    drop(database.rows.insert(row.certificate_id, row))
                }
                Write::Destroy(key, _) => database.rows.retain(|_, row| row.key_id != key),
                Write::UseGrant(grant, _) => database.grants.push(grant),
                Write::ForgetGrant(grant) => database.grants.retain(|used| *used != grant),
                Write::Charter(signed) => database.charter = Some(signed),
                Write::KeepUntil(..) | Write::Notice(_) | Write::Succession(_) => {}
            }
        }
        database.nodes.extend(changes.nodes);
        database.lines.extend(lines);
        database.head = (batch.id, batch.number, changes.time, head);
        database.batches.remove(&batch.id);
        true
    }

    /// Takes every batch through all its steps. Gives the tickets' answers.
    pub fn settle(&mut self, tickets: &[Ticket]) -> Vec<Result<Value, Code>> {
        loop {
            let Sealed {
                committed, closed, ..
            } = self.seal(&[]);
            if let Some(batch) = committed.filter(|_| {
                closed
                    .as_ref()
                    .is_none_or(|closed| closed.parent != self.database.head.0)
            }) {
                self.apply(&batch);
            }
            let Some(closed) = closed else {
                let answers = self.seal(tickets).answers.into_iter();
                return answers.map(|answer| read(answer.unwrap())).collect();
            };
            self.database.batches.insert(closed.id, closed.encrypted);
            self.call::<()>(&Command::Commit(closed.id)).unwrap();
        }
    }

    /// As after a start. Gives whether the device took the stored charter.
    pub fn open(&mut self) -> bool {
        self.settle(&[]);
        self.call(&Command::Open(self.database.charter.clone().unwrap()))
            .unwrap()
    }

    pub fn restart(&mut self) {
        self.device.cut_power();
        assert!(self.open());
    }

    /// Submits what a test has prepared, and sees it through. `None` if the device calls it stale.
    pub fn see_through(&mut self, asked: Decide) -> Option<Result<Value, Code>> {
        match self.submit(asked) {
            Ok(Decided::Now(reply)) => Some(read(Ok(reply))),
            Ok(Decided::Later(ticket)) => self.settle(&[ticket]).pop(),
            Ok(Decided::Stale) => None,
            Ok(Decided::Closed) => panic!("the device has no charter"),
            Err(code) => Some(Err(code)),
        }
    }

    pub fn carry_out<T: DeserializeOwned>(&mut self, task: Task) -> Result<T, Code> {
        let answer = self
            .see_through(self.prepare(task))
            .expect("the rows are stale");
        answer.map(|reply| serde_json::from_value(reply).unwrap())
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: Request) -> Result<T, Code> {
        self.carry_out(Task::Key(request.into()))
    }

    /// The log's entries of one event.
    pub fn entries(&self, event: &str) -> Vec<Value> {
        let all = self
            .database
            .lines
            .iter()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        all.filter(|entry| entry["event"] == event).collect()
    }
}

fn read(answer: Answer) -> Result<Value, Code> {
    let reply = answer.map_err(|refusal| refusal.code)?;
    Ok(serde_json::from_str(reply.get()).unwrap())
}
