//! All that a host can say to a device. Nothing here wraps, opens or signs on its word (R1).

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::custody::{Action, Charter, SignedOrder, Terms};
use muhar_portable::{
    Blob, Call, CeremonyId, CertificateId, Digest, Event, GrantId, Outcome, Signed, Username,
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::state::{LogHead, Stage, Ticket, grant_name, key_name, suspension_name};
use crate::{KeyRef, Needs, Request, SealedRecord};

pub const MAX_COMMAND_BYTES: usize = 2 << 20;
/// In one task.
pub const MAX_GRANTS: usize = 64;

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Status,
    /// Gives whether this is the device's charter.
    Open(Signed<Charter>),
    Decide(Box<Decide>),
    /// With the tickets whose answers are wanted.
    Seal(Vec<Ticket>),
    Commit(Digest),
    Checkpoint,
    Brief(Box<Action>),
    Offer,
    Tidy,
}

#[derive(Deserialize, Serialize)]
pub struct Decide {
    pub call: Call,
    pub task: Task,
    /// The row of the key that the task needs, and the nodes on the way to its names, by place.
    pub record: Option<SealedRecord>,
    pub nodes: BTreeMap<String, Blob>,
    /// The number of a batch that the host had applied before it read those. With 0, whatever
    /// it has left out is taken for stale, and not for false.
    pub as_of: u64,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Decided {
    /// Nothing was changed or logged.
    Now(Box<RawValue>),
    Later(Ticket),
    /// Nothing was spent. The host must apply what is waiting, and read again.
    Stale,
    /// The device has started again, and needs its charter.
    Closed,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    Key(Box<Request>),
    Note(HostEvent),
    /// With the time that the host's guarded clock gives. Says how many were due.
    ForgetGrants(Vec<GrantId>, Timestamp),

    /// The ceremony, with the name of the log.
    Found(Terms, String),
    /// An order to amend or to rotate.
    Obey(SignedOrder),
    Activate,
    Retire,

    Recover(SignedOrder, Signed<Charter>, Start),
    Import(KeyRef),
    ImportGrants(Vec<(GrantId, Timestamp)>),
    /// With the transcript of a lost amendment, and its time.
    StrikeOff(Vec<String>, Timestamp),
    EndRecovery,
}

/// What a device goes on from.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Start {
    /// As a batch gave it, sealed.
    Head(Blob),
    /// A single-process SAM's, with its sealed secret and the HMAC that was made with that.
    Log {
        log: LogHead,
        secret: Blob,
        mac: Digest,
    },
}

/// The fields of an entry that a host may give. None of them is a decision's own.
#[derive(Clone, Deserialize, Serialize)]
pub struct HostEvent {
    pub event: Event,
    pub outcome: Outcome,
    pub ceremony: Option<CeremonyId>,
    pub account: Option<Username>,
    pub certificate_id: Option<CertificateId>,
    pub reason: Option<String>,
    pub count: Option<usize>,
    pub effective: Option<Timestamp>,
}

/// As NVRAM has it.
#[derive(Deserialize, Serialize)]
pub struct Status {
    pub fingerprint: Digest,
    pub installation: Option<Digest>,
    pub stage: Stage,
    pub entries: u64,
    pub records: u64,
    pub threshold: u8,
    pub officers: Vec<Digest>,
}

impl Task {
    pub fn needs(&self) -> Needs {
        let of_grants = |grants| Needs {
            grants,
            ..Needs::default()
        };
        match self {
            Self::Key(request) => request.needs(),
            Self::ForgetGrants(grants, _) => of_grants(grants.clone()),
            Self::ImportGrants(grants) => of_grants(grants.iter().map(|grant| grant.0).collect()),
            Self::Import((account, key)) => Needs {
                key: Some(*key),
                account: Some(account.clone()),
                grants: Vec::new(),
            },
            _ => Needs::default(),
        }
    }

    /// What only an order has opened the way for ends when the recovery does (R6).
    pub(super) fn is_allowed_in(&self, stage: Stage) -> bool {
        match self {
            Self::Key(request) => match **request {
                Request::Describe(_) => true,
                Request::RestoreFailures(..) | Request::RestoreStop(..) => {
                    stage == Stage::CatchingUp
                }
                _ => stage == Stage::Serving,
            },
            Self::Note(_) => true,
            Self::Import(_) | Self::ImportGrants(_) => stage == Stage::Moving,
            Self::StrikeOff(..) => stage == Stage::CatchingUp,
            Self::EndRecovery => stage != Stage::Serving,
            _ => stage == Stage::Serving,
        }
    }
}

/// The names whose paths a task needs.
pub fn names(needs: &Needs) -> Vec<Digest> {
    let account = needs
        .account
        .iter()
        .map(|account| suspension_name(account, CertificateId::default()));
    let grants = needs.grants.iter().copied().map(grant_name);
    needs
        .key
        .map(key_name)
        .into_iter()
        .chain(account)
        .chain(grants)
        .collect()
}
