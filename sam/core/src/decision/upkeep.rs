//! What officers, the CA and the host do with a key. They can stop it, and never use it (I3).

use jiff::{SignedDuration, Timestamp};
use muhar_portable::api::Code;
use muhar_portable::custody::{Action, Authorised, Charter, SignedOrder};
use muhar_portable::{
    Blob, CaRevocation, CertificateId, Entry, Event, GrantId, Signed, Standing, Username,
};
use serde::{Deserialize, Serialize};

use super::Decision;
use crate::state::later;
use crate::{Journal, KeyRef, Platform, Result, Write};

/// A key, a used grant and a used order each outlast their end by this, in case a clock is wrong.
pub(crate) const GRACE: SignedDuration = SignedDuration::from_hours(24);

/// A key, for an operator's eyes.
#[derive(Deserialize, Serialize)]
pub struct Description {
    pub certificate: Blob,
    pub standing: Standing,
    pub since: Timestamp,
    pub suspended_until: Option<Timestamp>,
    pub has_key: bool,
    pub has_passkey: bool,
    /// Wrong PINs in a row.
    pub failures: u32,
}

/// Checks an order, and starts its entry as that of a refusal.
pub(crate) fn authorise(
    platform: &impl Platform,
    journal: &mut Journal,
    order: SignedOrder,
    charter: &Charter,
) -> Result<Authorised> {
    let now = platform.now();
    journal.log(Entry::new(Event::OrderRefused, "operator", now));
    let order = order
        .authorise(platform, charter, now)
        .map_err(not_approved)?;
    (journal.entry.order, journal.entry.officers) =
        (Some(order.order().id), Some(order.officers()));
    Ok(order)
}

pub(crate) fn not_approved(error: anyhow::Error) -> muhar_portable::api::Refusal {
    Code::NotApproved.because(alloc::format!("{error:#}"))
}

impl<P: Platform> Decision<'_, P> {
    /// An order is remembered among the used grants, and so works once. Gives whether the key was
    /// revoked already.
    pub(crate) fn obey(&mut self, account: &Username, order: SignedOrder) -> Result<bool> {
        let order = authorise(self.platform, &mut self.journal, order, &self.trust.charter)?;
        let order = order.order();
        if self.facts.is_used {
            return Err(Code::Expired.because("the order has been carried out before"));
        }
        let record = self.open_any_record(account, None)?;
        let (own, was_revoked) = (CertificateId::of(&record.certificate), record.is_revoked);
        let standing = match &order.action {
            Action::Key {
                account: named,
                certificate_id,
                standing,
            } if named == account && *certificate_id == own => *standing,
            _ => return Err(Code::NotApproved.because("the order is not about this key")),
        };
        let is_another_suspension = record.standing == Standing::Suspended
            && !order.ends_suspension_of(record.standing_since);
        if standing == Standing::Active && is_another_suspension {
            return Err(Code::NotApproved
                .because("the key is not under the suspension that the order was drafted to end"));
        }
        if !was_revoked {
            self.set_standing(record, standing)?;
        } else if record.has_key() || standing == Standing::Suspended {
            return Err(Code::UnknownKey.because("the account has no such key: it was revoked"));
        } else {
            self.journal.entry.event = Event::SuspensionLifted;
            self.destroy(&record);
        }
        self.journal
            .writes
            .push(Write::UseGrant(GrantId(order.id.0), order.expires));
        Ok(was_revoked)
    }

    /// A suspension stays, as when the holder revokes.
    pub(crate) fn follow_ca(&mut self, key: &KeyRef, word: &Signed<CaRevocation>) -> Result<()> {
        let mut signers = self.trust.revokers.iter();
        let word = signers.find_map(|signer| word.verify_using(self.platform, signer));
        let Some(word) = word.filter(|word| word.certificate_id == key.1) else {
            return Err(Code::NotApproved.because("no CA or RA of the charter has revoked it"));
        };
        let record = self.open_record(&key.0, None)?;
        let entry = Entry::new(Event::KeyDestroyed, "ca", self.call.now);
        self.journal.log(entry.effective(word.time));
        self.note(&record);
        self.set_standing(record, Standing::Revoked(word.reason))
    }

    /// The sealed certificate's date counts, and not the row's. Both clocks must be past it (I11).
    pub(crate) fn destroy_expired(
        &mut self,
        account: &Username,
        believed: Timestamp,
    ) -> Result<()> {
        let mut record = self.open_any_record(account, None)?;
        if later(record.kept_until(), GRACE) >= believed.min(self.call.now) {
            return Err(
                Code::Tampered.because("the key's row has a false expiry, or the clocks differ")
            );
        }
        let event = if record.has_key() {
            Event::KeyDestroyed
        } else {
            Event::RecordsPurged
        };
        self.journal
            .log(Entry::new(event, "sam", self.call.now).reason("expired"));
        self.note(&record);
        match record.has_key() {
            true => self.save_without_key(&mut record)?,
            false => self.destroy(&record),
        }
        Ok(())
    }

    /// The same record and revision, under the present master keys.
    pub(crate) fn renew(&mut self, account: &Username) -> Result<()> {
        let mut record = self.open_any_record(account, None)?;
        self.rewrap(&mut record)?;
        self.keep(&mut record, Write::Renew)
    }

    pub(crate) fn describe(&mut self, account: &Username) -> Result<Description> {
        let record = self.open_any_record(account, None)?;
        Ok(Description {
            has_key: record.has_key(),
            has_passkey: record.passkey.is_some(),
            standing: record.standing,
            since: record.standing_since,
            suspended_until: record.suspended_until(),
            failures: record.failures,
            certificate: record.certificate,
        })
    }
}
