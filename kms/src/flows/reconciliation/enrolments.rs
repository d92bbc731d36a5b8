//! Tells the CA whether the SAM has a certificate's PIN, and the index what came of it.

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::api::{
    CertificateEnrolled, Code, ConfirmCertificate, Refusal, RepeatReceipt, WithdrawCertificate,
};

use super::Reconciler;
use crate::records::certificates::{Entry, Status};

/// A minute more than the SAM keeps an enrolment open.
const ABANDONED_AFTER: SignedDuration = SignedDuration::from_mins(11);

impl Reconciler {
    /// Finishes the enrolments that a crash, an outage or a signer left halfway. The SAM knows
    /// which of them were accepted.
    pub(crate) async fn settle_overdue(&self) -> Result<(), Refusal> {
        let now = Timestamp::now();
        for id in self.certificates.unsettled(now).await? {
            let _lock = self.certificates.locks.take(&id).await;
            self.certificates.postpone(id).await?;
            if let Some(entry) = self.certificates.find(id).await? {
                let is_abandoned = self.clock.now() > entry.created + ABANDONED_AFTER;
                self.settle(&entry, is_abandoned).await?;
            }
        }
        Ok(())
    }

    /// Tells the CA what the SAM knows. One that the SAM lacks is withdrawn if `give_up` is set.
    pub(crate) async fn settle(&self, entry: &Entry, give_up: bool) -> Result<(), Refusal> {
        if !matches!(entry.status, Status::Offered | Status::Accepted) {
            return Ok(());
        }
        match self.receipt(entry).await? {
            Some(enrolled) => self.confirm(entry, enrolled).await,
            None if give_up => self.withdraw(entry).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn receipt(
        &self,
        entry: &Entry,
    ) -> Result<Option<CertificateEnrolled>, Refusal> {
        let ask = RepeatReceipt {
            username: entry.account.clone(),
            certificate_id: entry.id,
        };
        match self.sam.call(entry.ceremony, ask).await {
            Err(refusal) if refusal.code == Code::UnknownKey => Ok(None),
            other => other.map(Some),
        }
    }

    /// A certificate that the CA has revoked for good is marked so.
    pub(crate) async fn confirm(
        &self,
        entry: &Entry,
        enrolled: CertificateEnrolled,
    ) -> Result<(), Refusal> {
        let receipt = enrolled.receipt;
        let confirm = ConfirmCertificate { receipt };
        match self.ca.call(entry.ceremony, confirm).await {
            Ok(_) => Ok(self.certificates.mark(entry.id, Status::Active).await?),
            Err(refusal) if refusal.code == Code::CertificateInvalid => {
                self.certificates.mark(entry.id, Status::Revoked).await?;
                Err(refusal)
            }
            Err(refusal) => Err(refusal),
        }
    }

    async fn withdraw(&self, entry: &Entry) -> Result<(), Refusal> {
        let certificate_id = entry.id;
        let withdraw = WithdrawCertificate { certificate_id };
        // If this fails, the CA holds the certificate by itself when its time runs out.
        let _ = self.ca.call(entry.ceremony, withdraw).await;
        Ok(self.certificates.remove(entry).await?)
    }
}
