//! The subscriber's portal (eSign 3.3, 4.5).
//!
//! A session only shows what the KMS already knows. Whatever changes a PIN or a key needs a fresh
//! grant and an envelope, which the SAM or the KYC service checks (I3).

use std::sync::Arc;
use std::time::Duration;

use muhar_database::Store;
use muhar_network::link::Client;
use muhar_protocol::api::{
    AuthenticateAccount, Challenge, Code, Done, InitiateSigning, KeyNews, ManageKey, Receipt,
    RevokeLostKey,
};
use muhar_protocol::{Blob, CertificateId, Purpose, RequestDone, Signed, Username};
use muhar_signer_api::{
    BeginKeyRequest, BeginLogin, ChooseCertificate, FetchReceipt, HeldCertificate, History,
    ListCertificates, ListHistory, LogIn, LoggedIn, LoginBegun, ProblemKind, SubmitKeyRequest,
    Summary,
};

use super::ceremony;
use crate::clients::receipts::Receipts;
use crate::flows::reconciliation::Reconciler;
use crate::flows::signatures::Signatures;
use crate::records::certificates::{Certificates, Entry, Status};
use crate::records::mac_key::MacKey;
use crate::records::{history, news};
use crate::rules::problem::{Because, Problem};
use crate::rules::sessions;

/// How long a holder waits for the CA. After that a revocation goes on without them.
const CA_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Portal {
    pub(crate) store: Store,
    pub(crate) mac_key: Arc<MacKey>,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) sam: Arc<Client>,
    pub(crate) kyc: Arc<Client>,
    pub(crate) receipts: Arc<Receipts>,
    pub(crate) signatures: Arc<Signatures>,
    pub(crate) reconciler: Arc<Reconciler>,
}

impl Portal {
    pub(crate) async fn begin_login(
        self: Arc<Self>,
        request: BeginLogin,
    ) -> Result<LoginBegun, Problem> {
        Ok(ceremony::begin_login(&self.sam, &self.kyc, &request.username).await?)
    }

    pub(crate) async fn log_in(self: Arc<Self>, request: LogIn) -> Result<LoggedIn, Problem> {
        let claim = sessions::claim(&request.username);
        let authenticate = AuthenticateAccount {
            new_pin: request.new_pin,
            ..AuthenticateAccount::new(request.username, request.login)
        };
        let grant = self.kyc.call(request.ceremony, authenticate).await?.grant;
        let session = sessions::issue(&self.mac_key, &claim, &grant);
        Ok(LoggedIn { session, grant })
    }

    pub(crate) async fn list_certificates(
        self: Arc<Self>,
        request: ListCertificates,
    ) -> Result<Vec<HeldCertificate>, Problem> {
        let holder = sessions::holder_or_revoker(&self.mac_key, &request.session)?;
        // If the CA is slow or down, the index is the best that there is.
        let _ = tokio::time::timeout(CA_TIMEOUT, self.ask_ca_about(&holder)).await;
        let entries = self.certificates.of_account(&holder).await?;
        let chosen = entries.iter().find(|entry| {
            entry.is_current() && !matches!(entry.status, Status::Suspended | Status::Lost)
        });
        let show = |entry: &Entry| HeldCertificate {
            certificate: Blob(entry.certificate.der().into()),
            key_id: entry.key_id,
            summary: Summary::of(&entry.certificate),
            not_after: entry.certificate.not_after(),
            status: match entry.status {
                Status::Revoked => Status::Revoked.name(),
                _ if !entry.is_current() => "expired",
                Status::Accepted => Status::Active.name(),
                status => status.name(),
            }
            .into(),
            is_chosen: chosen.is_some_and(|chosen| chosen.id == entry.id),
            passkey_id: entry.passkey_id.clone(),
        };
        Ok(entries.iter().map(show).collect())
    }

    pub(crate) async fn choose_certificate(
        self: Arc<Self>,
        request: ChooseCertificate,
    ) -> Result<Done, Problem> {
        sessions::holder(&self.mac_key, &request.session)?;
        let own = self.own(&request.session, request.certificate_id).await?;
        self.certificates.prefer(own).await?;
        Ok(Done {})
    }

    pub(crate) async fn list_history(
        self: Arc<Self>,
        request: ListHistory,
    ) -> Result<History, Problem> {
        let holder = sessions::holder(&self.mac_key, &request.session)?;
        Ok(history::page(&self.store, &holder, request.before.as_deref()).await?)
    }

    pub(crate) async fn fetch_receipt(
        self: Arc<Self>,
        request: FetchReceipt,
    ) -> Result<Receipt, Problem> {
        let holder = sessions::holder(&self.mac_key, &request.session)?;
        let signing = history::find(&self.store, &holder, &request.place).await?;
        let unknown =
            || ProblemKind::NotFound.because("Your history has no such signing. Reload the page.");
        let res_code = signing.ok_or_else(unknown)?.res_code;
        let receipt = self.receipts.fetch(res_code);
        receipt.await.map_err(|refusal| match refusal.code {
            Code::BadRequest => ProblemKind::NotFound.because("This receipt was lost when the service was restored from a backup. Your signature is not affected."),
            _ => refusal.into(),
        })
    }

    pub(crate) async fn begin_key_request(
        self: Arc<Self>,
        request: BeginKeyRequest,
    ) -> Result<Challenge, Problem> {
        let own = self.own(&request.session, request.certificate_id).await?;
        let initiate = InitiateSigning {
            username: own.account,
            certificate_id: own.id,
        };
        Ok(self.sam.call(request.ceremony, initiate).await?)
    }

    pub(crate) async fn submit_key_request(
        self: Arc<Self>,
        request: SubmitKeyRequest,
    ) -> Result<Signed<RequestDone>, Problem> {
        let own = self.own(&request.session, request.certificate_id).await?;
        let purpose = request.grant.unverified().map(|grant| grant.purpose);
        let manage = ManageKey {
            username: own.account.clone(),
            certificate_id: own.id,
            grant: request.grant,
            request: request.request,
        };
        let outcome = match own.status {
            Status::Lost => {
                let revoke = RevokeLostKey {
                    request: manage,
                    certificate: Blob(own.certificate.der().into()),
                };
                self.sam.call(request.ceremony, revoke).await
            }
            _ => self.sam.call(request.ceremony, manage).await,
        };
        if let Err(refusal) = &outcome {
            self.reconciler.note_refusal(&own, refusal).await?;
        }
        let done = match outcome {
            Ok(done) => done,
            Err(refusal) if refusal.code == Code::WrongPin => {
                return Err(ProblemKind::NotAuthenticated.because("The signing PIN is wrong. Five wrong PINs in a row lock the certificate. Try again with a new one-time code."));
            }
            Err(refusal) if refusal.code == Code::CertificateInvalid && own.is_current() => {
                return Err(ProblemKind::NoCertificate.because(
                    "This certificate's PIN cannot be reset. Please get a new certificate.",
                ));
            }
            Err(refusal) if matches!(refusal.code, Code::UnknownKey | Code::CertificateInvalid) => {
                return Err(not_current());
            }
            Err(refusal) => return Err(refusal.into()),
        };
        // The SAM has done it and keeps any notice, so a failure from here on loses nothing.
        if purpose == Some(Purpose::Revoke) {
            let _ = self.certificates.mark(own.id, Status::Revoked).await;
            let _ = tokio::time::timeout(CA_TIMEOUT, self.reconciler.carry_notices()).await;
        } else if own.status == Status::Locked {
            let _ = self.certificates.mark(own.id, Status::Active).await;
        }
        let (index, id) = (&self.certificates, request.passkey_id.unwrap_or_default());
        let _ = match purpose {
            Some(Purpose::ChangePin) => {
                self.store
                    .commit([news::add(&own.account, KeyNews::PinChanged)])
                    .await
            }
            Some(Purpose::BindPasskey) => {
                index
                    .note_passkey(&own, Some(&id), Some(KeyNews::PasskeyBound))
                    .await
            }
            Some(Purpose::UnbindPasskey) => {
                index
                    .note_passkey(&own, None, Some(KeyNews::PasskeyUnbound))
                    .await
            }
            _ => Ok(()),
        };
        Ok(done)
    }

    /// The index may be behind the CA, as after a restore.
    async fn ask_ca_about(&self, holder: &Username) -> Result<(), muhar_database::Error> {
        for entry in self.certificates.of_account(holder).await? {
            if entry.is_current() && self.signatures.is_revoked(&entry.certificate).await {
                self.certificates.mark(entry.id, Status::Revoked).await?;
            }
        }
        Ok(())
    }

    /// The certificate, if it is the session holder's.
    async fn own(&self, session: &str, id: CertificateId) -> Result<Entry, Problem> {
        let holder = sessions::holder_or_revoker(&self.mac_key, session)?;
        let entry = self.certificates.find(id).await?;
        entry
            .filter(|entry| entry.account == holder && entry.status != Status::Offered)
            .ok_or_else(not_current)
    }
}

fn not_current() -> Problem {
    ProblemKind::NoCertificate
        .because("That is not one of your current certificates. Reload the page.")
}
