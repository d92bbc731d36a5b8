//! Carries the SAM's notices of revocation and suspension to the CA, and the CA's own to the SAM.
//!
//! The SAM keeps each until it is told that the CA has it, so no outage or crash loses one.

use muhar_protocol::api::{Code, GetNotices, GetRevoked, NoticeDelivered, NotifyCa, Refusal};
use muhar_protocol::{CeremonyId, CertificateId, KeyNotice, Signed};

use super::Reconciler;
use crate::records::certificates::Status;

impl Reconciler {
    /// Carries the revocations that the CA's operator makes to the index and to the SAM. The CA
    /// offers each until it is told that both have it.
    pub(crate) async fn note_revocations(&self) -> Result<(), Refusal> {
        let mut noted = Vec::new();
        loop {
            let ask = GetRevoked { noted };
            let revoked = match self.ca.call(CeremonyId::random(), ask).await {
                Err(refusal) if refusal.code == Code::NotOffered => return Ok(()),
                other => other?,
            };
            noted = revoked.certificates;
            for &id in &noted {
                self.certificates.mark(id, Status::Revoked).await?;
            }
            for request in revoked.revocations {
                let id = request.revocation.unverified().map(|it| it.certificate_id);
                match self.sam.call(CeremonyId::random(), request).await {
                    Ok(_) => {}
                    Err(refusal) if refusal.code == Code::Unavailable => return Err(refusal),
                    // It must not hold up those behind it.
                    Err(refusal) => {
                        tracing::error!("the SAM keeps a key that the CA has revoked: {refusal}");
                        noted.retain(|&other| Some(other) != id);
                    }
                }
            }
            if noted.is_empty() {
                return Ok(());
            }
        }
    }

    /// Puts the SAM's waiting notices into the index, and gives them.
    pub(super) async fn index_notices(&self) -> Result<Vec<Signed<KeyNotice>>, Refusal> {
        let waiting = self.sam.call(CeremonyId::random(), GetNotices {}).await?;
        for signed in &waiting.notices {
            let notice = self.identities.get().sam.verify_stored(signed);
            let notice = notice
                .ok_or_else(|| Code::BadAttestation.because("trust.sam_key is not the SAM's"))?;
            let id = CertificateId::of(&notice.certificate);
            let entry = self.certificates.find(id).await?;
            if entry.is_some_and(|entry| entry.account == notice.username) {
                self.certificates.follow(id, notice.standing).await?;
            }
        }
        Ok(waiting.notices)
    }

    /// The index comes first, so that signers see the change while the CA is down.
    pub(crate) async fn carry_notices(&self) -> Result<(), Refusal> {
        for notice in self.index_notices().await? {
            let ceremony = CeremonyId::random();
            let notify = NotifyCa {
                notice: notice.clone(),
            };
            let was_refused = match self.ca.call(ceremony, notify).await {
                // It must not hold up those behind it.
                Err(refusal) if refusal.code == Code::BadCertificate => {
                    tracing::error!("the CA refused a notice, which goes on waiting: {refusal}");
                    true
                }
                other => other.map(|_| false)?,
            };
            let delivered = NoticeDelivered {
                notice,
                was_refused,
            };
            self.sam.call(ceremony, delivered).await?;
        }
        Ok(())
    }
}
