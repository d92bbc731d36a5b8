//! Remote 5.2: from a sealed login to a grant.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_audit_writer::Log;
use muhar_custody::KeyName;
use muhar_esign::{KycData, KycResponse, SignerId};
use muhar_hsm::Device;
use muhar_protocol::api::{AccountAuthenticated, AuthenticateAccount, Code, Refusal};
use muhar_protocol::{
    Factor, Grant, GrantId, KycLogin, NewKycPin, Nonce, Pin, Purpose, RevocationCode, SecondFactor,
    Username,
};

use super::authentication::{Authentication, Claim, Second, refused};
use super::envelopes::{Envelopes, bad_envelope};
use super::opening::decision::void_change;
use super::resumption::Resumption;
use super::revocation_codes;
use super::upstream::UpstreamLogin;
use crate::records::account::Account;
use crate::records::identifiers::Identifiers;
use crate::records::keys::{IdentityKey, sign_xml};
use crate::records::news::News;
use crate::records::sealed_records::SealedRecords;
use crate::records::session::Session;

const GRANT_LIFETIME: SignedDuration = SignedDuration::from_mins(5);

/// A one-time approval, from its nonce to the signature. It has time for a key to be made (I2).
const APPROVAL_LIFETIME: SignedDuration = SignedDuration::from_mins(2);

/// What a client sealed, under the nonce that it was given.
struct Opened {
    login: KycLogin,
    nonce: Nonce,
    challenged: Timestamp,
    new_pin: Option<Pin>,
}

pub(crate) struct Login {
    pub(crate) log: Log,
    pub(crate) identity: IdentityKey,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) envelopes: Arc<Envelopes>,
    pub(crate) authentication: Arc<Authentication>,
    pub(crate) upstream: Option<Arc<UpstreamLogin>>,
}

impl Login {
    pub(crate) async fn authenticate(
        &self,
        call: Call,
        request: AuthenticateAccount,
    ) -> Result<AccountAuthenticated, Refusal> {
        let earlier = request.earlier.clone();
        let (entry, id) = (call.entry(Event::AccountAuthenticated), GrantId::random());
        let mut opened = match self.open_login(&call, request).await {
            Ok(opened) => opened,
            Err(refusal) => return Err(self.log.refuse(entry, refusal).await),
        };
        let mut expires = match opened.login.purpose {
            Purpose::SignOnce => opened.challenged + APPROVAL_LIFETIME,
            _ => call.now + GRANT_LIFETIME,
        };
        let (factor, data) = match (earlier, &opened.login.second, &self.upstream) {
            (Some(earlier), ..) => {
                let (log, identity, records) = (&self.log, &self.identity, &self.records);
                let resumption = Resumption {
                    log,
                    identity,
                    records,
                };
                let (factor, until) = resumption.resume(entry, &opened.login, earlier, id).await?;
                expires = expires.min(until);
                (factor, KycData::default())
            }
            (_, SecondFactor::RevocationCode(code), _) => {
                self.log_in_to_revoke(entry, &opened.login.username, code, id)
                    .await?;
                (Factor::RevocationCode, KycData::default())
            }
            (.., Some(upstream)) => upstream.log_in(entry, &opened.login, id).await?,
            (.., None) => self.log_in(entry, &mut opened, id).await?,
        };
        let login = opened.login;
        let has_pin = factor != Factor::RevocationCode
            && (login.purpose.needs_kyc_pin() || self.upstream.is_some());
        let pin = has_pin.then_some(Factor::Pin);
        let grant = Grant {
            id,
            username: login.username,
            purpose: login.purpose,
            factors: pin.into_iter().chain([factor]).collect(),
            expires,
            binding: login.secret.binding(),
            intent: login.intent,
        };
        revocation_codes::allow(&self.records, &grant, call.now).await?;
        self.identity
            .run(move |device, key| sign_grant(device, key, &call, grant, data))
            .await
    }

    /// No pause holds against it, and a wrong one starts none.
    async fn log_in_to_revoke(
        &self,
        entry: Entry,
        username: &Username,
        code: &RevocationCode,
        grant: GrantId,
    ) -> Result<(), Refusal> {
        let entry = entry
            .purpose(Purpose::Revoke)
            .factor(Factor::RevocationCode);
        if !revocation_codes::is_right(&self.records, username, code).await? {
            return Err(self.log.refuse(entry, refused()).await);
        }
        let entry = entry.account(username.clone()).grant(grant);
        Ok(self.log.record(entry).await?)
    }

    async fn log_in(
        &self,
        entry: Entry,
        opened: &mut Opened,
        grant: GrantId,
    ) -> Result<(Factor, KycData), Refusal> {
        let second = std::mem::replace(&mut opened.login.second, SecondFactor::None);
        let second = Second::of(second).ok_or_else(bad_envelope)?;
        let (login, nonce, now) = (&opened.login, &opened.nonce, entry.time);
        let (records, username) = (&self.records, &login.username);
        let claim = Claim {
            username,
            purpose: login.purpose,
            second,
            reference: &login.reference(nonce),
            esp: None,
        };
        let is_pin_right = |account: &Account| {
            let verifier = account.verifier.as_ref();
            verifier.is_some_and(|verifier| login.proves(verifier, nonce))
        };
        let mut checked = self
            .authentication
            .check_factors(entry, claim, is_pin_right)
            .await?;

        let factor = checked.factor;
        checked.entries[0].grant = Some(grant);
        if let Some(pin) = &opened.new_pin {
            checked.account.set_pin(username, pin);
            checked.is_account_changed = true;
            let (event, entry) = (Event::KycPinChanged, checked.entries[0].clone());
            let (changes, voided) =
                void_change(records, &self.identifiers, username, &entry).await?;
            checked.changes.extend(changes);
            checked.entries.push(Entry { event, ..entry });
            checked.entries.extend(voided);
        }
        let news = match login.purpose {
            Purpose::Enrol => Some(News::Enrolling),
            Purpose::ResetPin => Some(News::ResettingPin),
            Purpose::ChangeKycPin | Purpose::Activate => Some(News::KycPinChanged),
            _ => None,
        };
        if let Some(news) = news {
            checked.changes.extend(news.for_holder(username));
        }
        if login.purpose == Purpose::Manage {
            let session = Session::new(username.clone(), &checked.account, factor, grant, now);
            let saved = records.insert(login.secret.binding(), session).await?;
            checked.changes.push(saved);
        }
        let account = self.authentication.commit(checked).await?;
        Ok((factor, account.data))
    }

    async fn open_login(
        &self,
        call: &Call,
        request: AuthenticateAccount,
    ) -> Result<Opened, Refusal> {
        let (nonce, challenged) = self.envelopes.take_nonce(call, &request.username)?;
        let fits = |login: &KycLogin| {
            login.username == request.username
                && login.purpose != Purpose::Access
                && (request.is_for_transaction || !login.purpose.is_signing())
                && (login.purpose == Purpose::Sign
                    || login.intent.is_some() == (login.purpose == Purpose::SignOnce))
                && request.earlier.is_some() == matches!(login.second, SecondFactor::None)
                && match login.second {
                    SecondFactor::None => login.purpose == Purpose::Sign && login.intent.is_some(),
                    SecondFactor::RevocationCode(_) => login.purpose == Purpose::Revoke,
                    _ => true,
                }
        };
        let login = self.envelopes.open(request.login, &nonce, fits).await?;
        let sets_pin = matches!(login.purpose, Purpose::ChangeKycPin | Purpose::Activate);
        let new_pin = match (sets_pin, request.new_pin) {
            (true, Some(envelope)) => {
                let fits = |chosen: &NewKycPin| chosen.secret == login.secret;
                let chosen = self.envelopes.open(envelope, &nonce, fits).await?;
                chosen.pin.check_policy().map_err(|_| {
                    Code::WeakPin.because("the PIN is too short, a run or repetitive")
                })?;
                Some(chosen.pin)
            }
            (false, None) => None,
            _ => return Err(bad_envelope()),
        };
        Ok(Opened {
            login,
            nonce,
            challenged,
            new_pin,
        })
    }
}

fn sign_grant(
    device: &Device,
    key: KeyName,
    call: &Call,
    grant: Grant,
    data: KycData,
) -> Result<AccountAuthenticated, muhar_hsm::Error> {
    // An organisational account may share its numbers with another, so they do not name it.
    let aliases = [SignerId::mobile(&data.mobile), SignerId::pan(&data.pan)]
        .into_iter()
        .flatten()
        .filter(|_| grant.purpose == Purpose::Waiting && data.organisation.is_none())
        .map(|alias| alias.to_string())
        .collect();
    let kyc_response = matches!(grant.purpose, Purpose::Enrol | Purpose::SignOnce).then(|| {
        let response = KycResponse {
            username: grant.username.clone(),
            ts: call.now,
            txn: call.ceremony.to_string(),
            grant: grant.id,
            data,
        };
        sign_xml(device, key, response.to_xml())
    });
    Ok(AccountAuthenticated {
        grant: device.sign_statement(key, &grant)?,
        username: grant.username,
        kyc_response: kyc_response.transpose()?,
        aliases,
    })
}
