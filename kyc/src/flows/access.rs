//! Answers another ESP's `eKycReq` and `SecondFactorRequest` (eSign 3.3, 4.4).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_esign::access::{Answer, Method, Outcome, Request};
use muhar_esign::{SignatureError, SignerId, xml_in_body};
use muhar_files::SettingPath;
use muhar_network::{Peer, content_type, read_body};
use muhar_pki::PublicKey;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{AspId, Blob, Factor, GrantId, PinHash, Purpose, ResCode, Username};
use serde::{Deserialize, Serialize};

use super::authentication::{Claim, Second, refused};
use crate::records::account::Account;
use crate::records::identifiers::claim;
use crate::records::sealed_records::{NEVER, Record, Stored};
use crate::routes::listener::Address;
use crate::rules::typed_code::Typed;
use crate::setup::service::{Kyc, sign_xml};

const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_ATTEMPTS: u32 = 5;
/// Longer than a request's `ts` is good for.
const LIFETIME: SignedDuration = SignedDuration::from_hours(24);
const SECOND_STEP_WITHIN: SignedDuration = SignedDuration::from_mins(15);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    listen: SocketAddr,
    certificate: Option<SettingPath>,
    key: Option<SettingPath>,
    /// Whether `error` has the cause after the code (4.4.4). Some ESPs read it as a number.
    #[serde(default)]
    error_text: bool,
    pub(crate) esp: Vec<Esp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Esp {
    pub(crate) id: AspId,
    /// The certificate or public key that signs its requests.
    pub(crate) key: SettingPath,
}

struct Access {
    kyc: Arc<Kyc>,
    esps: Vec<(AspId, PublicKey)>,
    error_text: bool,
}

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
struct Failure(u16, String);

impl Record for Transaction {
    const KIND: &str = "access";

    fn expires(&self) -> Timestamp {
        self.begun + LIFETIME
    }
}

impl Settings {
    pub(crate) fn address(&self) -> Address<'_> {
        Address {
            table: "access",
            socket: self.listen,
            certificate: self.certificate.as_ref(),
            key: self.key.as_ref(),
        }
    }

    pub(crate) fn esps(&self) -> anyhow::Result<Vec<(AspId, PublicKey)>> {
        ensure!(!self.esp.is_empty(), "access.esp lists nobody");
        let read = |esp: &Esp| {
            Ok((
                esp.id.clone(),
                PublicKey::read_alone_or_certified(&esp.key)
                    .with_context(|| format!("access.esp {}: key", esp.id))?,
            ))
        };
        self.esp.iter().map(read).collect()
    }
}

pub(crate) fn routes(kyc: Arc<Kyc>, settings: &Settings) -> anyhow::Result<Router> {
    Ok(Router::new()
        .route("/ekyc/3.3", post(answer))
        .with_state(Arc::new(Access {
            kyc,
            esps: settings.esps()?,
            error_text: settings.error_text,
        })))
}

/// Its own task, so that a caller who hangs up cannot stop it halfway.
async fn answer(
    State(access): State<Arc<Access>>,
    Extension(peer): Extension<Peer>,
    request: axum::extract::Request,
) -> Response {
    let source = peer.client(request.headers());
    let work = async move {
        let (code, ts) = (GrantId::random(), Timestamp::now());
        let mut answer = Answer {
            signer: String::new(),
            ts,
            txn: String::new(),
            code: code.to_string(),
            outcome: Outcome::Pending,
        };
        let outcome = match access.read(request, &mut answer).await {
            Ok((esp, request)) => access.decide(esp, source, request, code).await,
            Err(failure) => Err(failure),
        };
        let cause = outcome.as_ref().err().map(|failure| failure.1.clone());
        answer.outcome = outcome.unwrap_or_else(|Failure(number, cause)| {
            tracing::info!("refusal {code}: {number} {cause:?}");
            Outcome::Failed(match access.error_text {
                true => format!("{number} {cause}"),
                false => number.to_string(),
            })
        });
        let message = cause.into_iter().fold(answer.to_xml(), |message, cause| {
            message.with("errorMessage", cause)
        });
        access
            .kyc
            .token
            .run(move |device| sign_xml(device, message))
            .await
    };
    match tokio::spawn(work).await {
        Ok(Ok(xml)) => ([(CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response(),
        _ => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

impl Access {
    /// Nothing of a request is repeated in the signed answer before the request has been verified.
    async fn read(
        &self,
        request: axum::extract::Request,
        answer: &mut Answer,
    ) -> Result<(&AspId, Request), Failure> {
        let malformed = |cause: &dyn std::fmt::Display| Failure(101, cause.to_string());
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_BODY_BYTES)
            .await
            .map_err(|error| malformed(&error))?;
        let xml =
            xml_in_body(content_type(&head.headers), &body).map_err(|error| malformed(&error))?;
        let message = Request::parse(&xml).map_err(|error| malformed(&error))?;
        let keys = self.esps.iter().map(|esp| (esp, &esp.1));
        let unsigned = |error| match error {
            SignatureError::Value => {
                Failure(104, "no registered ESP has signed the request".into())
            }
            other => Failure(104, other.to_string()),
        };
        let (esp, key) = message.signer_among(keys).map_err(unsigned)?;
        let verified = message.verify(key, false).map_err(unsigned)?;
        [answer.signer, answer.txn] =
            ["signerid", "txn"].map(|name| message.claim(&[name]).unwrap_or_default().into());
        Ok((
            esp,
            Request::read(verified, answer.ts).map_err(|error| malformed(&error))?,
        ))
    }

    async fn decide(
        &self,
        esp: &AspId,
        source: IpAddr,
        request: Request,
        code: GrantId,
    ) -> Result<Outcome, Failure> {
        let (kyc, txn) = (&*self.kyc, request.txn.as_str());
        let entry = Entry::new(
            Event::AccountAuthenticated,
            &format!("esp:{esp}"),
            Timestamp::now(),
        )
        .purpose(Purpose::Access)
        .source(source)
        .res_code(ResCode(code.0))
        .reference(txn.into());
        let second = second_factor(&request).ok_or_else(|| Failure(101, "the second factor's value is malformed; a code is sent as hash(txn + hash(code)), in hex".into()))?;
        let (mut transaction, pin_hash) = self.count_attempt(esp, &request, &entry).await?;
        let Some(username) = self.find(&request.signer).await? else {
            return Err(kyc
                .node
                .log
                .refuse(entry.reason("no such account"), refused())
                .await
                .into());
        };
        // A key's signature is of the txn, so an account may complete each txn once, ever.
        let once = kyc
            .identifiers
            .tag("access txn", format!("{username} {txn}"));
        let is_new = kyc
            .identifiers
            .owner(once)
            .await
            .map_err(Refusal::from)?
            .is_none();
        let is_pin_right = |account: &Account| {
            is_new
                && account
                    .pin_hash
                    .as_ref()
                    .is_some_and(|kept| kept.for_txn(txn) == pin_hash)
        };
        let claim_made = Claim {
            username: &username,
            purpose: Purpose::Access,
            second,
            reference: txn,
            esp: Some(esp),
        };
        let mut authenticated = kyc
            .check_factors(entry.clone(), claim_made, is_pin_right)
            .await?;

        let is_done = authenticated.factor != Factor::Pin;
        (transaction.attempts, transaction.is_done) = (transaction.attempts - 1, is_done);
        transaction.pin_hash = (!is_done).then_some(pin_hash);
        authenticated
            .changes
            .push(kyc.records.save(&mut transaction).await?);
        authenticated
            .changes
            .extend(is_done.then(|| claim(once, username.as_str(), NEVER)));
        authenticated.entries[0].grant = is_done.then_some(code);
        let account = kyc.commit_authenticated(authenticated).await?;
        if is_done {
            return Ok(Outcome::Authenticated {
                photo: kyc.photo(&account).await?,
                data: account.data.into(),
            });
        }
        if kyc.offer.factors.contains(&Factor::Sms) {
            let entry = Entry {
                event: Event::CodeSent,
                ..entry
            };
            // Another factor can still complete it.
            if let Err(refusal) = kyc
                .send_code(entry, &username, Purpose::Access, Factor::Sms)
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
        let (kyc, now) = (&self.kyc, entry.time);
        let id = kyc
            .identifiers
            .tag("access", format!("{esp} {}", request.txn))
            .to_string();
        let fresh = || {
            Stored::new(
                &id,
                Transaction {
                    signer: request.signer.clone(),
                    begun: now,
                    attempts: 0,
                    pin_hash: None,
                    is_done: false,
                },
            )
        };
        let mut transaction = kyc.records.get(&id).await?.unwrap_or_else(fresh);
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
                kyc.records.put(&mut transaction).await?;
                return Ok((transaction, pin_hash));
            }
        };
        kyc.node
            .log
            .record(entry.clone().reason(reason).refused(Code::BadRequest))
            .await
            .map_err(Refusal::from)?;
        Err(Failure(code, reason.into()))
    }

    async fn find(&self, signer: &SignerId) -> Result<Option<Username>, Refusal> {
        let identifiers = &self.kyc.identifiers;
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
        Ok(identifiers
            .owner(identifiers.tag(kind, signer.value()))
            .await?
            .and_then(|owner| owner.parse().ok()))
    }
}

fn second_factor(request: &Request) -> Option<Second> {
    let Some((method, value)) = &request.second else {
        return Some(Second::ToFollow);
    };
    let code = |way| {
        Some(Second::Code(
            Typed::hashed(request.txn.as_str(), value.parse().ok()?),
            Some(way),
        ))
    };
    let bytes = || {
        BASE64_STANDARD
            .decode(value.split_whitespace().collect::<String>())
            .ok()
    };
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
        Self(
            if refusal.code == Code::NotAuthenticated {
                114
            } else {
                199
            },
            refusal.message,
        )
    }
}
