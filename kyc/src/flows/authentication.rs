//! The one place where an account's factors are checked, and failures counted.

use std::sync::Arc;

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{KeyedLocks, Statement};
use muhar_lifecycle::Node;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{
    AccessToken, AspId, Assertion, Blob, Factor, Purpose, SecondFactor, Username,
};
use tokio::sync::MutexGuard;

use crate::records::account::Account;
use crate::records::attempts::{Attempts, Counter};
use crate::records::codes::Codes;
use crate::records::news::News;
use crate::records::sealed_records::{SealedRecords, Stored};
use crate::records::used_codes::UsedCodes;
use crate::rules::factors::{MobileToken, RegisteredKey};
use crate::rules::passkey::RelyingParty;
use crate::rules::typed_code::Typed;

pub(crate) struct Claim<'a> {
    pub(crate) username: &'a Username,
    pub(crate) purpose: Purpose,
    pub(crate) second: Second,
    /// What a key or a passkey must have signed.
    pub(crate) reference: &'a str,
    /// The other ESP that brings it, if one does.
    pub(crate) esp: Option<&'a AspId>,
}

pub(crate) enum Second {
    /// With the one way that it may have come, if the caller names one.
    Code(Typed, Option<Factor>),
    Passkey(Assertion),
    Key(Blob),
    Token(AccessToken),
    /// The first step of an independent authentication, which judges the PIN alone.
    ToFollow,
}

/// A right claim. Nobody may be told so before [`Authentication::commit`] has made it durable.
pub(crate) struct Authenticated<'a> {
    pub(crate) account: Stored<Account>,
    pub(crate) is_account_changed: bool,
    pub(crate) factor: Factor,
    pub(crate) changes: Vec<Statement>,
    pub(crate) entries: Vec<Entry>,
    _lock: MutexGuard<'a, ()>,
}

pub(crate) struct Authentication {
    pub(crate) node: Node,
    pub(crate) records: SealedRecords,
    pub(crate) used_codes: UsedCodes,
    pub(crate) locks: Arc<KeyedLocks>,
    pub(crate) passkeys: Option<RelyingParty>,
    pub(crate) offers_sms: bool,
}

impl Second {
    fn unguessable(&self) -> Option<Factor> {
        match self {
            Self::Passkey(_) => Some(Factor::Passkey),
            Self::Key(_) => Some(Factor::Key),
            Self::Token(_) => Some(Factor::Token),
            Self::Code(..) | Self::ToFollow => None,
        }
    }

    pub(crate) fn of(sealed: SecondFactor) -> Option<Self> {
        Some(match sealed {
            SecondFactor::None | SecondFactor::RevocationCode(_) => return None,
            SecondFactor::Code(code) => Self::Code(Typed::plain(&code), None),
            SecondFactor::Passkey(made) => Self::Passkey(made),
            SecondFactor::Key(signature) => Self::Key(signature),
            SecondFactor::Token(token) => Self::Token(token),
        })
    }
}

impl Authentication {
    pub(crate) async fn check_factors(
        &self,
        entry: Entry,
        claim: Claim<'_>,
        is_pin_right: impl FnOnce(&Account) -> bool,
    ) -> Result<Authenticated<'_>, Refusal> {
        let (username, purpose) = (claim.username, claim.purpose);
        let (log, now) = (&self.node.log, entry.time);
        let (entry, lock) = (entry.purpose(purpose), self.locks.take(username).await);
        let unguessable = claim.second.unguessable();
        let counter = unguessable.map_or(Counter::Code(purpose), Counter::PinWith);
        let attempts = Attempts::load(&self.node, username.as_str(), counter).await?;
        // Such a factor's counter is of PINs, so a login with no PIN neither feels it nor clears it.
        let is_counted = unguessable.is_none() || purpose.needs_kyc_pin();
        let mut account = match self.records.get::<Account>(username).await {
            Ok(Some(account)) => account,
            Ok(None) => return Err(log.refuse(entry.reason("no such account"), refused()).await),
            Err(refusal) => return Err(log.refuse(entry, refusal).await),
        };
        let entry = entry.account(username.clone());
        if account.is_closed {
            return Err(log.refuse(entry.reason("closed"), refused()).await);
        }
        if is_counted && attempts.is_paused(now) {
            return Err(log.refuse(entry.reason("paused"), refused()).await);
        }

        let is_pin_right = !purpose.needs_kyc_pin() || is_pin_right(&account);
        let second = self.check_second(&claim, &mut account, now).await?;
        if let Some(factor) = unguessable.filter(|_| second.is_none()) {
            // The PIN gets no verdict, so there is nothing to count.
            return Err(log.refuse(entry.factor(factor), refused()).await);
        }
        let is_first_right = |(factor, _): &(Factor, _)| match purpose {
            // Any other factor may have been added by whoever stole the PIN that was cleared.
            Purpose::Activate => {
                account.verifier.is_none() && (*factor == Factor::Sms || !self.offers_sms)
            }
            _ => is_pin_right,
        };
        let Some((factor, spent)) = second.filter(is_first_right) else {
            let factor = unguessable;
            return Err(match is_counted {
                true => count_failure(log, attempts, Entry { factor, ..entry }).await,
                false => log.refuse(entry, refused()).await,
            });
        };
        // A right PIN alone clears nothing, or it would renew the guesses at the second factor.
        let attempts = if factor == Factor::Pin || !is_counted {
            attempts.unchanged()
        } else {
            attempts.after(true, now)
        };
        Ok(Authenticated {
            account,
            is_account_changed: matches!(factor, Factor::Passkey | Factor::Token),
            factor,
            entries: vec![entry.failures(attempts.failures).factor(factor)],
            changes: [attempts.save()].into_iter().chain(spent).collect(),
            _lock: lock,
        })
    }

    pub(crate) async fn commit(&self, checked: Authenticated<'_>) -> Result<Account, Refusal> {
        let (mut account, mut changes) = (checked.account, checked.changes);
        if checked.is_account_changed {
            changes.push(self.records.save(&mut account).await?);
        }
        self.node.log.commit(changes, checked.entries).await?;
        Ok(account.into_value())
    }

    /// The factor that is right, and the statements that spend it.
    async fn check_second(
        &self,
        claim: &Claim<'_>,
        account: &mut Account,
        now: Timestamp,
    ) -> Result<Option<(Factor, Vec<Statement>)>, Refusal> {
        let (factor, is_right) = match &claim.second {
            Second::Code(typed, way) => {
                return self.check_code(claim, account, (typed, *way), now).await;
            }
            Second::Passkey(made) => {
                let registered = self.passkeys.as_ref().zip(account.passkey.as_mut());
                let is_right = registered
                    .is_some_and(|(party, key)| party.accept(key, claim.reference, made, now));
                (Factor::Passkey, is_right)
            }
            Second::Key(signature) => {
                let accepts = |key: &RegisteredKey| key.accepts(claim.reference, signature, now);
                (Factor::Key, account.key.as_ref().is_some_and(accepts))
            }
            Second::Token(token) => {
                let accept = |kept: &mut MobileToken| kept.accept(token, claim.esp, now);
                (
                    Factor::Token,
                    account.tokens.first_mut().is_some_and(accept),
                )
            }
            Second::ToFollow => (Factor::Pin, true),
        };
        Ok(is_right.then(|| (factor, Vec::new())))
    }

    async fn check_code(
        &self,
        claim: &Claim<'_>,
        account: &Account,
        (typed, way): (&Typed, Option<Factor>),
        now: Timestamp,
    ) -> Result<Option<(Factor, Vec<Statement>)>, Refusal> {
        let name = claim.username.as_str();
        let is_allowed = |factor| way.is_none_or(|way| way == factor);
        let step = account.totp.as_ref().and_then(|app| app.step(typed, now));
        let is_used = self.used_codes.contains(name, step.unwrap_or(-1)).await?;
        let mut sent = None;
        // The same work is done whether or not the code is right, so its time tells nothing.
        if let Some(mut codes) = self.records.get::<Codes>(name).await? {
            let by = codes.spend(claim.purpose, typed, now).filter(|&by| {
                is_allowed(by) && (by == Factor::Sms || account.code_email.is_some())
            });
            sent = by.zip(Some(vec![self.records.save(&mut codes).await?]));
        }
        let step = step.filter(|_| !is_used && is_allowed(Factor::Totp));
        let spent = step.map(|step| UsedCodes::spend(name, step, &self.node.clock));
        Ok(spent.map(|spent| (Factor::Totp, spent.into())).or(sent))
    }
}

/// The verdict waits for its count to be durable.
pub(super) async fn count_failure(log: &Log, attempts: Attempts, entry: Entry) -> Refusal {
    let attempts = attempts.after(false, entry.time);
    let entry = entry.failures(attempts.failures);
    let mut changes = vec![attempts.save()];
    if let Some(holder) = entry.account.as_ref().filter(|_| attempts.is_first_pause()) {
        changes.extend(News::Paused.for_holder(holder));
    }
    let mut entries = vec![entry.clone().refused(Code::NotAuthenticated)];
    if attempts.is_paused(entry.time) {
        let event = Event::AccountPaused;
        entries.push(Entry { event, ..entry });
    }
    let counted = log.commit(changes, entries).await;
    counted.map_or_else(Into::into, |()| refused())
}

/// One answer for a wrong PIN, a wrong or used code, a paused account and no account at all.
pub(crate) fn refused() -> Refusal {
    Code::NotAuthenticated.because("the account was not authenticated")
}
