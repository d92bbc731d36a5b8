//! Stands in front of another eKYC provider: opens the envelope, and asks in eSign 3.3's XML (4.4).

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_esign::access::{Answer, Method, Outcome, Request};
use muhar_esign::{KycData, SignerId};
use muhar_files::SettingPath;
use muhar_http_client::Endpoint;
use muhar_pki::PublicKey;
use muhar_protocol::api::{Code, Refusal, SendCode};
use muhar_protocol::{Factor, GrantId, KycLogin, PinHash, Purpose, ResCode, SecondFactor, TxnId};
use reqwest::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use url::Url;

use super::authentication::refused;
use crate::records::attempts::{Attempts, Counter};
use crate::records::codes::{INTERVAL, LIFETIME};
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::{Record, Stored};
use crate::rules::fields;
use crate::setup::service::{Kyc, bad_envelope, sign_xml};

const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    url: Url,
    /// The certificate or public key that signs its answers.
    pub(crate) key: SettingPath,
    pub(crate) ca_certificate: Option<SettingPath>,
    /// Ends each `signerid`.
    esp_id: String,
    /// The error codes that mean a fault, and not a wrong PIN or code.
    #[serde(default = "usual_faults")]
    fault_codes: Vec<String>,
}

pub(crate) struct Upstream {
    url: Url,
    endpoint: Endpoint,
    key: PublicKey,
    esp_id: String,
    fault_codes: Vec<String>,
}

/// A transaction in which the provider has accepted the PIN, and sent a code.
#[derive(Deserialize, Serialize)]
struct Awaited {
    txn: TxnId,
    pin: PinHash,
    purpose: Purpose,
    expires: Timestamp,
}

impl Record for Awaited {
    const KIND: &str = "upstream";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl Upstream {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            url: settings.url.clone(),
            endpoint: Endpoint::new(&settings.url, settings.ca_certificate.as_deref())
                .context("upstream")?,
            key: PublicKey::read_alone_or_certified(&settings.key).context("upstream.key")?,
            esp_id: settings.esp_id.clone(),
            fault_codes: settings.fault_codes.clone(),
        })
    }

    /// A provider may give a code, a text, or a code and then a text.
    fn is_fault(&self, error: &str) -> bool {
        self.fault_codes.iter().any(|start| {
            let rest = error.strip_prefix(start.as_str());
            rest.is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
        })
    }

    async fn exchange(&self, request: &Request, xml: String) -> Result<Outcome> {
        let post = self
            .endpoint
            .request(reqwest::Method::POST, self.url.clone())
            .timeout(crate::gateways::TIMEOUT);
        let (status, body) = self
            .endpoint
            .send(post.header(CONTENT_TYPE, "application/xml").body(xml))
            .await?;
        ensure!(status.is_success(), "it answered {status}");
        let answer = Answer::verify(&muhar_esign::decode(&body)?, &self.key)?;
        match &answer.outcome {
            Outcome::Failed(code) => {
                ensure!(!self.is_fault(code), "it answered with error {code:?}")
            }
            _ => ensure!(
                answer.signer.parse().as_ref() == Ok(&request.signer),
                "its answer is for another signer"
            ),
        }
        ensure!(
            answer.txn == request.txn.as_str(),
            "its answer is for another txn"
        );
        ensure!(
            answer.ts.duration_since(request.ts).abs() <= CLOCK_TOLERANCE,
            "its answer's ts is over 30 minutes out"
        );
        Ok(answer.outcome)
    }
}

impl Kyc {
    pub(crate) async fn request_code_upstream(
        &self,
        upstream: &Upstream,
        call: &Call,
        request: SendCode,
    ) -> Result<(), Refusal> {
        let nonce = self.take_nonce(call, &request.username)?;
        let fits = |login: &KycLogin| {
            (&login.username, login.purpose) == (&request.username, request.purpose)
        };
        let login = self
            .open(
                request.login.clone().ok_or_else(bad_envelope)?,
                &nonce,
                fits,
            )
            .await?;
        let (subject, pin) = (
            self.subject(&login),
            login.pin_hash.as_ref().ok_or_else(bad_envelope)?,
        );
        let _turn = self.turns.take(&subject).await;
        let earlier = self.records.get::<Awaited>(&subject).await?;
        if earlier.as_ref().is_some_and(|earlier| {
            call.now.duration_since(earlier.expires - LIFETIME).abs() < INTERVAL
        }) {
            return Ok(());
        }

        let (txn, entry) = (
            new_txn(),
            call.entry(Event::CodeSent)
                .purpose(login.purpose)
                .factor(Factor::Sms),
        );
        let first = Request {
            signer: SignerId::Username(login.username.clone()),
            ts: call.now,
            pin_hash: Some(pin.for_txn(txn.as_str())),
            txn: txn.clone(),
            second: None,
        };
        let entry = entry.reference(txn.to_string());
        let attempts = match self.ask(upstream, &login, &first, &entry).await {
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
        changes.extend([
            attempts.unchanged().save(),
            self.records
                .save(&mut Stored::new(&subject, awaited))
                .await?,
        ]);
        Ok(self
            .node
            .log
            .commit(changes, [entry.account(login.username)])
            .await?)
    }

    /// A code is taken for an SMS's while one is awaited, and otherwise for an authenticator's.
    pub(crate) async fn log_in_upstream(
        &self,
        upstream: &Upstream,
        entry: Entry,
        login: &KycLogin,
        grant: GrantId,
    ) -> Result<(Factor, KycData), Refusal> {
        let not_offered = || Code::NotOffered.because("the eKYC provider keeps the accounts");
        if matches!(
            login.purpose,
            Purpose::ChangeKycPin | Purpose::Manage | Purpose::Activate
        ) {
            return Err(not_offered());
        }
        let (subject, pin) = (
            self.subject(login),
            login.pin_hash.as_ref().ok_or_else(not_offered)?,
        );
        let _turn = self.turns.take(&subject).await;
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
            _ => return Err(not_offered()),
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

        let (attempts, outcome) = self.ask(upstream, login, &request, &entry).await?;
        let Outcome::Authenticated { data, .. } = outcome else {
            return Err(self.count_failure(attempts, entry).await);
        };
        let data = fields::check(*data)
            .map_err(|flaw| failing(format!("its kycData is unfit for a certificate: {flaw}")));
        let changes = [attempts.after(true, entry.time).save()]
            .into_iter()
            .chain(awaited.as_ref().map(Stored::delete))
            .chain(
                own_counter(&self.identifiers, &request)
                    .map(|own| own.start(&subject, &self.node.clock)),
            );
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
        upstream: &Upstream,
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
            return Err(self
                .node
                .log
                .refuse(entry.clone().reason("paused"), refused())
                .await);
        }
        let message = request.to_xml(&upstream.esp_id);
        let xml = self
            .token
            .run(move |device| sign_xml(device, message))
            .await?;
        // Counted before the provider sees it, and taken back if it was right or was not judged.
        self.node
            .store()
            .commit([attempts.clone().after(false, entry.time).save()])
            .await?;
        let attempts = attempts.unchanged();
        match upstream.exchange(request, xml).await {
            Ok(Outcome::Failed(_)) => Err(self.count_failure(attempts, entry.clone()).await),
            Ok(outcome) => Ok((attempts, outcome)),
            Err(error) => {
                let refusal = failing(format!("{error:#}"));
                self.node
                    .log
                    .commit(
                        [attempts.unchanged().save()],
                        [entry.clone().refused(refusal.code)],
                    )
                    .await?;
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
    match &request.second {
        Some((Method::Token, token)) => Some(Counter::PinWithToken(
            identifiers.tag("token", token.as_bytes()),
        )),
        _ => None,
    }
}

fn failing(cause: String) -> Refusal {
    tracing::error!("the eKYC provider: {cause}");
    Code::Unavailable.because("the eKYC provider gave no usable answer")
}

fn new_txn() -> TxnId {
    ResCode::random()
        .to_string()
        .parse()
        .expect("32 hex digits are a txn")
}

fn usual_faults() -> Vec<String> {
    [
        "101", "103", "104", "105", "106", "107", "110", "112", "199",
    ]
    .map(String::from)
    .into()
}
