//! Lets one second factor serve one approval, however many tries its PIN takes.
//!
//! The SAM spends a grant on a wrong PIN as on a right one, or its host could tell them apart early
//! (I6). So the client shows its earlier grant, seals the same binding secret again, and gets another.
//! Each names the one intent that it is good for.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::Entry;
use muhar_audit_writer::Log;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Digest, Factor, Grant, GrantId, KycLogin, Purpose, Signed};
use serde::{Deserialize, Serialize};

use super::authentication::refused;
use crate::records::account::Account;
use crate::records::keys::IdentityKey;
use crate::records::sealed_records::{Record, SealedRecords};

/// After an enrolment's grant has run out: the signer has a PIN to choose, and then documents to read.
const FIRST_SIGNATURE: SignedDuration = SignedDuration::from_mins(5);

/// What an enrolment's login has gone on to approve. Its id is that login's grant's.
#[derive(Deserialize, Serialize)]
struct FirstApproval {
    intent: Option<Digest>,
    expires: Timestamp,
}

impl Record for FirstApproval {
    const KIND: &str = "first-approval";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

pub(super) struct Resumption<'a> {
    pub(super) log: &'a Log,
    pub(super) identity: &'a IdentityKey,
    pub(super) records: &'a SealedRecords,
}

impl Resumption<'_> {
    /// `login` is for signing, and has an intent. Gives the factor that was shown, and until when it holds.
    pub(super) async fn resume(
        &self,
        entry: Entry,
        login: &KycLogin,
        earlier: Signed<Grant>,
        grant: GrantId,
    ) -> Result<(Factor, Timestamp), Refusal> {
        let entry = entry.purpose(Purpose::Sign);
        let earlier = self.identity.verify(earlier).await?.filter(|earlier| {
            earlier.username == login.username && earlier.binding == login.secret.binding()
        });
        let Some((factor, earlier)) =
            earlier.and_then(|earlier| Some((*earlier.factors.last()?, earlier)))
        else {
            return Err(self.log.refuse(entry, lapsed()).await);
        };
        let entry = entry.account(login.username.clone()).factor(factor);
        let entry = entry.reference(earlier.id.to_string());
        let (mut changes, mut expires) = (Vec::new(), earlier.expires);
        let approved = match earlier.purpose {
            Purpose::Sign => earlier.intent,
            Purpose::Enrol => {
                expires += FIRST_SIGNATURE;
                let first = self.records.get::<FirstApproval>(earlier.id).await?;
                let intent = first.as_ref().map_or(login.intent, |first| first.intent);
                if first.is_none() {
                    changes.push(
                        self.records
                            .insert(earlier.id, FirstApproval { intent, expires })
                            .await?,
                    );
                }
                intent
            }
            _ => None,
        };
        if approved != login.intent || entry.time >= expires {
            return Err(self.log.refuse(entry, lapsed()).await);
        }
        // An upstream provider's accounts are not here, and it has no way to say that one is closed.
        let account = self.records.get::<Account>(&login.username).await?;
        if account.is_some_and(|account| account.is_closed || !account.has(factor)) {
            return Err(self
                .log
                .refuse(entry.reason("closed, or the factor is removed"), refused())
                .await);
        }
        self.log.commit(changes, [entry.grant(grant)]).await?;
        Ok((factor, expires))
    }
}

fn lapsed() -> Refusal {
    Code::Expired.because("the earlier login is out of time, or was for something else")
}
