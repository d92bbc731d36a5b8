//! The SAM as one process: the core runs on this process's token, and takes the database's word.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result as Fallible;
use muhar_audit::Call;
use muhar_custody::Charter;
use muhar_hsm::{Device, Token, Trial};
use muhar_lifecycle::Node;
use muhar_network::Live;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{KeyId, Username};
use muhar_sam_core::{
    Answer, Description, Durable, Facts, Held, Memory, Request, SealedRecord, Trust, Write, decide,
    keys,
};
use muhar_sam_link::Lane;
use muhar_sam_pkcs11::Pkcs11;
use parking_lot::Mutex;

use crate::ledger::Ledger;
use crate::writes::guarded;

pub(crate) struct InProcess {
    token: Token,
    ledger: Ledger,
    trust: Live<Trust>,
    memory: Arc<Mutex<Memory>>,
    revisions: Revisions,
}

impl InProcess {
    pub(crate) async fn new(node: &Node) -> Fallible<Self> {
        let (token, memory) = (
            node.token()?.clone(),
            Arc::new(Mutex::new(Memory::for_process())),
        );
        Ok(Self {
            trust: Live::new(trust(&token, &memory, &node.charter()).await?),
            ledger: Ledger(node.log.clone()),
            token,
            memory,
            revisions: Revisions::default(),
        })
    }

    pub(crate) async fn follow(&self, charter: &Charter) -> Fallible<()> {
        self.trust
            .set(trust(&self.token, &self.memory, charter).await?);
        Ok(())
    }

    /// The only way out for a verdict or a signature (I6, I7).
    pub(crate) async fn ask(&self, call: Call, request: Request, lane: Lane) -> Answer {
        let held = self.hold(call, request, lane).await?;
        let journal = &held.journal;
        if !journal.is_empty() {
            let changes = guarded(&journal.writes);
            let entries: Vec<_> = journal.entries().cloned().collect();
            self.ledger.0.commit(changes, entries).await?;
        }
        for write in &journal.writes {
            match write {
                Write::Update(record) => self.revisions.remember(record.key_id, record.revision),
                Write::Destroy(key, _) => self.revisions.remember(*key, i64::MAX),
                _ => {}
            }
        }
        held.release(&platform(None, &self.memory), Durable)
    }

    /// Decides, and stores nothing.
    pub(crate) async fn hold(
        &self,
        call: Call,
        request: Request,
        lane: Lane,
    ) -> Result<Held, Refusal> {
        let (needs, mut facts) = (request.needs(), Facts::default());
        if let Some(certificate) = needs.key {
            facts.record = self.ledger.record(certificate).await?;
            facts.is_put_back = facts
                .record
                .as_ref()
                .is_some_and(|row| !self.revisions.is_current(row));
        }
        if let Some(&grant) = needs.grants.first() {
            facts.is_used = self.ledger.is_used(grant).await?;
        }
        if let (Some(account), Request::InitiateEnrolment(_) | Request::EnrolCertificate(_)) =
            (&needs.account, &request)
        {
            facts.suspended_until = self.suspended_until(&call, account).await?;
        }
        self.run(call, request, facts, lane).await
    }

    /// For what changes and logs nothing, or whose changes the caller will store.
    pub(crate) fn release(&self, held: Held) -> Answer {
        held.release(&platform(None, &self.memory), Durable)
    }

    async fn suspended_until(
        &self,
        call: &Call,
        account: &Username,
    ) -> Result<Option<jiff::Timestamp>, Refusal> {
        let mut latest = None;
        for row in self.ledger.ever_suspended(account).await? {
            let request = Request::Describe((account.clone(), row.certificate_id));
            let facts = Facts {
                is_put_back: !self.revisions.is_current(&row),
                record: Some(row),
                ..Facts::default()
            };
            match self.release(self.run(call.clone(), request, facts, Lane::Quick).await?) {
                // It can never sign, and no order could mend it.
                Err(refusal) if refusal.code == Code::Tampered => {}
                other => {
                    latest = latest.max(crate::calls::read::<Description>(other)?.suspended_until)
                }
            }
        }
        Ok(latest)
    }

    async fn run(
        &self,
        call: Call,
        request: Request,
        facts: Facts,
        lane: Lane,
    ) -> Result<Held, Refusal> {
        let (trust, memory) = (self.trust.get(), self.memory.clone());
        let job = move |session: Option<&Device>| {
            Ok(decide(
                &platform(session, &memory),
                &trust,
                call,
                request,
                facts,
            ))
        };
        match lane {
            Lane::Quick | Lane::First => self.token.run(|session| job(Some(session))).await,
            Lane::Slow => self.token.run_slow(|session| job(Some(session))).await,
            // So that the KMS turns to another node.
            Lane::Free => self
                .token
                .ensure_up()
                .map_err(Refusal::from)
                .and_then(|()| job(None)),
        }
    }
}

/// It is no reason to stop: what an earlier release wrapped so must go on signing.
pub(crate) async fn warn_of_key_wrap(node: &Node) {
    let charter = node.charter();
    let trial = |device: &Device| device.attempt(Trial::ImportRecoveryKey);
    if let Ok(token) = node.token()
        && charter
            .versions(keys::WRAPPING)
            .any(|(_, key)| key.record.has_copy())
        && let Err(error) = token.run(trial).await
    {
        tracing::error!("subscribers' keys may open on no other token: {error}");
    }
}

fn platform<'a>(session: Option<&'a Device>, memory: &'a Mutex<Memory>) -> Pkcs11<'a> {
    Pkcs11 {
        session,
        memory,
        board: None,
    }
}

async fn trust(
    token: &Token,
    memory: &Arc<Mutex<Memory>>,
    charter: &Charter,
) -> Result<Trust, Refusal> {
    let (memory, charter) = (memory.clone(), charter.clone());
    token
        .run(move |session| Trust::new(&platform(Some(session), &memory), charter))
        .await
}

/// The highest revision that this process has stored, for at least the last 100,000 keys it used.
#[derive(Default)]
struct Revisions(Mutex<[HashMap<KeyId, i64>; 2]>);

impl Revisions {
    const REMEMBERED: usize = 100_000;

    fn remember(&self, key: KeyId, revision: i64) {
        let [recent, older] = &mut *self.0.lock();
        if recent.len() >= Self::REMEMBERED {
            *older = std::mem::take(recent);
        }
        let highest = recent
            .entry(key)
            .or_insert(older.remove(&key).unwrap_or(revision));
        *highest = revision.max(*highest);
    }

    fn is_current(&self, row: &SealedRecord) -> bool {
        let known = self.0.lock();
        let mut highest = known.iter().filter_map(|known| known.get(&row.key_id));
        highest.all(|&highest| row.revision >= highest)
    }
}
