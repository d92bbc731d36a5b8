//! What a signer does to a transaction: fails an attempt, cancels it, or completes it.

use std::sync::Arc;

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_esign::{DocSignature, ErrorCode, Fault, Flow, Response, Status};
use muhar_pki::Certificate;
use muhar_protocol::api::{Done, Refusal};
use muhar_protocol::{CeremonyId, CertificateId, Document, KeyId, Username};
use muhar_signer_api::{CancelSigning, PastDocument, PastSigning, ProblemKind};

use super::Transactions;
use crate::records::asps::Asp;
use crate::records::history;
use crate::records::transactions::{self, Lock, Transaction};
use crate::rules::problem::{Because, Problem};

pub(crate) struct Signing {
    pub(crate) ceremony: CeremonyId,
    pub(crate) account: Username,
    pub(crate) key_id: KeyId,
    pub(crate) certificate: Certificate,
    pub(crate) documents: Vec<Document>,
    pub(crate) signatures: Vec<DocSignature>,
}

impl Transactions {
    /// Counts a failed authentication, and gives what to tell the signer. The fifth ends the
    /// transaction.
    pub(crate) async fn fail_attempt(
        &self,
        transaction: &mut Transaction,
        attempt: Entry,
        mut problem: Problem,
    ) -> Result<Problem, Refusal> {
        transaction.failures += 1;
        let attempt = attempt.failures(transaction.failures as u32);
        if transaction.attempts_left() <= 0 {
            let fault = ErrorCode::Authentication.because("the signer failed five times");
            let entries = vec![attempt, transaction.entry(Event::TransactionEnded, "kms")];
            let response = transaction.failure(&fault, None);
            self.end(transaction, response, entries).await?;
        } else {
            let count = transactions::count_failure(transaction);
            self.log.commit([count], [attempt]).await?;
        }
        if let Some(end) = &transaction.end {
            problem = ProblemKind::Ended.because(end.in_words().1);
        }
        problem.attempts_left = Some(transaction.attempts_left());
        Ok(problem)
    }

    pub(crate) async fn cancel(self: Arc<Self>, request: CancelSigning) -> Result<Done, Problem> {
        let (_lock, mut transaction, _) = self.waiting_locked(&request.txnref).await?;
        let code = match (transaction.request.flow, request.code_was_sent) {
            (Flow::Legacy, false) => ErrorCode::Cancelled,
            (Flow::Legacy, true) => ErrorCode::CancelledAfterCode,
            _ => ErrorCode::Other,
        };
        let response = transaction.failure(&code.because("the signer cancelled"), Some(rejected()));
        let ended = transaction.entry(Event::TransactionEnded, "signer");
        self.end(&mut transaction, response, vec![ended]).await?;
        Ok(Done {})
    }

    pub(crate) async fn complete(
        &self,
        lock: &mut Lock<'_>,
        transaction: &mut Transaction,
        asp: Asp,
        signing: Signing,
    ) -> Result<Done, Problem> {
        let (request, res_code) = (&transaction.request, transaction.res_code);
        let (time, certificate) = (Timestamp::now(), signing.certificate);
        let (mut signatures, mut signed) = (signing.signatures, Vec::new());
        for asked in &request.documents {
            match signing.documents.iter().any(|ticked| ticked.id == asked.id) {
                true => signed.push(PastDocument {
                    info: asked.info.clone(),
                    hash: asked.hash,
                }),
                false => signatures.push(DocSignature::failed(asked.id, &rejected())),
            }
        }
        signatures.sort_by_key(|signature| signature.id);
        let response = Response {
            certificate: Some(certificate.der().into()),
            signatures,
            ..Response::new(Status::Signed, Some(request.txn.clone()), res_code, time)
        };
        let dated = self.clock.latest();
        let past = PastSigning {
            place: history::place(dated, res_code),
            time,
            asp_name: asp.name,
            txn: request.txn.clone(),
            res_code,
            serial: hex::encode(certificate.serial()),
            documents: signed,
        };
        let history = Some(history::add(&signing.account, &past, dated));
        let ended = transaction
            .entry(Event::TransactionEnded, "signer")
            .ceremony(signing.ceremony)
            .documents(signing.documents)
            .account(signing.account)
            .key_id(signing.key_id)
            .certificate_id(CertificateId::of(certificate.der()));
        // A receipt shows the last signing, so one that another node has overtaken is not delivered.
        lock.keep().await?;
        self.store_end(
            transaction,
            response,
            vec![ended],
            asp.error_details,
            history,
        )
        .await?;
        lock.note_end();
        Ok(Done {})
    }
}

fn rejected() -> Fault {
    ErrorCode::Rejected.because("the signer declined this document")
}
