//! Each operation in three steps: read what is stored, let the core decide, make it durable.

use std::sync::Arc;

use muhar_audit::{Shelf, unreadable};
use muhar_hsm::{Device, Token};
use muhar_link::Call;
use muhar_protocol::api::{
    AuthenticateSigner, CertificateEnrolled, Challenge, Code, EnrolCertificate, EnrolmentInitiated,
    GetReceipt, InitiateEnrolment, InitiateSigning, PerformSigning, Receipt, Refusal,
    RepeatReceipt, SignerAuthenticated, SigningPerformed,
};
use muhar_store::Turns;

use crate::core::{Core, Held};
use crate::ledger::Ledger;

pub(crate) struct Sam {
    core: Arc<Core>,
    token: Token,
    ledger: Ledger,
    /// By account. The ledger's guards keep the invariants; this spares callers their conflicts.
    turns: Turns,
}

impl Sam {
    pub(crate) fn new(core: Core, token: Token, ledger: Ledger) -> Self {
        Self {
            core: Arc::new(core),
            token,
            ledger,
            turns: Turns::default(),
        }
    }

    pub(crate) async fn initiate_enrolment(
        self: Arc<Self>,
        call: Call,
        request: InitiateEnrolment,
    ) -> Result<EnrolmentInitiated, Refusal> {
        let _turn = self.turns.take(&request.username).await;
        let used = self
            .ledger
            .is_used(self.core.grant_id(Some(&request.grant)))
            .await?;
        self.decide(move |core, hsm| core.initiate_enrolment(hsm, &call, request, used))
            .await
    }

    pub(crate) async fn enrol_certificate(
        self: Arc<Self>,
        call: Call,
        request: EnrolCertificate,
    ) -> Result<CertificateEnrolled, Refusal> {
        let _turn = self.turns.take(&request.username).await;
        self.decide(move |core, hsm| core.enrol_certificate(hsm, &call, request))
            .await
    }

    pub(crate) async fn repeat_receipt(
        self: Arc<Self>,
        _: Call,
        request: RepeatReceipt,
    ) -> Result<CertificateEnrolled, Refusal> {
        let _turn = self.turns.take(&request.username).await;
        let stored = self
            .ledger
            .record(&request.username, request.certificate_id)
            .await?;
        let core = self.core.clone();
        self.token
            .run(move |hsm| core.repeat_receipt(hsm, stored))
            .await
    }

    pub(crate) async fn initiate_signing(
        self: Arc<Self>,
        call: Call,
        request: InitiateSigning,
    ) -> Result<Challenge, Refusal> {
        Ok(self.core.initiate_signing(&call, request))
    }

    pub(crate) async fn authenticate(
        self: Arc<Self>,
        call: Call,
        request: AuthenticateSigner,
    ) -> Result<SignerAuthenticated, Refusal> {
        let intent = &request.intent;
        let _turn = self.turns.take(&intent.username).await;
        let stored = self
            .ledger
            .record(&intent.username, intent.certificate_id)
            .await?;
        let used = self
            .ledger
            .is_used(self.core.grant_id(request.grant.as_ref()))
            .await?;
        self.decide(move |core, hsm| core.authenticate(hsm, &call, request, stored, used))
            .await
    }

    pub(crate) async fn perform_signing(
        self: Arc<Self>,
        call: Call,
        request: PerformSigning,
    ) -> Result<SigningPerformed, Refusal> {
        let _turn = self.turns.take(&request.username).await;
        let stored = self
            .ledger
            .record(&request.username, request.certificate_id)
            .await?;
        self.decide(move |core, hsm| core.perform_signing(hsm, &call, request, stored))
            .await
    }

    pub(crate) async fn receipt(
        self: Arc<Self>,
        _: Call,
        request: GetReceipt,
    ) -> Result<Receipt, Refusal> {
        let receipt = Shelf::receipt_for(&self.ledger.store, request.res_code)
            .await
            .map_err(unreadable)?;
        receipt.ok_or_else(|| Code::BadRequest.because("nothing was signed under this resCode"))
    }

    /// The only way out for a verdict or a signature (I6, I7).
    async fn decide<T: Send + 'static>(
        &self,
        decision: impl FnOnce(&Core, &Device) -> Held<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let core = self.core.clone();
        let held = self
            .token
            .run(move |hsm| Ok::<_, Refusal>(decision(&core, hsm)))
            .await?;
        let durable = self.ledger.commit(held.journal()).await?;
        self.core.release(held, durable)
    }
}
