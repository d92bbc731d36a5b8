//! The KMS's calls. The core decides each, in this process or in a device.

use std::any::Any;
use std::sync::Arc;

use anyhow::{Context, Result as Fallible};
use muhar_audit::{Call, Event};
use muhar_audit_writer::{IsArchived, StoredLog, unreadable};
use muhar_database::KeyedLocks;
use muhar_lifecycle::{Node, SPARE_KEYS};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{
    AbandonEnrolment, AuthenticateSigner, CertificateEnrolled, Challenge, Code, Done,
    EnrolCertificate, EnrolmentInitiated, FollowCaRevocation, GetLastRestore, GetNotices,
    GetReceipt, InitiateEnrolment, InitiateSigning, LastRestore, ListReceipts, ManageKey,
    NoticeDelivered, Notices, PerformSigning, Receipt, Receipts, Refusal, RepeatReceipt,
    RevokeLostKey, SignOnce, SignerAuthenticated, SigningPerformed,
};
use muhar_protocol::{CertificateId, RequestDone, Signed};
use muhar_sam_core::Request;
use muhar_sam_core::device::Task;
use muhar_sam_link::Lane;
use serde::de::DeserializeOwned;

use crate::calls::read;
use crate::in_process::InProcess;
use crate::ledger::Ledger;
use crate::resident::Host;

pub(crate) struct Sam {
    pub(crate) form: Form,
    pub(crate) ledger: Ledger,
    node: Node,
    /// By account. The invariants do not rest on these, which spare callers their conflicts.
    locks: KeyedLocks,
    /// Apart from those, since generating a key may take long.
    enrolling: KeyedLocks,
}

pub(crate) enum Form {
    InProcess(InProcess),
    Resident(Host),
}

impl Sam {
    pub(crate) async fn new(node: &Node) -> Fallible<Self> {
        let form = match node.device() {
            Some(device) => Form::Resident(
                (&**device as &dyn Any)
                    .downcast_ref()
                    .cloned()
                    .context("the device is not a SAM's")?,
            ),
            None => Form::InProcess(InProcess::new(node).await?),
        };
        Ok(Self {
            form,
            ledger: Ledger(node.log.clone()),
            node: node.clone(),
            locks: KeyedLocks::default(),
            enrolling: KeyedLocks::default(),
        })
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        call: Call,
        request: Request,
    ) -> Result<T, Refusal> {
        self.ask_in(Lane::Quick, call, request).await
    }

    pub(crate) async fn ask_in<T: DeserializeOwned>(
        &self,
        lane: Lane,
        call: Call,
        request: Request,
    ) -> Result<T, Refusal> {
        read(match &self.form {
            Form::InProcess(core) => core.ask(call, request, lane).await,
            Form::Resident(host) => host.ask(call, Task::Key(request.into()), lane).await,
        })
    }

    pub(crate) async fn initiate_enrolment(
        self: Arc<Self>,
        call: Call,
        request: InitiateEnrolment,
    ) -> Result<EnrolmentInitiated, Refusal> {
        let _lock = self.enrolling.take(&request.username).await;
        let lane = match request.algorithm {
            KeyAlgorithm::P256 => Lane::Quick,
            KeyAlgorithm::Rsa2048 if request.intent.is_some() && take_spare() => Lane::Quick,
            _ => Lane::Slow,
        };
        self.ask_in(lane, call, Request::InitiateEnrolment(request))
            .await
    }

    pub(crate) async fn enrol_certificate(
        self: Arc<Self>,
        call: Call,
        request: EnrolCertificate,
    ) -> Result<CertificateEnrolled, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        self.ask(call, Request::EnrolCertificate(request)).await
    }

    /// It takes the same lock, so an acceptance that is under way is durable by the time that it answers.
    pub(crate) async fn abandon_enrolment(
        self: Arc<Self>,
        call: Call,
        request: AbandonEnrolment,
    ) -> Result<Done, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        self.ask(call, Request::AbandonEnrolment(request)).await
    }

    pub(crate) async fn repeat_receipt(
        self: Arc<Self>,
        call: Call,
        request: RepeatReceipt,
    ) -> Result<CertificateEnrolled, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        self.ask(call, Request::RepeatReceipt(request)).await
    }

    pub(crate) async fn initiate_signing(
        self: Arc<Self>,
        call: Call,
        request: InitiateSigning,
    ) -> Result<Challenge, Refusal> {
        self.ask_in(Lane::Free, call, Request::InitiateSigning(request))
            .await
    }

    pub(crate) async fn authenticate(
        self: Arc<Self>,
        call: Call,
        request: AuthenticateSigner,
    ) -> Result<SignerAuthenticated, Refusal> {
        let _lock = self.locks.take(&request.intent.username).await;
        self.ask(call, Request::Authenticate(request)).await
    }

    pub(crate) async fn perform_signing(
        self: Arc<Self>,
        call: Call,
        request: PerformSigning,
    ) -> Result<SigningPerformed, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        self.ask(call, Request::PerformSigning(request)).await
    }

    pub(crate) async fn sign_once(
        self: Arc<Self>,
        call: Call,
        request: SignOnce,
    ) -> Result<SigningPerformed, Refusal> {
        self.ask(call, Request::SignOnce(request)).await
    }

    pub(crate) async fn manage_key(
        self: Arc<Self>,
        call: Call,
        request: ManageKey,
    ) -> Result<Signed<RequestDone>, Refusal> {
        let _lock = self.locks.take(&request.username).await;
        self.ask(call, Request::ManageKey(request)).await
    }

    pub(crate) async fn revoke_lost_key(
        self: Arc<Self>,
        call: Call,
        request: RevokeLostKey,
    ) -> Result<Signed<RequestDone>, Refusal> {
        let _lock = self.locks.take(&request.request.username).await;
        self.ask(call, Request::RevokeLostKey(request)).await
    }

    pub(crate) async fn follow_ca(
        self: Arc<Self>,
        call: Call,
        request: FollowCaRevocation,
    ) -> Result<Done, Refusal> {
        let said = request.revocation.unverified();
        let said = said.ok_or_else(|| Code::BadRequest.because("that is not a revocation"))?;
        let _lock = self.locks.take(&request.username).await;
        let key = (request.username, said.certificate_id);
        let request = Request::FollowCa(key, request.revocation);
        match self.ask(call, request).await {
            // It is gone already, or was never stored.
            Err(refusal) if refusal.code == Code::UnknownKey => Ok(Done {}),
            other => other.map(|()| Done {}),
        }
    }

    pub(crate) async fn receipt(
        self: Arc<Self>,
        _: Call,
        request: GetReceipt,
    ) -> Result<Receipt, Refusal> {
        let receipt = StoredLog::receipt_for(self.node.store(), request.res_code).await;
        let receipt = receipt.map_err(|cause| match cause.is::<IsArchived>() {
            true => Code::NotOffered.because(cause),
            false => unreadable(cause),
        })?;
        receipt.ok_or_else(|| Code::BadRequest.because("the SAM's log has no signing under this resCode; one that a restore has lost is only in the exports from before it"))
    }

    pub(crate) async fn receipts(
        self: Arc<Self>,
        _: Call,
        request: ListReceipts,
    ) -> Result<Receipts, Refusal> {
        let receipts = StoredLog::receipts_for(self.node.store(), request.res_code).await;
        receipts.map_err(unreadable)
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
        let hosting = self
            .node
            .charter()
            .terms
            .trust
            .as_ref()
            .map(|trust| trust.hosting);
        let hosting =
            hosting.ok_or_else(|| Code::Unavailable.because("the charter is not a SAM's"))?;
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
}

/// Whether the core is thought to have a spare RSA key, which is then counted as gone.
fn take_spare() -> bool {
    SPARE_KEYS.get() > 0 && SPARE_KEYS.dec() > 0
}
