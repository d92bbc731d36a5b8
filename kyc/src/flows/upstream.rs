//! Logins in front of another eKYC provider, which keeps the accounts.

use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use muhar_audit::{Call, Entry, Event};
use muhar_database::KeyedLocks;
use muhar_esign::access::{Method, Outcome, Request};
use muhar_esign::{KycData, SignerId};
use muhar_lifecycle::Node;
use muhar_protocol::api::{Code, Refusal, SendCode};
use muhar_protocol::{Factor, GrantId, KycLogin, PinHash, Purpose, ResCode, SecondFactor, TxnId};
use serde::{Deserialize, Serialize};

use super::authentication::{count_failure, refused};
use super::envelopes::{Envelopes, bad_envelope};
use crate::gateways::upstream::Provider;
use crate::records::attempts::{Attempts, Counter};
use crate::records::codes::{INTERVAL, LIFETIME};
use crate::records::identifiers::Identifiers;
use crate::records::keys::IdentityKey;
use crate::records::sealed_records::{Record, SealedRecords, Stored};
use crate::rules::fields;

/// A transaction in which the provider has accepted the PIN, and sent a code.
#[derive(Deserialize, Serialize)]
struct Awaited {
    txn: TxnId,
    pin: PinHash,
    purpose: Purpose,
    expires: Timestamp,
}

pub(crate) struct UpstreamLogin {
    pub(crate) node: Node,
    pub(crate) identity: IdentityKey,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) locks: Arc<KeyedLocks>,
    pub(crate) envelopes: Arc<Envelopes>,
    pub(crate) provider: Provider,
}

impl Record for Awaited {
    const KIND: &str = "upstream";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl UpstreamLogin {
    pub(crate) async fn request_code(&self, call: &Call, request: SendCode) -> Result<(), Refusal> {
        let (nonce, _) = self.envelopes.take_nonce(call, &request.username)?;
        let fits = |login: &KycLogin| {
            (&login.username, login.purpose) == (&request.username, request.purpose)
        };
        let envelope = request.login.clone().ok_or_else(bad_envelope)?;
        let login = self.envelopes.open(envelope, &nonce, fits).await?;
        let subject = self.subject(&login);
        let pin = login.pin_hash.as_ref().ok_or_else(bad_envelope)?;
        let _lock = self.locks.take(&subject).await;
        let earlier = self.records.get::<Awaited>(&subject).await?;
        if earlier.as_ref().is_some_and(|earlier| {
            call.now.duration_since(earlier.expires - LIFETIME).abs() < INTERVAL
        }) {
            return Ok(());
        }

        let txn = new_txn();
        let entry = call.entry(Event::CodeSent).purpose(login.purpose);
        let first = Request {
            signer: SignerId::Username(login.username.clone()),
            ts: call.now,
            pin_hash: Some(pin.for_txn(txn.as_str())),
            txn: txn.clone(),
            second: None,
        };
        let entry = entry.factor(Factor::Sms).reference(txn.to_string());
        let attempts = match self.ask(&login, &first, &entry).await {
            Err(refusal) if refusal.code == Code::NotAuthenticated => return Ok(()),
            other => other?.0,
        };
        let awaited = Awaited {
            txn,
            pin: pin.clone(),
            purpose: login.purpose,
            expires: call.now + LIFETIME,
        };
        let mut changes: Vec<_> = earlier.iter().map(Stored::delete).collect();
        changes.push(attempts.unchanged().save());
        changes.push(self.records.insert(&subject, awaited).await?);
        let entry = entry.account(login.username);
        Ok(self.node.log.commit(changes, [entry]).await?)
    }

    /// A code is taken for an SMS's while one is awaited, and otherwise for an authenticator's.
    pub(crate) async fn log_in(
        &self,

        entry: Entry,
        login: &KycLogin,
        grant: GrantId,
    ) -> Result<(Factor, KycData), Refusal> {
        if let Purpose::ChangeKycPin | Purpose::Manage | Purpose::Activate = login.purpose {
            return Err(kept_upstream());
        }
        let subject = self.subject(login);
        let pin = login.pin_hash.as_ref().ok_or_else(kept_upstream)?;
        let _lock = self.locks.take(&subject).await;
        let awaited = self.records.get::<Awaited>(&subject).await?;
        let awaited = awaited.filter(|awaited| {
            awaited.pin == *pin
                && awaited.purpose == login.purpose
                && matches!(login.second, SecondFactor::Code(_))
        });
        let txn = awaited
            .as_ref()
            .map_or_else(new_txn, |awaited| awaited.txn.clone());
        let hashed = |code: &str| PinHash::of(code).for_txn(txn.as_str()).reveal();
        let (factor, second) = match &login.second {
            SecondFactor::Code(code) if awaited.is_some() => {
                (Factor::Sms, (Method::Sms, hashed(code.as_str())))
            }
            SecondFactor::Code(code) => (Factor::Totp, (Method::Totp, hashed(code.as_str()))),
            SecondFactor::Token(token) => (Factor::Token, (Method::Token, token.reveal())),
            _ => return Err(kept_upstream()),
        };
        let entry = entry.purpose(login.purpose).reference(txn.to_string());
        let pin_hash = awaited.is_none().then(|| pin.for_txn(txn.as_str()));
        let request = Request {
            signer: SignerId::Username(login.username.clone()),
            ts: entry.time,
            txn,
            pin_hash,
            second: Some(second),
        };

        let (attempts, outcome) = self.ask(login, &request, &entry).await?;
        let Outcome::Authenticated { data, .. } = outcome else {
            return Err(count_failure(&self.node.log, attempts, entry).await);
        };
        let data = fields::check(*data)
            .map_err(|flaw| failing(format!("its kycData is unfit for a certificate: {flaw}")));
        let mut changes = vec![attempts.after(true, entry.time).save()];
        changes.extend(awaited.as_ref().map(Stored::delete));
        let own = own_counter(&self.identifiers, &request);
        changes.extend(own.map(|own| own.start(&subject, &self.node.clock)));
        let entry = entry.account(login.username.clone()).factor(factor);
        let entry = match &data {
            Ok(_) => entry.grant(grant),
            Err(refusal) => entry.reason("unfit KYC data").refused(refusal.code),
        };
        self.node.log.commit(changes, [entry]).await?;
        Ok((factor, data?))
    }

    /// A provider need only limit attempts in one transaction, so they are limited here too.
    async fn ask(
        &self,

        login: &KycLogin,
        request: &Request,
        entry: &Entry,
    ) -> Result<(Attempts, Outcome), Refusal> {
        // Every login here has the PIN. Signing is counted apart, as it is for an account kept here.
        let (node, subject) = (&self.node, self.subject(login));
        let attempts = match own_counter(&self.identifiers, request) {
            // Until a token has once been right, it shares its count with any stranger's.
            Some(own) => match Attempts::load(node, &subject, own).await? {
                known if known.is_stored() => known,
                _ => Attempts::load(node, &subject, Counter::PinWith(Factor::Token)).await?,
            },
            None if login.purpose.is_signing() => {
                Attempts::load(node, &subject, Counter::Code(Purpose::SignOnce)).await?
            }
            None => Attempts::load(node, &subject, Counter::Code(Purpose::Access)).await?,
        };
        if attempts.is_paused(entry.time) {
            let entry = entry.clone().reason("paused");
            return Err(node.log.refuse(entry, refused()).await);
        }
        let message = request.to_xml(&self.provider.esp_id);
        let xml = self.identity.sign_xml(message).await?;
        // Counted before the provider sees it, and taken back if it was right or was not judged.
        let counted = attempts.clone().after(false, entry.time).save();
        node.store().commit([counted]).await?;
        let attempts = attempts.unchanged();
        match self.provider.exchange(request, xml).await {
            Ok(Outcome::Failed(_)) => Err(count_failure(&node.log, attempts, entry.clone()).await),
            Ok(outcome) => Ok((attempts, outcome)),
            Err(error) => {
                let refusal = failing(format!("{error:#}"));
                let (restored, entry) = (
                    attempts.unchanged().save(),
                    entry.clone().refused(refusal.code),
                );
                node.log.commit([restored], [entry]).await?;
                Err(refusal)
            }
        }
    }

    /// Keyed, since what is typed as a username may be no account's, and may be a PIN.
    fn subject(&self, login: &KycLogin) -> String {
        upstream_subject(&self.identifiers, login.username.as_str())
    }
}

pub(crate) fn upstream_subject(identifiers: &Identifiers, username: &str) -> String {
    format!("upstream:{}", identifiers.tag("upstream", username))
}

/// Of the token that the provider is asked about, if it is asked about one.
fn own_counter(identifiers: &Identifiers, request: &Request) -> Option<Counter> {
    let Some((Method::Token, token)) = &request.second else {
        return None;
    };
    let tag = identifiers.tag("token", token.as_bytes());
    Some(Counter::PinWithToken(tag))
}

pub(crate) fn kept_upstream() -> Refusal {
    Code::NotOffered.because("the eKYC provider keeps the accounts")
}

fn failing(cause: String) -> Refusal {
    tracing::error!("the eKYC provider: {cause}");
    Code::Unavailable.because("the eKYC provider gave no usable answer")
}

fn new_txn() -> TxnId {
    let digits = ResCode::random().to_string();
    digits.parse().expect("32 hex digits are a txn")
}
