//! Grants: the only way in which the SAM learns that a person has authenticated (I3).

use jiff::Timestamp;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{BindingSecret, Digest, Grant, GrantId, Purpose, Signed, Username};

use crate::{Core, Journal, Write};

/// A grant that the KYC service signed for this account and purpose, and that is now spent.
#[derive(Clone)]
pub(crate) struct SpentGrant {
    pub(crate) id: GrantId,
    /// The hash of the key that signed it.
    pub(crate) kyc: Digest,
    binding: Digest,
    pub(crate) intent: Option<Digest>,
    pub(crate) expires: Timestamp,
}

impl Core {
    /// Which grant to look for among the used ones.
    pub fn grant_id(&self, grant: Option<&Signed<Grant>>) -> Option<GrantId> {
        Some(grant?.verify(&self.trust().kyc)?.id)
    }

    pub(crate) fn spend_grant(
        &self,
        journal: &mut Journal,
        grant: Option<&Signed<Grant>>,
        used: bool,
        (account, purpose): (&Username, Purpose),
        now: Timestamp,
    ) -> Result<SpentGrant, Refusal> {
        let refuse = |why| Err(Code::BadGrant.because(why));
        let trust = self.trust();
        let Some(grant) = grant.and_then(|grant| grant.verify(&trust.kyc)) else {
            return refuse("there is no grant from the KYC service");
        };
        journal.entry.grant = Some(grant.id);
        if grant.username != *account || grant.purpose != purpose {
            return refuse("the grant is for another account or purpose");
        }
        if !purpose.is_met_by(&grant.factors) {
            return refuse("the grant lacks a factor");
        }
        if used || now >= grant.expires {
            return refuse("the grant is used or out of time");
        }
        journal
            .writes
            .push(Write::UseGrant(grant.id, grant.expires));
        Ok(SpentGrant {
            id: grant.id,
            kyc: Digest::of(trust.kyc.bits()),
            binding: grant.binding,
            intent: grant.intent,
            expires: grant.expires,
        })
    }
}

impl SpentGrant {
    /// Checks that an envelope comes from the client that earned the grant.
    pub(crate) fn check_holder(&self, secret: &BindingSecret) -> Result<(), Refusal> {
        match secret.binding() == self.binding {
            true => Ok(()),
            false => Err(Code::BadGrant.because("the grant is another client's")),
        }
    }
}
