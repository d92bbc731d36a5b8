//! Adds and removes an account's second factors (eSign 3.3, 4.3).

use std::sync::Arc;

use muhar_audit::{Call, Entry, Event};
use muhar_database::Statement;
use muhar_esign::{KeyRegistration, SignerId};
use muhar_lifecycle::Node;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{AccessToken, AspId, Digest, Factor, Otp, Purpose, Username};
use qrcode::QrCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::codes::CodeSender;
use super::step::{EMAIL_NOT_SENT, Outcome, StepError, problem};
use crate::records::account::Account;
use crate::records::attempts::Counter;
use crate::records::codes::{Codes, Sent};
use crate::records::identifiers::{Identifiers, claim};
use crate::records::news::News;
use crate::records::sealed_records::{NEVER, SealedRecords, Stored, forget};
use crate::records::session::Session;
use crate::records::used_codes::UsedCodes;
use crate::rules::factors::{Authenticator, MobileToken, RegisteredKey};
use crate::rules::fields::{self, need, require};
use crate::rules::passkey::{Creation, RelyingParty};
use crate::rules::typed_code::Typed;

const MAX_WRONG_CODES: u32 = 5;
const REMEMBERED_TOKENS: usize = 10;
const MAX_REGISTRATION_BYTES: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Addition {
    Totp {
        code: Otp,
    },
    Email {
        code: Otp,
    },
    Passkey(Creation),
    Key {
        registration: String,
    },
    Token {
        token: AccessToken,
        device: String,
        esp: Option<AspId>,
    },
}

pub(crate) struct SecondFactors {
    pub(crate) node: Node,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) codes: Arc<CodeSender>,
    pub(crate) passkeys: Option<RelyingParty>,
    pub(crate) offered: Vec<Factor>,
    pub(crate) issuer: String,
}

/// One step of a session.
pub(super) struct Change<'a> {
    pub(super) flow: &'a SecondFactors,
    pub(super) call: &'a Call,
    pub(super) username: &'a Username,
    pub(super) session: Stored<Session>,
    pub(super) account: Stored<Account>,
}

impl Change<'_> {
    pub(super) async fn begin_totp(&mut self) -> Outcome {
        self.need_login_in_person()?;
        let app = self.session.totp.insert(Authenticator::random()).clone();
        self.flow.records.put(&mut self.session).await?;
        let uri = app.uri(&self.flow.issuer, self.username.as_str());
        let code = QrCode::new(uri.as_bytes()).map_err(|_| {
            Code::Unavailable.because("the service's name is too long for a QR code")
        })?;
        let cells = code.to_colors().into_iter();
        let cells: String = cells.map(|cell| cell.select('1', '0')).collect();
        Ok(json!({ "secret": app.0.as_str(), "qr": cells }))
    }

    pub(super) async fn begin_email(&mut self, address: &str) -> Outcome {
        self.need_login_in_person()?;
        self.need_offered(Factor::Email)?;
        let (address, sent) = (fields::email(address)?, Sent::new(self.call.now));
        let (flow, recipient) = (self.flow, format!("account {}", self.username));
        let quota = flow.codes.take_quota(&recipient, self.call.now).await?;
        self.session.email = Some((address.clone(), sent.clone()));
        let entry = self.session.entry(self.call, Event::CodeSent);
        let entry = entry.purpose(Purpose::Manage).factor(Factor::Email);
        let changes = [quota, flow.records.save(&mut self.session).await?];
        flow.node.log.commit(changes, [entry.clone()]).await?;
        let (by, purpose) = (Factor::Email, "confirm this address");
        let delivery = flow.codes.deliver(entry, by, &address, &sent, purpose);
        require(delivery.await.is_ok(), "email", EMAIL_NOT_SENT)?;
        Ok(Value::Null)
    }

    pub(super) async fn begin_passkey(&mut self) -> Outcome {
        self.need_offered(Factor::Passkey)?;
        self.need_login_by_code()?;
        let challenge = *self.session.challenge.insert(Digest::random());
        self.flow.records.put(&mut self.session).await?;
        Ok(
            json!({ "challenge": challenge, "user": self.flow.identifiers.tag("passkey user", self.username.as_str()), "name": self.flow.issuer }),
        )
    }

    /// Each replaces the one of its kind that the account had.
    pub(super) async fn add(&mut self, addition: Addition) -> Result<(), StepError> {
        let (now, name, mut changes) = (self.call.now, self.username.as_str(), Vec::new());
        let mut entry = self.session.entry(self.call, Event::FactorAdded);
        let factor = match addition {
            Addition::Totp { code } => {
                let app = self.session.totp.as_ref();
                let step = app.and_then(|app| app.step(&Typed::plain(&code), now));
                let step = self.count(step).await?;
                // The old app's spent steps say nothing of the new one's codes.
                changes.push(UsedCodes::forget(name));
                changes.extend(UsedCodes::spend(name, step, &self.flow.node.clock));
                self.account.totp = self.session.totp.take();
                Factor::Totp
            }
            Addition::Email { code } => {
                let asked = self.session.email.clone();
                let right = asked.filter(|(_, sent)| sent.accepts(&Typed::plain(&code), now));
                let address = self.count(right).await?.0;
                self.account.remove(Factor::Email, now);
                self.account.code_email = Some(address);
                self.session.email = None;
                changes.push(forget::<Codes>(name));
                Factor::Email
            }
            Addition::Passkey(made) => {
                let party = self.flow.passkeys.as_ref();
                let asked = party.zip(self.session.challenge.take());
                let passkey =
                    asked.and_then(|(party, challenge)| party.register(made, &challenge.0, now));
                self.account.passkey = Some(need(
                    passkey,
                    "",
                    "The passkey was not accepted. It must be made on this site, on a device with a screen lock or a PIN. Try again on such a device.",
                )?);
                Factor::Passkey
            }
            Addition::Key { registration } => {
                changes.push(self.register_key(&registration).await?);
                entry.registration = Some(registration.into());
                Factor::Key
            }
            Addition::Token { token, device, esp } => {
                self.need_login_by_code()?;
                let device = fields::line(&device, 64);
                let device = need(device, "device", "A device's name has 1 to 64 characters.")?;
                self.account.remove(Factor::Token, now);
                let mut token = MobileToken::new(&token, device, now);
                token.esp = esp;
                self.account.tokens.insert(0, token);
                self.account.tokens.truncate(REMEMBERED_TOKENS);
                Factor::Token
            }
        };
        changes.push(Counter::PinWith(factor).clear(name));
        changes.extend(News::FactorAdded(factor).for_holder(self.username));
        self.commit(changes, entry.factor(factor)).await
    }

    /// A key stays its first account's for good (eSign 3.3, 4.3.6.1), and cannot be renewed past its three years.
    async fn register_key(&mut self, xml: &str) -> Result<Statement, StepError> {
        let registration = Some(xml)
            .filter(|xml| xml.len() <= MAX_REGISTRATION_BYTES)
            .and_then(|xml| KeyRegistration::verify(xml, self.call.now).ok());
        let registration = registration.filter(|registration| {
            registration.signer.asked_of(self.username) == SignerId::Username(self.username.clone())
        });
        let key = need(registration, "", "The PublicKeyRegistration must be for this username, with the prescribed consent, a permitted algorithm and the present time, and be signed by its own key.")?.key;
        let tag = self.flow.identifiers.tag("key", key.bits());
        if self.flow.identifiers.owner(tag).await?.is_some() {
            return problem("", "This key has been registered before. Make a new one.");
        }
        self.account.key = Some(RegisteredKey::new(&key, self.call.now));
        Ok(claim(tag, self.username.as_str(), NEVER))
    }

    pub(super) async fn remove(&mut self, factor: Factor) -> Result<(), StepError> {
        let was_there = match factor {
            Factor::Pin | Factor::Sms => {
                return problem("", "The PIN and codes by SMS last as long as the account.");
            }
            Factor::RevocationCode => {
                return problem(
                    "",
                    "A new revocation code, from your portal, ends the old one.",
                );
            }
            _ => self.account.remove(factor, self.call.now),
        };
        // The others expire, and would leave the account with none.
        let is_offered = |factor| self.flow.offered.contains(&factor);
        let has_codes = is_offered(Factor::Sms)
            || self.account.totp.is_some()
            || (is_offered(Factor::Email) && self.account.code_email.is_some());
        require(
            was_there,
            "",
            "The account has no such second factor. Reload the page.",
        )?;
        require(
            has_codes || !matches!(factor, Factor::Totp | Factor::Email),
            "",
            "This is your only way to get a one-time code, so it cannot be removed. Add another first.",
        )?;
        let entry = self.session.entry(self.call, Event::FactorRemoved);
        let news = News::FactorRemoved(factor).for_holder(self.username);
        self.commit(news.into(), entry.factor(factor)).await
    }

    /// A session has five wrong codes in all.
    async fn count<T>(&mut self, right: Option<T>) -> Result<T, StepError> {
        if self.session.wrong_codes >= MAX_WRONG_CODES {
            return problem(
                "session",
                "There have been five wrong codes. Please start again.",
            );
        }
        if right.is_none() {
            self.session.wrong_codes += 1;
            let entry = self.session.entry(self.call, Event::FactorRefused);
            let entry = entry
                .failures(self.session.wrong_codes)
                .refused(Code::NotAuthenticated);
            let saved = self.flow.records.save(&mut self.session).await?;
            self.flow.node.log.commit([saved], [entry]).await?;
        }
        Ok(need(
            right,
            "new-code",
            "That code is not right. Check it, and type it again.",
        )?)
    }

    async fn commit(&mut self, mut changes: Vec<Statement>, entry: Entry) -> Result<(), StepError> {
        changes.push(self.flow.records.save(&mut self.account).await?);
        changes.push(self.flow.records.save(&mut self.session).await?);
        Ok(self.flow.node.log.commit(changes, [entry]).await?)
    }

    /// A source of codes opens the way to every other factor, and a token or a key can be copied.
    fn need_login_in_person(&self) -> Result<(), StepError> {
        match self.session.factor {
            Factor::Passkey => Ok(()),
            _ => self.need_login_by_code(),
        }
    }

    /// eSign 3.3, 4.3.4.2 and 4.3.5.2.
    fn need_login_by_code(&self) -> Result<(), StepError> {
        match self.session.factor {
            Factor::Totp | Factor::Sms | Factor::Email => Ok(()),
            _ => problem("session", "For this, log in with a one-time code."),
        }
    }

    fn need_offered(&self, factor: Factor) -> Result<(), Refusal> {
        match self.flow.offered.contains(&factor) {
            true => Ok(()),
            false => Err(Code::NotOffered.because("that factor is not set up")),
        }
    }
}
