//! Grants: the only way in which the SAM learns that a person has authenticated (I3).

use muhar_portable::api::Code;
use muhar_portable::{BindingSecret, Blob, Grant, Purpose, Signed, Username};

use super::Decision;
use super::trust::key_hash;
use crate::state::SpentGrant;
use crate::{Platform, Result, Write};

impl<P: Platform> Decision<'_, P> {
    pub(crate) fn spend_grant(
        &mut self,
        grant: Option<&Signed<Grant>>,
        account: &Username,
        purpose: Purpose,
    ) -> Result<SpentGrant> {
        let refuse = |why| Err(Code::BadGrant.because(why));
        let under = |key: &Blob| Some((grant?.verify_using(self.platform, key)?, key_hash(key)));
        let Some((grant, kyc)) = self.trust.kyc.iter().flatten().find_map(under) else {
            return refuse("there is no grant from the KYC service");
        };
        self.journal.entry.grant = Some(grant.id);
        if grant.username != *account || grant.purpose != purpose {
            return refuse("the grant is for another account or purpose");
        }
        if !purpose.is_met_by(&grant.factors) {
            return refuse("the grant lacks a factor");
        }
        if self.facts.is_used || self.call.now >= grant.expires {
            return refuse("the grant is used or out of time");
        }
        self.journal
            .writes
            .push(Write::UseGrant(grant.id, grant.expires));
        Ok(SpentGrant {
            id: grant.id,
            kyc,
            binding: grant.binding,
            intent: grant.intent,
            expires: grant.expires,
        })
    }
}

impl SpentGrant {
    /// Checks that an envelope comes from the client that earned the grant.
    pub(crate) fn check_holder(&self, secret: &BindingSecret) -> Result<()> {
        match secret.binding() == self.binding {
            true => Ok(()),
            false => Err(Code::BadGrant.because("the grant is another client's")),
        }
    }
}
