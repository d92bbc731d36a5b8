//! Remote 5.2: from a sealed login to a grant.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_audit_writer::Log;
use muhar_esign::{KycData, KycResponse, SignerId};
use muhar_hsm::{Device, Token};
use muhar_protocol::api::{AccountAuthenticated, AuthenticateAccount, Code, Refusal};
use muhar_protocol::{
    Factor, Grant, GrantId, KycLogin, NewKycPin, Nonce, Pin, Purpose, RevocationCode, SecondFactor,
    Username,
};

use super::authentication::{Authentication, Claim, Second, refused};
use super::envelopes::{Envelopes, bad_envelope};
use super::opening::decision::void_change;
use super::revocation_codes;
use super::upstream::UpstreamLogin;
use crate::records::account::Account;
use crate::records::identifiers::Identifiers;
use crate::records::keys::{IDENTITY, sign_xml};
use crate::records::news::News;
use crate::records::sealed_records::{SealedRecords, Stored};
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
    pub(crate) token: Token,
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
        let (entry, id) = (call.entry(Event::AccountAuthenticated), GrantId::random());
        let mut opened = match self.open_login(&call, request).await {
            Ok(opened) => opened,
            Err(refusal) => return Err(self.log.refuse(entry, refusal).await),
        };
        let (factor, data) = match (&opened.login.second, &self.upstream) {
            (SecondFactor::RevocationCode(code), _) => {
                self.log_in_to_revoke(entry, &opened.login.username, code, id)
                    .await?;
                (Factor::RevocationCode, KycData::default())
            }
            (_, Some(upstream)) => upstream.log_in(entry, &opened.login, id).await?,
            (_, None) => self.log_in(entry, &mut opened, id).await?,
        };
        let login = opened.login;
        let has_pin = factor != Factor::RevocationCode
            && (login.purpose.needs_kyc_pin() || self.upstream.is_some());
        let grant = Grant {
            id,
            username: login.username,
            purpose: login.purpose,
            factors: has_pin
                .then_some(Factor::Pin)
                .into_iter()
                .chain([factor])
                .collect(),
            expires: match login.purpose {
                Purpose::SignOnce => opened.challenged + APPROVAL_LIFETIME,
                _ => call.now + GRANT_LIFETIME,
            },
            binding: login.secret.binding(),
            intent: login.intent,
        };
        revocation_codes::allow(&self.records, &grant, call.now).await?;
        self.token
            .run(move |device| sign_grant(device, &call, grant, data))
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
        let (log, entry) = (
            &self.log,
            entry
                .purpose(Purpose::Revoke)
                .factor(Factor::RevocationCode),
        );
        match revocation_codes::is_right(&self.records, username, code).await? {
            true => Ok(log
                .record(entry.account(username.clone()).grant(grant))
                .await?),
            false => Err(log.refuse(entry, refused()).await),
        }
    }

    async fn log_in(
        &self,
        entry: Entry,
        opened: &mut Opened,
        grant: GrantId,
    ) -> Result<(Factor, KycData), Refusal> {
        let second = Second::of(std::mem::replace(
            &mut opened.login.second,
            SecondFactor::None,
        ))
        .ok_or_else(bad_envelope)?;
        let (
            Opened {
                login,
                nonce,
                new_pin,
                ..
            },
            now,
        ) = (&*opened, entry.time);
        let claim = Claim {
            username: &login.username,
            purpose: login.purpose,
            second,
            reference: &login.reference(nonce),
            esp: None,
        };
        let is_pin_right = |account: &Account| {
            account
                .verifier
                .as_ref()
                .is_some_and(|verifier| login.proves(verifier, nonce))
        };
        let mut authenticated = self
            .authentication
            .check_factors(entry, claim, is_pin_right)
            .await?;

        let factor = authenticated.factor;
        authenticated.entries[0].grant = Some(grant);
        if let Some(pin) = new_pin {
            authenticated.account.set_pin(&login.username, pin);
            authenticated.is_account_changed = true;
            authenticated.entries.push(Entry {
                event: Event::KycPinChanged,
                ..authenticated.entries[0].clone()
            });
            let (changes, entry) = void_change(
                &self.records,
                &self.identifiers,
                &login.username,
                &authenticated.entries[0],
            )
            .await?;
            authenticated.changes.extend(changes);
            authenticated.entries.extend(entry);
        }
        let news = match login.purpose {
            Purpose::Enrol => Some(News::Enrolling),
            Purpose::ResetPin => Some(News::ResettingPin),
            Purpose::ChangeKycPin | Purpose::Activate => Some(News::KycPinChanged),
            _ => None,
        };
        authenticated.changes.extend(
            news.into_iter()
                .flat_map(|news| news.for_holder(&login.username)),
        );
        if login.purpose == Purpose::Manage {
            let session = Session::new(
                login.username.clone(),
                &authenticated.account,
                factor,
                grant,
                now,
            );
            authenticated.changes.push(
                self.records
                    .save(&mut Stored::new(login.secret.binding(), session))
                    .await?,
            );
        }
        Ok((
            factor,
            self.authentication.commit(authenticated).await?.data,
        ))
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
                && login.intent.is_some() == (login.purpose == Purpose::SignOnce)
                && match login.second {
                    SecondFactor::None => false,
                    SecondFactor::RevocationCode(_) => login.purpose == Purpose::Revoke,
                    _ => true,
                }
        };
        let login = self.envelopes.open(request.login, &nonce, fits).await?;
        let new_pin = match (
            matches!(login.purpose, Purpose::ChangeKycPin | Purpose::Activate),
            request.new_pin,
        ) {
            (true, Some(envelope)) => {
                let chosen = self
                    .envelopes
                    .open(envelope, &nonce, |chosen: &NewKycPin| {
                        chosen.secret == login.secret
                    })
                    .await?;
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
    call: &Call,
    grant: Grant,
    data: KycData,
) -> Result<AccountAuthenticated, Refusal> {
    // An organisational account may share its numbers with another, so they do not name it.
    let aliases = [SignerId::mobile(&data.mobile), SignerId::pan(&data.pan)]
        .into_iter()
        .flatten();
    let aliases = aliases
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
        sign_xml(device, response.to_xml())
    });
    Ok(AccountAuthenticated {
        grant: device.sign_statement(IDENTITY, &grant)?,
        username: grant.username,
        kyc_response: kyc_response.transpose()?,
        aliases,
    })
}
