//! Sends one-time codes (eSign 3.3, 4.3.2).

use std::sync::Arc;

use jiff::Timestamp;
use muhar_audit::Entry;
use muhar_audit_writer::Log;
use muhar_database::{KeyedLocks, Statement};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Factor, Purpose, Username};

use super::step::StepError;
use crate::gateways::messenger::Messenger;
use crate::records::account::Account;
use crate::records::codes::{Codes, LIFETIME, RecipientQuota, Sent};
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::SealedRecords;
use crate::rules::fields::require;

pub(crate) struct CodeSender {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) locks: Arc<KeyedLocks>,
    pub(crate) messenger: Arc<Messenger>,
}

impl CodeSender {
    pub(crate) async fn send(
        &self,
        entry: Entry,
        username: &Username,
        purpose: Purpose,
        by: Factor,
    ) -> Result<(), Refusal> {
        let lock = self.locks.take(username).await;
        let Some(account) = Account::find_open(&self.records, username).await? else {
            return Ok(());
        };
        let recipient = if by == Factor::Sms {
            Some(&account.data.mobile).filter(|mobile| !mobile.is_empty())
        } else {
            account.code_email.as_ref()
        };
        let mut codes = self.records.get_or_default::<Codes>(username).await?;
        let Some((recipient, sent)) = recipient
            .and_then(|recipient| Some((recipient, codes.issue(purpose, by, entry.time)?)))
        else {
            return Ok(());
        };
        let entry = entry.account(username.clone()).purpose(purpose).factor(by);
        let saved = self.records.save(&mut codes).await?;
        self.log.commit([saved], [entry.clone()]).await?;
        drop(lock);
        self.deliver(entry, by, recipient, &sent, in_words(purpose))
            .await
    }

    /// The statement that counts a code to an unconfirmed address, against it or against an account.
    pub(super) async fn take_quota(
        &self,
        recipient: &str,
        now: Timestamp,
    ) -> Result<Statement, StepError> {
        let id = self.identifiers.tag("ration", recipient.to_lowercase());
        let mut quota = self.records.get_or_default::<RecipientQuota>(id).await?;
        require(
            quota.take(now),
            "",
            "A code can be sent once a minute, and ten times a day. Please wait, and try again.",
        )?;
        Ok(self.records.save(&mut quota).await?)
    }

    /// The entry is already in the log. If the code cannot be sent, a second one says so.
    pub(crate) async fn deliver(
        &self,
        entry: Entry,
        by: Factor,
        recipient: &str,
        sent: &Sent,
        purpose: &str,
    ) -> Result<(), Refusal> {
        let (code, minutes) = (&sent.code, LIFETIME.as_mins());
        let sending = self.messenger.code(by, recipient, code, purpose, minutes);
        let Err(error) = sending.await else {
            return Ok(());
        };
        tracing::error!("{error:#}");
        let refusal = Code::Unavailable.because("the code cannot be sent");
        Err(self.log.refuse(entry, refusal).await)
    }
}

fn in_words(purpose: Purpose) -> &'static str {
    match purpose {
        Purpose::Enrol => "get a certificate",
        Purpose::Sign | Purpose::SignOnce => "sign documents",
        Purpose::Portal | Purpose::Waiting => "log in to your portal",
        Purpose::ChangePin => "change your signing PIN",
        Purpose::BindPasskey => "add a passkey to a certificate",
        Purpose::UnbindPasskey => "take a passkey off a certificate",
        Purpose::ResetPin => "reset your signing PIN",
        Purpose::Revoke => "revoke a certificate",
        Purpose::ChangeKycPin => "change your KYC PIN",
        Purpose::Manage => "change your eKYC account",
        Purpose::Activate => "set your KYC PIN",
        Purpose::RevocationCode => "get a revocation code",
        Purpose::Access => "share your eKYC details",
    }
}
