//! Authentication and signing (Remote 3.2.2).

use std::sync::Arc;

use muhar_audit::{Entry, Event};
use muhar_esign::{DocSignature, Flow, SignerId};
use muhar_network::Live;
use muhar_network::link::Client;
use muhar_protocol::api::{
    AuthenticateAccount, AuthenticateSigner, Code, Done, InitiateAuthentication, InitiateSigning,
    IsNamedBy, PerformSigning, Refusal, SignerAuthenticated,
};
use muhar_protocol::{CeremonyId, Grant, Hosting, Intent, Signed, Username};
use muhar_signer_api::{
    ApproveSigning, BeginSigning, DescribeSigning, ProblemKind, SigningBegun, SigningDescribed,
};

use super::{ceremony, readiness};
use crate::clients::esp::Esp;
use crate::clients::validation::Failure;
use crate::flows::reconciliation::Reconciler;
use crate::flows::signatures::{Signatures, Wanted, is_revoked_for_good};
use crate::flows::transactions::Transactions;
use crate::flows::transactions::completion::Signing;
use crate::records::certificates::{self, Certificates, Status};
use crate::records::mac_key::MacKey;
use crate::records::transactions::{Lock, Transaction};
use crate::rules::choice::Choice;
use crate::rules::intent::{another_signer, check_signer, intent, require_checks};
use crate::rules::problem::{Because, Problem, broken, malformed, unverifiable, wrong_name_or_pin};

pub(crate) struct RemoteSigning {
    pub(crate) hosting: Hosting,
    pub(crate) mac_key: Arc<MacKey>,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) esp: Live<Esp>,
    pub(crate) sam: Arc<Client>,
    pub(crate) kyc: Arc<Client>,
    pub(crate) signatures: Arc<Signatures>,
    pub(crate) transactions: Arc<Transactions>,
    pub(crate) reconciler: Arc<Reconciler>,
}

impl RemoteSigning {
    pub(crate) async fn describe(
        self: Arc<Self>,
        request: DescribeSigning,
    ) -> Result<SigningDescribed, Problem> {
        let (transaction, asp) = self.transactions.waiting(&request.txnref).await?;
        let documents = transaction.request.documents.iter();
        let fetchable = documents.filter(|document| asp.source_of(document).is_some());
        Ok(SigningDescribed {
            fetchable: fetchable.map(|document| document.id).collect(),
            requires_check: asp.require_check,
            asp: asp.id,
            asp_name: asp.name,
            hosting: self.hosting,
            attempts_left: transaction.attempts_left(),
            one_time: transaction.request.one_time_algorithm(),
            signer: transaction.request.signer,
            documents: transaction.request.documents,
        })
    }

    /// Step 5a. A client calls it on submitting, so the nonces live for seconds.
    pub(crate) async fn begin(
        self: Arc<Self>,
        request: BeginSigning,
    ) -> Result<SigningBegun, Problem> {
        let (transaction, _) = self.transactions.waiting(&request.txnref).await?;
        let username = request.username;
        check_remote(&transaction)?;
        check_signer(&transaction.request.signer, &username)?;
        let choice = self.choose(&username, &transaction).await?;
        let (certificate_id, key_id) = (choice.id, choice.key_id);
        let passkey_id = match choice.entry {
            Some(entry) => entry.passkey_id,
            None => self.certificates.decoy_passkey(certificate_id).await?,
        };
        let initiate = async |ceremony| {
            let kyc = match self.hosting {
                Hosting::Ca => {
                    let username = username.clone();
                    let ask = InitiateAuthentication { username };
                    Some(self.kyc.call(ceremony, ask).await?)
                }
                Hosting::Ttp => None,
            };
            let ask = InitiateSigning {
                username: username.clone(),
                certificate_id,
            };
            let sam = self.sam.call(ceremony, ask).await?;
            Ok(SigningBegun {
                ceremony,
                certificate_id,
                key_id,
                sam,
                kyc,
                passkey_id: passkey_id.clone(),
            })
        };
        Ok(ceremony::begin(&self.sam, &self.kyc, initiate).await?)
    }

    /// Whatever fails after a right second factor, the signer need not give another.
    pub(crate) async fn approve(self: Arc<Self>, request: ApproveSigning) -> Result<Done, Problem> {
        let mut grant = None;
        let outcome = self.try_approval(request, &mut grant).await;
        outcome.map_err(|problem| Problem {
            grant: grant.map(Box::new),
            ..problem
        })
    }

    /// Steps 5b to 5d.
    async fn try_approval(
        &self,
        request: ApproveSigning,
        grant: &mut Option<Signed<Grant>>,
    ) -> Result<Done, Problem> {
        let (mut lock, mut transaction, asp) =
            self.transactions.waiting_locked(&request.txnref).await?;
        let asked = &transaction.request;
        check_remote(&transaction)?;
        check_signer(&asked.signer, &request.username)?;
        let choice = self.choose(&request.username, &transaction).await?;
        let intent = intent(
            &transaction,
            &request.username,
            choice.id,
            &request.documents,
        )?;
        require_checks(&asp, &request.documents, &request.checked)?;
        if request.login.is_some() != (self.hosting == Hosting::Ca) {
            return Err(malformed(
                "the request does not suit this service's hosting mode",
            ));
        }

        let documents = intent.documents.clone();
        let wanted = Wanted {
            documents: &documents,
            is_compact: asp.compact_pdf,
        };
        readiness::check_signing(&self.esp, &self.signatures, wanted).await?;
        if let Some(entry) = &choice.entry {
            self.reconciler.settle(entry, false).await?;
        }

        let ceremony = request.ceremony;
        let session = match self.authenticate(request, intent, grant).await {
            Ok(session) => session,
            Err(refusal) => {
                if let Some(entry) = &choice.entry {
                    self.reconciler.note_refusal(entry, &refusal).await?;
                    if refusal.code == Code::CertificateInvalid && !entry.is_current() {
                        return Err(ProblemKind::NoCertificate.because("Your certificate has expired. Enrol a new one, and you will come back here to sign."));
                    }
                }
                let mut attempt = transaction
                    .entry(Event::AttemptFailed, "signer")
                    .ceremony(ceremony);
                attempt.account = choice.entry.map(|entry| entry.account);
                return Err(self.refuse(&mut transaction, refusal, attempt).await?);
            }
        };
        let decoy = || broken("the SAM approved a decoy");
        let entry = choice.entry.ok_or_else(decoy)?;
        if let Some(signer) = &asked.signer
            && !self.is_named_by(ceremony, &entry, signer).await?
        {
            return Err(another_signer());
        }
        let signatures = self
            .sign(&mut lock, ceremony, session, &entry, wanted)
            .await?;
        let signed = Signing {
            ceremony,
            account: entry.account,
            key_id: entry.key_id,
            certificate: entry.certificate,
            documents,
            signatures,
        };
        self.transactions
            .complete(&mut lock, &mut transaction, asp, signed)
            .await
    }

    async fn choose(
        &self,
        account: &Username,
        transaction: &Transaction,
    ) -> Result<Choice, Problem> {
        let choice = Choice::among(self.certificates.of_account(account).await?, transaction);
        Ok(choice.unwrap_or_else(|| Choice::decoy(&self.mac_key, account)))
    }

    /// Numbers change hands, so the KYC service decides. Where it cannot, the number at enrolment does.
    async fn is_named_by(
        &self,
        ceremony: CeremonyId,
        entry: &certificates::Entry,
        signer: &SignerId,
    ) -> Result<bool, Refusal> {
        let signer = &signer.asked_of(&entry.account);
        if !matches!(signer, SignerId::Username(_)) {
            let ask = IsNamedBy {
                username: entry.account.clone(),
                signer: signer.to_string(),
            };
            match self.kyc.call(ceremony, ask).await {
                Err(refusal) if refusal.code == Code::NotOffered => {}
                answer => return Ok(answer?.is_named),
            }
        }
        Ok(self.certificates.belongs_to(entry, signer))
    }

    /// A decoy goes to the SAM like any other, so that it takes as long to refuse.
    async fn authenticate(
        &self,
        request: ApproveSigning,
        intent: Intent,
        grant: &mut Option<Signed<Grant>>,
    ) -> Result<SignerAuthenticated, Refusal> {
        let (ceremony, proof) = (request.ceremony, request.proof);
        if let Some(login) = request.login {
            let ask = AuthenticateAccount {
                earlier: request.earlier,
                ..AuthenticateAccount::for_transaction(request.username, login)
            };
            *grant = Some(self.kyc.call(ceremony, ask).await?.grant);
        }
        let ask = AuthenticateSigner {
            intent,
            proof,
            grant: grant.clone(),
        };
        self.sam.call(ceremony, ask).await
    }

    /// Counts the refusals that are the signer's doing. An outage costs no attempt.
    async fn refuse(
        &self,
        transaction: &mut Transaction,
        refusal: Refusal,
        attempt: Entry,
    ) -> Result<Problem, Refusal> {
        let attempt = attempt.refused(refusal.code);
        use Code::{Locked, NotAuthenticated, UnknownKey, WrongPasskey, WrongPin};
        let problem = match (self.hosting, refusal.code) {
            (Hosting::Ttp, WrongPin | WrongPasskey | Locked | UnknownKey) => wrong_name_or_pin(),
            (Hosting::Ca, NotAuthenticated | WrongPin | WrongPasskey | Locked) => refusal.into(),
            _ => return Ok(refusal.into()),
        };
        self.transactions
            .fail_attempt(transaction, attempt, problem)
            .await
    }

    /// Revocation is checked only now, so that nothing about a certificate shows before its PIN.
    async fn sign(
        &self,
        lock: &mut Lock<'_>,
        ceremony: CeremonyId,
        session: SignerAuthenticated,
        entry: &certificates::Entry,
        wanted: Wanted<'_>,
    ) -> Result<Vec<DocSignature>, Problem> {
        // Even if a restored CA has forgotten it (I10).
        if entry.status == Status::Revoked {
            return Err(revoked());
        }
        let batch = match self.signatures.prepare(&entry.certificate, wanted).await {
            Ok(batch) => batch,
            Err(Failure::Unavailable(cause)) => return Err(unverifiable(cause)),
            Err(failure @ Failure::Revoked { .. }) => {
                // Another of the account's certificates may serve next time.
                if is_revoked_for_good(&failure) {
                    self.certificates.mark(entry.id, Status::Revoked).await?;
                }
                return Err(revoked());
            }
        };
        let perform = PerformSigning {
            username: session.username,
            certificate_id: session.certificate_id,
            session_token: session.session_token,
            documents: batch.to_sign.clone(),
        };
        lock.keep().await?;
        let values = self.sam.call(ceremony, perform).await?.signatures;
        let signatures = self.signatures.finish(batch, values).await;
        signatures.map_err(unverifiable)
    }
}

fn revoked() -> Problem {
    ProblemKind::NoCertificate.because("Your certificate has been revoked, so nothing was signed. Enrol a new one, and you will come back here to sign.")
}

fn check_remote(transaction: &Transaction) -> Result<(), Problem> {
    match transaction.request.flow {
        Flow::Remote => Ok(()),
        _ => Err(malformed(
            "this request is for a one-time signature, and not for an enrolled certificate",
        )),
    }
}
