//! One-time signing (eSign 3.3, 3.1.1, steps 6b to 6g).

use std::sync::Arc;

use muhar_audit::Event;
use muhar_protocol::api::{AuthenticateAccount, Code, Done, SignOnce};
use muhar_protocol::{Blob, CertificateId};
use muhar_signer_api::{ApproveOnce, ProblemKind};

use super::enrolment::{Certified, Wanted};
use crate::Kms;
use crate::flows::transactions::completion::Signing;
use crate::rules::intent::{check_signer, intent};
use crate::rules::problem::{Because, Problem, unverifiable};

impl Kms {
    /// After an outage at any step the transaction still waits, and the next try gets a new key.
    pub(crate) async fn approve_once(
        self: Arc<Self>,
        request: ApproveOnce,
    ) -> Result<Done, Problem> {
        let ApproveOnce {
            txnref,
            ceremony,
            username,
            documents,
            login,
        } = request;
        let (mut lock, mut transaction, asp) = self.transactions.waiting_locked(&txnref).await?;
        let algorithm = transaction.request.one_time_algorithm().ok_or_else(|| {
            ProblemKind::BadRequest.because(
                "This request is for an enrolled certificate, and not for a one-time signature.",
            )
        })?;
        check_signer(&transaction.request.signer, &username)?;
        let intent = intent(
            &transaction,
            &username,
            CertificateId::one_time(algorithm),
            &documents,
        )?;
        let documents = intent.documents.clone();
        self.check_ready_to_sign(&documents).await?;

        let authenticate = AuthenticateAccount::for_transaction(username.clone(), login);
        let authenticated = match self.kyc.call(ceremony, authenticate).await {
            Err(refusal) if refusal.code == Code::NotAuthenticated => {
                let attempt = transaction
                    .entry(Event::AttemptFailed, "signer")
                    .ceremony(ceremony)
                    .refused(refusal.code);
                return Err(self
                    .transactions
                    .fail_attempt(&mut transaction, attempt, refusal.into())
                    .await?);
            }
            other => other?,
        };
        lock.keep().await?;
        let wanted = Wanted {
            ceremony,
            signer: &transaction.request.signer,
            algorithm,
            intent: Some(intent),
        };
        let Certified {
            key, certificate, ..
        } = self.certify(wanted, authenticated).await?;

        let batch = self
            .signatures
            .prepare(&certificate, &documents)
            .await
            .map_err(unverifiable)?;
        let sign = SignOnce {
            key_id: key.key_id,
            certificate: Blob(certificate.der().into()),
            documents: batch.to_sign.clone(),
        };
        lock.keep().await?;
        let values = self.sam.call(ceremony, sign).await?.signatures;
        let signatures = self
            .signatures
            .finish(batch, values)
            .await
            .map_err(unverifiable)?;
        let signing = Signing {
            ceremony,
            account: username,
            key_id: key.key_id,
            certificate,
            documents,
            signatures,
        };
        self.transactions
            .complete(&mut lock, &mut transaction, asp, signing)
            .await
    }
}
