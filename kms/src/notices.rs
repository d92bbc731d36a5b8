//! Carries the SAM's notices of revocation and suspension to the CA, and follows the CA's own.
//!
//! The SAM keeps each until it is told that the CA has it, so no outage or crash loses one.

use muhar_protocol::api::{Code, GetNotices, GetRevoked, NoticeDelivered, NotifyCa, Refusal};
use muhar_protocol::{CeremonyId, CertificateId};

use crate::Kms;
use crate::certificates::Status;

impl Kms {
    /// No SAM knows of the revocations that the CA's operator makes.
    pub(crate) async fn note_revocations(&self) -> Result<(), Refusal> {
        let mut noted = Vec::new();
        loop {
            noted = match self
                .ca
                .call(CeremonyId::random(), GetRevoked { noted })
                .await
            {
                Err(refusal) if refusal.code == Code::NotOffered => return Ok(()),
                other => other?,
            };
            if noted.is_empty() {
                return Ok(());
            }
            for &id in &noted {
                self.certificates.mark(id, Status::Revoked).await?;
            }
        }
    }

    pub(crate) async fn carry_notices(&self) -> Result<(), Refusal> {
        let mut notices = Vec::new();
        // The index first, so that signers see the change while the CA is down.
        for signed in self
            .sam
            .call(CeremonyId::random(), GetNotices {})
            .await?
            .notices
        {
            let notice = signed.verify(&self.sam_key);
            let notice = notice
                .ok_or_else(|| Code::BadAttestation.because("trust.sam_key is not the SAM's"))?;
            self.certificates
                .follow(CertificateId::of(&notice.certificate), notice.standing)
                .await?;
            notices.push(signed);
        }
        for notice in notices {
            let ceremony = CeremonyId::random();
            let was_refused = match self
                .ca
                .call(
                    ceremony,
                    NotifyCa {
                        notice: notice.clone(),
                    },
                )
                .await
            {
                // It must not hold up those behind it.
                Err(refusal) if refusal.code == Code::BadCertificate => {
                    tracing::error!("the CA refused a notice, which goes on waiting: {refusal}");
                    true
                }
                other => other.map(|_| false)?,
            };
            self.sam
                .call(
                    ceremony,
                    NoticeDelivered {
                        notice,
                        was_refused,
                    },
                )
                .await?;
        }
        Ok(())
    }
}
