//! What a holder does with a key after enrolment. Nobody else sets its PIN or its passkey (I3).

use jiff::SignedDuration;
use muhar_portable::api::{Code, ManageKey, RevokeLostKey};
use muhar_portable::{
    CertificateId, Digest, Event, KeyAction, KeyNotice, KeyRequest, Nonce, Passkey, PasskeyPart,
    RequestDone, Signed, Standing, WithPasskey,
};
use muhar_x509::Certificate;

use super::Decision;
use super::sealing::new_verifier;
use crate::state::{Record, later};
use crate::{Platform, Result, Write, to_json};

impl<P: Platform> Decision<'_, P> {
    /// The holder's request. Its key and action are inside the envelope, beside the grant's secret.
    pub(crate) fn manage_key(&mut self, request: ManageKey) -> Result<Signed<RequestDone>> {
        let (asked, passkeys, done, nonce, kyc) = self.open_request(&request)?;
        let mut record = self.open_record(&asked.username, None)?;
        // One who has lost the passkey can still revoke.
        if let KeyAction::Revoke(reason) = asked.action {
            return self
                .set_standing(record, Standing::Revoked(reason))
                .map(|()| done);
        }
        let (binding, is_reset) = (
            asked.secret.binding(),
            matches!(asked.action, KeyAction::ResetPin(_)),
        );
        self.journal.entry.event = if is_reset {
            Event::PinReset
        } else {
            Event::PinChecked
        };
        self.check_passkey(
            &record,
            passkeys.assertion.as_ref(),
            &Passkey::challenge(&nonce, &binding),
        )?;
        if !is_reset {
            record.check_unlocked()?;
        } else if !self.trust.succeeds(self.platform, kyc, record.kyc) {
            return Err(Code::CertificateInvalid
                .because("the key was enrolled under another KYC service's key"));
        }
        record.check_in_force(self.call.now)?;

        let mut next = record.clone();
        let (proof, event) = match asked.action {
            KeyAction::ChangePin { old, new } => {
                next.verifier = new_verifier(&new, &record.key_id)?;
                (old, Event::PinChanged)
            }
            KeyAction::BindPasskey(proof) if passkeys.new.is_some() => {
                next.passkey = passkeys.new;
                (proof, Event::PasskeyBound)
            }
            KeyAction::UnbindPasskey(proof) => {
                next.passkey = self.check_has_passkey(false).map(|()| None)?;
                (proof, Event::PasskeyUnbound)
            }
            KeyAction::ResetPin(new) => {
                // Or whoever runs the KYC service could set a PIN, and then bind a passkey of their own.
                self.check_has_passkey(record.passkey.is_some())?;
                (next.verifier, next.failures) = (new_verifier(&new, &record.key_id)?, 0);
                return self.save(&mut next).map(|()| done);
            }
            _ => return Err(Code::BadRequest.because("the request has no passkey to bind")),
        };
        let verdict = record.check_pin(&proof, &nonce, &binding);
        let _ = (self.rewrap(&mut record), self.rewrap(&mut next));
        // Another digit may come into the revision.
        let padded_to = to_json(&record).len().max(to_json(&next).len()) + 1;
        let mut record = Record {
            padded_to,
            ..if verdict.is_some() { next } else { record }
        };
        self.count_attempt(&mut record, verdict)?;
        self.journal.add_consequence(event);
        Ok(done)
    }

    /// With no record to destroy, there is only the CA to tell.
    pub(crate) fn revoke_lost_key(&mut self, lost: RevokeLostKey) -> Result<Signed<RequestDone>> {
        let (asked, _, done, ..) = self.open_request(&lost.request)?;
        let is_lost = self.facts.record.is_none()
            && CertificateId::of(&lost.certificate) == asked.certificate_id
            && Certificate::from_der(&lost.certificate)
                .is_ok_and(|ours| self.trust.has_issued(self.platform, &ours));
        let (true, KeyAction::Revoke(reason)) = (is_lost, asked.action) else {
            return Err(Code::UnknownKey.because("that is not the revocation of a lost key"));
        };
        let notice = self.state(&KeyNotice {
            username: asked.username.clone(),
            key_id: KeyNotice::LOST_KEY,
            certificate: lost.certificate,
            standing: Standing::Revoked(reason),
            time: self.call.now,
        })?;
        let entry = &mut self.journal.entry;
        (entry.event, entry.reason) = (Event::LostKeyRevoked, Some(reason.as_str()));
        (entry.account, entry.certificate_id) = (Some(asked.username), Some(asked.certificate_id));
        self.journal.writes.push(Write::Notice(notice));
        Ok(done)
    }

    /// The change and the CA's notice of it are one commit, so the CA hears even if it is down now.
    pub(crate) fn set_standing(&mut self, mut record: Record, standing: Standing) -> Result<()> {
        let entry = &self.journal.entry;
        // A holder cannot shed a suspension by revoking the key. It then stays until an officer lifts
        // it. A device takes an order for that, and not a catch-up's word that there was one.
        let is_by_officer = entry.order.is_some()
            || (entry.officers.is_some() && self.trust.charter.device.is_none());
        let stays_suspended = record.standing == Standing::Suspended && !is_by_officer;
        let earliest = later(record.standing_since, SignedDuration::from_millis(1));
        let time = entry.effective.unwrap_or(entry.time).max(earliest);
        let (username, certificate) = (record.account.clone(), record.certificate.clone());
        let notice = self.state(&KeyNotice {
            username,
            key_id: record.key_id,
            certificate,
            standing,
            time,
        })?;
        self.journal.entry.event = match standing {
            Standing::Revoked(reason) => {
                (self.journal.entry.reason, record.is_revoked) = (Some(reason.as_str()), true);
                match stays_suspended {
                    true => self.save_without_key(&mut record)?,
                    false => self.destroy(&record),
                }
                Event::KeyDestroyed
            }
            _ => {
                (record.standing, record.standing_since) = (standing, time);
                self.save(&mut record)?;
                if standing == Standing::Active {
                    Event::KeyResumed
                } else {
                    Event::KeySuspended
                }
            }
        };
        self.journal.writes.push(Write::Notice(notice));
        Ok(())
    }

    /// Spends the grant. Gives what the holder sealed, the word that it is done, its nonce and
    /// the hash of the key that signed the grant.
    fn open_request(
        &mut self,
        request: &ManageKey,
    ) -> Result<(KeyRequest, PasskeyPart, Signed<RequestDone>, Nonce, Digest)> {
        let (nonce, _) = self.take_nonce(&request.username, request.certificate_id)?;
        let WithPasskey::<KeyRequest>(asked, passkeys) =
            self.open_envelope(&request.request, &nonce)?;
        if asked.username != request.username || asked.certificate_id != request.certificate_id {
            return Err(Code::NotApproved.because("the signer chose another key"));
        }
        let (purpose, binding) = (asked.action.purpose(), asked.secret.binding());
        self.journal.entry.purpose = Some(purpose);
        let grant = self.spend_grant(Some(&request.grant), &asked.username, purpose)?;
        grant.check_holder(&asked.secret)?;
        let done = self.state(&RequestDone {
            nonce,
            purpose,
            binding,
        })?;
        Ok((asked, passkeys, done, nonce, grant.kyc))
    }
}
