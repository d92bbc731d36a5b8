//! One-time signing (eSign 3.3, 3.1.1, steps 6b to 6g).

use std::sync::Arc;

use muhar_audit::Event;
use muhar_network::Live;
use muhar_network::link::Client;
use muhar_protocol::api::{AuthenticateAccount, Code, Done, SignOnce};
use muhar_protocol::{Blob, CertificateId};
use muhar_signer_api::ApproveOnce;

use super::certifier::{Certified, Certifier, Term};
use super::readiness;
use crate::clients::esp::Esp;
use crate::flows::signatures::{Signatures, Wanted};
use crate::flows::transactions::Transactions;
use crate::flows::transactions::completion::Signing;
use crate::rules::intent::{check_signer, intent, require_checks};
use crate::rules::problem::{Problem, malformed, unverifiable};

pub(crate) struct OneTimeSigning {
    pub(crate) esp: Live<Esp>,
    pub(crate) sam: Arc<Client>,
    pub(crate) kyc: Arc<Client>,
    pub(crate) signatures: Arc<Signatures>,
    pub(crate) transactions: Arc<Transactions>,
    pub(crate) certifier: Arc<Certifier>,
}

impl OneTimeSigning {
    /// After an outage at any step the transaction still waits, and the next try gets a new key.
    pub(crate) async fn approve(self: Arc<Self>, request: ApproveOnce) -> Result<Done, Problem> {
        let (ceremony, username) = (request.ceremony, request.username);
        let (mut lock, mut transaction, asp) =
            self.transactions.waiting_locked(&request.txnref).await?;
        let algorithm = transaction.request.one_time_algorithm().ok_or_else(|| {
            malformed(
                "this request is for an enrolled certificate, and not for a one-time signature",
            )
        })?;
        check_signer(&transaction.request.signer, &username)?;
        let certificate_id = CertificateId::one_time(algorithm);
        let intent = intent(&transaction, &username, certificate_id, &request.documents)?;
        require_checks(&asp, &request.documents, &request.checked)?;
        let documents = intent.documents.clone();
        let wanted = Wanted {
            documents: &documents,
            is_compact: asp.compact_pdf,
        };
        readiness::check_signing(&self.esp, &self.signatures, wanted).await?;

        let authenticate = AuthenticateAccount::for_transaction(username.clone(), request.login);
        let authenticated = match self.kyc.call(ceremony, authenticate).await {
            Err(refusal) if refusal.code == Code::NotAuthenticated => {
                let attempt = transaction.entry(Event::AttemptFailed, "signer");
                let attempt = attempt.ceremony(ceremony).refused(refusal.code);
                let failed =
                    self.transactions
                        .fail_attempt(&mut transaction, attempt, refusal.into());
                return Err(failed.await?);
            }
            other => other?,
        };
        lock.keep().await?;
        let signer = &transaction.request.signer;
        let Certified {
            key, certificate, ..
        } = self
            .certifier
            .certify(
                ceremony,
                authenticated,
                signer,
                algorithm,
                Term::OneTime(intent),
            )
            .await?;
        let key_id = key.key_id;

        let batch = self.signatures.prepare(&certificate, wanted).await;
        let batch = batch.map_err(unverifiable)?;
        let sign = SignOnce {
            key_id,
            certificate: Blob(certificate.der().into()),
            documents: batch.to_sign.clone(),
        };
        lock.keep().await?;
        let values = self.sam.call(ceremony, sign).await?.signatures;
        let signatures = self.signatures.finish(batch, values).await;
        let signing = Signing {
            ceremony,
            account: username,
            key_id,
            certificate,
            documents,
            signatures: signatures.map_err(unverifiable)?,
        };
        self.transactions
            .complete(&mut lock, &mut transaction, asp, signing)
            .await
    }
}
