//! Tells the other CA of each hold, its end and each revocation, until it has agreed.

use anyhow::{Context, Result, bail};
use jiff::SignedDuration;
use muhar_cmp::{Body, Content, Transaction};
use muhar_pki::{Certificate, Name};
use muhar_validation::CrlReason;

use super::Registration;
use crate::records::rows::Issuer;
use crate::records::untold::Untold;
use crate::upstream::Failure;

const AFTER_OUTAGE: SignedDuration = SignedDuration::from_secs(5);
const AFTER_REFUSAL: SignedDuration = SignedDuration::from_mins(10);

impl Registration {
    pub(crate) async fn tell_changes(&self) -> Result<()> {
        let register = &self.keyring.register;
        while let Some(untold) = register.claim_untold().await? {
            match untold.not_after < register.clock.now() {
                true => register.mark_told(&untold, None).await?,
                false => {
                    let told = self.tell(&untold).await;
                    told.with_context(|| format!("certificate {}", hex::encode(&untold.serial)))
                        .map_err(|error| anyhow::anyhow!("{error:#}"))?
                }
            }
        }
        Ok(())
    }

    /// RFC 9483, 5.3.2.
    async fn tell(&self, untold: &Untold) -> Result<()> {
        let (register, id) = (&self.keyring.register, muhar_pki::random());
        let issuer = self.issuer_name(untold)?;
        let body = Body::revocation(&issuer, &untold.serial, untold.reason)?;
        let answer = self
            .exchange(&Transaction::begin(id), body, &issuer, false)
            .await;
        let is_lifting = untold.reason == CrlReason::RemoveFromCRL;
        let (may_have_heard, wait, cause) = match answer.map(|answer| answer.content) {
            Ok(Content::Revoked) => return Ok(register.mark_told(untold, Some(id)).await?),
            Ok(Content::Refused(refusal)) if refusal.has("certRevoked") && !is_lifting => {
                return Ok(register.mark_told(untold, Some(id)).await?);
            }
            Ok(Content::Refused(refusal)) if refusal.is_outage() => {
                (false, AFTER_OUTAGE, refusal.to_string())
            }
            // A CA that has no holds must not leave in force what no signer accepted.
            Ok(Content::Refused(_)) if untold.is_unaccepted => {
                self.give_up(&untold.serial).await?;
                return Ok(register
                    .tell_later(untold, false, SignedDuration::ZERO)
                    .await?);
            }
            Ok(Content::Refused(refusal)) => {
                (false, AFTER_REFUSAL, format!("the CA refused: {refusal}"))
            }
            Ok(_) => (
                true,
                AFTER_REFUSAL,
                "the CA has put off its decision".into(),
            ),
            Err(failure) => (
                matches!(failure, Failure::Unanswered(_)),
                AFTER_OUTAGE,
                failure.cause(),
            ),
        };
        register.tell_later(untold, may_have_heard, wait).await?;
        bail!(cause)
    }

    fn issuer_name(&self, untold: &Untold) -> Result<Name> {
        if let Ok(certificate) = Certificate::from_der(&untold.der) {
            return Ok(certificate.tbs().issuer.clone());
        }
        let upstream = self.upstream.get();
        let issuer = upstream
            .issuers
            .iter()
            .find(|ca| Issuer::upstream(Some(ca)).label == untold.issuer);
        Ok(issuer
            .context("its issuer is no longer in cmp.ca_chain")?
            .subject()
            .clone())
    }
}
