//! Sends one-time codes (eSign 3.3, 4.3.2).

use std::sync::Arc;

use muhar_audit::{Call, Entry, Event};
use muhar_protocol::api::{Code, Done, Refusal, SendCode};
use muhar_protocol::{Factor, Purpose, Username};
use tracing::Instrument;

use crate::records::account::Account;
use crate::records::codes::{Codes, LIFETIME, Sent};
use crate::setup::service::Kyc;

impl Kyc {
    /// It answers before it reads anything, so neither the reply nor its time tells of the account.
    pub(crate) async fn request_code(
        self: Arc<Self>,
        call: Call,
        request: SendCode,
    ) -> Result<Done, Refusal> {
        let is_sendable = matches!(request.by, Factor::Sms | Factor::Email)
            && self.offer.factors.contains(&request.by);
        if !is_sendable || request.purpose == Purpose::Access {
            return Err(Code::NotOffered.because("codes are not sent that way"));
        }
        let place = self.sending.clone().try_acquire_owned();
        let place = place
            .map_err(|_| Code::Unavailable.because("too many codes are waiting to be sent"))?;
        let work = async move {
            let outcome = match &self.upstream {
                Some(upstream) => self.request_code_upstream(upstream, &call, request).await,
                None => {
                    self.send_code(
                        call.entry(Event::CodeSent),
                        &request.username,
                        request.purpose,
                        request.by,
                    )
                    .await
                }
            };
            if let Err(refusal) = outcome {
                tracing::error!("a code was not sent: {refusal}");
            }
            drop(place);
        };
        tokio::spawn(work.in_current_span());
        Ok(Done {})
    }

    pub(crate) async fn send_code(
        &self,
        entry: Entry,
        username: &Username,
        purpose: Purpose,
        by: Factor,
    ) -> Result<(), Refusal> {
        let turn = self.turns.take(username).await;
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
        self.node
            .log
            .commit([self.records.save(&mut codes).await?], [entry.clone()])
            .await?;
        drop(turn);
        self.deliver(entry, by, recipient, &sent, in_words(purpose))
            .await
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
        Err(self
            .node
            .log
            .refuse(entry, Code::Unavailable.because("the code cannot be sent"))
            .await)
    }
}

fn in_words(purpose: Purpose) -> &'static str {
    match purpose {
        Purpose::Enrol => "get a certificate",
        Purpose::Sign | Purpose::SignOnce => "sign documents",
        Purpose::Portal | Purpose::Waiting => "log in to your portal",
        Purpose::ChangePin => "change your signing PIN",
        Purpose::ResetPin => "reset your signing PIN",
        Purpose::Revoke => "revoke a certificate",
        Purpose::ChangeKycPin => "change your KYC PIN",
        Purpose::Manage => "change your eKYC account",
        Purpose::Activate => "set your KYC PIN",
        Purpose::RevocationCode => "get a revocation code",
        Purpose::Access => "share your eKYC details",
    }
}
