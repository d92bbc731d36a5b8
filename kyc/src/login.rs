//! Remote 5.1 and 5.2.

use std::sync::Arc;

use jiff::SignedDuration;
use muhar_audit::{Entry, Event};
use muhar_custody::Charter;
use muhar_esign::{KycResponse, XmlDraft};
use muhar_hsm::{Device, Token};
use muhar_link::Call;
use muhar_node::Node;
use muhar_protocol::api::{
    AccountAuthenticated, AuthenticateAccount, Challenge, Code, InitiateAuthentication, Refusal,
};
use muhar_protocol::{
    CeremonyId, Credential, Envelope, Factor, Grant, GrantId, KycLogin, NewKycPin, Nonce, Pending,
    Pin, Purpose, Service, Signed, TransportKey, Username,
};
use muhar_server::Live;
use muhar_store::{Statement, Turns, sql};

use crate::UsedCodes;
use crate::account::Account;
use crate::attempts::Attempts;
use crate::setup::{IDENTITY, TRANSPORT};

const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
const GRANT_LIFETIME: SignedDuration = SignedDuration::from_mins(5);
const MAX_NONCES: usize = 100_000;

pub(crate) struct Kyc {
    node: Node,
    token: Token,
    /// The key that signers are given, and every key that one may have been given.
    transport: Live<(Signed<TransportKey>, Vec<TransportKey>)>,
    nonces: Pending<CeremonyId, (Nonce, Username)>,
    used_codes: UsedCodes,
    turns: Turns,
}

/// What a client sealed, under the nonce that it was given.
struct Opened {
    login: KycLogin,
    nonce: Nonce,
    new_pin: Option<Pin>,
}

impl Kyc {
    pub(crate) async fn new(node: &Node) -> anyhow::Result<Self> {
        let keys = node
            .transport_keys(&node.charter(), Service::Kyc, TRANSPORT, IDENTITY)
            .await?;
        Ok(Self {
            node: node.clone(),
            token: node.token()?.clone(),
            transport: Live::new(keys),
            used_codes: UsedCodes(node.store().clone()),
            nonces: Pending::new(NONCE_LIFETIME, MAX_NONCES),
            turns: Turns::default(),
        })
    }

    pub(crate) async fn follow(&self, charter: &Charter) -> anyhow::Result<()> {
        let keys = self
            .node
            .transport_keys(charter, Service::Kyc, TRANSPORT, IDENTITY);
        keys.await.map(|keys| self.transport.set(keys))
    }

    /// It reads nothing, so the reply cannot show whether the account exists.
    pub(crate) async fn initiate(
        self: Arc<Self>,
        call: Call,
        request: InitiateAuthentication,
    ) -> Result<Challenge, Refusal> {
        self.token.ensure_up()?;
        let (nonce, username) = (Nonce::random(), request.username);
        self.nonces
            .insert(call.ceremony, (nonce, username.clone()), call.now);
        Ok(Challenge {
            username,
            nonce,
            encryption_key: self.transport.get().0.clone(),
        })
    }

    pub(crate) async fn authenticate(
        self: Arc<Self>,
        call: Call,
        request: AuthenticateAccount,
    ) -> Result<AccountAuthenticated, Refusal> {
        let entry = call.entry(Event::AccountAuthenticated);
        let Opened {
            login,
            nonce,
            new_pin,
        } = match self.open_login(&call, request).await {
            Ok(opened) => opened,
            Err(refusal) => return Err(self.node.log.refuse(entry, refusal).await),
        };
        let (username, purpose) = (login.username.clone(), login.purpose);
        let entry = entry.purpose(purpose);

        let _turn = self.turns.take(&username).await;
        let attempts = Attempts::load(self.node.store(), &username, purpose).await?;
        let mut account = match self.account(&username).await {
            Ok(Some(account)) => account,
            Ok(None) => {
                return Err(self
                    .node
                    .log
                    .refuse(entry.reason("no such account"), refused())
                    .await);
            }
            Err(refusal) => return Err(self.node.log.refuse(entry, refusal).await),
        };
        let entry = entry.account(username.clone());
        if attempts.is_paused(call.now) {
            return Err(self
                .node
                .log
                .refuse(entry.reason("paused"), refused())
                .await);
        }

        let pin_is_right =
            !purpose.factors().contains(&Factor::Pin) || login.proves(&account.verifier, &nonce);
        let step = account.totp_step(&login.otp, call.now);
        let is_used = self
            .used_codes
            .contains(&username, step.unwrap_or(-1))
            .await?;
        let step = step.filter(|_| pin_is_right && !is_used);

        // The verdict, either way, waits for its count to be durable.
        let attempts = attempts.after(step.is_some(), call.now);
        let (count, entry) = (
            attempts.save(&username, purpose),
            entry.failures(attempts.failures),
        );
        let Some(step) = step else {
            let pause = attempts.is_paused(call.now).then(|| Entry {
                event: Event::AccountPaused,
                ..entry.clone()
            });
            let entries = [entry.refused(Code::NotAuthenticated)]
                .into_iter()
                .chain(pause);
            self.node.log.commit([count], entries).await?;
            return Err(refused());
        };
        let grant = GrantId::random();
        let mut changes: Vec<_> = [count]
            .into_iter()
            .chain(UsedCodes::spend(&username, step))
            .collect();
        let mut entries = vec![entry.grant(grant)];
        if let Some(pin) = new_pin {
            account.verifier = pin.account_verifier(&username);
            changes.push(self.replacement(&username, account.clone()).await?);
            entries.push(Entry {
                event: Event::KycPinChanged,
                ..entries[0].clone()
            });
        }
        self.node.log.commit(changes, entries).await?;
        self.token
            .run(move |device| vouch(device, &call, grant, login, account))
            .await
    }

    async fn open_login(
        &self,
        call: &Call,
        request: AuthenticateAccount,
    ) -> Result<Opened, Refusal> {
        let pending = self.nonces.take(&call.ceremony, call.now);
        let (nonce, username) = pending
            .filter(|(_, username)| *username == request.username)
            .ok_or_else(|| Code::Expired.because("the nonce is unknown, used or out of time"))?;
        let misfit =
            || Code::BadEnvelope.because("the envelope is not for this nonce, key and account");
        let login: Option<KycLogin> = self.open(request.login, &nonce).await?;
        let login = login
            .filter(|login| login.username == username)
            .ok_or_else(misfit)?;
        let new_pin = match (login.purpose, request.new_pin) {
            (Purpose::ChangeKycPin, Some(envelope)) => {
                let chosen: Option<NewKycPin> = self.open(envelope, &nonce).await?;
                let chosen = chosen
                    .filter(|chosen| chosen.secret == login.secret)
                    .ok_or_else(misfit)?;
                let weak = |_| Code::WeakPin.because("the PIN is too short, a run or repetitive");
                Some(
                    chosen
                        .pin
                        .check_policy()
                        .map_err(weak)
                        .map(|()| chosen.pin)?,
                )
            }
            (Purpose::ChangeKycPin, None) | (_, Some(_)) => return Err(misfit()),
            (_, None) => None,
        };
        Ok(Opened {
            login,
            nonce,
            new_pin,
        })
    }

    async fn open<C: Credential>(
        &self,
        envelope: Envelope,
        nonce: &Nonce,
    ) -> Result<Option<C>, Refusal> {
        let (keys, copy) = (self.transport.get(), envelope.clone());
        let key = envelope.recipient_among(&keys.1)?;
        let shared = self
            .token
            .run(move |device| device.agree(TRANSPORT, &copy))
            .await?;
        Ok(envelope.open(&shared, key, nonce))
    }

    /// It goes in one commit with the count of attempts, whose guard keeps out a rival change.
    async fn replacement(
        &self,
        username: &Username,
        account: Account,
    ) -> Result<Statement, Refusal> {
        let (generation, owner) = (self.node.charter().generation, username.clone());
        let sealed = self
            .token
            .run(move |device| account.seal(device, generation, &owner))
            .await?;
        let update = sql("UPDATE accounts SET generation = $2, record = $3 WHERE username = $1");
        Ok(update
            .bind(username)
            .bind(generation)
            .bind(&sealed[..])
            .guarded())
    }

    async fn account(&self, username: &Username) -> Result<Option<Account>, Refusal> {
        let query = sql("SELECT record FROM accounts WHERE username = $1").bind(username);
        let Some(row) = self.node.store().row(query).await? else {
            return Ok(None);
        };
        let (sealed, username): (Vec<u8>, _) = (row.get("record")?, username.clone());
        let generation = self.node.charter().generation;
        Ok(Some(
            self.token
                .run(move |device| Account::open(device, generation, &username, &sealed))
                .await?,
        ))
    }
}

/// One answer for a wrong PIN, a wrong or used code, a paused account and no account at all.
fn refused() -> Refusal {
    Code::NotAuthenticated.because("the account was not authenticated")
}

fn vouch(
    device: &Device,
    call: &Call,
    id: GrantId,
    login: KycLogin,
    account: Account,
) -> Result<AccountAuthenticated, Refusal> {
    let grant = Grant {
        id,
        username: login.username.clone(),
        purpose: login.purpose,
        factors: login.purpose.factors().into(),
        expires: call.now + GRANT_LIFETIME,
        binding: login.secret.binding(),
    };
    let kyc_response = (login.purpose == Purpose::Enrol).then(|| {
        let response = KycResponse {
            username: login.username.clone(),
            ts: call.now,
            txn: call.ceremony.to_string(),
            grant: id,
            data: account.data,
        };
        let draft = XmlDraft::new(response.to_xml(), &device.public_key(IDENTITY)?);
        let signature = device.sign(IDENTITY, &draft.digest())?;
        draft
            .finish(&signature, None)
            .map_err(|_| muhar_hsm::Error::Malformed)
    });
    Ok(AccountAuthenticated {
        username: login.username,
        grant: device.sign_statement(IDENTITY, &grant)?,
        kyc_response: kyc_response.transpose()?,
    })
}
