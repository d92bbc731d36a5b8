//! Decides another ESP's `eKycReq` and `SecondFactorRequest` (eSign 3.3, 4.4).

use std::net::IpAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_esign::SignerId;
use muhar_esign::access::{Method, Outcome, Request};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{AspId, Blob, Factor, GrantId, PinHash, Purpose, ResCode, Username};
use serde::{Deserialize, Serialize};

use super::authentication::{Authentication, Claim, Second, refused};
use super::codes::CodeSender;
use crate::records::account::Account;
use crate::records::application::Application;
use crate::records::evidence::Role;
use crate::records::identifiers::{Identifiers, claim};
use crate::records::sealed_records::{NEVER, Record, SealedRecords, Stored};
use crate::rules::typed_code::Typed;

const MAX_ATTEMPTS: u32 = 5;
/// Longer than a request's `ts` is good for.
const LIFETIME: SignedDuration = SignedDuration::from_hours(24);
const SECOND_STEP_WITHIN: SignedDuration = SignedDuration::from_mins(15);

#[derive(Deserialize, Serialize)]
struct Transaction {
    signer: SignerId,
    begun: Timestamp,
    attempts: u32,
    /// From a first step that was right.
    pin_hash: Option<PinHash>,
    is_done: bool,
}

/// An error code of section 5.1, since 4.4 has none of its own, and its cause.
pub(crate) struct Failure(pub(crate) u16, pub(crate) String);

pub(crate) struct Access {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) authentication: Arc<Authentication>,
    pub(crate) codes: Arc<CodeSender>,
    pub(crate) offers_sms: bool,
}

impl Record for Transaction {
    const KIND: &str = "access";

    fn expires(&self) -> Timestamp {
        self.begun + LIFETIME
    }
}

impl Access {
    pub(crate) async fn decide(
        &self,
        esp: &AspId,
        source: IpAddr,
        request: Request,
        code: GrantId,
    ) -> Result<Outcome, Failure> {
        let (txn, actor) = (request.txn.as_str(), format!("esp:{esp}"));
        let entry = Entry::new(Event::AccountAuthenticated, &actor, Timestamp::now())
            .purpose(Purpose::Access)
            .source(source)
            .res_code(ResCode(code.0))
            .reference(txn.into());
        let second = second_factor(&request).ok_or_else(|| Failure(101, "the second factor's value is malformed; a code is sent as hash(txn + hash(code)), in hex".into()))?;
        let (mut transaction, pin_hash) = self.count_attempt(esp, &request, &entry).await?;
        let Some(username) = self.find(&request.signer).await? else {
            let entry = entry.reason("no such account");
            return Err(self.log.refuse(entry, refused()).await.into());
        };
        // A key's signature is of the txn, so an account may complete each txn once, ever.
        let once = format!("{username} {txn}");
        let once = self.identifiers.tag("access txn", once);
        let is_new = self.identifiers.owner(once).await?.is_none();
        let is_pin_right = |account: &Account| {
            let kept = account.pin_hash.as_ref();
            is_new && kept.is_some_and(|kept| kept.for_txn(txn) == pin_hash)
        };
        let claim_made = Claim {
            username: &username,
            purpose: Purpose::Access,
            second,
            reference: txn,
            esp: Some(esp),
        };
        let mut checked = self
            .authentication
            .check_factors(entry.clone(), claim_made, is_pin_right)
            .await?;

        let is_done = checked.factor != Factor::Pin;
        (transaction.attempts, transaction.is_done) = (transaction.attempts - 1, is_done);
        transaction.pin_hash = (!is_done).then_some(pin_hash);
        let changes = &mut checked.changes;
        changes.push(self.records.save(&mut transaction).await?);
        changes.extend(is_done.then(|| claim(once, username.as_str(), NEVER)));
        checked.entries[0].grant = is_done.then_some(code);
        let account = self.authentication.commit(checked).await?;
        if is_done {
            return Ok(Outcome::Authenticated {
                photo: self.photo(&account).await?,
                data: account.data.into(),
            });
        }
        if self.offers_sms {
            let (event, purpose) = (Event::CodeSent, Purpose::Access);
            let entry = Entry { event, ..entry };
            // Another factor can still complete it.
            if let Err(refusal) = self
                .codes
                .send(entry, &username, purpose, Factor::Sms)
                .await
            {
                tracing::warn!("no code was sent: {}", refusal.message);
            }
        }
        Ok(Outcome::Pending)
    }

    /// Counts the attempt before it is judged. Gives the PIN's hash, from this step or the first.
    async fn count_attempt(
        &self,
        esp: &AspId,
        request: &Request,
        entry: &Entry,
    ) -> Result<(Stored<Transaction>, PinHash), Failure> {
        let now = entry.time;
        let txn = format!("{esp} {}", request.txn);
        let id = self.identifiers.tag("access", txn);
        let fresh = Transaction {
            signer: request.signer.clone(),
            begun: now,
            attempts: 0,
            pin_hash: None,
            is_done: false,
        };
        let found = self.records.get(id).await?;
        let mut transaction = found.unwrap_or_else(|| Stored::new(id, fresh));
        let (code, reason) = match request.pin_hash.clone().or(transaction.pin_hash.clone()) {
            _ if transaction.is_done || transaction.signer != request.signer => {
                (112, "the txn has been used")
            }
            _ if transaction.attempts >= MAX_ATTEMPTS => (114, "the txn has had its five attempts"),
            _ if now > transaction.begun + SECOND_STEP_WITHIN => {
                (113, "the txn began over 15 minutes ago")
            }
            None => (105, "no eKycReq with this txn is pending"),
            Some(pin_hash) => {
                transaction.attempts += 1;
                self.records.put(&mut transaction).await?;
                return Ok((transaction, pin_hash));
            }
        };
        let entry = entry.clone().reason(reason).refused(Code::BadRequest);
        self.log.record(entry).await?;
        Err(Failure(code, reason.into()))
    }

    async fn photo(&self, account: &Account) -> Result<Option<Vec<u8>>, Refusal> {
        let Some(origin) = account.origin else {
            return Ok(None);
        };
        let found = self.records.get::<Application>(origin).await?;
        let evidence = &found.ok_or(muhar_hsm::Error::Tampered)?.evidence;
        evidence.read(self.log.store(), Role::Photo).await
    }

    async fn find(&self, signer: &SignerId) -> Result<Option<Username>, Refusal> {
        let identifiers = &self.identifiers;
        if let SignerId::Bare(text) = signer
            && let Ok(username) = text.parse::<Username>()
            && identifiers.is_username_taken(username.as_str()).await?
        {
            return Ok(Some(username));
        }
        let signer = signer.as_number();
        let kind = match &signer {
            SignerId::Username(username) => return Ok(Some(username.clone())),
            SignerId::Mobile(_) => "mobile",
            _ => "pan",
        };
        let owner = identifiers.owner_of(kind, signer.value()).await?;
        Ok(owner.and_then(|owner| owner.parse().ok()))
    }
}

fn second_factor(request: &Request) -> Option<Second> {
    let Some((method, value)) = &request.second else {
        return Some(Second::ToFollow);
    };
    let code = |way| {
        let typed = Typed::hashed(request.txn.as_str(), value.parse().ok()?);
        Some(Second::Code(typed, Some(way)))
    };
    let compact = || value.split_whitespace().collect::<String>();
    let bytes = || BASE64_STANDARD.decode(compact()).ok();
    match method {
        Method::Sms => code(Factor::Sms),
        Method::Totp => code(Factor::Totp),
        Method::Token => value.parse().ok().map(Second::Token),
        Method::Fido => serde_json::from_slice(&bytes()?).ok().map(Second::Passkey),
        Method::Key => Some(Second::Key(Blob(bytes()?))),
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal.code {
            Code::NotAuthenticated => Self(114, refusal.message),
            _ => Self(199, refusal.message),
        }
    }
}

impl From<muhar_database::Error> for Failure {
    fn from(error: muhar_database::Error) -> Self {
        Refusal::from(error).into()
    }
}
