//! Each operation in three steps: read what is stored, let the core decide, make it durable.

use std::sync::Arc;

use anyhow::Result as Fallible;
use jiff::Timestamp;
use muhar_audit::{Call, Event};
use muhar_audit_writer::{StoredLog, unreadable};
use muhar_database::{Error, KeyedLocks};
use muhar_hsm::{Device, Token};
use muhar_lifecycle::Node;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{
    AbandonEnrolment, AuthenticateSigner, CertificateEnrolled, Challenge, Code, Done,
    EnrolCertificate, EnrolmentInitiated, GetLastRestore, GetNotices, GetReceipt,
    InitiateEnrolment, InitiateSigning, LastRestore, ManageKey, NoticeDelivered, Notices,
    PerformSigning, Receipt, Refusal, RepeatReceipt, RevokeLostKey, SignOnce, SignerAuthenticated,
    SigningPerformed,
};
use muhar_protocol::{CertificateId, Grant, RequestDone, Signed};
use muhar_sam_core::{Core, Held};

use crate::ledger::Ledger;
use crate::spare_keys::{self, SpareKeys};
use crate::token::{Keys, trust};

pub(crate) struct Sam {
    pub(crate) core: Arc<Core>,
    pub(crate) ledger: Ledger,
    pub(crate) spare_keys: SpareKeys,
    node: Node,
    token: Token,
    /// By account. The ledger's guards keep the invariants; this spares callers their conflicts.
    locks: KeyedLocks,
    /// Apart from those, since generating a key may take long.
    enrolling: KeyedLocks,
}

impl Sam {
    pub(crate) async fn new(node: &Node) -> Fallible<Self> {
        Ok(Self {
            core: Arc::new(Core::new(trust(node, &node.charter()).await?)),
            ledger: Ledger(node.log.clone()),
            spare_keys: SpareKeys::default(),
            node: node.clone(),
            token: node.token()?.clone(),
            locks: KeyedLocks::default(),
            enrolling: KeyedLocks::default(),
        })
    }

    pub(crate) async fn initiate_enrolment(
        self: Arc<Self>,
        call: Call,
        request: InitiateEnrolment,
    ) -> Result<EnrolmentInitiated, Refusal> {
        let _lock = self.enrolling.take(&request.username).await;
        let used = self.is_used(Some(&request.grant)).await?;
        let held = self.ledger.ever_suspended(&request.username).await?;
        let may_be_spare = request.intent.is_some() && request.algorithm == spare_keys::ALGORITHM;
        let spare = may_be_spare
            .then(|| self.spare_keys.take(self.node.charter().generation))
            .flatten();
        let is_quick = request.algorithm == KeyAlgorithm::P256 || spare.is_some();
        let job = self.job(move |core, hsm| {
            hsm.supply(spare);
            Ok(core.initiate_enrolment(hsm, &call, request, used, held))
        });
        let outcome = match is_quick {
            true => self.token.run(job).await?,
            false => self.token.run_slow(job).await?,
        };
        self.settle(outcome).await
    }

    pub(crate) async fn enrol_certificate(
        self: Arc<Self>,
        call: Call,
        request: EnrolCertificate,
    ) -> Result<CertificateEnrolled, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        let held = self.ledger.ever_suspended(&request.username).await?;
        self.decide(move |core, hsm| core.enrol_certificate(hsm, &call, request, held))
            .await
    }

    /// It takes the same lock, so an acceptance that is under way is durable by the time that it answers.
    pub(crate) async fn abandon_enrolment(
        self: Arc<Self>,
        call: Call,
        request: AbandonEnrolment,
    ) -> Result<Done, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        self.core.abandon_enrolment(&call, request.key_id);
        Ok(Done {})
    }

    pub(crate) async fn repeat_receipt(
        self: Arc<Self>,
        _: Call,
        request: RepeatReceipt,
    ) -> Result<CertificateEnrolled, Refusal> {
        let (account, certificate) = (&request.username, request.certificate_id);
        let _lock = self.locks.take(account).await;
        let stored = self.ledger.record(account, certificate).await?;
        self.ask(move |core, hsm| core.repeat_receipt(hsm, stored))
            .await
    }

    pub(crate) async fn initiate_signing(
        self: Arc<Self>,
        call: Call,
        request: InitiateSigning,
    ) -> Result<Challenge, Refusal> {
        // So that the KMS turns to another node.
        self.token.ensure_up()?;
        Ok(self.core.initiate_signing(&call, request))
    }

    pub(crate) async fn authenticate(
        self: Arc<Self>,
        call: Call,
        request: AuthenticateSigner,
    ) -> Result<SignerAuthenticated, Refusal> {
        let (account, certificate) = (&request.intent.username, request.intent.certificate_id);
        let _lock = self.locks.take(account).await;
        let stored = self.ledger.record(account, certificate).await?;
        let used = self.is_used(request.grant.as_ref()).await?;
        self.decide(move |core, hsm| core.authenticate(hsm, &call, request, stored, used))
            .await
    }

    pub(crate) async fn perform_signing(
        self: Arc<Self>,
        call: Call,
        request: PerformSigning,
    ) -> Result<SigningPerformed, Refusal> {
        let (account, certificate) = (&request.username, request.certificate_id);
        let _lock = self.locks.take(account).await;
        let stored = self.ledger.record(account, certificate).await?;
        self.decide(move |core, hsm| core.perform_signing(hsm, &as_of_now(call), request, stored))
            .await
    }

    pub(crate) async fn sign_once(
        self: Arc<Self>,
        call: Call,
        request: SignOnce,
    ) -> Result<SigningPerformed, Refusal> {
        self.decide(move |core, hsm| core.sign_once(hsm, &as_of_now(call), request))
            .await
    }

    pub(crate) async fn receipt(
        self: Arc<Self>,
        _: Call,
        request: GetReceipt,
    ) -> Result<Receipt, Refusal> {
        let receipt = StoredLog::receipt_for(self.node.store(), request.res_code).await;
        let receipt = receipt.map_err(unreadable)?;
        receipt.ok_or_else(|| Code::BadRequest.because("the SAM's log has no signing under this resCode; one that a restore has lost is only in the exports from before it"))
    }

    pub(crate) async fn manage_key(
        self: Arc<Self>,
        call: Call,
        request: ManageKey,
    ) -> Result<Signed<RequestDone>, Refusal> {
        let (account, certificate) = (&request.username, request.certificate_id);
        let _lock = self.locks.take(account).await;
        let stored = self.ledger.record(account, certificate).await?;
        let used = self.is_used(Some(&request.grant)).await?;
        self.decide(move |core, hsm| core.manage_key(hsm, &call, request, stored, used))
            .await
    }

    pub(crate) async fn revoke_lost_key(
        self: Arc<Self>,
        call: Call,
        lost: RevokeLostKey,
    ) -> Result<Signed<RequestDone>, Refusal> {
        let _lock = self.locks.take(&lost.request.username).await;
        let is_held = self.ledger.holds(lost.request.certificate_id).await?;
        let used = self.is_used(Some(&lost.request.grant)).await?;
        self.decide(move |core, hsm| core.revoke_lost_key(hsm, &call, lost, is_held, used))
            .await
    }

    pub(crate) async fn last_restore(
        self: Arc<Self>,
        _: Call,
        _: GetLastRestore,
    ) -> Result<LastRestore, Refusal> {
        let restore = muhar_lifecycle::last_restore(self.node.store()).await?;
        Ok(LastRestore { restore })
    }

    pub(crate) async fn notices(
        self: Arc<Self>,
        _: Call,
        _: GetNotices,
    ) -> Result<Notices, Refusal> {
        let hosting = self.core.trust().hosting;
        let notices = self.ledger.waiting_notices().await?;
        Ok(Notices { hosting, notices })
    }

    pub(crate) async fn notice_delivered(
        self: Arc<Self>,
        call: Call,
        request: NoticeDelivered,
    ) -> Result<Done, Refusal> {
        let notice = request.notice.unverified();
        let notice = notice.ok_or_else(|| Code::BadRequest.because("that is not a notice"))?;
        let certificate = CertificateId::of(&notice.certificate);
        let mut entry = call
            .entry(Event::NoticeDelivered)
            .account(notice.username)
            .certificate_id(certificate);
        if request.was_refused {
            entry = entry.refused(Code::BadCertificate);
        }
        self.ledger.mark_delivered(&request.notice, entry).await?;
        Ok(Done {})
    }

    pub(crate) async fn decide<T: Send + 'static>(
        &self,
        decision: impl FnOnce(&Core, &Keys<'_>) -> Held<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let held = self.ask(move |core, hsm| Ok(decision(core, hsm))).await?;
        self.settle(held).await
    }

    /// The only way out for a verdict or a signature (I6, I7).
    pub(crate) async fn settle<T>(&self, held: Held<T>) -> Result<T, Refusal> {
        let durable = self.ledger.commit(held.journal()).await?;
        self.core.release(held, durable)
    }

    /// Runs the core on one of the token's sessions.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Core, &Keys<'_>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.token.run(self.job(job)).await
    }

    async fn is_used(&self, grant: Option<&Signed<Grant>>) -> Result<bool, Error> {
        self.ledger.is_used(self.core.grant_id(grant)).await
    }

    fn job<T, F: FnOnce(&Core, &Keys<'_>) -> Result<T, Refusal>>(
        &self,
        job: F,
    ) -> impl FnOnce(&Device) -> Result<T, Refusal> + use<T, F> {
        let (core, generation) = (self.core.clone(), self.node.charter().generation);
        move |device| job(&core, &Keys::new(device, generation))
    }
}

/// A call may have waited long for its lock, and an approval must still hold when the key signs.
fn as_of_now(call: Call) -> Call {
    Call {
        now: Timestamp::now(),
        ..call
    }
}
