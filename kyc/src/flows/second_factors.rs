//! What a holder does after a two-factor login: second factors, and a signatory's endorsements.

use muhar_audit::{Call, Entry, Event};
use muhar_database::Statement;
use muhar_esign::{KeyRegistration, SignerId};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{AccessToken, AspId, Digest, Errand, Factor, Otp, Purpose, Username};
use qrcode::{Color, QrCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::step::{Outcome, SESSION_OVER, StepError, problem};
use crate::records::account::Account;
use crate::records::application::{Application, Decision, Stage, endorsing};
use crate::records::attempts::Counter;
use crate::records::codes::{Codes, Sent};
use crate::records::identifiers::{claim, release};
use crate::records::news::News;
use crate::records::sealed_records::{NEVER, Record, Stored, forget};
use crate::records::session::Session;
use crate::records::used_codes::UsedCodes;
use crate::rules::factors::{Authenticator, MobileToken, RegisteredKey};
use crate::rules::fields;
use crate::rules::fields::need;
use crate::rules::passkey::Creation;
use crate::rules::typed_code::Typed;
use crate::setup::service::Kyc;

const MAX_WRONG_CODES: u32 = 5;
const REMEMBERED_TOKENS: usize = 10;
const ENDORSEMENTS_SHOWN: i64 = 50;
const MAX_REGISTRATION_BYTES: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Step {
    Show {},
    BeginTotp {},
    BeginEmail {
        address: String,
    },
    BeginPasskey {},
    Add(Addition),
    Remove {
        factor: Factor,
    },
    Endorse {
        application: Digest,
        is_endorsed: bool,
    },
}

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

struct Change<'a> {
    kyc: &'a Kyc,
    call: &'a Call,
    username: &'a Username,
    session: Stored<Session>,
    account: Stored<Account>,
}

impl Kyc {
    pub(crate) async fn manage(&self, call: &Call, errand: &Errand, step: Step) -> Outcome {
        let found = Session::find(&self.records, &errand.secret, &errand.username).await?;
        let (session, account) = need(found, "session", SESSION_OVER)?;
        let mut change = Change {
            kyc: self,
            call,
            username: &errand.username,
            session,
            account,
        };
        if matches!(step, Step::BeginTotp {} | Step::BeginEmail { .. }) {
            change.need_login_in_person()?;
        }
        match step {
            Step::BeginTotp {} => return change.begin_totp().await,
            Step::BeginEmail { address } => return change.begin_email(&address).await,
            Step::BeginPasskey {} => return change.begin_passkey().await,
            Step::Add(addition) => change.add(addition).await?,
            Step::Remove { factor } => change.remove(factor).await?,
            Step::Endorse {
                application,
                is_endorsed,
            } => change.endorse(application, is_endorsed).await?,
            Step::Show {} => {}
        }
        change.show().await
    }
}

impl Change<'_> {
    async fn show(&self) -> Outcome {
        let (account, now) = (&self.account, self.call.now);
        let token = |token: &MobileToken| json!({ "device": token.device, "added": token.added, "last_used": token.last_used, "ends": token.expires(), "is_live": token.is_live(now), "esp": token.esp });
        let mut endorsements = Vec::new();
        if let Some(list) = self.endorsement_list() {
            for asked in self
                .kyc
                .records
                .oldest::<Application>(&list, ENDORSEMENTS_SHOWN, 0)
                .await?
            {
                let unit = asked
                    .data
                    .organisation
                    .as_ref()
                    .map(|organisation| &organisation.unit);
                endorsements.push(json!({ "application": asked.id, "name": asked.data.name, "mobile": asked.mobile, "unit": unit, "member_id": asked.member_id }));
            }
        }
        Ok(json!({
            "data": account.data,
            "signatory_id": account.signatory_id,
            "totp": account.totp.is_some(),
            "email": account.code_email,
            "passkey": account.passkey.as_ref().map(|passkey| passkey.expires),
            "key": account.key.as_ref().map(|key| key.expires),
            "tokens": account.tokens.iter().map(token).collect::<Value>(),
            "endorsements": endorsements,
        }))
    }

    async fn begin_totp(&mut self) -> Outcome {
        let app = self.session.totp.insert(Authenticator::random()).clone();
        self.kyc.records.put(&mut self.session).await?;
        let code = QrCode::new(
            app.uri(&self.kyc.messenger.issuer, self.username.as_str())
                .as_bytes(),
        );
        let code = code.map_err(|_| {
            Code::Unavailable.because("the service's name is too long for a QR code")
        })?;
        let cells: String = code
            .to_colors()
            .into_iter()
            .map(|cell| if cell == Color::Dark { '1' } else { '0' })
            .collect();
        Ok(json!({ "secret": app.0.as_str(), "qr": cells }))
    }

    async fn begin_email(&mut self, address: &str) -> Outcome {
        self.need_offered(Factor::Email)?;
        let (address, sent) = (fields::email(address)?, Sent::new(self.call.now));
        let quota = self
            .kyc
            .quota(&format!("account {}", self.username), self.call.now)
            .await?;
        self.session.email = Some((address.clone(), sent.clone()));
        let entry = self
            .session
            .entry(self.call, Event::CodeSent)
            .purpose(Purpose::Manage)
            .factor(Factor::Email);
        self.kyc
            .node
            .log
            .commit(
                [quota, self.kyc.records.save(&mut self.session).await?],
                [entry.clone()],
            )
            .await?;
        let delivered = self
            .kyc
            .deliver(
                entry,
                Factor::Email,
                &address,
                &sent,
                "confirm this address",
            )
            .await;
        delivered.map(|()| Value::Null).or_else(|_| {
            problem(
                "email",
                "The email could not be sent. Check the address, or try again shortly.",
            )
        })
    }

    async fn begin_passkey(&mut self) -> Outcome {
        self.need_offered(Factor::Passkey)?;
        self.need_login_by_code()?;
        let challenge = *self.session.challenge.insert(Digest::random());
        self.kyc.records.put(&mut self.session).await?;
        Ok(
            json!({ "challenge": challenge, "user": self.kyc.identifiers.tag("passkey user", self.username.as_str()), "name": self.kyc.messenger.issuer }),
        )
    }

    /// Each replaces the one of its kind that the account had.
    async fn add(&mut self, addition: Addition) -> Result<(), StepError> {
        let (now, mut changes, mut entry) = (
            self.call.now,
            Vec::new(),
            self.session.entry(self.call, Event::FactorAdded),
        );
        let factor = match addition {
            Addition::Totp { code } => {
                let step = self
                    .session
                    .totp
                    .as_ref()
                    .and_then(|app| app.step(&Typed::plain(&code), now));
                let step = self.count(step).await?;
                // The old app's spent steps say nothing of the new one's codes.
                changes.push(UsedCodes::forget(self.username.as_str()));
                changes.extend(UsedCodes::spend(
                    self.username.as_str(),
                    step,
                    &self.kyc.node.clock,
                ));
                self.account.totp = self.session.totp.take();
                Factor::Totp
            }
            Addition::Email { code } => {
                let right = self
                    .session
                    .email
                    .clone()
                    .filter(|(_, sent)| sent.accepts(&Typed::plain(&code), now));
                let address = self.count(right).await?.0;
                self.account.remove(Factor::Email, now);
                self.account.code_email = Some(address);
                self.session.email = None;
                changes.push(forget::<Codes>(self.username.as_str()));
                Factor::Email
            }
            Addition::Passkey(made) => {
                let asked = self
                    .kyc
                    .passkeys
                    .as_ref()
                    .zip(self.session.challenge.take());
                let passkey =
                    asked.and_then(|(party, challenge)| party.register(made, &challenge.0, now));
                self.account.passkey = Some(need(
                    passkey,
                    "",
                    "The passkey was not accepted. It must be made on this site, on a device with a screen lock or a PIN.",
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
                let device = need(
                    fields::line(&device, 64),
                    "device",
                    "A device's name has 1 to 64 characters.",
                )?;
                self.account.remove(Factor::Token, now);
                let mut token = MobileToken::new(&token, device, now);
                token.esp = esp;
                self.account.tokens.insert(0, token);
                self.account.tokens.truncate(REMEMBERED_TOKENS);
                Factor::Token
            }
        };
        changes.push(Counter::PinWith(factor).clear(self.username.as_str()));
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
        let tag = self.kyc.identifiers.tag("key", key.bits());
        if self.kyc.identifiers.owner(tag).await?.is_some() {
            return problem("", "This key has been registered before. Make a new one.");
        }
        self.account.key = Some(RegisteredKey::new(&key, self.call.now));
        Ok(claim(tag, self.username.as_str(), NEVER))
    }

    async fn remove(&mut self, factor: Factor) -> Result<(), StepError> {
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
        let is_offered = |factor| self.kyc.offer.factors.contains(&factor);
        let has_codes = is_offered(Factor::Sms)
            || self.account.totp.is_some()
            || (is_offered(Factor::Email) && self.account.code_email.is_some());
        match (
            was_there,
            has_codes || !matches!(factor, Factor::Totp | Factor::Email),
        ) {
            (false, _) => problem("", "The account has no such second factor."),
            (_, false) => problem(
                "",
                "This is your only way to get a one-time code, so it cannot be removed.",
            ),
            _ => {
                self.commit(
                    News::FactorRemoved(factor).for_holder(self.username).into(),
                    self.session
                        .entry(self.call, Event::FactorRemoved)
                        .factor(factor),
                )
                .await
            }
        }
    }

    async fn endorse(&mut self, id: Digest, is_endorsed: bool) -> Result<(), StepError> {
        let (kyc, entry) = (self.kyc, self.call.entry(Event::ApplicationEndorsed));
        let found = kyc.records.get::<Application>(id).await?.filter(|found| {
            Some(found.list()) == self.endorsement_list() && found.username != *self.username
        });
        let mut application = need(found, "", "That application no longer waits for you.")?;
        let entry = Entry {
            actor: format!("signatory:{}", self.username),
            ..entry
        };
        application.endorser = Some(self.username.clone()).zip(self.account.signatory_id.clone());
        if !is_endorsed {
            let decision =
                Decision::without_officer(entry.time, "Your organisation's signatory declined it.");
            return Ok(kyc.reject(application, decision, entry).await?);
        }
        application.stage = Stage::Waiting;
        application
            .data
            .organisation
            .get_or_insert_default()
            .signatory_name = self.account.data.name.clone();
        let mut changes = vec![
            kyc.records.save(&mut application).await?,
            application.evidence.keep_until(NEVER),
        ];
        for tag in application.reserved(&kyc.identifiers) {
            changes.extend([
                release(tag, &application.id),
                claim(tag, &application.id, NEVER),
            ]);
        }
        Ok(kyc
            .node
            .log
            .commit(changes, [application.note(entry)])
            .await?)
    }

    fn endorsement_list(&self) -> Option<String> {
        self.account
            .signatory_id
            .as_ref()
            .and(self.account.data.organisation.as_ref())
            .map(|organisation| endorsing(&organisation.id))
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
            let entry = self
                .session
                .entry(self.call, Event::FactorRefused)
                .failures(self.session.wrong_codes)
                .refused(Code::NotAuthenticated);
            self.kyc
                .node
                .log
                .commit([self.kyc.records.save(&mut self.session).await?], [entry])
                .await?;
        }
        Ok(need(right, "new-code", "That code is not right.")?)
    }

    async fn commit(&mut self, mut changes: Vec<Statement>, entry: Entry) -> Result<(), StepError> {
        let records = &self.kyc.records;
        changes.extend([
            records.save(&mut self.account).await?,
            records.save(&mut self.session).await?,
        ]);
        Ok(self.kyc.node.log.commit(changes, [entry]).await?)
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
        self.kyc
            .offer
            .factors
            .contains(&factor)
            .then_some(())
            .ok_or_else(|| Code::NotOffered.because("that factor is not set up"))
    }
}
