//! What remote and one-time signing share: the intent, a failed attempt, and the final answer.

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_esign::{DocSignature, ErrorCode, Fault, InputHash, Response, Status};
use muhar_pki::Certificate;
use muhar_protocol::api::{Done, Refusal};
use muhar_protocol::{CeremonyId, CertificateId, Document, Intent, KeyId, Username};
use muhar_signer_api::{PastDocument, PastSigning, ProblemKind};

use crate::Kms;
use crate::records::asps::Asp;
use crate::records::history;
use crate::records::transactions::locks::Lock;
use crate::records::transactions::{End, Transaction};
use crate::rules::problem::{Because, Problem};

pub(crate) struct Signing {
    pub(crate) ceremony: CeremonyId,
    pub(crate) account: Username,
    pub(crate) key_id: KeyId,
    pub(crate) certificate: Certificate,
    pub(crate) documents: Vec<Document>,
    pub(crate) signatures: Vec<DocSignature>,
}

impl Transaction {
    pub(crate) fn intent(
        &self,
        username: &Username,
        certificate_id: CertificateId,
        ticked: &[u8],
    ) -> Result<Intent, Problem> {
        let documents = self
            .request
            .documents
            .iter()
            .filter(|document| ticked.contains(&document.id));
        let intent = Intent {
            username: username.clone(),
            certificate_id,
            asp: self.request.asp.clone(),
            txn: self.request.txn.clone(),
            res_code: self.res_code,
            documents: documents.map(InputHash::document).collect(),
        };
        match intent.is_well_formed() && intent.documents.len() == ticked.len() {
            true => Ok(intent),
            false => {
                Err(ProblemKind::BadRequest
                    .because("Tick one or more of this request's documents."))
            }
        }
    }
}

impl Kms {
    pub(crate) async fn charge_attempt(
        &self,
        transaction: &mut Transaction,
        attempt: Entry,
        mut problem: Problem,
    ) -> Result<Problem, Refusal> {
        self.count_failure(transaction, attempt).await?;
        if let Some(end) = &transaction.end {
            problem = ProblemKind::Ended.because(end.in_words().1);
        }
        problem.attempts_left = Some(transaction.attempts_left());
        Ok(problem)
    }

    pub(crate) async fn complete(
        &self,
        lock: &mut Lock<'_>,
        transaction: &mut Transaction,
        asp: Asp,
        signing: Signing,
    ) -> Result<Done, Problem> {
        let Signing {
            ceremony,
            account,
            key_id,
            certificate,
            documents,
            mut signatures,
        } = signing;
        let (time, txn, res_code) = (
            Timestamp::now(),
            transaction.request.txn.clone(),
            transaction.res_code,
        );
        let (signed, declined): (Vec<_>, Vec<_>) = transaction
            .request
            .documents
            .iter()
            .partition(|asked| documents.iter().any(|signed| signed.id == asked.id));
        signatures.extend(
            declined
                .iter()
                .map(|document| DocSignature::failed(document.id, &rejected())),
        );
        signatures.sort_by_key(|signature| signature.id);
        let response = Response {
            certificate: Some(certificate.der().into()),
            signatures,
            ..Response::new(Status::Signed, Some(txn.clone()), res_code, time)
        };
        let past = PastSigning {
            place: history::place(self.clock.latest(), res_code),
            time,
            asp_name: asp.name,
            txn,
            res_code,
            serial: hex::encode(certificate.serial()),
            documents: signed
                .iter()
                .map(|asked| PastDocument {
                    info: asked.info.clone(),
                    hash: asked.hash,
                })
                .collect(),
        };
        let history = history::add(&account, &past);
        let ended = transaction
            .entry(Event::TransactionEnded, "signer")
            .ceremony(ceremony)
            .documents(documents);
        let ended = ended
            .account(account)
            .key_id(key_id)
            .certificate_id(CertificateId::of(certificate.der()));
        // A receipt shows the last signing, so one that another node has overtaken is not delivered.
        lock.keep().await?;
        self.end(transaction, response, vec![ended], Some(history))
            .await?;
        Ok(Done {})
    }
}

impl End {
    /// A heading and a sentence for the signer.
    pub(crate) fn in_words(&self) -> (&'static str, &'static str) {
        match self.error {
            0 => ("Signed", "This request has been signed."),
            113 => (
                "Time ran out",
                "This request has expired. Nothing was signed.",
            ),
            114 => (
                "Too many attempts",
                "This request ended after five failed attempts. Nothing was signed.",
            ),
            _ => (
                "Cancelled",
                "This request was cancelled. Nothing was signed.",
            ),
        }
    }
}

pub(crate) fn rejected() -> Fault {
    ErrorCode::Rejected.because("the signer declined this document")
}
